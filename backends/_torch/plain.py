"""The backend for a map of CPU tensors that nothing follows."""

import functools

import torch

from .._linalg.thresholds import TRIANGLES_ORDER
from .._native import engine, gram_program
from .._typing import Array
from .operations import TorchOperations
from .private import pool
from .thresholds import CACHED_BYTES, ROW_BYTES_PER_THREAD


class OnPlainTensors(TorchOperations):
    """Asking of each tensor whether something follows it would add a tenth."""

    def hermitian_product(self, X: Array, Y: Array, out: Array = None, skew: bool = False) -> Array:
        p, threads = Y.shape[-1], torch.get_num_threads()
        wide = p >= max(TRIANGLES_ORDER, threads * ROW_BYTES_PER_THREAD / Y.itemsize)
        real = X.dtype == Y.dtype in (torch.float32, torch.float64) and not X.is_neg() | Y.is_neg()
        small = X.ndim == Y.ndim == 2 and Y.nbytes <= CACHED_BYTES
        if wide and real and small and _rivals_blas() and (lent := pool()):
            out = Y.new_empty(p, p) if out is None else out
            program = gram_program(p, Y.itemsize == 8, skew)
            if program.run((out, X.mT, Y), None, (*Y.shape,), threads, lent, bytearray([1])):
                return out
        return super().hermitian_product(X, Y, out, skew)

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


@functools.cache
def _rivals_blas() -> bool:
    """With wider vectors or a matrix unit, PyTorch's whole product may be faster than our half."""
    return "AVX2" in engine().description and torch.backends.cpu.get_cpu_capability() == "AVX2"
