"""The Cayley retraction (Wen and Yin 2013; inverse by Zhu and Sato 2020), in p × p form."""

from functools import partial

from ..backends import Backend
from ..backends._typing import Array
from ..geometry.split import move
from ._protocol import Coefficients


def _coefficients(b: Backend, A: Array, G: Array) -> tuple[Array, Array]:
    """U (2F - I) + K F, where F = (I + G/4 - A/2)⁻¹."""
    I = b.eye(A)
    F = b.inv(I + G / 4 - A / 2)
    return 2 * F - I, F


def retract(b: Backend, U: Array, xi: Array) -> Array:
    return move(b, U, xi, _coefficients)


def inverse(b: Backend, U: Array, V: Array) -> Array:
    """2U (Fᴴ - I) + 2V F, where F = (I + M)⁻¹."""
    I = b.eye(U)
    F = b.bounded(b.inv(I + b.gram(U, V)))
    return b.combine((U, 2 * (b.adjoint(F) - I)), (V, 2 * F))


def curve(b: Backend, A: Array, H: Array) -> Coefficients:
    return partial(_at, A, H + A @ A)


def _at(A: Array, G: Array, b: Backend, t: Array) -> tuple[Array, Array]:
    # A and G do not commute, so each t needs its own inverse.
    C1, C2 = _coefficients(b, t * A, t**2 * G)
    return C1 - t * A @ C2, t * C2
