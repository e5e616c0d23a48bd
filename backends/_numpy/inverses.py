"""NumPy's inverses and triangular factors, by recursions that put most work into products."""

import functools
from typing import Any

import numpy as np

from .._backend import Backend
from .._linalg import equations, factorisations
from .._linalg.dtypes import rounding_level
from .._linalg.elementary import eye, probe_vectors
from .._linalg.in_place import is_wide
from .._linalg.thresholds import LEAF
from .._typing import Array, DType
from .thresholds import TRIANGULAR_ORDER


def inv(b: Backend, M: Array) -> Array:
    try:
        if is_wide(b, M):
            # Faster than LAPACK, but unpivoted: keep it only if it holds up.
            F, z = _block_inverse(M, np.empty(M.shape, M.dtype)), probe_vectors(b, M)
            if np.abs(M @ (F @ z) - z).max() <= rounding_level(b, M) / 4:
                return F
        return np.linalg.inv(M)
    except np.linalg.LinAlgError:
        return factorisations.inv(b, M)


def inv_cholesky(b: Backend, S: Array) -> Array:
    try:
        return _inv_upper(np.linalg.cholesky(S).conj().mT)
    except np.linalg.LinAlgError:
        if S.ndim == 2:
            return np.full_like(S, np.nan)
        return np.stack([inv_cholesky(b, entry) for entry in S])


def lu_factors(b: Backend, M: Array) -> tuple[Array, Array, Array]:
    if M.ndim == 2:
        # Near the identity LAPACK finds no reason to pivot, and its factors are ours.
        getrf, trtri = _lapack(M.dtype)
        LW, order, singular = getrf(M)
        if not singular and (order == np.arange(len(M))).all():
            W = np.triu(LW)
            L = LW - W + eye(b, M)
            return L, trtri(L, lower=1)[0], trtri(W)[0]
    return equations.lu_factors(b, M)


def _block_inverse(M: Array, F: Array) -> Array:
    """Write M⁻¹ to F, by Schur complements, with no pivoting between blocks."""
    if len(M) < 2 * LEAF:
        F[...] = np.linalg.inv(M)
        return F
    h = len(M) // 2
    top = _block_inverse(M[:h, :h], F[:h, :h])
    minus = -top
    right, below = minus @ M[:h, h:], M[h:, :h] @ minus
    schur = M[h:, :h] @ right
    schur += M[h:, h:]
    bottom = _block_inverse(schur, F[h:, h:])
    np.matmul(right, bottom, out=F[:h, h:])
    top += np.matmul(right, np.matmul(bottom, below, out=F[h:, :h]), out=minus)
    return F


def _inv_upper(R: Array) -> Array:
    """The inverse of an upper triangular R with a positive diagonal."""
    if R.shape[-1] <= LEAF:
        # With nothing below the diagonal, `inv` does not pivot.
        by_scipy = R.ndim == 2 and len(R) > TRIANGULAR_ORDER
        return _lapack(R.dtype)[1](R)[0] if by_scipy else np.linalg.inv(R)
    h, F = R.shape[-1] // 2, np.zeros(R.shape, R.dtype)
    F[..., :h, :h] = top = _inv_upper(R[..., :h, :h])
    F[..., h:, h:] = bottom = _inv_upper(R[..., h:, h:])
    F[..., :h, h:] = -(top @ R[..., :h, h:] @ bottom)
    return F


@functools.cache
def _lapack(dtype: DType) -> Any:
    """SciPy ships a second BLAS, whose threads would fight NumPy's; leaves do not wake them."""
    from scipy.linalg import get_lapack_funcs  # slow to import, and seldom needed

    return get_lapack_funcs(("getrf", "trtri"), dtype=dtype)
