"""Samples so uneven that a spline through them magnifies their rounding, or swings between them."""

from typing import NamedTuple

import numpy as np

from .._checks.errors import warn
from ..backends._frames.space import Space
from ..backends._typing import Array
from .samples import Samples, weighted

# Gaps this many times narrower than all the wider ones are what six decimals make of a repeat.
_NEAR_TWINS = 1e5
# The sum of |weights| by which a spline leaves its chord is below 1 on even samples. Above the
# first of these the frames are consulted; above the second it is enough, if they have no values.
_UNEVEN, _VERY_UNEVEN = 1.5, 10.0
# A parabola leaves its chord by a quarter of the data's extent, and a cubic by 0.385.
_SWING = 0.4


class Edges(NamedTuple):
    """The gaps between neighbours, as positions among the sorted samples."""

    starts: Array
    ends: Array
    lengths: Array

    @classmethod
    def in_line(cls, x: Array) -> "Edges":
        return cls(np.arange(len(x) - 1), np.arange(1, len(x)), np.diff(x))

    @classmethod
    def spanning(cls, nodes: Array) -> "Edges":
        """The shortest tree through the (N, d) nodes, by Prim's method, in O(N) memory."""
        count, latest = len(nodes), 0
        parents, gaps, joined = np.zeros(count, int), np.full(count, np.inf), np.zeros(count, bool)
        for _ in range(count - 1):
            joined[latest] = True
            distances = np.linalg.norm(nodes - nodes[latest], axis=1)
            nearer = ~joined & (distances < gaps)
            parents[nearer], gaps[nearer] = latest, distances[nearer]
            latest = int(np.where(joined, np.inf, gaps).argmin())
        return cls(parents[1:], np.arange(1, count), gaps[1:])


def check_near_duplicates(samples: Samples, edges: Edges, limit: float) -> None:
    """Raise if some gaps are `limit` times narrower than all the wider ones; warn before that."""
    gaps = np.sort(edges.lengths)
    lost = gaps[0] <= 1e-14 * gaps[-1]
    jump = np.inf if lost else (gaps[1:] / gaps[:-1]).max(initial=1.0)
    refuse = jump > max(limit, 1e4)
    if refuse or jump > _NEAR_TWINS:
        k = edges.lengths.argmin()
        i, j = sorted(samples.order[[edges.starts[k], edges.ends[k]]])
        message = (
            f"parameters[{i}] and parameters[{j}] are both {samples.axes.show(samples.axes.x[i])}, "
            "or so nearly that a spline would magnify the rounding of their frames. Remove one of "
            f"these repeats{_or_log(samples)}."
        )
        if refuse:
            raise ValueError(message)
        warn(message)


def warn_if_merged(samples: Samples, resolution: float) -> None:
    """A smoothing spline cannot tell apart what is within that share of a parameter's range."""
    for column in samples.x.reshape(len(samples.x), -1).T:
        values = np.unique(column)
        cells = np.round((values - values[0]) / (resolution * np.ptp(values) or 1.0))
        # Rounding makes two or three values of a repeated one, and no more.
        if (count := np.unique(cells, return_counts=True)[1].max()) >= max(5, len(values) / 20):
            warn(
                f"{count} distinct values of a parameter lie within {resolution:.0e} of its whole "
                f"range, {np.ptp(values):.3g}, so the smoothing spline takes them for one. Smooth "
                f"the distant samples apart{_or_log(samples)}."
            )
            return


class Swings(NamedTuple):
    """How a spline leaves its chords: by ``weights[k] @ frames`` between two sorted samples."""

    starts: Array
    ends: Array
    weights: Array

    @classmethod
    def of_cubic(cls, x: Array, windows: Array, slopes: Array) -> "Swings":
        """At the thirds of the four intervals where the slopes magnify most."""
        h, sums = np.diff(x), abs(slopes).sum(axis=1)
        starts = np.repeat(np.argsort(h * (sums[:-1] + sums[1:]))[-4:], 2)
        weights = np.zeros((len(starts), len(x)))
        for row, i, s in zip(weights, starts, np.resize([1 / 3, 2 / 3], len(starts)), strict=True):
            for end, share in ((i, s * (1 - s) ** 2), (i + 1, -(s**2) * (1 - s))):
                row[windows[end]] += share * h[i] * slopes[end]
                row[i : i + 2] += share, -share
        return cls(starts, starts + 1, weights)


def warn_if_swinging(space: Space, frames: Array, samples: Samples, swings: Swings) -> None:
    """Uneven samples are harmless if the frames are smooth on that scale, so look at those."""
    b, gains = space.b, abs(swings.weights).sum(axis=1)
    for k in np.argsort(-gains)[:4]:
        if gains[k] <= _UNEVEN:
            return
        if b.known(frames):
            used = np.flatnonzero(swings.weights[k])
            offsets = b.detach(b.take(frames, used) - frames[int(swings.starts[k]), ...])
            swing = b.read(space.norm(weighted(b, swings.weights[k, used], offsets))) or 0.0
            swinging = swing > max(_SWING * (b.read(space.norm(offsets)) or 0.0), 1e-3)
        else:
            swinging = gains[k] > _VERY_UNEVEN
        if swinging:
            i, j = samples.order[[swings.starts[k], swings.ends[k]]]
            verb = "swings" if b.known(frames) else "may swing"
            warn(
                f"The parameters are so uneven that the spline {verb} far from its data between "
                f"points[{i}] and points[{j}]. Add samples there{_or_log(samples)}."
            )
            return


def _or_log(samples: Samples) -> str:
    """The remedy, if some parameter could still take it."""
    if all(axis.log or axis.kind == "M" for axis in samples.axes.each):
        return ""
    return ', or pass scale="log" for positive parameters that span decades'
