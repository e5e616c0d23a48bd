"""The Cayley retraction (Wen and Yin 2013; inverse by Zhu and Sato 2020), in p × p form."""

from functools import partial

from ..backends import Backend
from ..backends._passes import Screen
from ..backends._tall import GRAM_LIMIT
from ..backends._typing import Array
from ..geometry.split import long_step, move
from ._protocol import Coefficients

# Forming K saves two p × p products and costs passes over the rows. That pays when p² > 32 n.
_SPARE = 32


def _denominator(b: Backend, A: Array, G: Array) -> Array:
    """F⁻¹ = I + G/4 - A/2."""
    return b.add_multiple(b.affine(G, 1 / 4, 1), -1 / 2, A)


def _coefficients(b: Backend, A: Array, G: Array) -> tuple[Array, Array]:
    F = b.inv(_denominator(b, A, G))
    return b.affine(F, 2, -1), F


def retract(b: Backend, U: Array, xi: Array, screen: Screen) -> Array:
    """(K + 2U) F - U."""
    n, p = U.shape[-2:]
    if p * p <= _SPARE * n:
        return move(b, U, xi, screen, _coefficients)
    (A,) = b.step_grams(U, xi, screen, both=False)
    K, G = b.combine_gram((U, -A), (xi, None))

    def short_step(_: float) -> Array:
        Z = b.add_multiple(K, 2, U)
        return b.subtract_quotient(Z, _denominator(b, b.skew(A), G), U)

    def far() -> Array:
        return b.combine(*long_step(b, U, K, A, _coefficients))

    return b.polish(b.branch(b.norm(G), GRAM_LIMIT, short_step, far))


def inverse(b: Backend, U: Array, V: Array, M: Array) -> Array:
    """2U (Fᴴ - I) + 2V F, where F = (I + M)⁻¹."""
    F = b.bounded(b.inv(b.affine(M, 1, 1)))
    return b.combine((U, b.adjoint(b.affine(F, 2, -2))), (V, 2 * F))


def curve(b: Backend, A: Array, H: Array) -> Coefficients:
    return partial(_at, A, H + A @ A)


def _at(A: Array, G: Array, b: Backend, t: Array) -> tuple[Array, Array]:
    # A and G do not commute, so each t needs its own inverse.
    C1, C2 = _coefficients(b, t * A, t**2 * G)
    return C1 - t * A @ C2, t * C2
