"""Recursive inverses for NumPy, which put most of their work into products."""

import functools
from typing import Any

import numpy as np

from ._in_place import LEAF
from ._typing import Array, DType


def block_inverse(M: Array, F: Array) -> Array:
    """Write M⁻¹ to F, by Schur complements, with no pivoting between blocks."""
    if len(M) <= LEAF:
        F[...] = np.linalg.inv(M)
        return F
    h = len(M) // 2
    top = block_inverse(M[:h, :h], F[:h, :h])
    right, below = top @ -M[:h, h:], -M[h:, :h] @ top
    bottom = block_inverse(M[h:, h:] + M[h:, :h] @ right, F[h:, h:])
    np.matmul(right, bottom, out=F[:h, h:])
    top += right @ np.matmul(bottom, below, out=F[h:, :h])
    return F


def inv_cholesky(S: Array) -> Array:
    """R⁻¹ for S = RᴴR."""
    if S.shape[-1] <= LEAF:
        R = np.linalg.cholesky(S).conj().mT
        # With nothing below the diagonal, `inv` does not pivot.
        return lapack(S.dtype)[1](R)[0] if S.ndim == 2 and len(S) > 16 else np.linalg.inv(R)
    h, F = S.shape[-1] // 2, np.zeros(S.shape, S.dtype)
    F[..., :h, :h] = top = inv_cholesky(S[..., :h, :h])
    right = top.conj().mT @ S[..., :h, h:]
    F[..., h:, h:] = bottom = inv_cholesky(S[..., h:, h:] - right.conj().mT @ right)
    F[..., :h, h:] = -(top @ right @ bottom)
    return F


@functools.cache
def lapack(dtype: DType) -> Any:
    """SciPy ships a second BLAS, whose threads would fight NumPy's; leaves do not wake them."""
    from scipy.linalg import get_lapack_funcs  # slow to import, and seldom needed

    return get_lapack_funcs(("getrf", "trtri"), dtype=dtype)
