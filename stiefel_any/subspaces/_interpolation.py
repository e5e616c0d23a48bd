"""Interpolation of subspaces over one parameter or several."""

from functools import partial
from typing import Any, Literal

import numpy as np

from .._averages.align import align
from .._checks.scalars import as_factor, choice
from .._checks.sharding import keeps_sharding
from .._checks.values import check_step
from .._interpolation.axes import Scale
from .._interpolation.interpolants import Cubic, Data, Interpolant, Lazy, Linear, Smoothing
from .._interpolation.interpolate import read_samples
from .._interpolation.radial import RadialWeights
from .._interpolation.smoothing import SmoothPath, read_smoothing
from .._interpolation.spacing import Edges, warn_if_swinging
from .._interpolation.validation import best_penalty
from ..backends import Backend
from ..backends._frames.orthonormal import basis_around, nearest_frame
from ..backends._frames.space import Space
from ..backends._kernel import kernel
from ..backends._linalg.dtypes import cast
from ..backends._linalg.elementary import eye, join
from ..backends._linalg.polar import nearest_unitary
from ..backends._typing import Array, ArrayT, Stack
from ._blend import blend
from ._formulas import transported
from ._manifold import Grassmann

# Queries are taken in groups whose eigenproblems have at most about so many entries.
_ENTRIES = 2**22


@keeps_sharding("points", stacked=True)
def interpolate(
    parameters: Any,
    points: Stack[ArrayT],
    *,
    kind: Literal["linear", "cubic", "rbf"] = "linear",
    smoothing: Smoothing = 0,
    scale: Scale = "linear",
    extrapolate: bool = False,
    mass: Any = None,
) -> Interpolant[ArrayT]:
    """A continuous function of the parameter that passes through the spans of `points`.

    The bases need no alignment. With one parameter the returned basis is continuous too, and
    without `smoothing` it is the one given at the least parameter.

    Parameters
    ----------
    parameters, points
        As for `stiefel_any.interpolate`. All bases have one rank.
    kind : "linear", "cubic" or "rbf"
        "linear" follows the geodesic between neighbours, and "cubic" is fourth order with a
        continuous derivative. "rbf" takes any number of parameters. With thin-plate weights wᵢ it
        is exp(C, Σ wᵢ log(C, Uᵢ)), where C is the dominant eigenspace of Σ wᵢUᵢUᵢᴴ; so each query
        solves an eigenproblem of size min(n, Np).
    smoothing : float or "auto"
        For noisy spans, with "cubic" or "rbf". With one parameter it is that of
        `stiefel_any.interpolate`, on aligned bases; with several, it smooths the weights wᵢ.
    scale, extrapolate, mass
        As for `stiefel_any.interpolate`.

    Warns
    -----
    ChartWarning
        If the parameters are so uneven that the spline swings, or for "rbf" if the samples around
        a query lie at right angles.

    Examples
    --------
    >>> from stiefel_any import subspaces
    >>> f = subspaces.interpolate([1, 100], [[[1], [0]], [[-0.28], [-0.96]]], scale="log")
    >>> f(10).ravel().round(4)
    array([0.8, 0.6])
    """
    choice("kind", kind, tuple(_SCHEMES))
    smoothing = read_smoothing(smoothing, kind)
    inputs, samples = read_samples(
        parameters, points, None, kind, scale, extrapolate, mass, smoothing
    )
    with inputs.b.context(inputs.arrays[0]):
        if inputs.b.splits_rows:
            return Lazy(inputs, samples, Grassmann(), partial(_build, kind), smoothing)
        return _build(kind, Data.of(inputs, samples, Grassmann()), smoothing)


def _build(kind: str, data: Data, smoothing: Smoothing) -> Interpolant:
    data, x = _aligned(data), data.samples.x
    if not smoothing:
        return _SCHEMES[kind](data)
    return SmoothPath(data, smoothing) if x.size == len(x) else _Radial(data, smoothing)


