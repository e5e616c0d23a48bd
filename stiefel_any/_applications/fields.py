"""The vector fields whose zeros are the mean and the median."""

import math

import numpy as np

from .._checks.errors import DomainError
from .._checks.inputs import entry
from .._checks.scalars import as_factor
from .._checks.values import are_disconnected, flipped_columns
from .._maps.retraction import inverse_retract
from .._methods import Retraction, resolve
from ..backends import get_backend
from ..backends._frames.space import Space
from ..backends._linalg.dtypes import cast, eps
from ..backends._typing import Array
from .charts import Chart, Cloud
from .distortion import STRETCHING, warn_if_stretched

# A frame of less weight than this moves the mean little, however its chart stretches it.
_NEGLIGIBLE = 1e-6
# A frame with less than this times the largest weight is in the tail of a window.
_LIGHT = 0.05


class Field:
    """The full step from a frame towards an average of the data, which is found to within `tol`."""

    name: str

    def __init__(self, frames: Array, weights: Array, chart: Chart, tol: float) -> None:
        b = self.b = get_backend(frames)
        used = np.flatnonzero(weights)  # a frame of no weight need not be in the chart
        self.cloud = Cloud(
            frames if len(used) == len(weights) else b.take(frames, used),
            cast(b, as_factor(b, weights[used], frames, 0), frames.dtype),
            used,
            weights[used],
        )
        self.first, self.chart, self.tol = frames[0, ...], chart, tol
        self.space = Space(b, chart.mass)

    def __call__(self, U: Array) -> Array:
        raise NotImplementedError

    def review(self, U: Array) -> None:
        """Warn if the average U is distorted by its chart."""

    def leap(self, U: Array) -> Array | None:
        """A better frame than U, by a costlier route, for when the steps stall."""
        return None

    def tangents(self, U: Array) -> Array:
        try:
            return self.chart.log(U, self.cloud.frames)
        except DomainError as error:
            raise self._outside(U, error) from None

    def _outside(self, U: Array, error: DomainError) -> DomainError:
        """Name the heaviest frame that the chart does not hold, and the remedy that fits."""
        b, cloud, chart = self.b, self.cloud, self.chart
        outside = np.isin(np.arange(len(cloud.shares)), error.index)
        if not chart.is_own:
            xi = inverse_retract(U, cloud.frames, method=chart.method, check=False, mass=chart.mass)
            outside |= ~np.isfinite(b.to_host(b.norm(xi))[:, 0, 0])
        k = int(np.argmax(cloud.shares * outside))
        ratio = cloud.shares[k] / cloud.shares.max()
        M = b.to_host(self.space.gram(U, cloud.frames[k, ...]))
        wider = "pass method='exp', which has the widest domain"
        if are_disconnected(U, M):
            remedy = "Square frames of opposite determinants have no mean; st.align flips a column."
        elif ratio < _LIGHT:
            remedy = (
                f"Its weight is only {ratio:.1e} times the largest. Frames of zero weight are left "
                f"out, so set weights[weights < {1.1 * ratio:.1e} * max(weights)] = 0; or {wider}."
            )
        elif flipped := flipped_columns(M):
            remedy = (
                f"Columns {flipped} look flipped; if the signs are arbitrary, fix "
                f"them with st.align. If the frames are aligned, average nearer ones, or {wider}."
            )
        else:
            remedy = f"Average nearer frames, give `initial`, or {wider}."
        at = int(cloud.labels[k])
        return DomainError(
            f"points[{at}] lies outside the chart at the current estimate of the {self.name}. "
            + remedy,
            (at,),
        )

    def dot(self, X: Array, Y: Array) -> float:
        return float(self.b.read(self.space.dot(X, Y)) or 0.0)

    def size(self, X: Array) -> float:
        return math.sqrt(self.dot(X, X))


class MeanField(Field):
    """The weighted mean of the tangents that lead to the data."""

    name = "barycenter"

    def __call__(self, U: Array) -> Array:
        return self.cloud.mean(self.tangents(U))

    def review(self, U: Array) -> None:
        key, cloud = resolve(self.chart.method), self.cloud
        if isinstance(key, Retraction) or key not in STRETCHING:
            return
        counted = np.flatnonzero(cloud.shares > _NEGLIGIBLE)
        M = self.b.take(self.space.gram(U, cloud.frames), counted)
        labels = cloud.labels[counted]
        warn_if_stretched(
            self.b, M, key, lambda k: ("the mean", entry("points", [labels[k]])), True
        )


class MedianField(Field):
    """Weiszfeld's step, but with the distance to the nearest frame kept as it is.

    Weiszfeld replaces each distance by a parabola, and so creeps near a data frame, where that
    parabola is steep. With the other parabolas summed to L‖x - m‖²/2, the least of that plus
    w‖x - ξ‖ is m drawn towards ξ by w/L. It is ξ itself if that frame is the median.
    """

    name = "median"

    def __call__(self, U: Array) -> Array:
        b, xp, xi = self.b, self.b.xp, self.tangents(U)
        w, distances = as_factor(b, self.cloud.shares, U, 0), self.chart.lengths(U, xi)
        nearest = xi[int(b.to_host(distances).argmin()), ...]
        # Copies of the nearest frame count as one frame of their joint weight.
        radius = max(self.tol, 128 * eps(b, U) * math.sqrt(U.shape[-1]))
        offsets = xi - nearest
        copies = self.space.norm(offsets)[:, 0, 0] <= radius
        held = xp.sum(xp.where(copies, w, 0.0))
        stiffness = xp.where(copies, 0.0, w / xp.where(copies, 1.0, distances))
        force = xp.tensordot(cast(b, stiffness, U.dtype), offsets, axes=1)  # L (m - ξ)
        strength = self.chart.lengths(U, force)
        if (b.read(strength - held) or 0.0) <= 0:
            return nearest
        return nearest + force * ((1 - held / strength) / xp.sum(stiffness))

    def leap(self, U: Array) -> Array:
        """The best point on the data's main axis.

        Frames near one geodesic leave a flat valley along it, in which the steps are tiny.
        """
        b, space, xi, w = self.b, self.space, self.tangents(U), self.cloud.shares

        def along(v: Array) -> Array:
            return b.to_host(space.dot(xi, v))[:, 0, 0].astype(float)

        d = b.to_host(space.norm(xi))[:, 0, 0].astype(float)
        d = np.maximum(d, max(np.sort(d)[:2][-1], self.tol))  # the nearest frame has no say alone
        v = xi[int(d.argmax()), ...]
        for _ in range(3):  # the power method, for the direction in which the sum bends least
            shares = w * along(v) / d**3
            v = b.xp.tensordot(b.constant(shares / abs(shares).max(), U), xi, axes=1)
            v = v / space.norm(v)
        a = along(v)
        aside = b.to_host(space.norm(xi - b.constant(a[:, None, None], U) * v))[:, 0, 0]
        low, high = a.min(), a.max()
        for _ in range(60):
            t = (low + high) / 2
            slope = w @ np.sin(np.arctan2(t - a, aside))
            low, high = (t, high) if slope < 0 else (low, t)
        return self.chart.exp(U, float(t) * v)
