"""The Riemannian exponential for the β-metrics (Zimmermann and Hüper 2022, equation 11)."""

from functools import partial

from ..backends import Backend
from ..backends._passes import Screen
from ..backends._typing import Array
from .split import move


def coefficients(b: Backend, A: Array, G: Array, beta: float) -> tuple[Array, Array]:
    """[E₁; E₂] = expm([[2βA, -G], [I, 0]]) [I; 0] expm((1 - 2β)A), for the point U E₁ + K E₂."""
    E1, E2 = b.expm_companion(2 * beta * A, G)
    if beta == 0.5:
        return E1, E2
    twist = b.expm_skew((1 - 2 * beta) * A)
    return b.product(E1, twist), b.product(E2, twist)


def exp(b: Backend, U: Array, xi: Array, beta: float, screen: Screen = None) -> Array:
    return move(b, U, xi, screen, partial(coefficients, beta=beta))


def generator(b: Backend, A: Array, B: Array, beta: float) -> Array:
    """The skew form of that block matrix, for K = QB with Q orthonormal."""
    zero = b.xp.zeros_like(B[..., :1] * b.adjoint(B[..., :1]))
    return b.block([[2 * beta * A, -b.adjoint(B)], [B, zero]])


def endpoint(b: Backend, z: Array, beta: float) -> Array:
    """The exponential in coordinates: at the frame [I; 0], of the tangent z = [A; B]."""
    A, B = halves(z)
    E1, E2 = coefficients(b, A, b.gram(B, B), beta)
    return b.join([E1, B @ E2], -2)


def halves(z: Array) -> tuple[Array, Array]:
    """The coordinates along U, and those normal to it."""
    return z[..., : z.shape[-1], :], z[..., z.shape[-1] :, :]


def tangent_part(b: Backend, z: Array) -> Array:
    """The projection onto the tangent space at [I; 0]."""
    A, B = halves(z)
    return b.join([b.skew(A), B], -2)
