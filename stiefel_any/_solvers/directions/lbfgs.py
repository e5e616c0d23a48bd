"""Limited-memory BFGS, with its two loops as products (Byrd, Nocedal and Schnabel 1994).

The rows of S and Y are the last secants, R holds ⟨sᵢ, yⱼ⟩ for i no later than j, and D is its
diagonal. With H₀ the first guess, the inverse Hessian takes r to

    z + Sᵀ R⁻ᵀ (D a - Y z),   where a = R⁻¹ S r and z = H₀ (r - Yᵀ a).
"""

from typing import Any, NamedTuple

from ...backends._frames.driver import Vector
from ...backends._typing import Array
from ..problem import Point, Problem
from ..search import Proposal, Secant
from .scales import first_scales, next_scales

PAIRS = 10


class History(NamedTuple):
    """A ring of secants. An empty slot has a zero row and column in `inverse`."""

    S: Vector
    Y: Vector
    #: The user's preconditioner applied to Y; empty without one.
    PY: Vector
    #: R⁻¹, and the entries of D.
    inverse: Array
    D: Array
    #: The factor of the preconditioner in H₀, for each part.
    scales: list[Array]
    #: The next step is at least this long.
    least: Array
    slot: Any


class LBFGS:
    is_newton = False

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def begin(self, point: Point, probe: Secant) -> History:
        al, driver = self.problem.algebra, self.problem.driver
        S, Y, PY = (
            [driver.store(X, PAIRS, al.axes) for X in v] for v in (point.r, point.r, point.Pr)
        )
        self._blank, D = (al.small.xp.stack([al.zero] * PAIRS, axis=-1) for _ in range(2))
        inverse = driver.numbers.store(D, PAIRS, al.axes)
        return History(S, Y, PY, inverse, D, *self._first_guess(point, probe), 0)

    def restart(self, point: Point, probe: Secant, memory: History, mask: Array) -> History:
        old = memory.inverse, memory.D, memory.scales, memory.least
        new = 0 * memory.inverse, 0 * memory.D, *self._first_guess(point, probe)
        return History(*memory[:3], *self.problem.algebra.choose(mask, new, old), memory.slot)

    def _first_guess(self, point: Point, probe: Secant) -> tuple[list[Array], Array]:
        al = self.problem.algebra
        # Without a curvature, the radius sets the first step.
        least = al.where(probe.sy > 0, al.zero, al.zero + 0.1)
        return first_scales(self.problem, point, probe), least

    def propose(
        self, point: Point, memory: History, radius: Array, goal: Array, active: Array
    ) -> tuple[Proposal, History]:
        problem, (S, Y, PY, inverse, D, scales, least, _) = self.problem, memory
        al, blend, numbers = problem.algebra, problem.driver.blend, problem.driver.numbers
        a = numbers.overlaps(inverse, self._overlaps(S, point.r), al.axes)
        z = [r - blend((PY or Y)[i], a, r) for i, r in enumerate(point.Pr or point.r)]
        z = al.each_times(scales, z if PY else problem.precondition(point, z))
        c = numbers.blend(inverse, self._overlaps(Y, z) - D * a, a)
        d = problem.tangent(point, [blend(S[i], c, X) - X for i, X in enumerate(z)])
        full = problem.length(point, d)
        length = al.smaller(al.larger(full, least), radius)
        return Proposal(al.times(length / full, d), length), memory

    def learn(self, point: Point, memory: History, secant: Secant) -> History:
        """Put the secant in the place of the oldest. R⁻¹ then loses a row, and gains a column."""
        al, driver = self.problem.algebra, self.problem.driver
        S, Y, PY, inverse, D, scales, _, k = memory
        numbers, convex = driver.numbers, secant.sy > 0
        weight = al.where(convex, 1 / secant.sy, al.zero)
        inverse = numbers.assign(inverse, (..., k, slice(None)), self._blank)
        column = numbers.overlaps(inverse, self._overlaps(S, secant.y), al.axes)
        column = numbers.assign(column * al.spread(-weight, column), (..., k), weight)
        return History(
            [driver.put(S[i], k, X, al.axes) for i, X in enumerate(secant.s)],
            [driver.put(Y[i], k, X, al.axes) for i, X in enumerate(secant.y)],
            [driver.put(PY[i], k, X, al.axes) for i, X in enumerate(secant.Py)],
            numbers.assign(inverse, (..., k), column),
            numbers.assign(D, (..., k), secant.sy),
            next_scales(self.problem, point, secant, scales),
            # With negative curvature the model has no minimum, so lengthen the next step.
            al.where(convex, al.zero, 3 * secant.length),
            (k + 1) % PAIRS,
        )

    def work(self, memory: History) -> tuple[int, int]:
        return 0, 0

    def _overlaps(self, stores: Vector, v: Vector) -> Array:
        overlaps, axes = self.problem.driver.overlaps, self.problem.algebra.axes
        total = overlaps(stores[0], v[0], axes)
        for i in range(1, len(v)):
            total = total + overlaps(stores[i], v[i], axes)
        return self.problem.driver.fetch(total)[0]
