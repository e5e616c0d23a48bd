"""Orthonormal factors of tall matrices, from Gram products alone."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from .._linalg.dtypes import eps, is_complex, rounding_level
from .._linalg.elementary import (
    adjoint,
    diagonal,
    eye,
    guessing,
    indicator,
    largest,
    nan_unless,
    real,
    replaceable,
)
from .._linalg.polar import polar_decomposition
from .._typing import Array, Term
from .layout import tall_qr
from .probes import estimate_defect, if_exact
from .space import Space
from .tall import Tall, evaluate_with_gram
from .weighted import weighted_basis

if TYPE_CHECKING:
    from .._backend import Backend

#: A Gram matrix of this norm still leaves its small eigenvalues, near 1, accurate to some 30 ε.
GRAM_LIMIT = 32.0
#: With no bound on the small eigenvalues, only a Gram matrix this near the identity is safe.
UNBOUNDED_LIMIT = 0.5


def polar_factor(Y: Tall) -> Tall:
    """Y (YᴴY)^(-1/2), for a Y with no singular value below 1, as after a tangent step."""
    X, H = evaluate_with_gram(Y.space.b, Y)
    return Tall.of(Y.space, polar_from_gram(Y.space, X, H, GRAM_LIMIT, spare=X))


def nearest_frame(space: Space, Y: Array, spare: Array = None) -> Array:
    """The polar factor of any array, or NaN if it is rank deficient. Y may be given as `spare`."""
    return polar_from_gram(space, Y, space.gram(Y, Y), UNBOUNDED_LIMIT, spare)


def polar_from_gram(space: Space, X: Array, H: Array, limit: float, spare: Array) -> Array:
    """Directly if H = XᴴX is within `limit` of the identity; else through a basis."""
    b = space.b

    def direct(_: float) -> Array:
        return space.evaluate([Term(X, b.inv_sqrtm(H))], spare=spare).array

    def through_basis() -> Array:
        Q = _repeated_cholesky(space, X, H)
        R = space.gram(Q, X)
        rotation, S = polar_decomposition(b, R)
        condition = b.norm(R) * b.norm(S) / math.sqrt(X.shape[-1])
        return times_in_place(space, Q, nan_unless(b, condition < 1 / (8 * eps(b, X)), rotation))

    if guessing(b):  # then the root itself holds only for a well-conditioned H
        return direct(limit)
    return b.branch(gram_spread(b, H, limit), limit, direct, through_basis)


@replaceable
def gram_spread(b: Backend, H: Array, limit: float) -> Array:
    """A size that is within `limit` only if H is well enough conditioned to be used as it is."""
    return b.norm(H - eye(b, H))


@replaceable
def unit_scaled(b: Backend, Y: Array, space: Space) -> Array:
    """A new multiple of Y, with columns of about unit length."""
    # First, to keep the squares in range. A complex quotient multiplies by the reciprocal, which
    # overflows for a subnormal number; that of its root does not.
    size = largest(b, Y)
    Y = Y / b.xp.sqrt(size) / b.xp.sqrt(size) if is_complex(b, Y) else Y / size
    return Y * (Y.shape[-1] ** 0.5 / space.norm(Y))


def qr_factor(Y: Tall, limit: float = GRAM_LIMIT) -> Tall:
    """Y R⁻¹ with RᴴR = YᴴY and a positive diagonal. The default `limit` is as in `polar_factor`."""
    space, b, (X, H) = Y.space, Y.space.b, evaluate_with_gram(Y.space.b, Y)
    Q = b.branch(
        gram_spread(b, H, limit),
        limit,
        lambda _: b.divide_cholesky(X, H),
        lambda: _repeated_cholesky(space, X, H),
    )
    return Tall.of(space, Q)


def polish(space: Space, U: Array, estimate: Array = None) -> Array:
    """The nearest frame to U; at O(np), U itself if it is one. `estimate` is of its defect."""
    b = space.b
    if b.tracked(U):  # the value may need nothing, but a perturbation would
        return nearest_frame(space, U)
    estimate = estimate_defect(space, U) if estimate is None else estimate
    return if_exact(b, estimate, rounding_level(b, U), lambda: U, lambda: nearest_frame(space, U))


def times_in_place(space: Space, Y: Array, C: Array) -> Array:
    """Y @ C, for a Y that is not needed again."""
    return space.evaluate([Term(Y, C)], spare=Y).array


def _repeated_cholesky(space: Space, Y: Array, H: Array) -> Array:
    """Shifted Cholesky QR, repeated (Fukaya et al. 2020): each pass gains about 1/√shift."""
    b, (n, p) = space.b, Y.shape[-2:]
    xp, I = b.xp, eye(b, H)
    # Enough to outweigh the rounding in H, relative to each column's own length.
    shift = min(eps(b, Y) * p * (8 + math.sqrt(n) / 8), 0.05 / math.sqrt(p))

    def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
        Y, H = state
        lengths = real(b, diagonal(b, b.detach(H)))
        Y = b.combine((Y, b.inv_cholesky(H + I * xp.where(lengths > 0, shift * lengths, 1.0))))
        return Y, space.gram(Y, Y)

    def remaining(state: tuple[Array, Array]) -> Array:
        return indicator(b, b.norm(state[1] - I) > 0.5)

    Y, H = b.iterate(step, step((Y, H)), remaining, 7)
    ok = b.norm(H - I) <= 0.5
    return times_in_place(space, Y, nan_unless(b, ok, b.inv_cholesky(xp.where(ok, H, I))))


def basis_around(space: Space, X: Array) -> Array:
    """Orthonormal columns whose leading ones span those of X, even if X is rank deficient."""
    if space.mass is None:
        return tall_qr(space.b, X)[0]
    Q = weighted_basis(space, X)
    return times_in_place(space, Q, tall_qr(space.b, space.gram(Q, X))[0])


def principal_axes(space: Space, K: Array) -> Array:
    """A constant unitary W for which the columns of KW are orthogonal or shorter than about 1."""
    b, space, K = space.b, space.detached(), space.b.detach(K)
    G = space.gram(K, K)
    return b.branch(
        b.norm(G),
        0.25 / eps(b, K),
        lambda _: b.eigh(G)[1],
        lambda: adjoint(b, b.svd(space.gram(basis_around(space, K), K))[2]),
    )
