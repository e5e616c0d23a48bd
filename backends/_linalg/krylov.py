"""Linear equations whose operator is only ever applied."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from .._typing import Array
from .dtypes import eps
from .elementary import dot, indicator, largest, nan_unless

if TYPE_CHECKING:
    from .._backend import Backend


Operator = Callable[[Array], Array]


def conjugate_gradients(
    b: Backend, A: Operator, C: Array, limit: int, tol: float = 0.0, P: Operator = lambda X: X
) -> Array:
    """The X with A(X) = C, for a positive definite A and its preconditioner P.

    It is NaN if `limit` steps do not reach the relative `tol`, which by default is rounding.
    """
    scale, goal = largest(b, C), max(tol, eps(b, C)) ** 2
    C = C / b.xp.where(scale > 0, scale, 1.0)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        X, residual, direction, square = state
        image, active = A(direction), dot(b, residual, residual) > goal
        length = _ratio(b, active, square, dot(b, direction, image))
        residual = residual - length * image
        new = dot(b, residual, Z := P(residual))
        return X + length * direction, residual, Z + _ratio(b, active, new, square) * direction, new

    return scale * _solution(b, step, (0 * C, C, Z := P(C), dot(b, C, Z)), goal, limit)


def bicgstab(b: Backend, A: Operator, C: Array, limit: int = 2000) -> Array:
    """Likewise, for an A whose eigenvalues all lie on one side of zero (van der Vorst 1992)."""
    scale, goal = largest(b, C), eps(b, C) ** 1.5
    C = C / b.xp.where(scale > 0, scale, 1.0)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        X, residual, direction = state
        image, active, rho = A(direction), dot(b, residual, residual) > goal, dot(b, C, residual)
        alpha = _ratio(b, active, rho, dot(b, C, image))
        S = residual - alpha * image
        T, active = A(S), dot(b, S, S) > goal
        omega = _ratio(b, active, dot(b, T, S), dot(b, T, T))
        X, residual = X + alpha * direction + omega * S, S - omega * T
        beta = _ratio(b, active, dot(b, C, residual) * alpha, rho * omega)
        return X, residual, residual + beta * (direction - omega * image)

    return scale * _solution(b, step, (0 * C, C, C), goal, limit)


def _ratio(b: Backend, active: Array, x: Array, y: Array) -> Array:
    return b.xp.where(active, x / b.xp.where(active, y, 1.0), 0.0)


def _solution(b: Backend, step: Any, state: tuple[Array, ...], goal: float, limit: int) -> Array:
    """A state begins with X and its residual."""
    X, residual, *_ = b.search(
        step, state, lambda s: indicator(b, dot(b, s[1], s[1]) > goal), limit
    )
    return nan_unless(b, dot(b, residual, residual) <= goal, X)
