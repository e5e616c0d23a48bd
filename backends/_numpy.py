"""NumPy: work in cache-sized row blocks, in place, and with few calls.

Everything large stays on NumPy's BLAS. SciPy ships a second one whose threads would fight the
first's, so it only gets matrices too small to wake them.
"""

import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ._arrays import probe_values
from ._generic import Backend
from ._typing import Array, DType

# A row block of this many bytes stays in cache between a product and the sum that follows it.
_BLOCK_BYTES = 3 << 19
# BLAS needs this many rows at a time to repay packing the small factor.
_MIN_ROWS = 2048
# OpenBLAS multiplies up to this many terms without packing, which is far faster when p is small.
_UNPACKED = 900_000
# Recursive inverses hand blocks of this size to LAPACK.
_LEAF = 64


class NumPyBackend(Backend):
    array_types = (np.ndarray, np.generic)

    def adopt(self, x: Array) -> Array:
        if type(x) is not np.ndarray:
            if np.ma.is_masked(x):
                raise TypeError("Masked entries have no value; fill them with .filled(value).")
            x = np.asarray(x)
        return x if x.dtype.isnative else x.astype(x.dtype.newbyteorder("="))

    def device(self, x: Array) -> Any:
        return None

    def default_float(self, like: Array) -> DType:
        return np.dtype(np.float64)

    def is_complex(self, x: Array) -> bool:
        return bool(x.dtype.kind == "c")

    def is_double(self, x: Array) -> bool:
        return x.dtype.char in "dD"

    def to_host(self, x: Array) -> Array:
        return np.array(x)

    def known(self, *arrays: Array) -> bool:
        return True

    def read(self, x: Array) -> float:
        value = float(x.item() if x.size == 1 else x.max() if x.size else 0.0)
        return math.inf if math.isnan(value) else value

    def eye(self, like: Array) -> Array:
        p = like.shape[-1]
        return _eye(p, like.dtype) if p <= 512 else np.eye(p, dtype=like.dtype)

    def probes(self, like: Array) -> Array:
        return probe_values(like.shape[-1], self.is_double(like)).astype(like.dtype, copy=False)

    def adjoint(self, X: Array) -> Array:
        return X.conj().mT  # the method, unlike np.conj, does not copy a real array

    def diagonal(self, X: Array) -> Array:
        return X.diagonal(0, -2, -1)[..., None, :]

    def norm(self, X: Array) -> Array:
        if X.ndim == 2:
            return np.sqrt(np.vdot(X, X).real)[None, None]
        return np.sqrt(np.einsum("...ij,...ij->...", X.conj(), X).real)[..., None, None]

    def at_least(self, x: Array, floor: float) -> Array:
        return np.maximum(x, floor)

    def nan_unless(self, ok: Array, X: Array) -> Array:
        return X if ok.size == 1 and ok.ndim <= X.ndim and ok else super().nan_unless(ok, X)

    def gram(self, X: Array, Y: Array) -> Array:
        # X.mT @ X on one buffer is recognised by NumPy, and becomes a symmetric rank-k update.
        n, p, q = X.shape[-2], X.shape[-1], Y.shape[-1]
        if n < 2 * _MIN_ROWS:
            return X.conj().mT @ Y
        if self.is_complex(X):  # conjugate a block at a time
            return sum(X[..., s, :].conj().mT @ Y[..., s, :] for s in _row_blocks(X))
        if q == 2 < p:
            return np.concatenate([X.mT @ Y[..., j : j + 1] for j in range(q)], axis=-1)
        rows = min(_UNPACKED // max(p * q, 1), 1024)
        if q == 1 or rows < 192 or X.ndim > 2 or Y.ndim > 2 or not _contiguous(X, Y):
            return X.mT @ Y
        m = n - n % rows
        blocks = X[:m].reshape(-1, rows, p).mT @ Y[:m].reshape(-1, rows, q)
        return blocks.sum(axis=0) + X[m:].T @ Y[m:]

    def probe(self, X: Array, z: Array) -> Array:
        if X.shape[-2] < 2 * _MIN_ROWS or z.shape[-1] == 1:
            return X @ z
        # Two matrix-vector products beat one product with two columns, which would pack X.
        return np.stack([X @ column for column in z.T], axis=-2).mT

    def combine(self, *terms: tuple[Array, Array | None]) -> Array:
        (X, C), rest = terms[0], terms[1:]
        if C is None or X.shape[-2] < 2 * _MIN_ROWS or not rest:
            return super().combine(*terms)
        arrays = [M for term in terms for M in term if M is not None]
        batch = np.broadcast_shapes(*(M.shape[:-2] for M in arrays))
        out = np.empty((*batch, X.shape[-2], C.shape[-1]), np.result_type(*arrays))
        scratch = None
        for s in _row_blocks(out):
            block = np.matmul(X[..., s, :], C, out=out[..., s, :])
            for Y, D in rest:
                if D is None:
                    block += Y[..., s, :]
                else:
                    scratch = np.empty_like(block) if scratch is None else scratch
                    block += np.matmul(Y[..., s, :], D, out=scratch[..., : block.shape[-2], :])
        return out

    def subtract(self, X: Array, C: Array, Y: Array) -> Array:
        out = X @ C
        out -= Y
        return out

    def consume(self, Y: Array, C: Array) -> Array:
        if Y.shape[-2] < 2 * _MIN_ROWS or Y.shape[:-2] != C.shape[:-2]:
            return Y @ C
        scratch = None
        for s in _row_blocks(Y):
            block = Y[..., s, :]
            scratch = np.empty_like(block) if scratch is None else scratch
            block[...] = np.matmul(block, C, out=scratch[..., : block.shape[-2], :])
        return Y

    def weighted_sums(self, weights: Array, matrices: list[Array]) -> list[Array]:
        stack = np.array(matrices)
        sums = weights.astype(stack.dtype, copy=False) @ stack.reshape(len(stack), stack[0].size)
        return list(sums.reshape(len(weights), *stack.shape[1:]))

    def may_diagonalize(self, X: Array) -> bool:
        return True

    def eigh(self, S: Array) -> tuple[Array, Array]:
        if not np.isfinite(S).all():
            return super().eigh(S)
        w, W = np.linalg.eigh(S)
        return w[..., None, :], W

    def inv(self, M: Array) -> Array:
        try:
            if M.ndim == 2 and len(M) > 2 * _LEAF:
                # Several times faster than LAPACK, but unpivoted: keep it only if it holds up.
                F, z = _block_inverse(M), self.probes(M)
                if np.abs(M @ (F @ z) - z).max() <= self.rounding_level(M) / 4:
                    return F
            return np.linalg.inv(M)
        except np.linalg.LinAlgError:
            return super().inv(M)

    def inv_cholesky(self, S: Array) -> Array:
        try:
            return _triangular_inverse(self.adjoint(np.linalg.cholesky(S)))
        except np.linalg.LinAlgError:
            if S.ndim == 2:
                return np.full_like(S, np.nan)
            return np.stack([self.inv_cholesky(entry) for entry in S])

    def inverse_lu(self, M: Array) -> tuple[Array, Array]:
        if M.ndim == 2:
            # Near the identity LAPACK finds no reason to pivot, and its factors are ours.
            getrf, trtri = _lapack(M.dtype)
            LW, order, singular = getrf(M)
            if not singular and (order == np.arange(len(M))).all():
                L_inv = np.tril(trtri(LW, lower=1, unitdiag=1)[0], -1) + self.eye(M)
                return L_inv, np.triu(trtri(LW)[0])
        return super().inverse_lu(M)


@functools.lru_cache(maxsize=16)
def _eye(p: int, dtype: DType) -> Array:
    I = np.eye(p, dtype=dtype)
    I.flags.writeable = False
    return I


@functools.cache
def _lapack(dtype: DType) -> Any:
    from scipy.linalg import get_lapack_funcs  # slow to import, and seldom needed

    return get_lapack_funcs(("getrf", "trtri"), dtype=dtype)


def _contiguous(*arrays: Array) -> bool:
    return all(X.flags.c_contiguous for X in arrays)


def _row_blocks(X: Array) -> Iterator[slice]:
    """Equal slices of the rows, the first no shorter than any other."""
    n = X.shape[-2]
    rows = max(_MIN_ROWS, _BLOCK_BYTES * n // max(X.nbytes, 1))
    rows = math.ceil(n / max(1, n // rows))
    return (slice(start, start + rows) for start in range(0, n, rows))


def _triangular_inverse(R: Array) -> Array:
    if R.shape[-1] <= _LEAF:
        return np.linalg.inv(R)  # nothing below the diagonal, so it does not pivot
    h, F = R.shape[-1] // 2, np.zeros(R.shape, R.dtype)
    F[..., :h, :h] = top = _triangular_inverse(R[..., :h, :h])
    F[..., h:, h:] = bottom = _triangular_inverse(R[..., h:, h:])
    F[..., :h, h:] = -(top @ R[..., :h, h:] @ bottom)
    return F


def _block_inverse(M: Array) -> Array:
    if len(M) <= _LEAF:
        return np.linalg.inv(M)
    h, F = len(M) // 2, np.empty(M.shape, M.dtype)
    top = _block_inverse(M[:h, :h])
    right, below = top @ M[:h, h:], M[h:, :h] @ top
    F[h:, h:] = bottom = _block_inverse(M[h:, h:] - M[h:, :h] @ right)
    F[h:, :h] = corner = -(bottom @ below)
    F[:h, h:] = -(right @ bottom)
    F[:h, :h] = top - right @ corner
    return F


BACKEND = NumPyBackend(np, "NumPy")
