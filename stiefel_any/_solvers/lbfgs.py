"""Limited-memory BFGS, with its two loops as products (Byrd, Nocedal and Schnabel 1994).

The rows of S and Y are the last secants, R holds ⟨sᵢ, yⱼ⟩ for i no later than j, and D is its
diagonal. With H₀ the first guess, the inverse Hessian takes r to

    z + Sᵀ R⁻ᵀ (D a - Y z),   where a = R⁻¹ S r and z = H₀ (r - Yᵀ a).
"""

from typing import Any, NamedTuple

from ..backends._frames.driver import Vector
from ..backends._typing import Array
from .problem import Point, Problem
from .search import Secant, Step

PAIRS = 10


class Memory(NamedTuple):
    """A ring of secants. An empty slot has a zero row and column in `inverse`."""

    S: Vector
    Y: Vector
    #: R⁻¹, and D as a column.
    inverse: Array
    D: Array
    #: The factor of the preconditioner in H₀, for each part.
    scales: list[Array]
    #: The next step is at least this long.
    least: Array
    slot: Any


class LBFGS:
    growth = 10.0

    def __init__(self, problem: Problem) -> None:
        self.problem, small, zero = problem, problem.driver.small, problem.algebra.zero
        self._slots = small.xp.eye(PAIRS, dtype=zero.dtype, device=small.device(zero))

    def begin(self, point: Point, probe: Secant) -> Memory:
        al, driver = self.problem.algebra, self.problem.driver
        S, Y = ([driver.store(X, PAIRS, al.axes) for X in point.r] for _ in range(2))
        empty = self._slots * al.spread(al.zero, al.axes + 2)
        scales = [al.zero + 1] * len(S)
        memory = Memory(S, Y, empty, empty[..., :1], scales, al.zero, 0)
        return memory._replace(scales=self._scales(point, memory, probe, probe.bend != 0)[0])

    def propose(
        self, point: Point, memory: Memory, radius: Array, goal: Array, active: Array
    ) -> tuple[Step, Memory]:
        problem, (S, Y, inverse, D, scales, least, _) = self.problem, memory
        al, blend = problem.algebra, problem.driver.blend
        a = inverse @ self._overlaps(S, point.r)
        z = problem.precondition(point, [r - blend(Y[i], a, r) for i, r in enumerate(point.r)])
        z = [X * al.spread(scales[i], X.ndim) for i, X in enumerate(z)]
        c = inverse.mT @ (D * a - self._overlaps(Y, z))
        uphill = problem.tangent(point, [X + blend(S[i], c, X) for i, X in enumerate(z)])
        full = problem.length(point, uphill)
        length = al.smaller(al.larger(full, least), radius)
        return Step(al.times(-length / full, uphill), length), memory

    def learn(self, point: Point, memory: Memory, secant: Secant) -> Memory:
        """Put the secant in the place of the oldest. R⁻¹ then loses a row, and gains a column."""
        al, put, slot = self.problem.algebra, self.problem.driver.put, memory.slot
        scales, convex = self._scales(point, memory, secant, secant.bend > 0)
        here = self._slots[slot, :][:, None]
        others = 1 - here
        inverse = memory.inverse * others
        weight = al.spread(al.where(convex, 1 / secant.bend, al.zero), al.axes + 2)
        column = (here - inverse @ self._overlaps(memory.S, secant.y)) * weight
        return Memory(
            [put(memory.S[i], slot, X, al.axes) for i, X in enumerate(secant.s)],
            [put(memory.Y[i], slot, X, al.axes) for i, X in enumerate(secant.y)],
            inverse + column * here.mT,
            memory.D * others + here * al.spread(secant.bend, al.axes + 2),
            scales,
            # Where the cost bends down, the model has no say in how far to go.
            al.where(convex, al.zero, 4 * secant.length),
            (slot + 1) % PAIRS,
        )

    def work(self, memory: Memory) -> tuple[int, int]:
        return 0, 0

    def _scales(
        self, point: Point, memory: Memory, secant: Secant, usable: Array
    ) -> tuple[list[Array], Array]:
        """⟨s, y⟩ / ⟨y, H₀y⟩ where the secant is `usable`, and where that is."""
        problem, al = self.problem, self.problem.algebra
        image = problem.precondition(point, secant.y)
        scale = abs(secant.bend) / al.dot(secant.y, image)
        usable = usable & (scale > 0) & (scale < float("inf"))
        return [al.where(usable, scale, old) for old in memory.scales], usable

    def _overlaps(self, stores: Vector, v: Vector) -> Array:
        overlaps, axes = self.problem.driver.overlaps, self.problem.algebra.axes
        total = overlaps(stores[0], v[0], axes)
        for i in range(1, len(v)):
            total = total + overlaps(stores[i], v[i], axes)
        return total
