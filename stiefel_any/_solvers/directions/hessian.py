"""Products with the Hessian: by the user's function, by autodiff, or by differences."""

from collections.abc import Callable
from functools import partial

from ...backends._frames.driver import Vector
from ...backends._linalg.elementary import sym
from ...backends._typing import Array
from ..algebra import difference
from ..problem import Point, Problem

#: A relative length. Such a step along a tangent leaves the manifold by its square.
LONGEST_DIFFERENCE = 0.02


class Hessian:
    """If the `noise` of the gradient is given, the Hessian is shifted by that of its products."""

    def __init__(self, problem: Problem, by_differences: bool, noise: Array = None) -> None:
        self.problem, self.by_differences, self.noise = problem, by_differences, noise

    def step_for(self, curvature: Array) -> Array:
        """The length of a difference that shows this curvature above the noise."""
        al, shortest = self.problem.algebra, self.problem.eps**0.5
        if self.noise is None:
            return al.zero + shortest
        return al.smaller(al.larger(100 * self.noise / curvature, shortest), LONGEST_DIFFERENCE)

    @classmethod
    def best(cls, problem: Problem, first: Point) -> "Hessian":
        """The first of the three ways that works."""
        objective = problem.objective
        if objective.hessian is not None or objective.gradient is not None:
            return cls(problem, objective.hessian is None)
        try:
            cls(problem, False).at(first)(first.r, None)
        except (RuntimeError, TypeError, ValueError):
            return cls(problem, True)  # the cost has first derivatives only, as `log` has
        return cls(problem, False)

    def at(self, point: Point) -> Callable[[Vector, Array], Vector]:
        """(d, h) ↦ B times the Riemannian Hessian along d: the projection of dZ - Bd sym(UᴴZ).

        Differences take a step of the relative length h.
        """
        problem, b, change = self.problem, self.problem.b, self.euclidean(point)
        curved = [i for i in range(len(point.x)) if i not in problem.free]
        multipliers = problem.driver.keep([sym(b, b.gram(point.x[i], point.Z[i])) for i in curved])

        def product(d: Vector, h: Array) -> Vector:
            H = change(d, h)
            for i, M in zip(curved, multipliers, strict=True):
                H[i] = H[i] - problem.weigh(point, i, d[i]) @ M
            if self.noise is not None:
                metric = [problem.weigh(point, i, X) / problem.sizes[i] for i, X in enumerate(d)]
                H = problem.algebra.plus(H, self.noise / LONGEST_DIFFERENCE, metric)
            return problem.tangent(point, problem.driver.keep(H), dual=True)

        return product

    def euclidean(self, point: Point) -> Callable[[Vector, Array], Vector]:
        """(d, h) ↦ dZ."""
        problem, objective = self.problem, self.problem.objective
        if self.by_differences:
            return partial(self._difference, point)
        given: Callable[[Vector], Vector]
        if objective.hessian is None:
            given = objective.hessian_by_autodiff(point.x)
        else:
            given = partial(objective.apply, "hessian", point.x)
        detach = problem.b.detach
        return lambda d, _: problem.algebra.times(point.scale, list(map(detach, given(d))))

    def _difference(self, point: Point, d: Vector, h: Array) -> Vector:
        problem, al = self.problem, self.problem.algebra
        length = problem.length(point, d)
        t = h / al.where(length > 0, length, al.zero + 1)
        Z = al.times(point.scale, problem.objective.gradient_at(al.plus(point.x, t, d)))
        return al.times(1 / t, difference(Z, point.Z))
