"""The differential of the exponential in coordinates, its adjoint and its inverse."""

from __future__ import annotations

from typing import NamedTuple

from ...backends import Backend
from ...backends._linalg.dtypes import ABSENT, complex_dtype, complexify, is_complex
from ...backends._linalg.elementary import adjoint, conj, eye, join, sinc, skew
from ...backends._linalg.equations import conjugate_gradients
from ...backends._linalg.exponential import expm_skew
from ...backends._linalg.frechet import expm_skew_frechet
from ...backends._typing import Array
from ..exponential import generator, halves, tangent_part

_CG_STEPS = 2000


def _diagonalize(b: Backend, X: Array) -> tuple[Array, Array, Array]:
    """For skew X: its eigenvectors, the divided differences of exp on its spectrum, and expm X.

    Without complex numbers, X itself stands for the first two.
    """
    if complex_dtype(b, X) is ABSENT:
        return X, X, expm_skew(b, X)
    w, W = b.eigh(1j * complexify(b, X))
    half = b.xp.exp(-0.5j * complexify(b, w))
    differences = b.xp.matrix_transpose(half) * half * sinc(b, (adjoint(b, w) - w) / 2)
    return W, differences, _like(b, (W * half**2) @ adjoint(b, W), X)


def _frechet(b: Backend, W: Array, differences: Array, D: Array, back: bool = False) -> Array:
    """The Daleckii–Krein formula. Its adjoint, `back`, is the derivative at -X."""
    if complex_dtype(b, D) is ABSENT:
        return expm_skew_frechet(b, -W if back else W, D).change
    differences = conj(b, differences) if back else differences
    return _like(b, W @ (b.gram(W, complexify(b, D)) @ W * differences) @ adjoint(b, W), D)


def _like(b: Backend, X: Array, like: Array) -> Array:
    return X if is_complex(b, like) else b.xp.real(X)


class Differential(NamedTuple):
    """J, the derivative at z of  z ↦ flow(z) twist(z), the two factors of the exponential."""

    flow_vectors: Array
    flow_differences: Array
    flow: Array
    twist_vectors: Array
    twist_differences: Array
    twist: Array

    @classmethod
    def at(cls, b: Backend, z: Array, beta: float) -> Differential:
        A, B = halves(z)
        W, differences, flow = _diagonalize(b, generator(b, A, B, beta))
        return cls(W, differences, flow[..., : z.shape[-1]], *_diagonalize(b, (1 - 2 * beta) * A))

    def apply(self, b: Backend, d: Array, beta: float) -> Array:
        A, B = halves(d)
        flow = _frechet(b, self.flow_vectors, self.flow_differences, generator(b, A, B, beta))
        twist = _frechet(b, self.twist_vectors, self.twist_differences, (1 - 2 * beta) * A)
        return flow[..., : d.shape[-1]] @ self.twist + self.flow @ twist

    def adjoint(self, b: Backend, r: Array, beta: float) -> Array:
        p = r.shape[-1]
        padded = r @ adjoint(b, self.twist) @ eye(b, adjoint(b, r))[:p, :]
        D = _frechet(b, self.flow_vectors, self.flow_differences, padded, True)
        T = _frechet(b, self.twist_vectors, self.twist_differences, b.gram(self.flow, r), True)
        A = skew(b, 2 * beta * D[..., :p, :p] + (1 - 2 * beta) * T)
        return join(b, [A, D[..., p:, :p] - adjoint(b, D[..., :p, p:])], -2)

    def solve(self, b: Backend, rhs: Array, beta: float) -> Array:
        """The d with JᴴJ d = rhs, or NaN."""
        rhs = tangent_part(b, rhs) + b.xp.zeros_like(self.flow)
        return conjugate_gradients(
            b, lambda d: self.adjoint(b, self.apply(b, d, beta), beta), rhs, _CG_STEPS
        )
