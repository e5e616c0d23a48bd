"""The Riemannian exponential for the β-metrics (Zimmermann and Hüper 2022, equation 11)."""

from ..backends import Backend
from ..backends._frames.tall import Tall
from ..backends._linalg.elementary import adjoint, block, join, skew
from ..backends._linalg.exponential import expm_companion, expm_skew
from ..backends._typing import Array
from .split import Split, split_form


def coefficients(b: Backend, A: Array, G: Array, beta: float) -> tuple[Array, Array]:
    """[E₁; E₂] = expm([[2βA, -G], [I, 0]]) [I; 0] expm((1 - 2β)A), for the point U E₁ + K E₂."""
    E1, E2 = expm_companion(b, 2 * beta * A, G)
    if beta == 0.5:
        return E1, E2
    twist = expm_skew(b, (1 - 2 * beta) * A)
    return E1 @ twist, E2 @ twist


def end_and_factor(b: Backend, step: Split, beta: float) -> tuple[Tall, Array]:
    """The end of the geodesic, and E₂."""
    U, K, A, G = step
    E1, E2 = coefficients(b, A, G, beta)
    return U @ E1 + K @ E2, E2


@split_form
def geodesic(b: Backend, step: Split, beta: float) -> Tall:
    return end_and_factor(b, step, beta)[0]


def generator(b: Backend, A: Array, B: Array, beta: float) -> Array:
    """The skew form of that block matrix, for K = QB with Q orthonormal."""
    zero = b.xp.zeros_like(B[..., :1] * adjoint(b, B[..., :1]))
    return block(b, [[2 * beta * A, -adjoint(b, B)], [B, zero]])


def endpoint(b: Backend, z: Array, beta: float) -> Array:
    """The exponential in coordinates: at the frame [I; 0], of the tangent z = [A; B]."""
    A, B = halves(z)
    E1, E2 = coefficients(b, A, b.gram(B, B), beta)
    return join(b, [E1, B @ E2], -2)


def halves(z: Array) -> tuple[Array, Array]:
    """The coordinates along U, and those normal to it."""
    return z[..., : z.shape[-1], :], z[..., z.shape[-1] :, :]


def tangent_part(b: Backend, z: Array) -> Array:
    """The projection onto the tangent space at [I; 0]."""
    A, B = halves(z)
    return join(b, [skew(b, A), B], -2)
