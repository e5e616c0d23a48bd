"""The Cayley retraction (Wen and Yin 2013; inverse by Zhu and Sato 2020), in p × p form."""

from functools import partial

from ..backends import Backend
from ..backends._frames.tall import Tall
from ..backends._linalg.elementary import adjoint, bounded, eye
from ..backends._typing import Array
from ..geometry.split import Split, Variation, split_form, varied_form
from ..geometry.step import Pair
from .protocol import Coefficients, Traits

TRAITS = Traits(stretches=("halves",), turns_exactly=False)


def _factor(b: Backend, A: Array, G: Array) -> Array:
    """F = (I + G/4 - A/2)⁻¹."""
    return b.inv(eye(b, A) + G / 4 - A / 2)


@split_form
def retract(b: Backend, step: Split) -> Tall:
    """(K + 2U) F - U."""
    U, K, A, G = step
    V: Tall = (K + 2 * U) @ _factor(b, A, G) - U
    return V


def inverse(b: Backend, pair: Pair) -> Tall:
    """2U (Fᴴ - I) + 2V F, where F = (I + M)⁻¹."""
    U, V, M = pair
    I = eye(b, M)
    F = bounded(b, b.inv(I + M))
    xi: Tall = 2 * U @ (adjoint(b, F) - I) + 2 * V @ F
    return xi


@varied_form
def differential(b: Backend, step: Split, change: Variation) -> Tall:
    """dK F + (K + 2U) dF, where dF = F (dA/2 - dG/4) F."""
    (U, K, A, G), (dK, dA, _) = step, change
    F = _factor(b, A, G)
    dV: Tall = (dK + (K + 2 * U) @ (F @ (dA / 2 - change.dG(b) / 4))) @ F
    return dV


def curve(b: Backend, A: Array, H: Array) -> Coefficients:
    return partial(_at, A, H + A @ A)


def _at(A: Array, G: Array, b: Backend, t: Array) -> tuple[Array, Array]:
    # A and G do not commute, so each t needs its own inverse.
    F, I = _factor(b, t * A, t**2 * G), eye(b, A)
    return (2 * I - t * A) @ F - I, t * F
