"""The polar factor retraction (Absil, Mahony and Sepulchre 2008; inverse by Kaneko et al. 2013)."""

from functools import partial

from ..backends import Backend
from ..backends._passes import Screen
from ..backends._spectra import Spectrum
from ..backends._typing import Array
from ._protocol import Coefficients


def retract(b: Backend, U: Array, xi: Array, screen: Screen) -> Array:
    """polar(U + ξ)."""
    return b.polar_factor(*b.step_sum(U, xi, screen), expanding=True)


def inverse(b: Backend, U: Array, V: Array, M: Array) -> Array:
    """V X - U, where MX + XMᴴ = 2I."""
    X = b.solve_lyapunov(M)
    return b.subtract(V, b.bounded(X), U)


def curve(b: Backend, A: Array, H: Array) -> Coefficients:
    return partial(_at, Spectrum.of(b, H))


def _at(H: Spectrum, b: Backend, t: Array) -> tuple[Array, Array]:
    S = H.matrix(b, (1 + (t * H.sigma) ** 2) ** -0.5)
    return S, t * S
