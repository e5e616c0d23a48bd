"""The metrics ⟨ξ, η⟩ = β tr(A_ξᴴ A_η) + tr(K_ξᴴ K_η) (Hüper, Markina and Leite 2021)."""

from ..backends import Backend
from ..backends._typing import Array


def inner(b: Backend, U: Array, xi: Array, eta: Array, beta: float) -> Array:
    """Shaped (..., 1, 1)."""
    euclidean = b.dot(xi, eta)
    if beta == 1:
        return euclidean + b.xp.zeros_like(b.real(U[..., :1, :1]))  # U's batch counts too
    return euclidean + (beta - 1) * b.dot(b.gram(U, xi), b.gram(U, eta))


def norm(b: Backend, U: Array, xi: Array, beta: float) -> Array:
    """Shaped (..., 1, 1). Its gradient at zero is zero, so that its square's is right there."""
    scale = b.largest(xi)  # keeps the squares in range
    xi = xi / b.xp.where(scale > 0, scale, 1.0)
    square = inner(b, U, xi, xi, beta)
    zero = square <= 0
    return scale * b.xp.where(zero, 0.0, b.xp.sqrt(b.xp.where(zero, 1.0, square)))


def gradient(b: Backend, U: Array, Z: Array, beta: float) -> Array:
    """The tangent whose inner product with any other, η, is Re tr(Zᴴη).

    For β = 1 this is the orthogonal projection of Z onto the tangent space.
    """
    P = b.gram(U, Z)
    return b.combine((U, b.skew(P) / beta - P), (Z, None))


def project_tangent(b: Backend, U: Array, Z: Array) -> Array:
    return gradient(b, U, Z, 1.0)
