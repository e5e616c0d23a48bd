"""Find the zero of a `Field`: read the options, descend, report, and attach the derivative."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Generic, NamedTuple

import numpy as np

from .._checks import scalars
from .._checks.errors import ConvergenceError, ShapeError
from .._checks.inputs import Inputs, entry
from .._checks.sharding import keeps_sharding
from .._checks.stacks import explaining_axes, prepare_points
from .._checks.values import first_failure
from .._maps.manifold import Cloud, Manifold, beside_sets, irregular
from .._maps.projections import exact_frames
from ..backends import Backend, get_backend
from ..backends._frames.mass import Mass
from ..backends._linalg.dtypes import eps
from ..backends._linalg.elementary import nan_unless
from ..backends._typing import Array, ArrayT_co
from ..geometry.implicit import implicit_step
from .descent import Iterate, descend
from .fields import Field, MedianField

# The reduction to their span costs N²np², and a step Nnp². It pays for up to this many frames, and
# only if the steps are as many as a median's.
_FEW = 12


@dataclass(frozen=True)
class Barycenter(Generic[ArrayT_co]):
    """The result of `barycenter` or `median`.

    Attributes
    ----------
    point : array, shape (..., n, p)
    iterations : int
        The number of steps tried; for a batch, by the slowest set.
    residuals : tuple of float
        The Frobenius norm of the full step, which for `barycenter` is the gradient, at the start
        and after each step; for a batch, the largest. Under `jit` and `vmap`, only the last.
    """

    point: ArrayT_co
    iterations: int
    residuals: tuple[float, ...]


class Options(NamedTuple):
    """The user's arguments of these names, not yet checked."""

    weights: Any
    initial: Array
    step: float | None
    tol: float | None
    max_iter: int
    callback: Callable[[int, float], object] | None
    mass: Any


@keeps_sharding("points", stacked=True)
def average(kind: type[Field], chart: Manifold, points: Any, options: Options) -> Barycenter:
    """The average of that kind. The `chart` is given its mass matrix here."""
    inputs = prepare_points(points, options.mass, initial=options.initial)
    b, frames = inputs.b, inputs.arrays[0]
    default_tol = default_tolerance(frames)
    tol = default_tol if options.tol is None else scalars.positive_number("tol", options.tol)
    scalars.check_callback(options.callback)
    options = options._replace(
        step=None if options.step is None else scalars.positive_number("step", options.step),
        max_iter=scalars.whole_number("max_iter", options.max_iter, 0),
    )

    def solve() -> Barycenter:
        with explaining_axes(points), b.context(frames):
            cloud = _cloud(b, exact_frames(inputs, 0, "points"), options.weights)
            field = kind(replace(chart, mass=inputs.mass), cloud, tol)
            start = None if options.initial is None else exact_frames(inputs, 1, "initial")
            start = start[..., 0, :, :] if start is not None and start.ndim > 2 else start
            start = frames[..., 0, :, :] if start is None and options.step else start
            tracked = b.tracked(cloud.frames, cloud.weights)
            # The derivative is only as good as the point.
            aim = min(tol, default_tol) if tracked and b.known(frames) else tol
            start = None if chart.is_closed else start
            U, count, residuals = _find(inputs, field, start, options, aim)
            U = field.chart.settle(_with_derivative(field, U), cloud) if tracked else U
        return Barycenter(inputs.restore(U), count, residuals)

    return b.driver(b).run(solve)


def default_tolerance(frames: Array) -> float:
    return max(1e-10, 128 * eps(get_backend(frames), frames) * math.sqrt(frames.shape[-1]))


def _cloud(b: Backend, frames: Array, weights: Any) -> Cloud:
    count = frames.shape[-3]
    w = np.ones(count) if weights is None else scalars.read_parameters("weights", weights, b)
    if frames.ndim == 3 and tuple(w.shape) in ((count, 1), (1, count)):  # MATLAB's vectors
        w = w[:, 0] if w.shape[0] == count else w[0, :]
    sizes = zip(w.shape[-2::-1], frames.shape[-4::-1], strict=False)
    if tuple(w.shape[-1:]) != (count,) or any(1 != i != j != 1 for i, j in sizes):
        raise ShapeError(
            f"weights has shape {tuple(w.shape)} and points {tuple(frames.shape)}; give one weight "
            f"for each of {count} frames, with batch axes that broadcast."
        )
    own, labels = get_backend(w), np.arange(count)
    if own.known(w):
        values = scalars.real_numbers("weights", own.to_host(own.detach(w)))
        for at in np.argwhere(values < 0)[:1]:
            raise ValueError(
                f"{entry('weights', at)} is {values[*at]}; weights must not be negative."
            )
        for at in np.argwhere(~values.any(axis=-1, keepdims=True))[:1]:
            raise ValueError(
                f"All {entry('weights', at[:-1])} are zero; make at least one positive."
            )
    if scalars.on_host(w) and w.ndim == 1 and frames.ndim == 3 and not w.all():
        labels = np.flatnonzero(w)  # as for a narrow window over many frames
        frames, w = b.take(frames, labels), w[labels]
    w = own.xp.where(w >= 0, w, math.nan) / own.xp.max(own.detach(w), axis=-1, keepdims=True)
    w = w / own.xp.sum(w, axis=-1, keepdims=True)
    return Cloud(frames, scalars.as_factor(b, w, frames, 2), labels)


