"""Limited-memory BFGS, with its two loops as products (Byrd, Nocedal and Schnabel 1994).

The rows of S and Y are the last secants, R holds ⟨sᵢ, yⱼ⟩ for i no later than j, and D is its
diagonal. With H₀ the first guess, the inverse Hessian takes r to

    z + Sᵀ R⁻ᵀ (D a - Y z),   where a = R⁻¹ S r and z = H₀ (r - Yᵀ a).
"""

from typing import Any, NamedTuple

from ..backends._frames.driver import Vector
from ..backends._typing import Array
from .problem import Point, Problem
from .scales import first_scales, rescaled
from .search import Secant, Step

PAIRS = 10


class Memory(NamedTuple):
    """A ring of secants. An empty slot has a zero row and column in `inverse`."""

    S: Vector
    Y: Vector
    #: R⁻¹, and the entries of D.
    inverse: Array
    D: Array
    #: The factor of the preconditioner in H₀, for each part.
    scales: list[Array]
    #: The next step is at least this long.
    least: Array
    slot: Any


class LBFGS:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def begin(self, point: Point, probe: Secant) -> Memory:
        al, driver = self.problem.algebra, self.problem.driver
        S, Y = ([driver.store(X, PAIRS, al.axes) for X in point.r] for _ in range(2))
        self._blank, D = (al.small.xp.stack([al.zero] * PAIRS, axis=-1) for _ in range(2))
        inverse = driver.numbers.store(D, PAIRS, al.axes)
        # Without a curvature, the radius sets the first step.
        least = al.where(probe.bend > 0, al.zero, al.zero + 0.1)
        return Memory(S, Y, inverse, D, first_scales(self.problem, point, probe), least, 0)

    def propose(
        self, point: Point, memory: Memory, radius: Array, goal: Array, active: Array
    ) -> tuple[Step, Memory]:
        problem, (S, Y, inverse, D, scales, least, _) = self.problem, memory
        al, blend, numbers = problem.algebra, problem.driver.blend, problem.driver.numbers
        a = numbers.overlaps(inverse, self._overlaps(S, point.r), al.axes)
        z = problem.precondition(point, [r - blend(Y[i], a, r) for i, r in enumerate(point.r)])
        z = al.each_times(scales, z)
        c = numbers.blend(inverse, self._overlaps(Y, z) - D * a, a)
        d = [blend(S[i], c, X) - X for i, X in enumerate(z)]
        d = d if problem.lenient else problem.tangent(point, d)
        full = problem.length(point, d)
        length = al.smaller(al.larger(full, least), radius)
        return Step(al.times(length / full, d), length), memory

    def learn(self, point: Point, memory: Memory, secant: Secant) -> Memory:
        """Put the secant in the place of the oldest. R⁻¹ then loses a row, and gains a column."""
        al, driver = self.problem.algebra, self.problem.driver
        S, Y, inverse, D, scales, _, k = memory
        numbers, convex = driver.numbers, secant.bend > 0
        weight = al.where(convex, 1 / secant.bend, al.zero)
        inverse = numbers.assign(inverse, (..., k, slice(None)), self._blank)
        column = numbers.overlaps(inverse, self._overlaps(S, secant.y), al.axes)
        column = numbers.assign(column * al.spread(-weight, al.axes + 1), (..., k), weight)
        return Memory(
            [driver.put(S[i], k, X, al.axes) for i, X in enumerate(secant.s)],
            [driver.put(Y[i], k, X, al.axes) for i, X in enumerate(secant.y)],
            numbers.assign(inverse, (..., k), column),
            numbers.assign(D, (..., k), secant.bend),
            rescaled(self.problem, point, secant, scales),
            # Where the cost bends down, the model has no say in how far to go.
            al.where(convex, al.zero, 3 * secant.length),
            (k + 1) % PAIRS,
        )

    def work(self, memory: Memory) -> tuple[int, int]:
        return 0, 0

    def _overlaps(self, stores: Vector, v: Vector) -> Array:
        overlaps, axes = self.problem.driver.overlaps, self.problem.algebra.axes
        total = overlaps(stores[0], v[0], axes)
        for i in range(1, len(v)):
            total = total + overlaps(stores[i], v[i], axes)
        return total
