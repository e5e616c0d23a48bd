"""The QR retraction, computed as Cholesky QR (Sato and Aihara 2019), with an O(p³) inverse."""

from functools import partial

from ..backends import Backend
from ..backends._frames.derivatives import qr_differential
from ..backends._frames.orthonormal import qr_factor
from ..backends._frames.tall import Tall, evaluated
from ..backends._linalg.elementary import bounded, eye
from ..backends._linalg.equations import solve_triangular_lyapunov
from ..backends._typing import Array
from ..geometry.step import Pair, Step
from .protocol import Coefficients, Traits

TRAITS = Traits(stretches=("tilts", "turns"), turns_exactly=False)


def retract(b: Backend, step: Step) -> Tall:
    """Y R⁻¹, where Y = U + ξ and RᴴR = YᴴY with a positive diagonal."""
    return qr_factor(step.U + step.xi)


def inverse(b: Backend, pair: Pair) -> Tall:
    """V R - U, where R is upper triangular and MR + (MR)ᴴ = 2I."""
    U, V, M = pair
    R = bounded(b, solve_triangular_lyapunov(b, M, 2 * eye(b, M)))
    xi: Tall = V @ R - U
    return xi


def differential(b: Backend, step: Step, change: Step) -> Tall:
    Y = evaluated(step.U + step.xi)
    return qr_differential(b, Y, qr_factor(Y), change.xi)


def curve(b: Backend, A: Array, H: Array) -> Coefficients:
    return partial(_at, H)


def _at(H: Array, b: Backend, t: Array) -> tuple[Array, Array]:
    # R(t) is the Cholesky factor of a p × p matrix, so no t needs a tall QR.
    F = b.inv_cholesky(eye(b, H) + t**2 * H)
    return F, t * F