def _find(
    inputs: Inputs, field: Field, start: Array, options: Options, aim: float
) -> tuple[Array, int, tuple[float, ...]]:
    """The constant average, and its `iterations` and `residuals`."""
    b, (frames, w, labels), mass = field.b, field.cloud, field.space.detached().mass
    frames, w, start = b.detach(frames), b.detach(w), None if start is None else b.detach(start)
    expand: Callable[[Array], Array] = lambda U: U  # noqa: E731
    if b.splits_rows or _pays_to_reduce(field):
        frames, start, expand = _reduced(b, frames, start, mass)
        b, mass = get_backend(frames), None
        w = w if b is field.b else b.constant(field.b.to_host(w), frames, w.dtype)
    cloud = Cloud(frames, w, labels)
    if not b.known(w) or b.read(-w) == 0:  # a frame of no weight need not be in the chart
        cloud = cloud._replace(frames=b.xp.where(w > 0, frames, beside_sets(cloud.heaviest)))
    field, residuals = replace(field, chart=replace(field.chart, mass=mass), cloud=cloud), []

    def report(state: Iterate) -> None:
        if b.known(state.residual):
            residuals.append(b.read(state.residual) or 0.0)
            if options.callback is not None and state.passes:
                options.callback(state.passes, residuals[-1])
        elif options.callback is not None:
            raise TypeError("A callback needs values, which jit and vmap hide; leave it out there.")

    start = field.chart.start(cloud) if start is None else start
    last = descend(field, start, options.step, aim, options.max_iter, report)
    U = field.chart.settle(last.U, cloud)
    if not residuals:
        U = nan_unless(b, last.residual <= field.tol, U)
        return expand(U), last.passes, (b.xp.max(last.residual),)
    if bad := first_failure(b, last.residual, field.tol):
        raise ConvergenceError(
            f"The {field.name} did not converge{bad.where} in {last.passes} steps: its residual is "
            f"{bad.value:.2e}, above tol={field.tol:.1e}. {field.chart.if_stuck}",
            inputs.restore(expand(last.U)),
            residuals[-1],
            index=bad.at,
        )
    field.review(last.U)
    return expand(U), last.passes, tuple(residuals)


def _pays_to_reduce(field: Field) -> bool:
    """A built-in method's iterates lie in the span of frames and start. Dear steps repay that."""
    (*batch, count, n, p), b, chart = field.cloud.frames.shape, field.b, field.chart
    suits = (isinstance(field, MedianField) or bool(chart.mass)) and not (chart.is_own or batch)
    return suits and count <= _FEW and 2 * (count + 1) * p < n and b.known(*field.cloud[:2])


def _reduced(
    b: Backend, frames: Array, start: Array, mass: Mass | None
) -> tuple[Array, Array, Callable[[Array], Array]]:
    """The frames and the start in coordinates of each set's span, and the map back."""
    xp, (count, n, p) = b.xp, frames.shape[-3:]
    # Without a start, the spare columns leave room to escape from a saddle.
    extra = beside_sets(irregular(frames, p) if start is None else start)
    batch = np.broadcast_shapes(tuple(frames.shape[:-3]), tuple(extra.shape[:-3]))
    parts = (
        xp.broadcast_to(frames, (*batch, count, n, p)),
        xp.broadcast_to(extra, (*batch, 1, n, p)),
    )
    joint = xp.concat(parts, axis=-3)
    spans = [b.reduce(joint[*i, ...], mass) for i in np.ndindex(batch)]
    own = get_backend(spans[0].coordinates).xp
    small = own.stack([span.coordinates for span in spans])
    small = own.reshape(small, (*batch, *small.shape[1:]))
    owners = np.arange(len(spans)).reshape(batch)

    def expand(C: Array) -> Array:
        which = np.broadcast_to(owners, C.shape[:-2])
        found = [spans[which[i]].expand(C[*i, ...]) for i in np.ndindex(which.shape)]
        return xp.reshape(xp.stack(found), (*which.shape, n, p)) if which.ndim else found[0]

    frames = exact_frames(prepare_points(small[..., :count, :, :]), 0, "points")
    return frames, None if start is None else small[..., count, :, :], expand


def _with_derivative(field: Field, solution: Array) -> Array:
    b, chart, (frames, weights, labels) = field.b, field.chart, field.cloud
    mass, explicit = chart.mass, [chart.mass.B] if chart.mass and chart.mass.is_array else []
    if not b.known(weights) or b.read(-b.detach(weights)) == 0:
        # A frame of no weight counts for the derivative by its weight, if it is in the chart.
        near = b.xp.where(weights > 0, beside_sets(solution), frames)
        xi = replace(chart, mass=field.space.detached().mass).log(
            beside_sets(solution), b.detach(near), False
        )
        frames = b.xp.where(b.xp.isfinite(b.norm(xi)), frames, beside_sets(solution))

    def moved(chart: Manifold, U: Array, d: Array) -> Array:
        """Projecting also takes a change of the mass matrix into account."""
        return chart.nearest(U + chart.tangent(U, d), None)

    def equation(d: Array, U: Array, frames: Array, weights: Array, *B: Array) -> Array:
        own = replace(chart, mass=mass._replace(B=B[0])) if mass and B else chart
        value = type(field)(own, Cloud(frames, weights, labels), field.tol)(moved(own, U, d))
        return own.tangent(U, value.step)

    has_closure, arrays = chart.is_own or bool(mass and not explicit), (frames, weights, *explicit)
    d = implicit_step(b, equation, 0 * solution, solution, *arrays, has_closure=has_closure)
    return moved(chart, solution, d)
