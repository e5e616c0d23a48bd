"""Products with the Hessian: by the user's function, by autodiff, or by differences."""

from collections.abc import Callable
from functools import partial

from ..backends._frames.driver import Vector
from ..backends._linalg.elementary import sym
from .algebra import difference
from .problem import Point, Problem


class Hessian:
    def __init__(self, problem: Problem, first: Point) -> None:
        self.problem, objective = problem, problem.objective
        self.by_differences = objective.hessian is None and objective.gradient is not None
        if objective.hessian is None and objective.gradient is None:
            try:
                self.at(first)(first.r)
            except (RuntimeError, TypeError, ValueError):
                self.by_differences = True  # the cost has first derivatives only, as `log` has

    def at(self, point: Point) -> Callable[[Vector], Vector]:
        """d ↦ B times the Riemannian Hessian along d: the projection of dZ - Bd sym(UᴴZ)."""
        problem, b, change = self.problem, self.problem.b, self._euclidean(point)
        curved = [i for i, unknown in enumerate(problem.unknowns) if unknown.kind != "free"]
        multipliers = problem.driver.keep([sym(b, b.gram(point.x[i], point.Z[i])) for i in curved])

        def product(d: Vector) -> Vector:
            H = change(d)
            for i, M in zip(curved, multipliers, strict=True):
                H[i] = H[i] - problem.weigh(i, d[i]) @ M
            return problem.tangent(point, problem.driver.keep(H), dual=True)

        return product

    def _euclidean(self, point: Point) -> Callable[[Vector], Vector]:
        """d ↦ dZ."""
        problem, objective = self.problem, self.problem.objective
        if self.by_differences:
            return partial(self._difference, point)
        given: Callable[[Vector], Vector]
        if objective.hessian is None:
            given = problem.driver.hessian(objective.differentiable, point.x)
        else:
            given = partial(objective.apply, objective.hessian, "hessian", point.x)
        return lambda d: problem.algebra.times(problem.gain, list(map(problem.b.detach, given(d))))

    def _difference(self, point: Point, d: Vector) -> Vector:
        # So short a step along a tangent leaves the manifold only by rounding.
        problem, al = self.problem, self.problem.algebra
        length = problem.length(point, d)
        h = problem.eps**0.5 / al.where(length > 0, length, al.zero + 1)
        Z = al.times(problem.gain, problem.objective.gradient_at(al.plus(point.x, h, d)))
        return al.times(1 / h, difference(Z, point.Z))
