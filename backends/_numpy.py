"""NumPy: few calls for small frames, little fresh memory for large ones."""

import functools
import math
from typing import Any

import numpy as np

from . import _numpy_small as small
from ._arrays import probe_values
from ._generic import Backend
from ._heap import retain_freed_memory
from ._in_place import LEAF, InPlaceBackend, strips
from ._numpy_rows import NARROW, View, is_tall, over_rows
from ._typing import Array, DType


class NumPyBackend(InPlaceBackend):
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

    def gram(self, X: Array, Y: Array) -> Array:
        # NumPy recognises X.mT @ X on one buffer, and makes it a symmetric rank-k update.
        if not is_tall(X) or Y.shape[-1] != X.shape[-1] or 0 in Y.shape + X.shape:
            return X.conj().mT @ Y
        if X.ndim > 2 or Y.ndim > 2:
            return _each(self.gram, X, Y)
        if X.shape[1] > NARROW and not self.is_complex(X):
            return X.T @ Y
        return np.sum(over_rows(X, lambda v: v.product(v(X).conj().mT, v(Y)).sum(axis=0)), axis=0)

    def probe_grams(self, U: Array, xi: Array | None, z: Array) -> tuple[Array, ...]:
        if not is_tall(U) or U.ndim > 2 or (xi is not None and xi.ndim > 2):
            return super().probe_grams(U, xi, z)

        def task(v: View) -> list[Array]:
            # One trip through memory; and short sums, whose rounding stays below the defects.
            parts = Backend.probe_grams(self, v(U), None if xi is None else v(xi), z)
            return [part.sum(axis=0) for part in parts]

        return tuple(np.sum(parts, axis=0) for parts in zip(*over_rows(U, task), strict=True))

    def defects(self, U: Array, xi: Array | None = None) -> Array:
        if U.size > 1024 or U.ndim > 2 or (xi is not None and xi.ndim > 2):
            return super().defects(U, xi)
        # For one small frame, calls are the cost. Frobenius norms bound the entries in fewer.
        Uh = U.conj().T
        E = Uh @ U - self.eye(U)
        square = np.vdot(E, E).real
        if xi is not None:
            A = Uh @ xi
            A += A.conj().T
            square += np.vdot(A, A).real / max(1.0, np.vdot(xi, xi).real)
        return np.sqrt(square)

    def block(self, rows: list[list[Array]]) -> Array:
        (A, B), (C, D) = rows
        if not A.ndim == B.ndim == C.ndim == D.ndim == 2:
            return super().block(rows)
        (h, w), out = A.shape, np.empty(np.add(A.shape, D.shape), np.result_type(A, B, C, D))
        out[:h, :w], out[:h, w:], out[h:, :w], out[h:, w:] = A, B, C, D
        return out

    def combine(self, *terms: tuple[Array, Array | None]) -> Array:
        if not is_tall(terms[0][0]):
            return _sum_of_products(terms) if terms[1:] else super().combine(*terms)
        arrays = [M for term in terms for M in term if M is not None]
        (X, C), batch = terms[0], np.broadcast_shapes(*(M.shape[:-2] for M in arrays))
        width = (X if C is None else C).shape[-1]
        out = np.empty((*batch, X.shape[-2], width), np.result_type(*arrays))
        for i in np.ndindex(batch):
            entry = [[M if M is None else _entry(M, batch, i) for M in term] for term in terms]
            over_rows(entry[0][0], functools.partial(_accumulate, out[i], entry))
        return out

    def subtract(self, X: Array, C: Array, Y: Array, *, overwrite: bool = False) -> Array:
        if not is_tall(X) or C.ndim > 2:
            out = X @ C
            out -= Y
            return out
        out = X if overwrite else np.empty(X.shape, X.dtype)
        over_rows(X, lambda v: np.subtract(v.product(v(X), C), v(Y), out=v(out)))
        return out

    def consume(self, Y: Array, C: Array) -> Array:
        if not is_tall(Y) or Y.shape[:-2] != C.shape[:-2]:
            return Y @ C
        for i in np.ndindex(Y.shape[:-2]):
            over_rows(Y[i], lambda v: np.copyto(v(Y[i]), v.product(v(Y[i]), C[i])))  # noqa: B023
        return Y

    def polynomial(self, blocks: Array, powers: list[Array], hermitian: bool) -> Array:
        X, (rows, width) = powers[0], blocks.shape
        if (size := X.size) <= LEAF**2:
            return super().polynomial(blocks, powers, hermitian)
        # One workspace. Its last row holds Horner's product, which the next sum then includes.
        multiply: Any = self.hermitian_product if hermitian else np.matmul
        work, total = self._empty(X, width + 1, *X.shape), self._empty(X, *X.shape)
        for k in range(width):
            if k < len(powers):
                work[k] = powers[k]
            else:
                multiply(work[k - 1], work[0], out=work[k])
        weights = self.constant(np.hstack([blocks, np.ones((rows, 1))]), X)
        flat, out = work.reshape(width + 1, size), total.reshape(size)
        np.matmul(weights[-1, :-1], flat[:-1], out=out)
        for i in reversed(range(rows - 1)):
            multiply(work[-2], total, out=work[-1])
            np.matmul(weights[i], flat, out=out)
        return self.add_identity(total, 1.0)

    def weighted_sums(self, weights: Array, matrices: list[Array]) -> list[Array]:
        stack = np.array(matrices)
        sums = weights.astype(stack.dtype, copy=False) @ stack.reshape(len(stack), stack[0].size)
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
        # From the right, so that each strip overwrites only columns that no other still needs.
        F = self.inv_cholesky(S)
        for i, j in reversed(list(strips(len(F)))):
            Y[:, i:j] = Y[:, :j] @ F[:j, i:j]
        return Y

    def inv_cholesky(self, S: Array) -> Array:
        try:
            return small.inv_cholesky(S)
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
                L = np.tril(LW, -1) + self.eye(M)
                return L, trtri(L, lower=1)[0], np.triu(trtri(LW)[0])
        return super().lu_factors(M)


@functools.lru_cache(maxsize=16)
def _eye(p: int, dtype: DType) -> Array:
    I = np.eye(p, dtype=dtype)
    I.flags.writeable = False
    return I


def _entry(X: Array, batch: tuple[int, ...], index: tuple[int, ...]) -> Array:
    return X if X.ndim == 2 else np.broadcast_to(X, (*batch, *X.shape[-2:]))[index]


def _each(function: Any, X: Array, Y: Array) -> Array:
    """A loop over a batch of tall frames, each of which is far more work than the loop."""
    batch = np.broadcast_shapes(X.shape[:-2], Y.shape[:-2])
    results = [function(_entry(X, batch, i), _entry(Y, batch, i)) for i in np.ndindex(batch)]
    return np.reshape(results, (*batch, *results[0].shape))


def _sum_of_products(terms: tuple[tuple[Array, Array | None], ...]) -> Array:
    total, *parts = (X if C is None else X @ C for X, C in terms)
    ours = terms[0][1] is not None
    for part in parts:
        fits = ours and total.shape == part.shape and total.dtype == part.dtype
        total, ours = np.add(total, part, out=total if fits else None), True
    return total


def _accumulate(out: Array, terms: list[list[Array]], v: View) -> None:
    piece, (X, C), rest = v(out), terms[0], terms[1:]
    total = v(X) if C is None else np.matmul(v(X), C, out=piece)
    for Y, D in rest:
        total = np.add(total, v(Y) if D is None else v.product(v(Y), D), out=piece)
    if total is not piece:
        piece[...] = total


retain_freed_memory()
BACKEND = NumPyBackend(np, "NumPy")
