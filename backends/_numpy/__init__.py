"""NumPy: little fresh memory for large frames, and most of the work in products."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._backend import Backend
from .._frames.mass import Mass
from .._heap import retain_freed_memory
from .._kernel import Kernel, converting_iterate
from .._linalg.dtypes import keep_bfloat16
from .._native import Buffers, run_compiled
from .._registry import Library
from .._threads import thread_limit
from .._typing import Array, Term
from . import inverses
from .driver import NumPyDriver

# A long frame is summed or overwritten so many rows at a time, whose temporaries stay in cache.
_PIECE_ROWS = 4096


class NumPyBackend(Backend):
    driver = NumPyDriver

    inv = inverses.inv
    inv_cholesky = inverses.inv_cholesky
    lu_factors = inverses.lu_factors

    def run(
        self, job: Kernel, arrays: Sequence[Array], mass: Mass | None = None, **options: Any
    ) -> Array:
        return run_compiled(_BUFFERS, job, arrays, mass, options, self._run_generic)

    def _run_generic(
        self, job: Kernel, arrays: Sequence[Array], mass: Mass | None = None, **options: Any
    ) -> Array:
        retain_freed_memory(arrays[0].shape[-1])
        return super().run(job, arrays, mass, **options)

    def gram(self, X: Array, Y: Array) -> Array:
        return keep_bfloat16(self, super().gram(X, Y), X, Y)

    def combine(self, *terms: tuple[Array, Array | None]) -> Array:
        Y = self.evaluate([Term(X) if C is None else Term(X, C) for X, C in terms])
        return keep_bfloat16(self, Y, *itertools.chain(*terms))

    def evaluate(self, terms: Sequence[Term], spare: Array = None) -> Array:
        """It accumulates in its first new array: fresh memory costs as much as a narrow product."""
        n = len(terms[0].array)
        pays = n > _PIECE_ROWS and (spare is not None or len(terms) > 1)
        if pays and all(X.shape[:-1] == (n,) and np.ndim(C) <= 2 for X, C in terms):
            for rows in (slice(start, start + _PIECE_ROWS) for start in range(0, n, _PIECE_ROWS)):
                piece = self.evaluate([Term(X[rows], C) for X, C in terms])
                spare = np.empty((n, piece.shape[1]), piece.dtype) if spare is None else spare
                spare[rows] = piece
            return spare
        total, is_new = None, False
        for X, C in terms:
            part = X @ C if not isinstance(C, float) else X if C == 1 else C * X
            if total is None:
                total, is_new = part, part is not X
            else:
                fits = is_new and total.shape == part.shape and total.dtype == part.dtype
                total, is_new = np.add(total, part, out=total if fits else None), True
        return total if is_new else np.array(total)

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


def run_on_views(
    back: Callable[[Array], Array], job: Kernel, arrays: Sequence[Array], mass: Any, **options: Any
) -> Array:
    """The map for another library's arrays in host memory. `back` converts the result."""
    views, mass = list(map(np.asarray, arrays)), mass and mass._replace(B=np.asarray(mass.B))
    with converting_iterate(back):
        return back(LIBRARY.backend.run(job, views, mass, **options))


def _empty(like: Array, shape: tuple[int, ...], real: bool) -> Array:
    return np.empty(shape, like.real.dtype if real else like.dtype)


_BUFFERS = Buffers(_empty, thread_limit, np.broadcast_to, widest=(96, 40))
LIBRARY = Library(NumPyBackend(np, "NumPy"), (np.ndarray, np.generic))
