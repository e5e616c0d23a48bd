"""The polar-light retraction (Jensen and Zimmermann): rotate exactly, then take a polar factor."""

from collections.abc import Callable
from functools import partial

from ..backends import Backend
from ..backends._passes import Screen
from ..backends._spectra import Rotations, Spectrum
from ..backends._typing import Array
from ._protocol import Coefficients

MatrixFunction = Callable[[Array], Array]


def retract(
    b: Backend, U: Array, xi: Array, screen: Screen, expm: MatrixFunction | None = None
) -> Array:
    """polar(U (expm A - A) + ξ)."""
    (A,) = b.step_grams(U, xi, screen, both=False)
    rotation = (expm or b.expm_skew)(b.skew(A))
    return b.polar_factor(*b.combine_gram((U, rotation - A), (xi, None)), expanding=True)


def inverse(b: Backend, U: Array, V: Array, M: Array, logm: MatrixFunction | None = None) -> Array:
    """U (logm Q - Q) + V S, where S = (MᴴM)^(-1/2) and Q = MS."""
    Q, S = b.polar(M)
    return b.combine((U, (logm or b.logm_unitary)(Q) - Q), (V, b.bounded(S)))


def curve(
    b: Backend, A: Array, H: Array, expm: Callable[..., Array] = Rotations.expm
) -> Coefficients:
    return partial(_at, A, partial(expm, Rotations.of(b, A)), Spectrum.of(b, H + A @ A))


def _at(
    A: Array, expm: Callable[..., Array], G: Spectrum, b: Backend, t: Array
) -> tuple[Array, Array]:
    S = G.matrix(b, (1 + (t * G.sigma) ** 2) ** -0.5)
    return (expm(b, t) - t * A) @ S, t * S
