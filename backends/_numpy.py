"""NumPy: few calls for small frames, little fresh memory for large ones."""

import functools
import math
from typing import Any

import numpy as np

from . import _numpy_small as small
from ._arrays import probe_values
from ._heap import retain_freed_memory
from ._in_place import strips
from ._numpy_tall import TallProducts
from ._typing import Array, DType


class NumPyBackend(TallProducts):
    matmul = staticmethod(np.matmul)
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

    def triu(self, X: Array, k: int = 0) -> Array:
        return np.where(_upper(X.shape[-1], k), X, 0)

    def norm(self, X: Array) -> Array:
        if X.ndim == 2:
            return np.sqrt(np.vdot(X, X).real)[None, None]
        return np.sqrt(np.einsum("...ij,...ij->...", X.conj(), X).real)[..., None, None]

    def dot(self, X: Array, Y: Array) -> Array:
        if X.ndim == Y.ndim == 2:
            return np.array(np.vdot(X, Y).real, ndmin=2)
        return super().dot(X, Y)

    def at_least(self, x: Array, floor: float) -> Array:
        return np.maximum(x, floor)

    def nan_unless(self, ok: Array, X: Array) -> Array:
        return X if ok.size == 1 and ok.ndim <= X.ndim and ok else super().nan_unless(ok, X)

    def add_identity(self, X: Array, shift: float) -> Array:
        np.einsum("...ii->...i", X)[...] += shift
        return X

    def estimate(self, point: Array, *step: Array) -> Array:
        if point.shape != (len(point), len(point)) or (step and step[0].ndim > 2):
            return super().estimate(point, *step)
        # For one narrow frame, calls are the cost. Frobenius norms bound the entries in fewer.
        E = point - _eye(len(point), point.dtype)
        square = np.vdot(E, E).real
        if step:
            square += np.vdot(step[0], step[0]).real / max(1.0, step[1].item())
        return np.sqrt(square)

    def block(self, rows: list[list[Array]]) -> Array:
        (A, B), (C, D) = rows
        if not A.ndim == B.ndim == C.ndim == D.ndim == 2:
            return super().block(rows)
        (h, w), out = A.shape, np.empty(np.add(A.shape, D.shape), np.result_type(A, B, C, D))
        out[:h, :w], out[:h, w:], out[h:, :w], out[h:, w:] = A, B, C, D
        return out

    def weigh(self, weights: Array, stack: Array, out: Array) -> Array:
        flat = stack.reshape(len(stack), out.size)
        return np.matmul(weights.astype(out.dtype), flat, out=out.reshape(out.size))

    def weighted_sums(self, weights: Array, matrices: list[Array]) -> list[Array]:
        stack = np.array(matrices)
        flat = stack.reshape(len(stack), matrices[0].size)
        sums = weights.astype(stack.dtype, copy=False).dot(flat)
        return list(sums.reshape(len(weights), *stack.shape[1:]))

    def eigh(self, S: Array) -> tuple[Array, Array]:
        if not np.isfinite(S).all():
            return super().eigh(S)
        w, W = np.linalg.eigh(S)
        return w[..., None, :], W

    def inv(self, M: Array) -> Array:
        try:
            if self._large(M):
                # Faster than LAPACK, but unpivoted: keep it only if it holds up.
                F, z = small.block_inverse(M, np.empty(M.shape, M.dtype)), self.probes(M)
                if np.abs(M @ (F @ z) - z).max() <= self.rounding_level(M) / 4:
                    return F
            return np.linalg.inv(M)
        except np.linalg.LinAlgError:
            return super().inv(M)

    def divide_cholesky(self, Y: Array, S: Array) -> Array:
        if not self._large(Y):
            return super().divide_cholesky(Y, S)
        # Factor and substitute by strips: the columns to the left already hold the result.
        R = np.empty_like(S)
        for i, j in strips(len(S)):
            above = R[:i, i:j]
            row = S[i:j, i:] - above.conj().T @ R[:i, i:]
            F = self.inv_cholesky(row[:, : j - i])
            np.matmul(F.conj().T, row[:, j - i :], out=R[i:j, j:])
            Y[:, i:j] = Y[:, :j] @ np.concatenate([above @ -F, F])
        return Y

    def inv_cholesky(self, S: Array) -> Array:
        try:
            return small.inv_upper(np.linalg.cholesky(S).conj().mT)
        except np.linalg.LinAlgError:
            if S.ndim == 2:
                return np.full_like(S, np.nan)
            return np.stack([self.inv_cholesky(entry) for entry in S])

    def lu_factors(self, M: Array) -> tuple[Array, Array, Array]:
        if M.ndim == 2:
            # Near the identity LAPACK finds no reason to pivot, and its factors are ours.
            getrf, trtri = small.lapack(M.dtype)
            LW, order, singular = getrf(M)
            if not singular and (order == np.arange(len(M))).all():
                W = self.triu(LW)
                L = LW - W + self.eye(M)
                return L, trtri(L, lower=1)[0], trtri(W)[0]
        return super().lu_factors(M)


@functools.lru_cache(maxsize=16)
def _eye(p: int, dtype: DType) -> Array:
    I = np.eye(p, dtype=dtype)
    I.flags.writeable = False
    return I


@functools.lru_cache(maxsize=16)
def _upper(p: int, k: int) -> Array:
    return np.triu(np.ones((p, p), bool), k)


retain_freed_memory()
BACKEND = NumPyBackend(np, "NumPy")
