"""What a formula is given: the frames as `Tall` sums, and their Gram products."""

from collections.abc import Callable
from typing import NamedTuple

from ..backends._frames.probes import estimate_defect, point_probe, step_estimate
from ..backends._frames.space import Space
from ..backends._frames.tall import Tall
from ..backends._linalg.elementary import skew
from ..backends._typing import Array


class Step:
    """A frame U and a tangent ξ = UA + K at it, with A skew and K normal to U.

    `judge`, if given, gets an estimate of their defects. Uᴴξ shows at O(p²) whether ξ is tangent,
    so it waits for the formula to ask for that, or else for `check`.
    """

    def __init__(
        self, space: Space, U: Array, xi: Array, judge: Callable[[Array], None] | None = None
    ) -> None:
        self.space, self._U, self._xi, self._judge = space, U, xi, judge
        self.U, self.xi = Tall.of(space, U), Tall.of(space, xi)
        self._overlap: Array = None

    @property
    def A(self) -> Array:
        return skew(self.space.b, self.overlap())

    @property
    def K(self) -> Tall:
        K: Tall = self.xi - self.U @ self.overlap()
        return K

    def overlap(self) -> Array:
        """Uᴴξ, which is A but for the defects of the input."""
        if self._overlap is None:
            space = self.space
            probe = point_probe(space, self._U) if self._judge else None
            self._overlap = space.gram(self._U, self._xi)
            if self._judge:
                self._judge(step_estimate(space.b, probe, self._overlap))
        return self._overlap

    def square(self) -> Array:
        """H = ξᴴξ."""
        return self.space.gram(self._xi, self._xi)

    def check(self) -> None:
        if self._judge and self._overlap is None:
            self._judge(estimate_defect(self.space, self._U, self._xi))


class Pair(NamedTuple):
    """Two frames, and M = UᴴV."""

    U: Tall
    V: Tall
    M: Array

    @classmethod
    def of(cls, space: Space, U: Array, V: Array) -> "Pair":
        return cls(Tall.of(space, U), Tall.of(space, V), space.gram(U, V))
