"""NumPy's triangular factors and their inverses."""

import functools
from typing import Any

import numpy as np

from .._backend import Backend
from .._linalg import equations
from .._linalg.elementary import eye
from .._linalg.thresholds import LEAF
from .._typing import Array, DType

# Up to this order, LAPACK's triangular inverse does not repay importing SciPy's wrapper.
TRIANGULAR_ORDER = 16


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
