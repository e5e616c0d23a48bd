"""The Riemannian exponential and logarithm, as a retraction and its inverse."""

from functools import partial
from typing import NamedTuple

from ..backends import Backend
from ..backends._frames.tall import Tall
from ..backends._linalg.factorisations import Rotations, Spectrum
from ..backends._linalg.frechet import Dual, companion_frechet, expm_skew_frechet
from ..backends._typing import Array
from ..geometry.exponential import generator, geodesic
from ..geometry.logarithm import recorded  # noqa: F401  (it registers the engine's version)
from ..geometry.logarithm.solve import MAX_ITER, logarithm
from ..geometry.split import Split, Variation, varied_form
from ..geometry.step import Pair, Step
from .protocol import Coefficients, Traits


class Geodesics(NamedTuple):
    """The formulas for the metric with this β."""

    beta: float
    tol: float | None = None
    max_iter: int = MAX_ITER

    @property
    def TRAITS(self) -> Traits:
        return Traits(stretches=(), turns_exactly=True)

    def retract(self, b: Backend, step: Step) -> Tall:
        return geodesic(b, step, beta=self.beta)

    def inverse(self, b: Backend, pair: Pair) -> Tall:
        return logarithm(b, pair, self.beta, self.tol, self.max_iter)

    def differential(self, b: Backend, step: Step, change: Step) -> Tall:
        return _differential(b, step, change, beta=self.beta)

    def curve(self, b: Backend, A: Array, H: Array) -> Coefficients:
        G = Spectrum.of(b, H + A @ A)
        flow = Rotations.of(b, generator(b, A, G.matrix(b, G.sigma), self.beta), A.shape[-1])
        return partial(_at, A, flow, Rotations.of(b, (1 - 2 * self.beta) * A))


@varied_form
def _differential(b: Backend, step: Split, change: Variation, beta: float) -> Tall:
    """The product rule on (U E₁ + K E₂) T, where T = expm((1 - 2β)A).

    [E₁; E₂] is expm([[2βA, -G], [I, 0]]) [I; 0].
    """
    (U, K, A, G), (dK, dA, _) = step, change
    spin = Dual(2 * beta * A, 2 * beta * dA)
    (E1, dE1), (E2, dE2) = companion_frechet(b, spin, Dual(G, change.dG(b)))
    dV: Tall = U @ dE1 + K @ dE2 + dK @ E2
    if beta != 0.5:
        T, dT = expm_skew_frechet(b, (1 - 2 * beta) * A, (1 - 2 * beta) * dA)
        dV = dV @ T + (U @ E1 + K @ E2) @ dT
    return dV


def _at(A: Array, flow: Rotations, twist: Rotations, b: Backend, t: Array) -> tuple[Array, Array]:
    # The flow's lower block is √G times the integral of its upper one, so K needs no basis.
    rotation = twist.expm(b, t)
    C2 = flow.integral(b, t) @ rotation
    return flow.expm(b, t) @ rotation - A @ C2, C2
