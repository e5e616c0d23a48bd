"""The libraries' factorisations, made to agree: a bad entry of a stack gives NaN, and only there.

Left alone, some libraries raise for the whole stack and others return finite nonsense. A
`Spectrum` or `Rotations` keeps one, so that a function of any multiple costs one product.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

from .._typing import Array, Backend
from .dispatch import replaceable
from .dtypes import ABSENT, complex_dtype, complexify, is_complex, primitive
from .elementary import adjoint, at_least, eye, join, nan_unless, safe_scale, sinc, skew

#: cuSOLVER's batched solvers count their workspace in 32 bits, and PyTorch's call of them has been
#: reported to crash at 40,000 matrices. Pieces this small also keep the workspace modest.
PIECE_MATRICES, PIECE_ENTRIES = 16_000, 2**25


@replaceable
def factorise(b: Backend, name: str, X: Array, **options: Any) -> Any:
    """The library's own eigh, svd, qr or slogdet: those that some device lacks."""
    return getattr(b.xp.linalg, name)(X, **options)


def finite(b: Backend, X: Array) -> tuple[Array, Array]:
    """Which matrices are finite, and X with zeros in place of the others."""
    ok = b.xp.all(b.xp.isfinite(X), axis=(-2, -1), keepdims=True)
    return ok, b.xp.where(ok, X, 0.0)


def in_pieces(b: Backend, solver: Callable[[Array], Sequence[Array]], X: Array) -> Sequence[Array]:
    """``solver(X)``. A GPU's batched solvers refuse a large stack, or crash; so it gets pieces."""
    batch, count = X.shape[:-2], math.prod(X.shape[:-2])
    size = max(1, min(PIECE_MATRICES, PIECE_ENTRIES // max(1, math.prod(X.shape[-2:]))))
    if count <= size or not (b.waits(X) or not getattr(b, "compiles_for_host", True)):
        return solver(X)
    stack = b.xp.reshape(X, (count, *X.shape[-2:]))
    pieces = [solver(stack[i : min(i + size, count), ...]) for i in range(0, count, size)]
    factors = (b.xp.concat(parts) for parts in zip(*pieces, strict=True))
    return [b.xp.reshape(factor, (*batch, *factor.shape[1:])) for factor in factors]


def determinant_sign(b: Backend, M: Array) -> Array:
    """Shaped (..., 1, 1)."""
    return factorise(b, "slogdet", finite(b, M)[1])[0][..., None, None]


def eigh(b: Backend, S: Array) -> tuple[Array, Array]:
    """Ascending eigenvalues as a row, (..., 1, p), and eigenvectors."""
    ok, S = finite(b, S)
    w, W = in_pieces(b, partial(factorise, b, "eigh"), S)
    return nan_unless(b, ok, w[..., None, :]), W


@primitive
def svd(b: Backend, M: Array, /) -> tuple[Array, Array, Array]:
    """The thin singular value decomposition ``(U, s, Vh)`` of each matrix in `M`."""
    ok, M = finite(b, M)
    left, s, right = in_pieces(b, partial(factorise, b, "svd", full_matrices=False), M)
    return nan_unless(b, ok, left), nan_unless(b, ok[..., 0], s), nan_unless(b, ok, right)


def singular_values(b: Backend, M: Array, /) -> Array:
    """Descending. Off the host, the backend's own SVD makes up for what a device lacks."""
    if b.waits(M) or not hasattr(b.xp.linalg, "svdvals"):
        return b.svd(M)[1]
    ok, M = finite(b, M)
    return nan_unless(b, ok[..., 0], b.xp.linalg.svdvals(M))


def inv(b: Backend, M: Array) -> Array:
    """The inverse; not finite for a singular entry."""
    ok = b.xp.isfinite(b.xp.linalg.slogdet(M)[1])[..., None, None]
    return nan_unless(b, ok, b.xp.linalg.inv(b.xp.where(ok, M, eye(b, M))))


def inv_cholesky(b: Backend, S: Array) -> Array:
    """R⁻¹, where S = RᴴR with R upper triangular and its diagonal positive."""
    ok, S = finite(b, S)
    L = b.xp.linalg.cholesky(b.xp.where(ok, S, eye(b, S)))
    return nan_unless(b, ok, b.xp.linalg.inv(adjoint(b, L)))


@primitive
def schur_skew(b: Backend, A: Array, /) -> tuple[Array, Array]:
    """The Schur form ``(T, W)`` of each skew matrix in `A`, with A = W T Wᴴ.

    For real `A` both are real, and T has 2 × 2 blocks [[0, θ], [-θ, 0]], the largest first, then
    a zero if the size is odd. For complex `A`, T is diagonal.
    """
    xp, p, I = b.xp, A.shape[-1], eye(b, A)
    if complex_dtype(b, A) is ABSENT:
        planes = _planes(b, A)
    else:
        w, Z = b.eigh(1j * complexify(b, A))
        if is_complex(b, A):
            return -1j * I * w, Z
        planes = [xp.real(Z), xp.imag(Z)]
    # The real and imaginary parts of an eigenvector span its plane. They lose orthogonality as
    # θ nears zero, where any basis will do; QR in order of descending θ supplies one.
    parts = xp.reshape(xp.stack(planes, axis=-1), (*A.shape[:-1], 2 * planes[0].shape[-1]))
    W = factorise(b, "qr", parts[..., :p])[0]
    pairs = b.constant([[float(i // 2 == j // 2) for j in range(p)] for i in range(p)], A)
    return skew(b, adjoint(b, W) @ A @ W) * pairs, W


def _planes(b: Backend, A: Array) -> list[Array]:
    """Those parts in real arithmetic (Ward and Gray 1978), followed by zeros.

    Reflections make A tridiagonal. It then maps odd coordinates to even ones, and an SVD of that
    block pairs them.
    """
    xp, p, I = b.xp, A.shape[-1], eye(b, A)
    W, T = I + 0 * A, A
    for j in range(p - 2):
        x = T[..., j : j + 1] * b.constant([[float(i > j)] for i in range(p)], A)
        x, e = x / safe_scale(b, x), I[:, j + 1 : j + 2]
        length = xp.where(b.norm(x) > 0, b.norm(x), 1.0)
        v = x + xp.where(x[..., j + 1 : j + 2, :] < 0, -length, length) * e
        u = adjoint(b, v) * (2 / b.gram(v, v))
        T = T - v @ (u @ T)
        T, W = T - (T @ v) @ u, W - (W @ v) @ u
    if p == 1:
        return [W, W]
    left, _, right = b.svd(T[..., ::2, 1::2])
    planes = W[..., ::2] @ left, W[..., 1::2] @ adjoint(b, right)
    return [join(b, [X, 0 * X[..., :1]], -1) for X in planes]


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
