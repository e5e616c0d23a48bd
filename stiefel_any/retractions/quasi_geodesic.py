"""The Grassmann-like quasi-geodesic (Bendokat and Zimmermann 2021)."""

from functools import partial

from ..backends import Backend
from ..backends._passes import Screen
from ..backends._spectra import Rotations, Spectrum
from ..backends._typing import Array
from ..geometry.split import move
from ._protocol import Coefficients


def _coefficients(b: Backend, A: Array, G: Array) -> tuple[Array, Array]:
    """(U cos √G + K sinc √G) expm A."""
    (cos, sinc), rotation = b.cos_sinc(G), b.expm_skew(A)
    return b.product(cos, rotation), b.product(sinc, rotation)


def retract(b: Backend, U: Array, xi: Array, screen: Screen) -> Array:
    return move(b, U, xi, screen, _coefficients)


def inverse(b: Backend, U: Array, V: Array, M: Array) -> Array:
    """U logm Q + (V - UM) Qᴴ Θ/sin Θ, where M = cos Θ · Q is a polar decomposition."""
    Q, S = b.polar(M)
    Qh = b.bounded(b.adjoint(Q), by=S)  # Q is arbitrary where M is singular
    X = Qh @ b.angle_over_sine(b.hermitian_product(M, Qh))
    return b.combine((U, b.logm_unitary(Q) - M @ X), (V, X))


def curve(b: Backend, A: Array, H: Array) -> Coefficients:
    return partial(_at, A, Rotations.of(b, A), Spectrum.of(b, H + A @ A))


def _at(A: Array, rotations: Rotations, G: Spectrum, b: Backend, t: Array) -> tuple[Array, Array]:
    rotation = rotations.expm(b, t)
    C2 = G.matrix(b, t * b.sinc(t * G.sigma)) @ rotation
    return G.matrix(b, b.xp.cos(t * G.sigma)) @ rotation - A @ C2, C2
