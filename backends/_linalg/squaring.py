"""Scaling and squaring, for an exponential or for one with its derivative."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from .._typing import Array
from .dtypes import eps
from .elementary import at_least, nan_unless
from .guesses import head_start

if TYPE_CHECKING:
    from .._backend import Backend

#: Beyond this radius, cancellation in the series costs more digits than squaring does.
RADIUS = 2.0


def by_squaring(
    b: Backend,
    radius: Array,
    series: Callable[[Array], Sequence[Array]],
    square: Callable[..., Sequence[Array]],
    ahead: int = 0,
) -> list[Array]:
    """``series(2⁻ᵏ)``, squared k times, for the least k that brings `radius` within `RADIUS`.

    Each entry of a stack has its own k: needless squarings would cost it digits. `ahead` is the
    `head_start`.
    """
    xp = b.xp

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, *parts = state
        pairs = zip(square(*parts), parts, strict=True)
        return count - 1, *(xp.where(count > 0, *pair) for pair in pairs)

    count = xp.ceil(xp.log2(at_least(b, radius / RADIUS, 1.0)))
    first = head_start(b, step, (count, *series(2.0**-count)), ahead)
    count, *parts = b.iterate(step, first, lambda s: s[0], round(-math.log2(eps(b, first[1]))))
    return [nan_unless(b, count <= 0, part) for part in parts]
