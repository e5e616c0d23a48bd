"""The matrix equations MX + (MX)ᴴ = 2I behind the inverse polar and QR retractions."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

from ._typing import Array

if TYPE_CHECKING:
    from ._generic import Backend

_LEAF = 48


def solve_lyapunov(b: Backend, M: Array) -> Array:
    """The positive definite X with MX + XMᴴ = 2I; NaN unless all Re λ(M) > 0.

    Smith's doubling converges, quadratically, exactly when there is such an X.
    """
    xp, I, eps = b.xp, b.eye(M), b.eps(M)
    F = b.inv(M + I)

    def double(state: tuple[Array, Array]) -> tuple[Array, Array]:
        X, C = state
        return X + C @ X @ b.adjoint(C), C @ C

    def remaining(state: tuple[Array, Array]) -> Array:
        size = b.at_least(b.norm(state[1]), eps)
        needed = xp.log2(math.log(eps) / 2 / xp.log(size))
        return xp.where(size < 0.9, needed, xp.where(xp.isfinite(size), 6.0, 0 * size))

    state = double(double((4 * F @ b.adjoint(F), I - 2 * F)))
    X, C = b.iterate(double, state, remaining, 8 + round(-math.log2(eps) / 2))
    if b.tracked(M):  # derivatives converge a step behind the value
        X, C = double((X, C))
    return b.nan_unless(b.norm(C) <= 2 * math.sqrt(eps), b.sym(X))


def solve_triangular_lyapunov(b: Backend, M: Array) -> Array:
    """The upper triangular R, with positive diagonal, for which MR + (MR)ᴴ = 2I; else NaN.

    With M = LW unpivoted, Z = WRL⁻ᴴ is upper triangular and Z + Zᴴ = 2L⁻¹L⁻ᴴ. Cost O(p³).
    """
    xp, I = b.xp, b.eye(M)
    L_inv, W_inv = _inverse_factors(b, M)
    pivots = 1 / b.diagonal(W_inv)
    H = L_inv @ b.adjoint(L_inv)
    Z = 2 * xp.triu(H, k=1) + I * (b.diagonal(H) * pivots / b.real(pivots))
    R = W_inv @ Z @ b.adjoint(xp.tril(M @ W_inv))
    positive = xp.all(b.real(pivots) > 0, axis=-1, keepdims=True)
    return b.nan_unless(positive, R)


def _inverse_factors(b: Backend, M: Array) -> tuple[Array, Array]:
    """L⁻¹ and W⁻¹ for M = LW, by recursive blocks."""
    if M.shape[-1] <= _LEAF:
        return b.inverse_lu(M)
    h = M.shape[-1] // 2
    L1, W1 = _inverse_factors(b, M[..., :h, :h])
    below, right = M[..., h:, :h] @ W1, L1 @ M[..., :h, h:]
    L2, W2 = _inverse_factors(b, M[..., h:, h:] - below @ right)
    return (
        b.block([[L1, b.xp.zeros_like(right)], [-(L2 @ below @ L1), L2]]),
        b.block([[W1, -(W1 @ right @ W2)], [b.xp.zeros_like(below), W2]]),
    )


def inverse_lu(b: Backend, M: Array) -> tuple[Array, Array]:
    """L⁻¹ and W⁻¹ for M = LW without pivoting, L unit lower and W upper triangular."""
    xp, I = b.xp, b.eye(M)
    after = xp.triu(xp.ones_like(I), k=1)

    def eliminate(j: Any, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        M, left, right = state
        row = M[..., j, :][..., None, :]
        mask = after[j, :] / row[..., j][..., None]
        column = xp.matrix_transpose(M[..., j][..., None, :] * mask)
        return (
            M - column * row,
            left - column * left[..., j, :][..., None, :],
            right - right[..., j][..., None] * (row * mask),
        )

    start = xp.broadcast_to(I, M.shape)
    W, L_inv, unit_inv = b.sweep(eliminate, (M, start, start), M.shape[-1] - 1)
    return L_inv, unit_inv / b.diagonal(W)
