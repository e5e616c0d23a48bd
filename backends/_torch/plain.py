"""The backend for a map of CPU tensors that nothing follows."""

import functools

import torch

from .._native import engine, gram_program
from .._typing import Array
from .operations import TorchOperations
from .private import pool
from .thresholds import CACHED_BYTES, ROW_BYTES_PER_THREAD, TRIANGLE_WIDTH


class OnPlainTensors(TorchOperations):
    """Asking of each tensor whether something follows it would add a tenth."""

    def gram(self, X: Array, Y: Array) -> Array:
        return _halved(X, X) if X is Y and _can_halve(X) else super().gram(X, Y)

    def hermitian_product(self, X: Array, Y: Array) -> Array:
        alike = X.dtype == Y.dtype and X.ndim == 2 and not X.is_neg()
        return _halved(X.mT, Y) if alike and _can_halve(Y) else X @ Y

    def waits(self, x: Array) -> bool:
        return False

    def known(self, *arrays: Array) -> bool:
        return True

    def tracked(self, *arrays: Array) -> bool:
        return False

    def detach(self, x: Array) -> Array:
        return x

    def _read(self, x: Array) -> float:
        return float(x if x.numel() == 1 else x.max() if x.numel() else 0.0)


def _can_halve(X: Array) -> bool:
    least = max(TRIANGLE_WIDTH, torch.get_num_threads() * ROW_BYTES_PER_THREAD / X.itemsize)
    fits = X.ndim == 2 and X.shape[1] >= least and 0 < X.nbytes <= CACHED_BYTES and not X.is_neg()
    return bool(fits and X.dtype in (torch.float32, torch.float64) and _rivals_blas() and pool())


def _halved(X: Array, Y: Array) -> Array:
    """XᴴY from one triangle, by the engine."""
    n, p = Y.shape
    out, program = Y.new_empty(p, p), gram_program(p, Y.itemsize == 8)
    served = program.run((out, X, Y), None, (n, p), torch.get_num_threads(), pool(), bytearray([1]))
    return out if served else X.mT @ Y  # as for memory that is not aligned


@functools.cache
def _rivals_blas() -> bool:
    """With wider vectors or a matrix unit, PyTorch's whole product may be faster than our half."""
    return "AVX2" in engine().description and torch.backends.cpu.get_cpu_capability() == "AVX2"
