"""Newton's step within a radius, by truncated conjugate gradients.

See Absil, Mahony and Sepulchre (2008), chapter 7. Here the radius bounds the relative length, and
not the preconditioner's norm, so that the scale of a preconditioner does not matter.
"""

import math
from typing import Any, NamedTuple

from ..backends._frames.driver import Vector
from ..backends._linalg.elementary import indicator
from ..backends._typing import Array
from .problem import Point, Problem
from .search import Secant, Step

_MOST_PRODUCTS = 1000


class Memory(NamedTuple):
    #: The steepest slope so far, against which a slope counts as small.
    steepest: Array
    solves: Any
    products: Any


class _Inner(NamedTuple):
    step: Vector
    #: The model's change and residual at `step`, and that residual's preconditioned square.
    expected: Array
    r: Vector
    square: Array
    direction: Vector
    going: Array
    products: Any


class TrustRegion:
    growth = 2.0

    def __init__(self, problem: Problem) -> None:
        self.problem, objective = problem, problem.objective
        self._automatic = objective.hessian is None and objective.gradient is None

    def begin(self, point: Point, probe: Secant) -> Memory:
        if self._automatic:
            try:
                self.problem.hessian(point, True)(point.r)
            except (NotImplementedError, RuntimeError, TypeError, ValueError):
                self._automatic = False  # the cost has first derivatives only, as `distance` has
        return Memory(self.problem.algebra.larger(probe.curvature, point.slope), 0, 0)

    def propose(
        self, point: Point, memory: Memory, radius: Array, goal: Array, active: Array
    ) -> tuple[Step, Memory]:
        problem, al = self.problem, self.problem.algebra
        hessian = problem.hessian(point, self._automatic)

        def descent(r: Vector) -> tuple[Vector, Array]:
            z = problem.tangent(point, problem.precondition(point, r))
            return [-X for X in z], al.dot(r, z)

        def advance(inner: _Inner) -> _Inner:
            step, expected, r, square, d, going, products = inner
            d = al.only(going, d)
            image = hessian(d)
            bend = al.dot(d, image)
            # The multiple of d that reaches the boundary.
            across, along = problem.inner(point, step, d), problem.inner(point, d, d)
            room = al.larger(radius**2 - problem.inner(point, step, step), 0.0)
            edge = room / (across + (across**2 + along * room) ** 0.5)
            inside = (bend > 0) & (square < edge * bend)
            t = al.where(going, al.where(inside, square / bend, edge), al.zero)
            expected = expected - t * square + 0.5 * t * t * al.where(abs(bend) >= 0, bend, al.zero)
            r = al.plus(r, t, image)
            downhill, left = descent(r)
            going = going & inside & (left > enough)
            turned = al.plus(downhill, left / square, d)
            return _Inner(al.plus(step, t, d), expected, r, left, turned, going, products + 1)

        first, square = descent(point.r)
        # Solve more exactly as the slope falls, but not beyond what would end the search.
        forcing = al.smaller((point.slope / memory.steepest) ** 0.5, 0.1)
        enough = square * al.larger(0.3 * goal / point.slope, forcing) ** 2
        nowhere = al.times(al.zero, first)
        inner = _Inner(nowhere, al.zero, point.r, square, first, active, memory.products)
        entries = sum(math.prod(X.shape[al.axes :]) for X in point.x)
        inner = al.small.search(
            advance, inner, lambda i: indicator(al.small, i.going), min(4 * entries, _MOST_PRODUCTS)
        )
        step = Step(inner.step, problem.length(point, inner.step), inner.expected)
        steepest = al.larger(point.slope, memory.steepest)
        return step, Memory(steepest, memory.solves + 1, inner.products)

    def learn(self, point: Point, memory: Memory, secant: Secant) -> Memory:
        return memory

    def work(self, memory: Memory) -> tuple[Any, Any]:
        by_differences = self.problem.objective.hessian is None and not self._automatic
        return (memory.solves + memory.products) * by_differences, memory.products
