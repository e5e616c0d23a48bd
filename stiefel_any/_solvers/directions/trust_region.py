"""Newton's step within a radius, by truncated conjugate gradients.

See Absil, Mahony and Sepulchre (2008), chapter 7. Here the radius bounds the relative length, and
not the preconditioner's norm, so that the scale of a preconditioner does not matter.
"""

import math
from typing import Any, NamedTuple

from ...backends._frames.driver import Vector
from ...backends._typing import Array
from ..problem import Point, Problem
from ..search import Proposal, Secant
from .hessian import Hessian
from .scales import first_scales, next_scales

_MOST_PRODUCTS = 1000


class Model(NamedTuple):
    """What the solver keeps between steps."""

    #: The largest gradient norm so far, against which one counts as small.
    steepest: Array
    scales: list[Array]
    products: Any


class TrustRegion:
    is_newton = True

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def begin(self, point: Point, probe: Secant) -> Model:
        self._hessian = Hessian.best(self.problem, point)
        return Model(*self._first_guess(point, probe), 0)

    def restart(self, point: Point, probe: Secant, memory: Model, mask: Array) -> Model:
        chosen = self.problem.algebra.choose(mask, self._first_guess(point, probe), memory[:2])
        return Model(*chosen, memory.products)

    def _first_guess(self, point: Point, probe: Secant) -> tuple[Array, list[Array]]:
        steepest = self.problem.algebra.larger(probe.curvature, point.gradient_norm)
        return steepest, first_scales(self.problem, point, probe)

    def propose(
        self, point: Point, memory: Model, radius: Array, goal: Array, active: Array
    ) -> tuple[Proposal, Model]:
        problem, al, norm = self.problem, self.problem.algebra, point.gradient_norm
        # Solve more exactly as the gradient falls, but not beyond what would end the search, nor
        # beyond rounding, which a singular Hessian would blow up into a long step. Nor gain so many
        # digits at once that the noise is met before a short step has measured it.
        forcing = al.smaller(al.larger((norm / memory.steepest) ** 0.5, 1e-3), 0.1)
        floor = al.larger(0.3 * goal, 2 * problem.eps * point.euclidean_norm)
        share = al.larger(floor / norm, forcing)
        step, _, count = newton_step(
            self._hessian, point, memory.scales, radius, (share, share), active
        )
        return step, Model(al.larger(norm, memory.steepest), memory.scales, memory.products + count)

    def learn(self, point: Point, memory: Model, secant: Secant) -> Model:
        return memory._replace(scales=next_scales(self.problem, point, secant, memory.scales))

    def work(self, memory: Model) -> tuple[Any, Any]:
        return memory.products * self._hessian.by_differences, memory.products


class _Iterate(NamedTuple):
    going: Array
    step: Vector
    #: The model's change and residual at `step`, and that residual's preconditioned square.
    expected: Array
    r: Vector
    square: Array
    direction: Vector
    #: The least such square so far, one that is small enough, and the next difference's length.
    least: Array
    enough: Array
    h: Array


def newton_step(
    hessian: Hessian,
    point: Point,
    scales: list[Array],
    radius: Array,
    shares: tuple[Array, Array],
    mask: Array,
) -> tuple[Proposal, Array, Any]:
    """The step that reaches the `radius`, or that leaves only a share of the residual.

    It aims at the first of the `shares`, and settles for the second as the iterations go on. With
    the step come the least share that was left, and the number of products.
    """
    problem, al, product = hessian.problem, hessian.problem.algebra, hessian.at(point)

    def descent(r: Vector) -> tuple[Vector, Array]:
        z = problem.tangent(point, al.each_times(scales, problem.precondition(point, r)))
        return [-X for X in z], al.dot(r, z)

    def advance(iterate: _Iterate) -> _Iterate:
        going, step, expected, r, square, d, least, enough, h = iterate
        d = al.only(going, d)
        image = product(d, h)
        dHd = al.dot(d, image)
        # The multiple of d that reaches the boundary.
        across, along = problem.inner(point, step, d), problem.inner(point, d, d)
        room = al.larger(radius**2 - (so_far := problem.inner(point, step, step)), 0.0)
        edge = room / (across + (across**2 + along * room) ** 0.5)
        inside = (dHd > 0) & (square < edge * dHd)
        if hessian.noise is None:
            # Where a minimum is not unique, the gradient's rounding would lead far along the
            # minima. So a step that is short enough to measure that noise is taken first.
            leaps = ~(square**2 * along < 100 * dHd**2 * so_far) | ~inside
            going = going & ~(leaps & (so_far < problem.eps) & (least < 0.01 * first_square))
        t = al.where(going, al.where(inside, square / dHd, edge), al.zero)
        expected = expected - t * square + 0.5 * t * t * al.where(abs(dHd) >= 0, dHd, al.zero)
        r = al.plus(r, t, image)
        downhill, left = descent(r)
        turned, least = al.plus(downhill, left / square, d), al.smaller(left, least)
        enough, apt = al.smaller(1.2 * enough, most), hessian.step_for(abs(dHd) / along)
        goes_on = going & inside & (least > enough)
        new = _Iterate(goes_on, al.plus(step, t, d), expected, r, left, turned, least, enough, apt)
        if hessian.noise is None:
            return new
        return al.choose(going & (apt > 5 * h), iterate._replace(h=apt), new)  # it was all noise

    first, first_square = descent(point.r)
    enough, most = first_square * shares[0] ** 2, first_square * al.larger(*shares) ** 2
    nowhere, h = al.times(al.zero, first), hessian.step_for(al.zero + math.inf)
    start = _Iterate(mask, nowhere, al.zero, point.r, first_square, first, first_square, enough, h)
    entries = sum(math.prod(X.shape[al.axes :]) for X in point.x)
    last, count = al.repeat(advance, start, lambda i: i.going, min(4 * entries, _MOST_PRODUCTS))
    step = Proposal(last.step, problem.length(point, last.step), last.expected)
    return step, (last.least / first_square) ** 0.5, count
