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
    """The upper triangular R, with positive diagonal, for which MR + (MR)ᴴ = 2I; else NaN.

    With M = LW unpivoted, Z = WRL⁻ᴴ is upper triangular and Z + Zᴴ = 2L⁻¹L⁻ᴴ. Cost O(p³).
    """
    xp = b.xp
    L, L_inv, W_inv = _recursive_lu(b, M)
    pivots = 1 / b.diagonal(W_inv)
    H = b.gram(adjoint := b.adjoint(L_inv), adjoint)
    half_Z = xp.triu(H, k=1) + b.eye(M) * (b.diagonal(H) * pivots / (2 * b.real(pivots)))
    R = 2 * b.upper_product(b.upper_product(W_inv, half_Z), b.adjoint(L))
    return b.nan_unless(xp.all(b.real(pivots) > 0, axis=-1, keepdims=True), R)


def _recursive_lu(b: Backend, M: Array) -> tuple[Array, Array, Array]:
    """`lu_factors`, with most of the work in products of blocks."""
    if M.shape[-1] <= _LEAF:
        return b.lu_factors(M)
    h = M.shape[-1] // 2
    L1, L1_inv, W1_inv = _recursive_lu(b, M[..., :h, :h])
    below, right = M[..., h:, :h] @ W1_inv, L1_inv @ M[..., :h, h:]
    L2, L2_inv, W2_inv = _recursive_lu(b, M[..., h:, h:] - below @ right)
    zero = b.xp.zeros_like(right)
    return (
        b.block([[L1, zero], [below, L2]]),
        b.block([[L1_inv, zero], [-(L2_inv @ below @ L1_inv), L2_inv]]),
        b.block([[W1_inv, -(W1_inv @ right @ W2_inv)], [b.adjoint(zero), W2_inv]]),
    )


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
