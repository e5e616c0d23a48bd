"""CuPy's solvers report no failure unless asked, and then only for a whole stack; so test results.

A stack goes to a batched Jacobi solver, which may stop early and has been seen to return its
input unchanged. A single matrix goes to a solver of LAPACK's kind, which is trusted.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import cupy
import numpy as np

from .._backend import Backend
from .._linalg import factorisations
from .._linalg.dtypes import eps
from .._linalg.elementary import adjoint, block, conj, diagonal, eye, largest, nan_unless, real
from .._typing import Array

Factors = Sequence[Array]
#: CuPy gives a stack to Jacobi's SVD only if neither side of its matrices is longer.
JACOBI_SVD_SIZE = 32


def factorise(b: Backend, name: str, X: Array, **options: Any) -> Factors:
    """CuPy's solver; then again, one at a time, for the matrices whose error is too large."""
    solver = partial(getattr(cupy.linalg, name), **options)
    by_jacobi = name == "eigh" or (name == "svd" and max(X.shape[-2:]) <= JACOBI_SVD_SIZE)
    if not by_jacobi or X.ndim == 2 or X.size == 0:
        return tuple(solver(X))
    stack = cupy.reshape(X, (-1, *X.shape[-2:]))
    if stack.shape[0] == 1:
        factors: Factors = [part[None] for part in solver(stack[0])]
    else:
        factors = solver(stack)
        error = (_eigh_error if name == "eigh" else _svd_error)(b, stack, *factors)
        for i in np.flatnonzero(~b.to_host(error <= _tolerance(b, X))).tolist():
            for factor, part in zip(factors, solver(stack[i]), strict=True):
                factor[i] = part
    return [cupy.reshape(factor, (*X.shape[:-2], *factor.shape[1:])) for factor in factors]


def singular_values(b: Backend, M: Array) -> Array:
    """CuPy would loop over a stack of large M. Its `eigh` does not, and ±σ are eigenvalues."""
    if M.ndim == 2 or max(M.shape[-2:]) <= JACOBI_SVD_SIZE or M.shape[-2] != M.shape[-1]:
        return factorisations.singular_values(b, M)
    zero = cupy.zeros_like(M)
    w = b.eigh(block(b, [[zero, adjoint(b, M)], [M, zero]]))[0]
    return cupy.abs(w[..., 0, : M.shape[-1]])


def inv_cholesky(b: Backend, S: Array) -> Array:
    if S.size == 0:
        return S
    # A failed factorisation leaves its pivot, or part of S, where the rest of L should be. With
    # a unit diagonal in S, a row's length shows that even in columns that are tiny beside others.
    scale = 1 / cupy.sqrt(real(b, diagonal(b, S)))
    L = cupy.linalg.cholesky(adjoint(b, scale) * S * scale)
    squares = cupy.sum(real(b, conj(b, L) * L), axis=-1)[..., None, :]
    sound = (real(b, diagonal(b, L)) > 0) & (cupy.abs(squares - 1) <= _tolerance(b, S))
    ok = cupy.all(sound, axis=-1, keepdims=True)
    return nan_unless(b, ok, adjoint(b, _invert_lower(b, L) * scale))


def _invert_lower(b: Backend, L: Array) -> Array:
    from cupyx.scipy.linalg import solve_triangular  # needs cuBLAS, so not at import

    if L.ndim > 2 and cupy.__version__.startswith("13."):  # whose solver takes no stacks
        return adjoint(b, cupy.linalg.inv(adjoint(b, L)))  # an upper triangle is never pivoted
    I = cupy.broadcast_to(eye(b, L), L.shape)  # the solver does not broadcast
    return solve_triangular(L, I, lower=True)


def _tolerance(b: Backend, X: Array) -> float:
    return eps(b, X) * (32 + 4 * int(max(X.shape[-2:])))


def _eigh_error(b: Backend, S: Array, w: Array, W: Array) -> Array:
    # Like the solver, look at the lower triangle only.
    misfit = cupy.tril((W * w[..., None, :]) @ adjoint(b, W) - S)
    return cupy.maximum(_relative(b, misfit, S, w), _defect(b, W))


def _svd_error(b: Backend, M: Array, left: Array, s: Array, right: Array) -> Array:
    misfit = _relative(b, (left * s[..., None, :]) @ right - M, M, s)
    return cupy.maximum(misfit, cupy.maximum(_defect(b, left), _defect(b, adjoint(b, right))))


def _relative(b: Backend, misfit: Array, X: Array, values: Array) -> Array:
    size = cupy.maximum(largest(b, X), largest(b, values[..., None, :]))
    return largest(b, misfit) / cupy.where(size > 0, size, 1.0)


def _defect(b: Backend, Q: Array) -> Array:
    return largest(b, adjoint(b, Q) @ Q - eye(b, Q))
