"""CuPy: every operation runs on its array's device, and solvers are judged by their results."""

import contextlib
import itertools
import os
from collections.abc import Iterator
from typing import Any

import array_api_compat.cupy
import cupy

from .._backend import Backend
from .._linalg.dtypes import keep_bfloat16
from .._linalg.factorisations import factorise
from .._registry import Library
from .._typing import Array
from . import solvers

# CuPy's numbers for the ways to multiply float32 that lose digits: FP16, BF16 and TF32.
_LOSSY_PRODUCTS = (3, 6, 7)


class CuPyBackend(Backend):
    _singular_values = solvers.singular_values
    inv_cholesky = solvers.inv_cholesky

    def gram(self, X: Array, Y: Array) -> Array:
        with X.device:
            return keep_bfloat16(self, super().gram(X, Y), X, Y)

    def combine(self, *terms: tuple[Array, Array | None]) -> Array:
        with terms[0][0].device:
            return keep_bfloat16(self, super().combine(*terms), *itertools.chain(*terms))

    def _rounds_single(self) -> bool:
        # The setting is process-wide, so it must stay. Only this private function tells it.
        ask = getattr(getattr(cupy, "_core", None), "get_compute_type", None)
        if ask is None:
            return os.environ.get("CUPY_TF32", "0") != "0"
        return ask(cupy.float32) in _LOSSY_PRODUCTS

    @contextlib.contextmanager
    def context(self, like: Array) -> Iterator[None]:
        import cupyx

        # New arrays land on the current device, whatever `device=` says.
        with like.device, cupyx.errstate(linalg="ignore"):
            yield

    def to_host(self, x: Array) -> Any:
        return cupy.asnumpy(x)

    def known(self, *arrays: Array) -> bool:
        return True


factorise.register(CuPyBackend, solvers.factorise)
LIBRARY = Library(CuPyBackend(array_api_compat.cupy, "CuPy"), (cupy.ndarray,))
