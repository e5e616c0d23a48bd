"""The matrix equations MX + (MX)ᴴ = 2I behind the inverse polar and QR retractions."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

from ._typing import Array

if TYPE_CHECKING:
    from ._generic import Backend

_LEAF = 64


def solve_lyapunov(b: Backend, M: Array) -> Array:
    """The positive definite X with MX + XMᴴ = 2I; NaN unless all Re λ(M) > 0.

    Smith's doubling converges, quadratically, exactly when there is such an X.
    """
    xp, eps = b.xp, b.eps(M)
    F = b.inv(b.affine(M, 1, 1))

    def double(state: tuple[Array, Array]) -> tuple[Array, Array]:
        X, C = state
        return X + b.hermitian_product(C @ X, b.adjoint(C)), C @ C

    def remaining(state: tuple[Array, Array]) -> Array:
        size = b.at_least(b.norm(state[1]), eps)
        needed = xp.log2(math.log(eps) / 2 / xp.log(size))
        return xp.where(size < 0.9, needed, xp.where(xp.isfinite(size), 6.0, 0 * size))

    state = double(double((4 * b.hermitian_product(F, b.adjoint(F)), b.affine(F, -2, 1))))
    X, C = b.iterate(double, state, remaining, 8 + round(-math.log2(eps) / 2))
    if b.tracked(M):  # derivatives converge a step behind the value
        X, C = double((X, C))
    return b.nan_unless(b.norm(C) <= 2 * math.sqrt(eps), b.sym(X))


def solve_triangular_lyapunov(b: Backend, M: Array) -> Array:
    """The upper triangular R, with positive diagonal, for which MR + (MR)ᴴ = 2I; else NaN."""
    R, _, ok = _by_blocks(b, M, 2 * b.eye(M), invert=False)
    return b.nan_unless(ok, R)


def _by_blocks(b: Backend, M: Array, B: Array, *, invert: bool) -> tuple[Array, Array, Array]:
    """R for the right-hand side B, M⁻¹ if asked, and whether all pivots are positive. Cost O(p³).

    The leading block is the same problem, and so is the trailing one, in the Schur complement.
    """
    if M.shape[-1] <= _LEAF:
        return _by_lu(b, M, B, invert=invert)
    h = M.shape[-1] // 2
    M12, M21 = M[..., :h, h:], M[..., h:, :h]
    R1, F1, ok1 = _by_blocks(b, M[..., :h, :h], B[..., :h, :h], invert=True)
    X, Y = B[..., :h, h:] - b.adjoint(M21 @ R1), M21 @ F1
    YX = Y @ X
    B2 = B[..., h:, h:] - YX - b.adjoint(YX)
    R2, F2, ok2 = _by_blocks(b, M[..., h:, h:] - Y @ M12, B2, invert=invert)
    R = b.block([[R1, F1 @ (X - M12 @ R2)], [b.xp.zeros_like(Y), R2]])
    if not invert:
        return R, None, ok1 & ok2
    right, below = F1 @ -M12, F2 @ -Y
    return R, b.block([[F1 + right @ below, right @ F2], [below, F2]]), ok1 & ok2


def _by_lu(b: Backend, M: Array, B: Array, *, invert: bool) -> tuple[Array, Array, Array]:
    """With M = LW unpivoted, Z = WRL⁻ᴴ is upper triangular and Z + Zᴴ = L⁻¹BL⁻ᴴ."""
    L, L_inv, W_inv = b.lu_factors(M)
    pivots, H = 1 / b.diagonal(W_inv), L_inv @ B @ b.adjoint(L_inv)
    # R has a real diagonal, so Z's has the phases of the pivots.
    Z = b.triu(H, 1) + b.eye(M) * (b.real(b.diagonal(H)) * pivots / (2 * b.real(pivots)))
    ok = b.xp.all(b.real(pivots) > 0, axis=-1, keepdims=True)
    return W_inv @ Z @ b.adjoint(L), W_inv @ L_inv if invert else None, ok


def lu_factors(b: Backend, M: Array) -> tuple[Array, Array, Array]:
    """L, L⁻¹ and W⁻¹ for M = LW without pivoting, L unit lower and W upper triangular."""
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
    W_inv = unit_inv / b.diagonal(W)
    return xp.tril(M @ W_inv), L_inv, W_inv
