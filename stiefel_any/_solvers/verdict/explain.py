"""Say why a minimisation has failed, and what to do about it."""

import numpy as np

from ..._checks.errors import ConvergenceError
from ...backends._typing import Array
from ..algebra import difference
from ..directions.hessian import Hessian
from ..loop import Loop, State
from ..problem import Point, Problem
from ..result import Minimum, Status
from .probe import irregular
from .review import last_probe


def refuse_start(problem: Problem, start: Point) -> None:
    small = problem.algebra.small
    if not small.known(start.is_finite) or not problem.algebra.any(~start.is_finite):
        return
    at, name = _first(~small.to_host(start.is_finite))
    value = small.to_host(start.value)[at]
    if np.isfinite(value):
        weighted = any(unknown.mass for unknown in problem.unknowns)
        solve = ", or its solve with mass," if weighted else ""
        fault = f"The gradient{name}{solve} holds NaN or infinity"
    else:
        fault = f"The cost{name} is {value}"
    raise ValueError(
        f"{fault} at the projection of start; check the data, or start where both are finite."
    )


def explain(loop: Loop, state: State, result: Minimum) -> ConvergenceError:
    problem, point, tol = loop.problem, state.point, loop.stopping.tol
    host = problem.algebra.small.to_host
    statuses = host(state.record.status)
    at, name = _first(statuses != Status.CONVERGED)
    residual = f"a gradient norm of {host(loop.best(state).residual)[at]:.1e}"
    residual += "" if tol is None else f", above tol={tol:g}"
    if statuses[at] == Status.WRONG_GRADIENT:
        message = f"The gradient does not match the cost{name}: {_mismatch(loop, state, at)}"
    elif statuses[at] == Status.DEPENDS_ON_BASIS:
        message = (
            f"The cost{name} depends on the basis of a part whose kind is 'subspace', and turning "
            "that basis would lower it. Give the part the kind 'frame'."
        )
    elif not host(problem.is_definite(point))[at]:
        message = (
            f"The preconditioner{name} is not positive definite: Re tr(Zᴴ preconditioner(U, Z)) "
            "is not positive for the gradient Z. Shift the matrix that it solves with."
        )
    elif not (error := host(_hessian_error(loop, point))[at]) < 0.1:
        message = (
            f"The hessian{name} does not match the gradient: along one direction it is off by "
            f"{error:.0%} of the gradient's change, and the search has ended at {residual}. It "
            "must be the derivative of the Euclidean gradient along D; correct it, or leave it out."
        )
    elif statuses[at] == Status.UNFINISHED:
        message = (
            f"The search{name} has {residual} after {result.iterations} iterations. Raise "
            "max_iter, pass a preconditioner or ftol, or check that the cost is bounded below."
        )
    else:
        noise = host(loop.noise(state) / point.scale)[at]
        message = (
            f"The search{name} has stalled at {residual}: no step lowers the cost, whose noise is "
            f"about {noise:.0e}. If that is rounding, this precision cannot show whether the point "
            "is a minimum: use a higher one, centre and scale the data, or accept the point with "
            "tol or ftol. Otherwise the cost is noisy, has a kink, or is not finite just beyond it."
        )
    if statuses.ndim:
        message += (
            f" {np.count_nonzero(statuses)} of {statuses.size} problems failed; strict=False "
            "returns them all."
        )
    return ConvergenceError(message, result.point, result.residuals[-1], result)


def _mismatch(loop: Loop, state: State, at: tuple[int, ...]) -> str:
    """Both slopes, for the first part that shows the fault alone if there is one."""
    problem, point, al = loop.problem, state.point, loop.problem.algebra
    host, names = al.small.to_host, problem.objective.tree.names("start")
    parts = {f" in {name}": i for i, name in enumerate(names) if len(names) > 1}
    probes = (
        (label, last_probe(loop, state, point.is_finite, part=i))
        for label, i in (parts | {"": None}).items()
    )
    part, found = next(pair for pair in probes if not pair[0] or host(pair[1].mismatch)[at])
    per_length = found.secant.length * point.scale
    measured, claimed = (
        host(change / per_length)[at] for change in (found.secant.measured, found.secant.integrated)
    )
    claimed = claimed if abs(claimed) > 1e-6 * abs(measured) else 0.0  # the other parts' rounding
    slopes = f"along one direction{part} the cost has the slope {measured:.4g}"
    if problem.objective.gradient is None:
        return (
            f"{slopes}, but autodiff gives {claimed:.4g}. Something cuts it off from the cost, "
            "such as detach, stop_gradient or an assignment to .data; compute with the argument "
            "itself, for a PyTorch module by torch.func.functional_call."
        )
    return (
        f"{slopes}, but the gradient gives {claimed:.4g}. It must be the Euclidean gradient Z, "
        "with df = Re tr(Zᴴ dU); check its sign, factors and conjugates."
    )


def _hessian_error(loop: Loop, point: Point) -> Array:
    """That of the user's products, relative to differences of the gradient; zero if unused."""
    problem, al = loop.problem, loop.problem.algebra
    if problem.objective.hessian is None or not loop.direction.is_newton:
        return al.zero
    d = irregular(problem, point)
    given, true = (
        Hessian(problem, way).euclidean(point)(d, al.zero + problem.eps**0.5)
        for way in (False, True)
    )
    error = difference(given, true)
    size = al.dot(true, true) + problem.eps * point.euclidean_norm**2
    return (al.dot(error, error) / size) ** 0.5


def _first(failed: Array) -> tuple[tuple[int, ...], str]:
    """The index of the first such problem, and how a message names it."""
    at = tuple(int(i) for i in np.argwhere(failed)[0])
    return at, f" of problem {at[0] if len(at) == 1 else at}" if at else ""
