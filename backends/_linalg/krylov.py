"""Linear equations whose operator is only ever applied."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

from .._typing import Array
from .dtypes import eps
from .elementary import at_least, dot, indicator, largest, nan_unless

if TYPE_CHECKING:
    from .._backend import Backend


def conjugate_gradients(b: Backend, A: Callable[[Array], Array], C: Array, limit: int) -> Array:
    """The X with A(X) = C, for a positive definite A; NaN if `limit` steps do not reach it."""
    xp, scale, goal = b.xp, largest(b, C), eps(b, C) ** 2
    C = C / xp.where(scale > 0, scale, 1.0)

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        X, residual, direction = state
        square, image = dot(b, residual, residual), A(direction)
        active = square > goal
        length = xp.where(active, square / xp.where(active, dot(b, direction, image), 1.0), 0.0)
        residual = residual - length * image
        memory = xp.where(active, dot(b, residual, residual) / at_least(b, square, goal), 0.0)
        return X + length * direction, residual, residual + memory * direction

    def remaining(state: tuple[Array, Array, Array]) -> Array:
        return indicator(b, dot(b, state[1], state[1]) > goal)

    X, residual, _ = b.search(step, (0 * C, C, C), remaining, limit)
    return nan_unless(b, dot(b, residual, residual) <= goal, X * scale)
