"""The schemes of interpolation, in any `Manifold`."""

from dataclasses import replace
from typing import Any, Generic, Literal, NamedTuple, TypeAlias

import numpy as np

from .._checks.errors import DomainError
from .._checks.inputs import Inputs
from .._checks.scalars import as_factor, on_host
from .._checks.sharding import Sharded, as_its_frames
from .._checks.values import check_step
from .._maps.manifold import Manifold
from .._maps.projections import exact_frames
from ..backends import Backend, get_backend
from ..backends._frames.space import Space
from ..backends._kernel import kernel
from ..backends._linalg.dtypes import cast, copy, eps
from ..backends._typing import Array, ArrayT_co, DType
from .radial import RadialWeights
from .samples import Samples, locate, weighted
from .spacing import Edges, Swings, check_near_duplicates, warn_if_swinging

_LEFT, _RIGHT = slice(0, -1), slice(1, None)
Smoothing: TypeAlias = float | Literal["auto"]


class Data(NamedTuple):
    """Checked frames in the order of their `samples`, as a copy that an interpolant may keep."""

    points: Array
    samples: Samples
    chart: Manifold
    #: As in `Inputs`.
    half: DType
    rounding: float

    @classmethod
    def of(cls, inputs: Inputs, samples: Samples, chart: Manifold) -> "Data":
        """The `chart` is given its mass matrix here."""
        points = inputs.b.take(exact_frames(inputs, 0, "points"), samples.order)
        return cls(points, samples, replace(chart, mass=inputs.mass), inputs.half, inputs.rounding)

    @property
    def space(self) -> Space:
        return Space(get_backend(self.points), self.chart.mass)

    @property
    def epsilon(self) -> float:
        return max(self.rounding, eps(self.space.b, self.points))


class Interpolant(Sharded, Generic[ArrayT_co]):
    """Made by `interpolate` or `subspaces.interpolate`. It owns its data and can be pickled.

    Attributes
    ----------
    smoothing : float
        The penalty, as given or as chosen. On Dask arrays "auto" stays, since a task chooses.
    """

    smoothing: Smoothing = 0.0

    def __init__(self, data: Data) -> None:
        self._points, self._samples, self._chart, self._half, _ = data

    @as_its_frames
    def __call__(self, parameter: Any) -> ArrayT_co:
        """The frames at `parameter`: (n, p) for one, and (T, n, p) for T along a leading axis.

        If the samples' parameters had names, a DataFrame, one of its rows or a dictionary is
        matched to them by name.
        """
        b = get_backend(self._points)
        with b.context(self._points):
            frames = self._at_number(b, parameter)
            if frames is None:
                with np.errstate(all="ignore"):  # the weights are on the host
                    q, single = self._samples.query(parameter, self._points)
                    frames = self._evaluate(b, q)
                frames = frames[0, ...] if single else frames
            return frames if self._half is None else cast(b, frames, self._half)

    def _evaluate(self, b: Backend, q: Array) -> Array:
        raise NotImplementedError

    def _at_number(self, b: Backend, parameter: Any) -> Array | None:
        """The frame, if there is a quicker way to it than `_evaluate`."""
        return None

    def _chords(self, starts: slice, ends: slice) -> Array:
        """The tangents that lead from those frames to these."""
        U, V, order = self._points[starts, ...], self._points[ends, ...], self._samples.order
        i, j = (x.tolist() for x in np.broadcast_arrays(order[starts], order[ends]))
        try:
            return self._chart.chords(U, V, i, j)
        except DomainError as error:
            k = error.index[0] if error.index else 0
            raise DomainError(
                f"points[{j[k]}] lies outside the chart at points[{i[k]}]. If the bases come from "
                "separate SVDs, pass them through st.align in the order of their parameters, or "
                f"use subspaces.interpolate; otherwise sample more densely. In detail: {error}",
                (j[k],),
            ) from None

    def _retract(self, U: Array, xi: Array) -> Array:
        V = self._chart.exp(U, xi)
        check_step(get_backend(V), V, xi)
        return V


class Linear(Interpolant):
    def __init__(self, data: Data) -> None:
        super().__init__(data)
        b, U, xi = data.space.b, self._points, self._chords(_LEFT, _RIGHT)
        self._tangents, self._curves = xi, []
        if b.known(xi) and not b.tracked(xi):
            self._curves = [data.chart.curve(U[i, ...], xi[i, ...]) for i in range(xi.shape[0])]

    def _evaluate(self, b: Backend, q: Array) -> Array:
        i, s = locate(self._samples.x, q)
        if self._curves and on_host(q) and len(q):
            parts = [self._curves[k](s[i == k]) for k in np.unique(i)]
            frames = parts[0] if len(parts) == 1 else b.xp.concat(parts)
            grouped = np.argsort(i, kind="stable")
            return frames if (np.diff(i) >= 0).all() else b.take(frames, np.argsort(grouped))
        s = as_factor(b, s, self._points, 2)
        return self._retract(b.take(self._points, i), s * b.take(self._tangents, i))


