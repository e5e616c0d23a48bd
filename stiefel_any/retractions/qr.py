"""The QR retraction, computed as Cholesky QR (Sato and Aihara 2019), with an O(p³) inverse."""

from functools import partial

from ..backends import Backend
from ..backends._passes import Screen
from ..backends._typing import Array
from ._protocol import Coefficients


def retract(b: Backend, U: Array, xi: Array, screen: Screen) -> Array:
    """Y R⁻¹, where Y = U + ξ and RᴴR = YᴴY with a positive diagonal."""
    return b.qr_factor(*b.step_sum(U, xi, screen), expanding=True)


def inverse(b: Backend, U: Array, V: Array, M: Array) -> Array:
    """V R - U, where R is upper triangular and MR + (MR)ᴴ = 2I."""
    R = b.solve_triangular_lyapunov(M)
    return b.subtract_upper(V, b.bounded(R), U)


def curve(b: Backend, A: Array, H: Array) -> Coefficients:
    return partial(_at, H)


def _at(H: Array, b: Backend, t: Array) -> tuple[Array, Array]:
    # R(t) is the Cholesky factor of a p × p matrix, so no t needs a tall QR.
    F = b.inv_cholesky(b.eye(H) + t**2 * H)
    return F, t * F
