"""Newton's step within a radius, by truncated conjugate gradients.

See Absil, Mahony and Sepulchre (2008), chapter 7. Here the radius bounds the relative length, and
not the preconditioner's norm, so that the scale of a preconditioner does not matter.
"""

import math
from typing import Any, NamedTuple

from ..backends._frames.driver import Vector
from ..backends._linalg.elementary import indicator
from ..backends._typing import Array
from .hessian import Hessian
from .problem import Point, Problem
from .scales import first_scales, rescaled
from .search import Secant, Step

_MOST_PRODUCTS = 1000


class Memory(NamedTuple):
    #: The steepest slope so far, against which a slope counts as small.
    steepest: Array
    scales: list[Array]
    products: Any


class _Inner(NamedTuple):
    going: Array
    step: Vector
    #: The model's change and residual at `step`, and that residual's preconditioned square.
    expected: Array
    r: Vector
    square: Array
    direction: Vector
    products: Any


class TrustRegion:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        problem.keeps_gradient = True

    def begin(self, point: Point, probe: Secant) -> Memory:
        self._hessian = Hessian(self.problem, point)
        steepest = self.problem.algebra.larger(probe.curvature, point.slope)
        return Memory(steepest, first_scales(self.problem, point, probe), 0)

    def propose(
        self, point: Point, memory: Memory, radius: Array, goal: Array, active: Array
    ) -> tuple[Step, Memory]:
        problem, al = self.problem, self.problem.algebra
        hessian = self._hessian.at(point)

        def descent(r: Vector) -> tuple[Vector, Array]:
            z = problem.tangent(point, al.each_times(memory.scales, problem.precondition(point, r)))
            return [-X for X in z], al.dot(r, z)

        def advance(inner: _Inner) -> _Inner:
            going, step, expected, r, square, d, products = inner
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
            return _Inner(going, al.plus(step, t, d), expected, r, left, turned, products + 1)

        first, square = descent(point.r)
        # Solve more exactly as the slope falls, but not beyond what would end the search, nor
        # beyond rounding, which a singular Hessian would blow up into a long step.
        forcing = al.smaller((point.slope / memory.steepest) ** 0.5, 0.1)
        floor = al.larger(0.3 * goal, 2 * problem.eps * point.force)
        enough = square * al.larger(floor / point.slope, forcing) ** 2
        nowhere = al.times(al.zero, first)
        inner = _Inner(active, nowhere, al.zero, point.r, square, first, memory.products)
        entries = sum(math.prod(X.shape[al.axes :]) for X in point.x)
        inner = al.small.search(
            advance, inner, lambda i: indicator(al.small, i.going), min(4 * entries, _MOST_PRODUCTS)
        )
        step = Step(inner.step, problem.length(point, inner.step), inner.expected)
        steepest = al.larger(point.slope, memory.steepest)
        return step, Memory(steepest, memory.scales, inner.products)

    def learn(self, point: Point, memory: Memory, secant: Secant) -> Memory:
        return memory._replace(scales=rescaled(self.problem, point, secant, memory.scales))

    def work(self, memory: Memory) -> tuple[Any, Any]:
        return memory.products * self._hessian.by_differences, memory.products