class Cubic(Interpolant):
    """Neville's scheme with one chart at each end of an interval.

    A derivative is a tangent at its own frame only. So each end gets a parabola in its own chart,
    with its own slope, through the other end; their linear blend matches both slopes exactly, and
    cancels their third-order errors. No tangent is transported, so any method works.
    """

    def __init__(self, data: Data, slopes: Array = None) -> None:
        super().__init__(data)
        b, samples = data.space.b, data.samples
        estimated = slopes is None and len(samples.x) > 2
        if estimated:
            check_near_duplicates(samples, Edges.in_line(samples.x), min(1e11, 1e-2 / data.epsilon))
        self._forward, self._backward = self._chords(_LEFT, _RIGHT), self._chords(_RIGHT, _LEFT)
        if estimated:
            windows, weights = samples.slope_weights()
            swings = Swings.of_cubic(samples.x, windows, weights)
            warn_if_swinging(data.space, data.points, samples, swings)
            slopes = self._estimate_slopes(b, windows, weights)
        elif slopes is None:
            slopes = b.xp.concat([self._forward, -self._backward]) / float(np.ptp(samples.x))
        self._slopes = data.chart.tangent(data.points, slopes)

    def _estimate_slopes(self, b: Backend, windows: Array, weights: Array) -> Array:
        U = self._points
        # Differences, so that a constant path has no slope whatever the rounding.
        return sum(
            as_factor(b, w, U, 2) * (b.take(U, k) - U)
            for k, w in zip(windows.T, weights.T, strict=True)
        )

    def _evaluate(self, b: Backend, q: Array) -> Array:
        U, (i, s) = self._points, locate(self._samples.x, q)
        s, h = as_factor(b, s, U, 2), b.take(as_factor(b, np.diff(self._samples.x), U, 2), i)

        def parabola(end: Array, chords: Array, chord: Array, slope: Array) -> Array:
            xi = chord * b.take(chords, i) + slope * b.take(self._slopes, end)
            return self._retract(b.take(U, end), xi)

        left = parabola(i, self._forward, *_parabola(s, h))
        right = parabola(i + 1, self._backward, *_parabola(1 - s, -h))
        return self._chart.between(left, right, s)

    def _at_number(self, b: Backend, parameter: Any) -> Array | None:
        """Both tangents from one product, and one retraction. In range, no step needs a check."""
        found = self._samples.locate_number(parameter)
        if found is None or b.splits_rows or self._sharding:  # rows must stay apart
            return None
        xp, (i, s, h) = b.xp, found
        ends, interval = slice(i, i + 2), slice(i, i + 1)
        U, left, right = self._points[ends, ...], _parabola(s, h), _parabola(1 - s, -h)
        rays = self._forward[interval, ...], self._slopes[ends, ...], self._backward[interval, ...]
        weights = b.constant([(*left, 0.0, 0.0), (0.0, 0.0, *right[::-1])], U)
        xi = xp.reshape(weights @ xp.reshape(xp.concat(rays), (4, -1)), U.shape)
        return self._chart.between_steps(b, U, xi, s)


def _parabola(s: Array, h: Array) -> tuple[Array, Array]:
    """The weights of the chord and the slope, a share `s` along an interval of length `h`."""
    return s**2, s * (1 - s) * h


class Radial(Interpolant):
    """A spline through the tangents at the most central sample."""

    def __init__(self, data: Data) -> None:
        super().__init__(data)
        self._weights = RadialWeights(data.samples, data.epsilon)
        centre = self._weights.centre
        self._tangents = self._chords(slice(centre, centre + 1), slice(None))
        warn_if_swinging(data.space, data.points, data.samples, self._weights.swings())

    def _evaluate(self, b: Backend, q: Array) -> Array:
        U = self._points[self._weights.centre, ...]
        return self._retract(U, weighted(b, self._weights(q), self._tangents))


class Lazy(Interpolant):
    """For row-blocked frames: ``build(data, smoothing)``, on their coordinates in a task."""

    def __init__(
        self, inputs: Inputs, samples: Samples, chart: Manifold, build: Any, smoothing: Smoothing
    ) -> None:
        points, with_mass = copy(inputs.b, inputs.arrays[0]), replace(chart, mass=inputs.mass)
        super().__init__(Data(points, samples, with_mass, inputs.half, inputs.rounding))
        self.smoothing = smoothing
        self._options = {"recipe": (samples, chart, build, smoothing), "rounding": inputs.rounding}

    def _evaluate(self, b: Backend, q: Array) -> Array:
        job = replace(_on_coordinates, leading=(len(q),))
        return b.run(job, list(self._points), self._chart.mass, q=q, **self._options)


@kernel("interpolant", generic="it builds a whole interpolant, in a task")
def _on_coordinates(space: Space, *frames: Array, q: Array, recipe: Any, rounding: float) -> Array:
    samples, chart, build, smoothing = recipe
    inputs = Inputs(space.b, (space.b.xp.stack(frames),), None, rounding, space.mass)
    return build(Data.of(inputs, samples, chart), smoothing)._evaluate(space.b, q)