def _aligned(data: Data) -> Data:
    """Each basis follows the one before it or, with several parameters, the central one."""
    x, reference = data.samples.x.reshape(len(data.samples.x), -1), None
    if x.shape[1] > 1:
        offsets = (x - x.mean(axis=0)) / np.where(np.ptp(x, axis=0), np.ptp(x, axis=0), 1)
        reference = data.points[int(np.argmin((offsets**2).sum(axis=1))), ...]
    points = align(data.points, mode="rotation", reference=reference, mass=data.chart.mass)
    return data._replace(points=points)


def _aligned_along(space: Space, frames: Array, tree: Edges) -> Array:
    """Each basis follows its parent's, however far the tree reaches: products, by doubling."""
    b, parents = space.b, np.append(0, tree.starts)
    turns = nearest_unitary(b, space.gram(frames, b.take(frames, parents)))
    while parents.any():
        turns, parents = turns @ b.take(turns, parents), parents[parents]
    return frames @ turns


class _Cubic(Cubic):
    """Slopes come from chords that are carried along the path, which may turn by any angle."""

    def _estimate_slopes(self, b: Backend, windows: Array, weights: Array) -> Array:
        U, own = self._points, np.arange(len(windows))[:, None]
        back = own[::-1, 0]
        ahead = self._one_side(b, U, self._forward, windows - own, weights)
        chords = b.take(self._backward, back[1:])
        behind = self._one_side(b, b.take(U, back), chords, (own - windows)[back], weights[back])
        return ahead + b.take(behind, back)

    def _one_side(self, b: Backend, U: Array, chords: Array, steps: Array, weights: Array) -> Array:
        """Σ weights · (the sum of so many `steps` of chords from each frame), for steps > 0."""
        total = b.xp.zeros_like(U)
        for m in range(steps.max()):
            rows = int((steps.max(axis=1) > m).sum())  # the first frames look furthest ahead
            if m:
                arrays = U[:rows, ...], U[1 : rows + 1, ...], chords[1 : rows + 1, ...]
                chords = b.run(_transport, arrays, self._chart.mass)
            share = as_factor(b, (weights * (steps > m)).sum(axis=1)[:rows], U, 2)
            total = b.xp.concat([total[:rows, ...] + share * chords, total[rows:, ...]])
        return total


@kernel("subspace_transport")
def _transport(space: Space, U: Array, V: Array, eta: Array) -> Array:
    """Parallel transport from V to U, for aligned bases."""
    return transported(space, nearest_frame(space, 0.5 * (U + V)), eta)


class _Radial(Interpolant):
    def __init__(self, data: Data, smoothing: Smoothing = 0.0) -> None:
        super().__init__(data)
        space, b = data.space, data.space.b
        weights = self._weights = RadialWeights(data.samples, data.epsilon, bool(smoothing))
        if isinstance(smoothing, str):  # judged on entries, which spares each trial an eigenproblem
            frames = _aligned_along(space.detached(), b.detach(data.points), weights.edges)
            smoothing = best_penalty(space, data.chart, frames, weights.smoother())
        if smoothing:
            weights.fit(smoothing)
            self.smoothing = smoothing
        else:
            warn_if_swinging(space, data.points, data.samples, weights.swings())
        Z = join(b, [data.points[i, ...] for i in range(data.points.shape[0])], -1)
        self._basis = basis_around(space.detached(), b.detach(Z))
        # Coordinates spare each query the rows, but cannot follow a frame out of the joint span.
        self._reduced = not b.tracked(Z)
        self._points = space.gram(self._basis, Z) if self._reduced else Z

    def _evaluate(self, b: Backend, q: Array) -> Array:
        Z, Q = self._points, self._basis
        w = cast(b, as_factor(b, self._weights(q), Z, 0), Z.dtype)
        space = Space(b, None if self._reduced else self._chart.mass)
        count, size = w.shape[0], max(1, _ENTRIES // (Q.shape[-1] * Z.shape[-1]))
        groups = (w[i : min(i + size, count), :] for i in range(0, max(count, 1), size))
        Y = b.xp.concat([blend(space, Z, eye(b, Q) if self._reduced else Q, x) for x in groups])
        check_step(b, Y, w, "the spline's weights")
        return Q @ Y if self._reduced else Y


_SCHEMES: dict[str, type[Interpolant]] = {"linear": Linear, "cubic": _Cubic, "rbf": _Radial}
