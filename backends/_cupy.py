"""CuPy. Its solvers report no failure unless asked, and asking synchronises; so test results."""

import contextlib
from collections.abc import Iterator
from typing import Any

import array_api_compat.cupy
import cupy

from ._generic import Backend
from ._typing import Array, DType


class CuPyBackend(Backend):
    array_types = (cupy.ndarray,)

    @contextlib.contextmanager
    def context(self, like: Array) -> Iterator[None]:
        import cupyx

        # New arrays land on the current device, whatever `device=` says.
        with like.device, cupyx.errstate(linalg="ignore"):
            yield

    def default_float(self, like: Array) -> DType:
        return cupy.dtype(cupy.float64)

    def cast(self, x: Array, dtype: DType) -> Array:
        with x.device:
            return super().cast(x, dtype)

    def to_host(self, x: Array) -> Any:
        return cupy.asnumpy(x)

    def known(self, *arrays: Array) -> bool:
        return True

    def inv_cholesky(self, S: Array) -> Array:
        from cupyx.scipy.linalg import solve_triangular  # needs cuBLAS, so not at import

        if S.size == 0:
            return S
        L = cupy.linalg.cholesky(S)
        ok = self.largest(L @ self.adjoint(L) - S) <= self.eps(S) ** 0.5 * self.largest(S)
        I = cupy.broadcast_to(self.eye(S), S.shape)  # the solver does not broadcast
        return self.nan_unless(ok, self.adjoint(solve_triangular(L, I, lower=True)))


BACKEND = CuPyBackend(array_api_compat.cupy, "CuPy")
