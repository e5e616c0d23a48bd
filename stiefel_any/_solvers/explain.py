"""Say why a minimisation has failed, and what to do about it."""

import numpy as np

from .._checks.errors import ConvergenceError
from ..backends._linalg.elementary import indicator
from ..backends._typing import Array
from .loop import Loop, State
from .probe import Verdict
from .problem import Point, Problem
from .result import Minimum, Status


def refuse_start(problem: Problem, start: Point) -> None:
    small = problem.driver.numbers.b
    if not small.known(start.value, start.slope) or not small.read(
        indicator(small, ~start.is_finite)
    ):
        return
    at, name = _first(~small.to_host(start.is_finite))
    value = small.to_host(start.value)[at]
    if np.isfinite(value):
        solve = ", or its solve with mass," if problem.weighted else ""
        fault = f"The gradient{name}{solve} holds NaN or infinity"
    else:
        fault = f"The cost{name} is {value}"
    raise ValueError(
        f"{fault} at the projection of start; check the data, or start where both are finite."
    )


def explain(loop: Loop, state: State, verdict: Verdict, result: Minimum) -> ConvergenceError:
    problem = loop.problem
    host, statuses = problem.driver.numbers.b.to_host, problem.b.to_host(result.status)
    at, name = _first(statuses != Status.CONVERGED)
    gain = host(problem.gain)[at]
    residual = f"a gradient norm of {host(state.point.residual)[at] / gain:.1e}"
    residual += "" if loop.tol is None else f", above tol={loop.tol:g}"
    if statuses[at] == Status.WRONG_GRADIENT:
        measured, claimed = (host(slope)[at] / gain for slope in verdict[1:3])
        message = (
            f"The gradient does not match the cost{name}: along one direction the cost has the "
            f"slope {measured:.4g}, but the gradient gives {claimed:.4g}. It must be the Euclidean "
            "gradient Z, with df = Re tr(Zᴴ dU); check its sign, factors and conjugates."
        )
    elif problem.objective.preconditioner and not host(_definiteness(problem, state.point))[at] > 0:
        message = (
            f"The preconditioner{name} is not positive definite: Re tr(Zᴴ preconditioner(U, Z)) "
            "is not positive for the gradient Z. Shift the matrix that it solves with."
        )
    elif statuses[at] == Status.UNFINISHED:
        message = (
            f"The search{name} has {residual} after {result.iterations} iterations. Raise "
            "max_iter, pass a preconditioner, or check that the cost is bounded below."
        )
    else:
        message = (
            f"The search{name} has stalled at {residual}: no step lowers the cost. If that is "
            f"rounding in {state.point.x[0].dtype}, raise tol or the precision. Otherwise the cost "
            "is noisy, has a kink, or is not finite just beyond this point."
        )
    if statuses.ndim:
        message += (
            f" {np.count_nonzero(statuses)} of {statuses.size} problems failed; strict=False "
            "returns them all."
        )
    return ConvergenceError(message, result.point, result.residuals[-1], result)


def _definiteness(problem: Problem, point: Point) -> Array:
    return problem.algebra.dot(point.r, problem.precondition(point, point.r))


def _first(failed: Array) -> tuple[tuple[int, ...], str]:
    """The index of the first such problem, and how a message names it."""
    at = tuple(int(i) for i in np.argwhere(failed)[0])
    return at, f" of problem {at[0] if len(at) == 1 else at}" if at else ""
