"""Matrices diagonalised once, so that a function of any multiple costs one product."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

from .._typing import Array
from .elementary import adjoint, at_least, sinc

if TYPE_CHECKING:
    from .._backend import Backend


class Spectrum(NamedTuple):
    """A semidefinite matrix W diag(σ²) Wᴴ, with σ as a row."""

    sigma: Array
    W: Array

    @classmethod
    def of(cls, b: Backend, G: Array) -> Spectrum:
        w, W = b.eigh(G)
        return cls(b.xp.sqrt(at_least(b, w, 0.0)), W)

    def matrix(self, b: Backend, values: Array) -> Array:
        """W diag(values) Wᴴ."""
        return (self.W * values) @ adjoint(b, self.W)

    def sylvester(self, b: Backend, C: Array) -> Array:
        """The X with PX + XP = C, for the root P = W diag(σ) Wᴴ."""
        sigma, W = self
        return W @ (b.gram(W, C @ W) / (sigma + adjoint(b, sigma))) @ adjoint(b, W)


class Rotations(NamedTuple):
    """A skew matrix A, by the angles θ and vectors W of AᴴA = -A².

    Any function of A is even(θ) + A odd(θ). Unlike a Schur form, this needs only a symmetric
    eigendecomposition, and one formula serves real and complex matrices.
    """

    theta: Array
    W: Array
    AW: Array

    @classmethod
    def of(cls, b: Backend, A: Array, size: int | None = None) -> Rotations:
        """With `size`, the functions give only their leading size × size block."""
        theta, W = Spectrum.of(b, b.gram(A, A))
        return cls(theta, W[..., :size, :], A[..., :size, :] @ W)

    def expm(self, b: Backend, t: Array) -> Array:
        """expm(tA)."""
        angle = t * self.theta
        return self._matrix(b, b.xp.cos(angle), t * sinc(b, angle))

    def integral(self, b: Backend, t: Array) -> Array:
        """The integral of expm(sA) from s = 0 to t."""
        angle = t * self.theta
        return self._matrix(b, t * sinc(b, angle), (t * sinc(b, angle / 2)) ** 2 / 2)

    def cayley(self, b: Backend, t: Array) -> Array:
        """Cay(tA/2)."""
        damping = 1 / (1 + (t * self.theta / 2) ** 2)
        return self._matrix(b, 2 * damping - 1, t * damping)

    def _matrix(self, b: Backend, even: Array, odd: Array) -> Array:
        return (self.W * even + self.AW * odd) @ adjoint(b, self.W)
