"""Matrix exponentials. The libraries' own lose digits or take no stacks, so these are generic."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from ._primitive import primitive
from ._series import COS_ROOT, EXP, SINC_ROOT, hermitian_powers
from ._typing import Array

if TYPE_CHECKING:
    from ._generic import Backend

# Beyond this radius, cancellation in the Taylor series costs more digits than squaring does.
_RADIUS = 2.0
# From this size, flops outweigh the cost of a call, and structure is worth extra calls.
_LARGE = 48


@primitive
def expm(b: Backend, A: Array, /) -> Array:
    """The exponential of each square matrix in `A`, by Taylor series, scaling and squaring."""
    xp, A2 = b.xp, A @ A
    A3 = A2 @ A
    # Al-Mohy and Higham (2009): this bounds ‖Aᵏ‖^(1/k) for all k ≥ 2, normal or not.
    radius = xp.maximum(xp.sqrt(b.norm(A2)), b.norm(A3) ** (1 / 3))
    return _scale_and_square(b, [A, A2, A3], radius)


def _scale_and_square(b: Backend, powers: list[Array], radius: Array) -> Array:
    xp = b.xp

    def square(state: tuple[Array, Array]) -> tuple[Array, Array]:
        E, count = state
        return xp.where(count > 0, E @ E, E), count - 1

    def scaled() -> Array:
        # Each entry of a stack has its own count: needless squarings would cost it digits.
        count = xp.ceil(xp.log2(b.at_least(radius / _RADIUS, 1.0)))
        E = EXP(b, [powers[0] * 2.0**-count], _RADIUS)
        limit = round(-math.log2(b.eps(E)))
        E, count = b.iterate(square, (E, count), lambda state: state[1], limit)
        return b.nan_unless(count <= 0, E)

    return b.branch(radius, _RADIUS, lambda bound: EXP(b, powers, bound), scaled)


def expm_companion(b: Backend, A: Array, G: Array) -> tuple[Array, Array]:
    """The two blocks of expm([[A, -G], [I, 0]]) [I; 0], for skew A and semidefinite G."""
    xp, p, I = b.xp, A.shape[-1], b.eye(A)
    # The matrix is similar to the skew [[A, -√G], [√G, 0]], whose spectrum this bounds.
    powers, size = hermitian_powers(b, b.gram(A, A) + G)
    if p >= _LARGE:  # one more squaring tightens it by more terms than it costs
        size = xp.where(size < 1e3, xp.sqrt(hermitian_powers(b, b.detach(powers[1]))[1]), size)
    radius = xp.sqrt(4 / 3 * size)

    def whole() -> tuple[Array, Array]:
        E = _scale_and_square(b, [b.block([[A, -G], [I, 0 * I]])], radius)
        return E[..., :p, :p], E[..., p:, :p]

    def first_columns(bound: float) -> tuple[Array, Array]:
        # Horner's rule on the first block column alone: two products a term, not eight.
        c, degree, minus_G = EXP.c, max(EXP.degree(b, bound, A, G), 3), -G
        E2 = b.affine(A, c[degree], c[degree - 1])
        E1 = b.affine(A @ E2 + c[degree] * minus_G, 1, c[degree - 2])
        for k in reversed(range(degree - 2)):
            E1, E2 = b.affine(b.combine((A, E1), (minus_G, E2)), 1, c[k]), E1
        return E1, E2

    return b.branch(radius, _RADIUS, first_columns, whole) if p >= _LARGE else whole()


def cos_sinc(b: Backend, G: Array) -> tuple[Array, Array]:
    """cos √G and sinc √G, for semidefinite G."""
    powers, radius = hermitian_powers(b, G)
    return b.branch(
        radius,
        _RADIUS**2,
        lambda bound: (COS_ROOT(b, powers, bound), SINC_ROOT(b, powers, bound)),
        lambda: expm_companion(b, b.xp.zeros_like(G), G),
    )


def cayley(b: Backend, A: Array) -> Array:
    """Cay(A/2) = (I - A/2)⁻¹(I + A/2), which matches expm A to second order."""
    return b.affine(b.inv(b.affine(A, -0.5, 1)), 2, -1)
