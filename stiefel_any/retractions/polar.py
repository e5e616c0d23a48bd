"""The polar factor retraction (Absil, Mahony and Sepulchre 2008; inverse by Kaneko et al. 2013)."""

from functools import partial

from ..backends import Backend
from ..backends._frames.derivatives import polar_differential
from ..backends._frames.orthonormal import polar_factor
from ..backends._frames.tall import Tall, evaluated
from ..backends._linalg.elementary import bounded, eye
from ..backends._linalg.equations import solve_lyapunov
from ..backends._linalg.factorisations import Spectrum
from ..backends._typing import Array
from ..geometry.step import Pair, Step
from .protocol import Coefficients, Traits

TRAITS = Traits(stretches=("tilts", "turns"), turns_exactly=False)


def retract(b: Backend, step: Step) -> Tall:
    """polar(U + ξ)."""
    return polar_factor(step.U + step.xi)


def inverse(b: Backend, pair: Pair) -> Tall:
    """V X - U, where MX + XMᴴ = 2I."""
    U, V, M = pair
    X = bounded(b, solve_lyapunov(b, M, 2 * eye(b, M), plain=True))
    xi: Tall = V @ X - U
    return xi


def differential(b: Backend, step: Step, change: Step) -> Tall:
    Y = evaluated(step.U + step.xi)
    return polar_differential(b, Y, polar_factor(Y), change.xi)


def curve(b: Backend, A: Array, H: Array) -> Coefficients:
    return partial(_at, Spectrum.of(b, H))


def _at(H: Spectrum, b: Backend, t: Array) -> tuple[Array, Array]:
    S = H.matrix(b, (1 + (t * H.sigma) ** 2) ** -0.5)
    return S, t * S
