"""The Grassmann-like quasi-geodesic (Bendokat and Zimmermann 2021)."""

from functools import partial

from ..backends import Backend
from ..backends._frames.tall import Tall
from ..backends._linalg.elementary import adjoint, bounded, sinc
from ..backends._linalg.exponential import cos_sinc, expm_skew
from ..backends._linalg.factorisations import Rotations, Spectrum
from ..backends._linalg.frechet import Dual, companion_frechet, expm_skew_frechet
from ..backends._linalg.logarithm import angle_over_sine
from ..backends._linalg.polar import polar_decomposition
from ..backends._typing import Array
from ..geometry.split import Split, Variation, split_form, varied_form
from ..geometry.step import Pair
from .protocol import Coefficients, Traits

TRAITS = Traits(stretches=(), turns_exactly=True)


def tilt(b: Backend, step: Split) -> Tall:
    """U cos √G + K sinc √G, the geodesic of subspaces."""
    U, K, _, G = step
    cos_root, sinc_root = cos_sinc(b, G)
    V: Tall = U @ cos_root + K @ sinc_root
    return V


@split_form
def retract(b: Backend, step: Split) -> Tall:
    """(U cos √G + K sinc √G) expm A."""
    V: Tall = tilt(b, step) @ expm_skew(b, step.A)
    return V


def inverse(b: Backend, pair: Pair) -> Tall:
    """U logm Q + (V - UM) Qᴴ Θ/sin Θ, where M = cos Θ · Q is a polar decomposition."""
    U, V, M = pair
    Q, S = polar_decomposition(b, M)
    Qh = bounded(b, adjoint(b, Q), by=S)  # Q is arbitrary where M is singular
    X = Qh @ angle_over_sine(b, M @ Qh)
    xi: Tall = U @ b.logm_unitary(Q) + (V - U @ M) @ X
    return xi


@varied_form
def differential(b: Backend, step: Split, change: Variation) -> Tall:
    """The product rule on (U C + K S) E, where C = cos √G, S = sinc √G and E = expm A."""
    (U, K, A, G), (dK, dA, _), zero = step, change, b.xp.zeros_like(step.A)
    (C, dC), (S, dS) = companion_frechet(b, Dual(zero, zero), Dual(G, change.dG(b)))
    E, dE = expm_skew_frechet(b, A, dA)
    dV: Tall = (U @ dC + K @ dS + dK @ S) @ E + (U @ C + K @ S) @ dE
    return dV


def curve(b: Backend, A: Array, H: Array) -> Coefficients:
    return partial(_at, A, Rotations.of(b, A), Spectrum.of(b, H + A @ A))


def _at(A: Array, rotations: Rotations, G: Spectrum, b: Backend, t: Array) -> tuple[Array, Array]:
    rotation = rotations.expm(b, t)
    C2 = G.matrix(b, t * sinc(b, t * G.sigma)) @ rotation
    return G.matrix(b, b.xp.cos(t * G.sigma)) @ rotation - A @ C2, C2
