"""Recursive inverses for NumPy, which put most of their work into products."""

import functools
from typing import Any

import numpy as np

from ._in_place import LEAF
from ._typing import Array, DType


def block_inverse(M: Array, F: Array) -> Array:
    """Write M⁻¹ to F, by Schur complements, with no pivoting between blocks."""
    if len(M) < 2 * LEAF:
        F[...] = np.linalg.inv(M)
        return F
    h = len(M) // 2
    top = block_inverse(M[:h, :h], F[:h, :h])
    minus = -top
    right, below = minus @ M[:h, h:], M[h:, :h] @ minus
    schur = M[h:, :h] @ right
    schur += M[h:, h:]
    bottom = block_inverse(schur, F[h:, h:])
    np.matmul(right, bottom, out=F[:h, h:])
    top += np.matmul(right, np.matmul(bottom, below, out=F[h:, :h]), out=minus)
    return F


def inv_upper(R: Array) -> Array:
    """The inverse of an upper triangular R with a positive diagonal."""
    if R.shape[-1] <= LEAF:
        # With nothing below the diagonal, `inv` does not pivot.
        return lapack(R.dtype)[1](R)[0] if R.ndim == 2 and len(R) > 16 else np.linalg.inv(R)
    h, F = R.shape[-1] // 2, np.zeros(R.shape, R.dtype)
    F[..., :h, :h] = top = inv_upper(R[..., :h, :h])
    F[..., h:, h:] = bottom = inv_upper(R[..., h:, h:])
    F[..., :h, h:] = -(top @ R[..., :h, h:] @ bottom)
    return F


@functools.cache
def lapack(dtype: DType) -> Any:
    """SciPy ships a second BLAS, whose threads would fight NumPy's; leaves do not wake them."""
    from scipy.linalg import get_lapack_funcs  # slow to import, and seldom needed

    return get_lapack_funcs(("getrf", "trtri"), dtype=dtype)
