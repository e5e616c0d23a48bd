"""NumPy: little fresh memory for large frames, and most of the work in products."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._backend import Backend
from .._frames.mass import Mass
from .._heap import retain_freed_memory
from .._kernel import Kernel
from .._linalg import in_place
from .._linalg.dtypes import keep_bfloat16, native_dtypes
from .._linalg.polynomial import Polynomial
from .._native import Memory, run_compiled
from .._native.thresholds import NUMPY_WIDEST
from .._registry import Library
from .._threads import thread_limit
from .._typing import Array, Term
from . import inverses, tall
from .driver import NumPyDriver


class NumPyBackend(Backend):
    driver = NumPyDriver
    row_sums = tall.row_sums
    evaluate = tall.evaluate

    inv = inverses.inv
    inv_cholesky = inverses.inv_cholesky
    lu_factors = inverses.lu_factors
    hermitian_product = in_place.hermitian_product

    def run(
        self, job: Kernel, arrays: Sequence[Array], mass: Mass | None = None, **options: Any
    ) -> Array:
        return run_compiled(_MEMORY, job, arrays, mass, options, self._run_generic)

    def _run_generic(
        self, job: Kernel, arrays: Sequence[Array], mass: Mass | None = None, **options: Any
    ) -> Array:
        retain_freed_memory(arrays[0].shape[-1])
        return super().run(job, arrays, mass, **options)

    def gram(self, X: Array, Y: Array) -> Array:
        return keep_bfloat16(self, tall.gram(self, X, Y), X, Y)

    def combine(self, *terms: tuple[Array, Array | None]) -> Array:
        Y = self.evaluate([Term(X) if C is None else Term(X, C) for X, C in terms]).array
        return keep_bfloat16(self, Y, *itertools.chain(*terms))

    def polynomial(self, f: Polynomial, powers: list[Array]) -> Array:
        return in_place.polynomial(self, f, powers, _weigh)

    def shifted(self, X: Array, scale: Array | float, shift: float) -> Array:
        return in_place.add_identity(self, scale * X, shift)

    def eigh(self, S: Array) -> tuple[Array, Array]:
        if not np.isfinite(S).all():
            return super().eigh(S)
        w, W = np.linalg.eigh(S)
        return w[..., None, :], W

    def svd(self, M: Array, /) -> Any:
        if M.ndim < 2 or M.dtype not in native_dtypes(self) or not np.isfinite(M).all():
            return super().svd(M)
        return tuple(np.linalg.svd(M, full_matrices=False))

    def _singular_values(self, M: Array) -> Array:
        return np.linalg.svdvals(M) if np.isfinite(M).all() else super()._singular_values(M)

    def norm(self, X: Array) -> Array:
        if X.ndim == 2:
            return np.sqrt(np.vdot(X, X).real)[None, None]
        return np.sqrt(np.einsum("...ij,...ij->...", X.conj(), X).real)[..., None, None]

    def adopt(self, x: Array) -> Array:
        if type(x) is not np.ndarray:
            if np.ma.is_masked(x):
                raise TypeError("Masked entries have no value; fill them with .filled(value).")
            x = np.asarray(x)
        return x if x.dtype.isnative else x.astype(x.dtype.newbyteorder("="))

    def device(self, x: Array) -> Any:
        return None

    def to_host(self, x: Array) -> Array:
        return np.array(x)

    def known(self, *arrays: Array) -> bool:
        return True

    def _read(self, x: Array) -> float:
        return float(x.item() if x.size == 1 else x.max() if x.size else 0.0)


def _weigh(weights: Array, stack: Array, out: Array) -> None:
    flat = stack.reshape(len(stack), out.size)
    np.matmul(weights.astype(out.dtype), flat, out=out.reshape(out.size))


def _empty(like: Array, shape: tuple[int, ...], real: bool) -> Array:
    return np.empty(shape, like.real.dtype if real else like.dtype)


_MEMORY = Memory(_empty, thread_limit, np.broadcast_to, NUMPY_WIDEST)
LIBRARY = Library(NumPyBackend(np, "NumPy"), (np.ndarray, np.generic))
