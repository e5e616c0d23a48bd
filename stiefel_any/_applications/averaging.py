"""Find the zero of a `Field`: read the options, reduce the frames, iterate, and report."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic, NamedTuple

import numpy as np

from .._checks.errors import ConvergenceError
from .._checks.scalars import check_callback, positive_number, real_numbers, whole_number
from .._checks.sharding import keeps_sharding
from .._checks.stacks import explaining_axes, prepare_points
from .._maps.projections import exact_frames
from ..backends._linalg.dtypes import copy, eps
from ..backends._typing import Array, ArrayT_co
from .charts import Chart
from .descent import accelerate, descend, with_derivative
from .fields import Field

# The reduction costs N²np², and a step Nnp². Beyond this many frames it no longer pays.
_FEW = 12


@dataclass(frozen=True)
class Barycenter(Generic[ArrayT_co]):
    """The result of `barycenter` or `median`.

    Attributes
    ----------
    point : array, shape (n, p)
    iterations : int
        The number of steps taken.
    residuals : tuple of float
        The Frobenius norm of the full step, which for `barycenter` is the gradient, at the start
        and after each step.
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
def average(kind: type[Field], chart: Chart, points: Any, options: Options) -> Barycenter:
    """The average of that kind. The `chart` is given its mass matrix here."""
    inputs = prepare_points(points, options.mass, initial=options.initial)
    b, (count, n, p) = inputs.b, inputs.arrays[0].shape
    with explaining_axes(points):
        frames, w = exact_frames(inputs, 0, "points"), _weights(options.weights, count)
    start = None if options.initial is None else exact_frames(inputs, 1, "initial")
    step = None if options.step is None else positive_number("step", options.step)
    default_tol = max(1e-10, 128 * eps(b, frames) * math.sqrt(p))
    tol = default_tol if options.tol is None else positive_number("tol", options.tol)
    max_iter = whole_number("max_iter", options.max_iter, 0)
    check_callback(options.callback)

    with b.context(frames):
        if not b.splits_rows and (not b.known(frames) or b.read(b.norm(frames)) is None):
            raise TypeError(f"{kind.name} needs values to stop by; call it outside jit or vmap.")
        expand: Callable[[Array], Array] = partial(copy, b)
        small, constant = b.detach(frames), inputs.space.detached().mass
        start = None if start is None else b.detach(start)
        # Every iterate of a built-in method lies in the span of the frames and the start.
        if b.splits_rows or (not chart.is_own and count <= _FEW and 2 * (count + 1) * p < n):
            joint = small if start is None else b.xp.concat([small, start[None, ...]])
            (small, expand), constant = b.reduce(joint, constant), None
            if b.splits_rows:
                with explaining_axes(points):
                    small = exact_frames(prepare_points(small), 0, "points")
            small, start = small[:count, ...], None if start is None else small[count, ...]

        field = kind(small, w, replace(chart, mass=constant), tol)
        walk = descend(field, start, step) if step else accelerate(field, start)
        residuals: list[float] = []
        for point, residual in walk:  # noqa: B007
            residuals.append(residual)
            if options.callback is not None and len(residuals) > 1:
                options.callback(len(residuals) - 1, residual)
            if residual <= tol or len(residuals) > max_iter:
                break
        if not residuals[-1] <= tol:
            raise ConvergenceError(
                f"The {kind.name} did not converge in {len(residuals) - 1} steps: its residual is "
                f"{residuals[-1]:.2e}, above tol={tol:.1e}. {chart.if_stuck}",
                inputs.restore(expand(point)),
                residuals[-1],
            )
        field.review(point)
        point = expand(field.chart.settle(point, field.cloud))
        if b.tracked(frames):
            field = kind(frames, w, replace(chart, mass=inputs.mass), tol)
            point = field.chart.settle(with_derivative(field, point, max_iter), field.cloud)
    return Barycenter(inputs.restore(point), len(residuals) - 1, tuple(residuals))


def _weights(weights: Any, count: int) -> Array:
    w = np.ones(count) if weights is None else real_numbers("weights", weights)
    if w.shape not in ((count,), (count, 1), (1, count)):  # MATLAB has no other vectors
        raise ValueError(
            f"weights has shape {w.shape}; give one weight for each of {count} frames."
        )
    w = w.ravel()
    if (w < 0).any():
        i = int(np.argmax(w < 0))
        raise ValueError(f"weights[{i}] is {w[i]}; weights must not be negative.")
    if not w.any():
        raise ValueError("All weights are zero; make at least one positive.")
    w = w / w.max()
    return w / w.sum()
