"""The derivative of a minimum: the Riemannian gradient vanishes there, whatever the data."""

import math
from typing import Any

from .._checks.inputs import prepare
from .._maps.projections import project
from ..backends import Backend
from ..backends._frames.driver import Vector
from ..backends._linalg.dtypes import cast, eps, is_complex
from ..backends._linalg.elementary import derivatives_up_to, join, real
from ..backends._linalg.equations import Operator, conjugate_gradients
from ..backends._typing import Array
from ..geometry.implicit import implicit_step
from .problem import projected
from .result import Minimum
from .run import Run

_MOST_STEPS = 20_000


def with_derivatives(run: Run, result: Minimum, masses: list[Any]) -> Minimum:
    """The same result. `masses` are the user's, one for each part, which autodiff may follow."""
    problem, objective, b = run.problem, run.problem.objective, run.inputs.b
    x, kinds = objective.for_user(run.loop.best(run.state).x), objective.kinds
    # In their units, free entries of any size are alike to conjugate gradients.
    own = run.state.point.units
    units = [objective.for_user([u.entries])[0] if u else 1.0 for u in own]
    weights = [
        None if kind == "free" else prepare(B, False, X=X).mass
        for kind, B, X in zip(kinds, masses, x, strict=True)
    ]
    row = _Row(b, x, problem.algebra.axes)

    def tangent(at: Vector, v: Vector, dual: bool) -> Vector:
        return [
            projected(b, kind, U, B and B.apply(b, U), X, dual)
            for kind, B, U, X in zip(kinds, weights, at, v, strict=True)
        ]

    def scaled(v: Vector, power: int = 1) -> Vector:
        return [X * unit**power for X, unit in zip(v, units, strict=True)]

    def moved(d: Array) -> Vector:
        """Projecting also takes a change of the mass matrix into account."""
        steps = tangent(x, scaled(row.parts(d)), dual=False)
        return [
            X + D if kind == "free" else project(X + D, check=False, mass=B)
            for kind, B, X, D in zip(kinds, weights, x, steps, strict=True)
        ]

    def gradient(d: Array) -> Array:
        Z = objective.tracked_gradient(y := moved(d))
        return row.of(scaled(tangent(x, tangent(y, Z, dual=True), dual=True)))

    def precondition(r: Array) -> Array:
        if objective.preconditioner is None:
            return r
        z = objective.preconditioned(x, scaled(row.parts(r), -1))
        return row.of(scaled(tangent(x, z, dual=False), -1))

    def solver(b: Backend, hessian: Operator, rhs: Array) -> Array:
        """A minimum that is not unique makes this singular, but leaves it consistent."""
        limit, tol = min(_MOST_STEPS, 100 * rhs.shape[-1]), eps(b, rhs) ** 0.65
        solution = conjugate_gradients(b, hessian, rhs, limit, tol, precondition)
        return b.xp.where(result.converged[..., None, None], solution, math.nan)

    zero = b.xp.zeros_like(row.of(x))
    cost = objective.tracked_value(moved(zero))
    if not b.tracked(cost):
        return result
    d = implicit_step(b, gradient, zero, has_closure=True, solver=solver)
    # The cost is stationary, so its first derivative needs no solve. Its higher ones are NaN.
    order = b.xp.where(result.converged, b.xp.ones_like(cost), 0.0)
    change = cost - b.detach(cost) + derivatives_up_to(b, order, cost)
    return result._replace(
        point=objective.tree.build(list(map(run.inputs.restore, moved(d)))),
        cost=result.cost + run.inputs.restore(change),
    )


class _Row:
    """All the parts of each problem as one row, of shape (..., 1, entries)."""

    def __init__(self, b: Backend, x: Vector, axes: int) -> None:
        self.b, self.x, self.batch = b, x, tuple(x[0].shape[:axes])
        self.sizes = [math.prod(X.shape[axes:]) for X in x]

    def of(self, v: Vector) -> Array:
        b, dtype = self.b, self.b.xp.result_type(*(X.dtype for X in v))
        rows = [b.xp.reshape(X, (*self.batch, 1, k)) for X, k in zip(v, self.sizes, strict=True)]
        return join(b, [cast(b, X, dtype) for X in rows], -1)

    def parts(self, row: Array) -> Vector:
        b, v, start = self.b, [], 0
        for X, size in zip(self.x, self.sizes, strict=True):
            part, start = b.xp.reshape(row[..., start : start + size], X.shape), start + size
            v.append(part if is_complex(b, X) else real(b, part))
        return v
