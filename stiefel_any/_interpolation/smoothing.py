"""Noisy frames: a smoothing spline of their entries, projected back onto the manifold.

It uses no chart, so a path may be of any length.
"""

from typing import Any

import numpy as np

from .._checks.errors import DomainError, warn
from .._checks.scalars import as_factor, positive_number
from .._checks.values import failed_entry
from .._maps.distortion import warn_if_mixed
from ..backends import Backend
from ..backends._frames.space import Space
from ..backends._linalg.elementary import eye, sym
from ..backends._typing import Array
from .interpolants import Data, Interpolant, Smoothing
from .radial import RadialWeights
from .samples import locate, weighted
from .smoothers import MAX_KNOTS, REPEAT, Smoother, cells
from .spacing import Edges, warn_if_merged
from .validation import best_penalty, knot_means

_NEARLY_SINGULAR = 0.25
# The spline of a field is looked at in so many of its samples.
_REVIEWED = 200


def read_smoothing(value: Any, kind: str) -> Smoothing:
    if isinstance(value, str) and value != "auto":
        raise ValueError(f"Unknown smoothing {value!r}; pass 'auto' or a number of at least 0.")
    smoothing: Smoothing = (
        "auto" if isinstance(value, str) else positive_number("smoothing", value, zero=True)
    )
    if smoothing and kind not in ("cubic", "rbf"):
        raise ValueError(
            f"kind={kind!r} passes through its frames; smoothing needs 'cubic' or 'rbf'."
        )
    return smoothing


def smooth(data: Data, smoothing: Smoothing) -> Interpolant:
    """With one parameter, "rbf" is the cubic too: that is the thin plate of one dimension."""
    x = data.samples.x
    if x.size == len(x):
        _check_neighbours(data, Edges.in_line(x.ravel()))
        return SmoothPath(data, smoothing)
    weights = RadialWeights(data.samples, data.epsilon, smooth=True)
    _check_neighbours(data, weights.edges)
    if isinstance(smoothing, str):
        smoothing = best_penalty(data.space, data.chart, data.points, weights.smoother())
    return SmoothField(data, weights, smoothing)


class _Projected(Interpolant):
    def __init__(self, data: Data) -> None:
        super().__init__(data)
        self._orientation = data.chart.orientation(data.points)

    def _project(self, b: Backend, Y: Array) -> Array:
        V = self._chart.nearest(Y, self._orientation)
        if bad := failed_entry(b, V):
            raise ValueError(
                f"The frames cancel in the spline at the query{bad.where}, so no frame is nearest "
                "to it. Pass less smoothing, or a query nearer to the samples."
            )
        return V

    def _warn_if_singular(self, b: Backend, Y: Array, samples: Array) -> None:
        """Y is the spline at those sorted samples. Its projection magnifies a change by 1 / σ."""
        if not b.known(Y):
            return
        space, Y = Space(b, self._chart.mass).detached(), b.detach(Y)
        V = b.detach(self._chart.nearest(Y, self._orientation))
        sigma = np.nan_to_num(b.to_host(b.eigh(sym(b, space.gram(V, Y)))[0])[:, 0])
        # In a square frame, the other columns and the determinant fix the last one.
        least = sigma[:, :1] if self._orientation is None else sigma[:, :2]
        if (size := least.mean(axis=1)).min() < _NEARLY_SINGULAR:
            warn(
                f"The frames nearly cancel in the spline around "
                f"points[{self._samples.order[samples[size.argmin()]]}], which keeps "
                f"{size.min():.2f} of a column's length, so that its projection turns abruptly or "
                "jumps. Pass less smoothing."
            )


class SmoothPath(_Projected):
    """The natural cubic spline, held as its values and slopes. It is straight beyond its ends."""

    def __init__(self, data: Data, smoothing: Smoothing) -> None:
        from scipy.interpolate import CubicSpline  # slow to import

        super().__init__(data)
        warn_if_merged(data.samples, REPEAT)
        b, (self._knots, counts, coarse) = data.space.b, cells(data.samples.x.ravel())
        smoother, size = Smoother.cubic(self._knots, counts), len(counts)
        if isinstance(smoothing, str):
            smoothing = best_penalty(data.space, data.chart, data.points, smoother)
        if coarse and smoother.freedom(smoothing) > size / 2:
            warn(
                f"A smoothing spline has at most {MAX_KNOTS:,} knots, which may blur the finer "
                f"detail that smoothing={smoothing:.1e} would keep. Smooth the series in pieces, "
                "or pass smoothing=0 if it has no noise."
            )
        fit = np.eye(size) - smoother.removed(smoothing, np.arange(size))
        slopes = CubicSpline(self._knots, fit, bc_type="natural")(self._knots, 1)
        means, self.smoothing = knot_means(b, data.points, counts), smoothing
        self._points, self._slopes = weighted(b, fit, means), weighted(b, slopes, means)
        self._warn_if_singular(b, self._points, np.cumsum(counts) - 1)

    def _evaluate(self, b: Backend, q: Array) -> Array:
        xp, Y, (i, s) = b.xp, self._points, locate(self._knots, q if q.ndim == 1 else q[:, 0])
        h, s = b.take(as_factor(b, np.diff(self._knots), Y, 2), i), as_factor(b, s, Y, 2)
        t = xp.where(s < 0, 0.0, xp.where(s > 1, 1.0, s))
        start, end = b.take(Y, i), b.take(Y, i + 1)
        leaving = t * (1 - t) ** 2 + (s - t) * (1 - t)
        arriving = t**2 * (t - 1) + (s - t) * t
        Y = start + t**2 * (3 - 2 * t) * (end - start)
        Y = Y + h * leaving * b.take(self._slopes, i) + h * arriving * b.take(self._slopes, i + 1)
        return self._project(b, Y)


class SmoothField(_Projected):
    """The thin-plate spline over several parameters."""

    def __init__(self, data: Data, weights: RadialWeights, smoothing: float) -> None:
        super().__init__(data)
        weights.fit(smoothing)
        self._weights, self.smoothing = weights, smoothing
        b, x = data.space.b, data.samples.x
        some = np.arange(0, len(x), 1 + len(x) // _REVIEWED)
        self._warn_if_singular(b, weighted(b, weights(x[some]), self._points), some)

    def _evaluate(self, b: Backend, q: Array) -> Array:
        return self._project(b, weighted(b, self._weights(q), self._points))


def _check_neighbours(data: Data, edges: Edges) -> None:
    """Flipped or swapped columns would pass for noise, and cancel."""
    b, frames, order = data.space.b, data.points, data.samples.order
    if not b.known(frames):
        return
    ends = (b.take(b.detach(frames), k) for k in (edges.starts, edges.ends))
    M, pairs = data.space.detached().gram(*ends), order[np.stack([edges.starts, edges.ends], 1)]
    if (b.read(b.norm(M - eye(b, M))) or 0.0) < 1:
        return
    cosines = b.to_host(b.eigh(sym(b, M))[0])[:, 0, 0]
    for i, j in pairs[cosines < -0.5][:1].tolist():
        raise DomainError(
            f"points[{j}] is turned by over 120° from its neighbour points[{i}], too far to be "
            "noise. If the bases come from separate SVDs, pass them through st.align in the order "
            "of their parameters, or use subspaces.interpolate; otherwise sample more densely.",
            (j,),
        )
    if frames.shape[-2] > frames.shape[-1]:
        warn_if_mixed(b, M, lambda k: (f"points[{pairs[k, 0]}]", f"points[{pairs[k, 1]}]"))
