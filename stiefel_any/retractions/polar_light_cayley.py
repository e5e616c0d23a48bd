"""The polar-light retraction with the Cayley pair in place of expm and logm."""

from ..backends import Backend
from ..backends._passes import Screen
from ..backends._spectra import Rotations
from ..backends._typing import Array
from . import polar_light
from ._protocol import Coefficients


def retract(b: Backend, U: Array, xi: Array, screen: Screen) -> Array:
    return polar_light.retract(b, U, xi, screen, b.cayley)


def inverse(b: Backend, U: Array, V: Array, M: Array) -> Array:
    return polar_light.inverse(b, U, V, M, b.inverse_cayley)


def curve(b: Backend, A: Array, H: Array) -> Coefficients:
    return polar_light.curve(b, A, H, Rotations.cayley)
