"""NumPy's inverses and triangular factors, with most of the work in products."""

import functools
from typing import Any

import numpy as np

from .._backend import Backend
from .._linalg import equations, factorisations
from .._linalg.dtypes import rounding_level
from .._linalg.elementary import eye, probe_vectors
from .._typing import Array, DType

# Up to this order, LAPACK's triangular inverse does not repay importing SciPy's wrapper.
TRIANGULAR_ORDER = 16


def inv(b: Backend, M: Array) -> Array:
    try:
        if M.ndim == 2 and len(M) > 2 * equations.LEAF:  # unpivoted, so kept only if it holds up
            F, z = _by_blocks(M), probe_vectors(b, M)
            if np.abs(M @ (F @ z) - z).max() <= rounding_level(b, M) / 4:
                return F
        return np.linalg.inv(M)
    except np.linalg.LinAlgError:
        return factorisations.inv(b, M)


def inv_cholesky(b: Backend, S: Array) -> Array:
    try:
        return _by_blocks(np.linalg.cholesky(S).conj().mT, upper=True)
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


def _by_blocks(M: Array, upper: bool = False) -> Array:
    """M⁻¹ by Schur complements. An `upper` triangular M has a positive diagonal."""
    if M.shape[-1] <= equations.LEAF:
        # With nothing below the diagonal, `inv` does not pivot.
        by_scipy = upper and M.ndim == 2 and len(M) > TRIANGULAR_ORDER
        return _lapack(M.dtype)[1](M)[0] if by_scipy else np.linalg.inv(M)
    h = M.shape[-1] // 2
    top, C, D = _by_blocks(M[..., :h, :h], upper), M[..., h:, :h], M[..., h:, h:]
    right = -top @ M[..., :h, h:]
    bottom = _by_blocks(D if upper else D + C @ right, upper)
    below = C if upper else -bottom @ (C @ top)
    return np.block([[top if upper else top + right @ below, right @ bottom], [below, bottom]])


@functools.cache
def _lapack(dtype: DType) -> Any:
    """SciPy ships a second BLAS, whose threads would fight NumPy's; leaves do not wake them."""
    from scipy.linalg import get_lapack_funcs  # slow to import, and seldom needed

    return get_lapack_funcs(("getrf", "trtri"), dtype=dtype)
