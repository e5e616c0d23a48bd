"""Orthonormal factors of tall matrices, from Gram products alone."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from ._typing import Array

if TYPE_CHECKING:
    from ._generic import Backend

#: A Gram matrix of this norm still leaves its small eigenvalues, near 1, accurate to some 30 ε.
GRAM_LIMIT = 32.0


def polar_factor(b: Backend, Y: Array, H: Array = None, *, expanding: bool = False) -> Array:
    """Y (YᴴY)^(-1/2), or NaN if Y is rank deficient. May overwrite Y.

    `H` is YᴴY, if that is at hand. `expanding` promises that no singular value is below 1, as
    after a tangent step.
    """
    H = b.gram(Y, Y) if H is None else H

    def through_basis() -> Array:
        Q = _repeated_cholesky(b, Y, H)
        R = b.gram(Q, Y)
        rotation, S = b.polar(R)
        condition = b.norm(R) * b.norm(S) / math.sqrt(Y.shape[-1])
        return b.consume(Q, b.nan_unless(condition < 1 / (8 * b.eps(Y)), rotation))

    limit = GRAM_LIMIT if expanding else 0.5
    direct = lambda _: b.consume(Y, b.inv_sqrtm(H))  # noqa: E731
    return b.branch(b.norm(b.affine(H, 1, -1)), limit, direct, through_basis)


def qr_factor(b: Backend, Y: Array, H: Array = None, *, expanding: bool = False) -> Array:
    """Y R⁻¹ with RᴴR = YᴴY and a positive diagonal. Arguments as for `polar_factor`."""
    H = b.gram(Y, Y) if H is None else H
    return b.branch(
        b.norm(b.affine(H, 1, -1)),
        GRAM_LIMIT if expanding else 0.5,
        lambda _: b.divide_cholesky(Y, H),
        lambda: _repeated_cholesky(b, Y, H),
    )


def _repeated_cholesky(b: Backend, Y: Array, H: Array) -> Array:
    """Shifted Cholesky QR, repeated (Fukaya et al. 2020): each pass gains about 1/√shift."""
    xp, I, (n, p) = b.xp, b.eye(H), Y.shape[-2:]
    # Enough to outweigh the rounding in H, relative to each column's own length.
    shift = min(b.eps(Y) * p * (8 + math.sqrt(n) / 8), 0.05 / math.sqrt(p))

    def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
        Y, H = state
        lengths = b.real(b.diagonal(b.detach(H)))
        Y = Y @ b.inv_cholesky(H + I * xp.where(lengths > 0, shift * lengths, 1.0))
        return Y, b.gram(Y, Y)

    def remaining(state: tuple[Array, Array]) -> Array:
        return b.indicator(b.norm(state[1] - I) > 0.5)

    Y, H = b.iterate(step, step((Y, H)), remaining, 7)
    ok = b.norm(H - I) <= 0.5
    return b.consume(Y, b.nan_unless(ok, b.inv_cholesky(xp.where(ok, H, I))))


def principal_axes(b: Backend, K: Array) -> Array:
    """A constant unitary W for which the columns of KW are orthogonal or shorter than about 1."""
    K = b.detach(K)
    G = b.gram(K, K)
    return b.branch(
        b.norm(G),
        0.25 / b.eps(K),
        lambda _: b.eigh(G)[1],
        lambda: b.adjoint(b.svd(K)[2]),
    )
