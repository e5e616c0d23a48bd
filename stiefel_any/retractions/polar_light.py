"""The polar-light retraction (Jensen and Zimmermann): rotate exactly, then take a polar factor."""

from collections.abc import Callable
from functools import partial

from ..backends import Backend
from ..backends._frames.derivatives import polar_differential
from ..backends._frames.orthonormal import polar_factor
from ..backends._frames.tall import Tall, evaluated
from ..backends._linalg.elementary import bounded
from ..backends._linalg.exponential import expm_skew
from ..backends._linalg.factorisations import Rotations, Spectrum
from ..backends._linalg.frechet import Dual, expm_skew_frechet
from ..backends._linalg.logarithm import principal_logm
from ..backends._linalg.polar import polar_decomposition
from ..backends._typing import Array
from ..geometry.step import Pair, Step
from .protocol import Coefficients, Traits

TRAITS = Traits(stretches=("tilts",), turns_exactly=True)

MatrixFunction = Callable[[Backend, Array], Array]


def retract(b: Backend, step: Step, expm: MatrixFunction = expm_skew) -> Tall:
    """polar(U (expm A - Uᴴξ) + ξ), which is polar(U expm A + K)."""
    return polar_factor(step.U @ (expm(b, step.A) - step.overlap()) + step.xi)


def inverse(b: Backend, pair: Pair, logm: MatrixFunction = principal_logm) -> Tall:
    """U (logm Q - Q) + V S, where S = (MᴴM)^(-1/2) and Q = MS."""
    U, V, M = pair
    Q, S = polar_decomposition(b, M)
    xi: Tall = U @ (logm(b, Q) - Q) + V @ bounded(b, S)
    return xi


def differential(
    b: Backend, step: Step, change: Step, frechet: Callable[..., Dual] = expm_skew_frechet
) -> Tall:
    """That of the polar factor at U E + K, along U dE + dK, where E = expm A."""
    E, dE = frechet(b, step.A, change.A)
    Y = evaluated(step.U @ E + step.K)
    return polar_differential(b, Y, polar_factor(Y), step.U @ dE + change.K)


def curve(
    b: Backend, A: Array, H: Array, expm: Callable[..., Array] = Rotations.expm
) -> Coefficients:
    return partial(_at, A, partial(expm, Rotations.of(b, A)), Spectrum.of(b, H + A @ A))


def _at(
    A: Array, expm: Callable[..., Array], G: Spectrum, b: Backend, t: Array
) -> tuple[Array, Array]:
    S = G.matrix(b, (1 + (t * G.sigma) ** 2) ** -0.5)
    return (expm(b, t) - t * A) @ S, t * S
