"""What a formula is given: the frames as `Tall` sums, and their Gram products.

The input checks share the pass that forms those products, so no formula mentions them.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from ..backends._frames.probes import (
    estimate_defect,
    point_estimate,
    point_probe,
    step_estimate,
    step_probes,
)
from ..backends._frames.space import Check, Space
from ..backends._frames.sums import block_rows
from ..backends._frames.tall import Tall
from ..backends._linalg.dtypes import rounding_level
from ..backends._linalg.elementary import adjoint, skew
from ..backends._linalg.in_place import is_wide
from ..backends._typing import Array, RowSums


class Step:
    """A frame U and a tangent ξ = UA + K at it, with A skew and K normal to U.

    `judge`, if given, receives the estimate of their defects from the first pass over them.
    """

    def __init__(
        self, space: Space, U: Array, xi: Array, judge: Callable[[Array], None] | None = None
    ) -> None:
        self.space, self._arrays, self._judge = space, (U, xi), judge
        self.U, self.xi = Tall.of(space, U), Tall.of(space, xi)
        self._overlap: Array = None
        if judge:  # for a formula that never asks for A
            probes = RowSums(partial(step_probes, space), (U, xi))
            space.waiting = Check(probes, lambda sums: judge(step_estimate(space.b, *sums)))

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
            self._first_pass(lambda xi: [])
        return self._overlap

    def square(self) -> Array:
        """H = ξᴴξ. Ask for it before A, and the two share a pass."""
        return self._first_pass(lambda xi: [self.space.gram(xi, xi)])[0]

    def _first_pass(self, also: Callable[[Array], list[Array]]) -> list[Array]:
        """Form Uᴴξ, which shows at O(p²) whether ξ is tangent; so only U needs a probe."""
        space, b = self.space, self.space.b
        judge, space.waiting = self._judge if space.waiting else None, None
        if space.mass is None and is_wide(b, *self._arrays) and not block_rows(*self._arrays):
            # Here a probe costs little, and may show that one triangle of the product is enough.
            (U, xi), estimate = self._arrays, estimate_defect(space, *self._arrays)
            if judge:
                judge(estimate)
            defect = b.read(estimate)
            skewed = defect is not None and defect <= rounding_level(b, U) / 2
            self._overlap = (
                b.hermitian_product(adjoint(b, U), xi, skew=True) if skewed else b.gram(U, xi)
            )
            return also(xi)

        def sums(U: Array, xi: Array) -> list[Array]:
            # The probe first: it streams the rows into cache faster than a product does.
            probed = [point_probe(space, U)] if judge else []
            return [*probed, space.gram(U, xi), *also(xi)]

        results = space.row_sums(RowSums(sums, self._arrays))
        if judge:
            judge(step_estimate(b, results.pop(0), results[0]))
        self._overlap = results.pop(0)
        return results


class Pair(NamedTuple):
    """Two frames, and M = UᴴV."""

    U: Tall
    V: Tall
    M: Array

    @classmethod
    def of(
        cls, space: Space, U: Array, V: Array, judge: Callable[[Array], None] | None = None
    ) -> "Pair":
        """`judge` is as for `Step`."""

        def sums(U: Array, V: Array) -> list[Array]:
            return [point_probe(space, U), point_probe(space, V), space.gram(U, V)]

        if judge is None:
            M = space.gram(U, V)
        else:
            b, (first, second, M) = space.b, space.row_sums(RowSums(sums, (U, V)))
            judge(b.xp.maximum(point_estimate(b, first), point_estimate(b, second)))
        return cls(Tall.of(space, U), Tall.of(space, V), M)
