"""The vector fields whose zeros are the mean and the median."""

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from .._checks.errors import DomainError
from .._checks.inputs import entry
from .._checks.values import are_disconnected, flipped_columns
from .._maps.distortion import warn_if_stretched
from .._maps.manifold import Cloud, Manifold, beside_sets, irregular, least_of
from ..backends import Backend, get_backend
from ..backends._frames.space import Space
from ..backends._linalg.dtypes import eps, is_double
from ..backends._linalg.elementary import eye
from ..backends._typing import Array

# A frame of less weight than this moves the mean little, however its chart stretches it.
_NEGLIGIBLE = 1e-6
# A frame with less than this times the largest weight is in the tail of a window.
_LIGHT = 0.05
# A squared distance is convex until two principal angles add up to π/2, and so up to this length.
_CONVEX = math.pi / math.sqrt(8)


class Value(NamedTuple):
    """That of a field at one frame."""

    step: Array
    #: Whether the step leads exactly to the average.
    is_exact: Array
    #: A cost that a leap must not raise; a constant if the steps at its two ends tell enough.
    cost: Array


@dataclass(frozen=True)
class Field:
    """The full step from a frame towards an average of the data, which is found to within `tol`."""

    name: ClassVar[str]
    chart: Manifold
    cloud: Cloud
    tol: float

    @property
    def b(self) -> Backend:
        return get_backend(self.cloud.frames)

    @property
    def space(self) -> Space:
        return Space(self.b, self.chart.mass)

    def __call__(self, U: Array) -> Value:
        """NaN outside the chart."""
        return self.of_tangents(U, self.chart.log(beside_sets(U), self.cloud.frames, check=False))

    def of_tangents(self, U: Array, xi: Array) -> Value:
        raise NotImplementedError

    def review(self, U: Array) -> None:
        """Warn if the average U is distorted by its chart."""

    def escape(self, U: Array, xi: Array) -> Array:
        """Amid widely spread frames, a small irregular tangent, or symmetry may lead to a saddle.

        It depends neither on the order of the frames nor on the basis U.
        """
        b, xp, space = self.b, self.b.xp, self.space
        is_wide = xp.max(space.norm(xi), axis=-3) > (math.inf if self.chart.is_closed else _CONVEX)
        draws = irregular(U, 2)
        d = self.chart.tangent(U, draws[:, :1] * b.gram(draws[:, 1:], U))
        exists = space.norm(d) > eps(b, U) ** 0.5 * space.norm(draws)
        scale = (1e-3 if is_double(b, U) else 1e-2) / space.norm(d)
        return d * xp.where(xp.logical_and(is_wide, exists), scale, 0.0)

    def checked_tangents(self, U: Array) -> Array:
        try:
            return self.chart.log(beside_sets(U), self.cloud.frames)
        except DomainError as error:
            raise self._outside(U, error.index) from None

    def _outside(self, U: Array, index: tuple[int, ...]) -> DomainError:
        """Name the heaviest frame of that set which is outside the chart, and a fitting remedy."""
        b, cloud, at = self.b, self.cloud, index[:-1]
        M = b.to_host(self.space.gram(beside_sets(U), cloud.frames))
        shares = np.broadcast_to(b.to_host(cloud.weights)[..., 0, 0], M.shape[:-2])[at]
        outside = np.isin(np.arange(len(shares)), index[-1:])
        if not self.chart.is_own:
            xi = self.chart.log(beside_sets(U), cloud.frames, check=False)
            outside |= ~np.isfinite(b.to_host(b.norm(xi))[at][:, 0, 0])
        k = int(np.argmax(shares * outside))
        ratio, wider = shares[k] / shares.max(), "pass method='exp', which has the widest domain"
        if are_disconnected(U, M[at][k]):
            remedy = "Square frames of opposite determinants have no mean; st.align flips a column."
        elif ratio < _LIGHT:
            remedy = (
                f"Its weight is only {ratio:.1e} times the largest. Frames of zero weight are left "
                f"out, so set weights[weights < {1.1 * ratio:.1e} * max(weights)] = 0; or {wider}."
            )
        elif flipped := flipped_columns(M[at][k]):
            remedy = (
                f"Columns {flipped} look flipped; if the signs are arbitrary, fix "
                f"them with st.align. If the frames are aligned, average nearer ones, or {wider}."
            )
        else:
            remedy = f"Average nearer frames, give `initial`, or {wider}."
        at = (*at, int(cloud.labels[k]))
        place = f"at the current estimate of the {self.name}"
        return DomainError(f"{entry('points', at)} lies outside the chart {place}. {remedy}", at)


class MeanField(Field):
    """The weighted mean of the tangents that lead to the data."""

    name = "barycenter"

    def of_tangents(self, U: Array, xi: Array) -> Value:
        zero = self.b.xp.zeros_like(self.b.norm(g := self.cloud.mean(xi)))
        return Value(g, zero > 0, zero)

    def review(self, U: Array) -> None:
        b, cloud = self.b, self.cloud
        if not self.chart.stretches:
            return
        M = self.space.gram(beside_sets(U), cloud.frames)
        M = b.xp.where(cloud.weights > _NEGLIGIBLE, M, eye(b, M))

        def names(k: int) -> tuple[str, str]:
            *at, i = map(int, np.unravel_index(k, M.shape[:-2]))
            return "the mean", entry("points", [*at, cloud.labels[i]])

        warn_if_stretched(b, M, self.chart.key, names, True)


class MedianField(Field):
    """Weiszfeld's step, but with the distance to the nearest frame kept as it is.

    Weiszfeld replaces each distance by a parabola, and so creeps near a data frame, where that
    parabola is steep. With the other parabolas summed to L‖x - m‖²/2, the least of that plus
    w‖x - ξ‖ is m drawn towards ξ by w/L. It is ξ itself if that frame is the median.
    """

    name = "median"

    def of_tangents(self, U: Array, xi: Array) -> Value:
        b, xp, w = self.b, self.b.xp, self.cloud.weights
        distances = self.chart.lengths(beside_sets(U), xi)
        nearest = least_of(b, xp.where(w > 0, distances, math.inf), xi)
        # Copies of the nearest frame count as one frame of their joint weight.
        offsets, radius = xi - beside_sets(nearest), 128 * eps(b, U) * math.sqrt(U.shape[-1])
        copies = xp.logical_or(self.space.norm(offsets) <= max(self.tol, radius), distances == 0)
        own_weight = xp.sum(xp.where(copies, w, 0.0), axis=-3)
        curvatures = xp.where(copies, 0.0, w / xp.where(copies, 1.0, distances))
        pull = xp.sum(curvatures * offsets, axis=-3)  # L (m - ξ)
        strength, L = self.chart.lengths(U, pull), xp.sum(curvatures, axis=-3)
        lands = strength <= own_weight
        share = xp.where(lands, 0.0, strength - own_weight) / xp.where(lands, 1.0, strength * L)
        return Value(nearest + share * pull, lands, self.cloud.mean(distances))
