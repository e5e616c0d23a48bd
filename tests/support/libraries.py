"""The array libraries under test, behind one small interface."""

import importlib
import os
import sys

import cupy_standin
import numpy as np
import pytest

# "dpnp" may be named too. It needs Intel's runtime, and so an environment of its own.
DEFAULT = "numpy,torch,jax,strict,cupy,dask,mlx"
NAMES = (os.environ.get("STIEFEL_ANY_TEST_LIBRARIES") or DEFAULT).replace(",", " ").split()


def load_cupy():
    """The real CuPy where it has a GPU; elsewhere the stand-in."""
    try:
        import cupy

        if cupy.is_available():
            return cupy
    except ImportError:
        pass
    for name in [name for name in sys.modules if name.partition(".")[0] in ("cupy", "cupyx")]:
        del sys.modules[name]
    cupy_standin.install()
    return importlib.import_module("cupy")


class Library:
    """Calls a function on this library's arrays, and brings the result back as NumPy."""

    def __init__(self, name):
        self.name = name
        #: Strict's devices do not survive pickling, nor do MLX's doubles.
        self.pickles = name not in ("strict", "mlx")
        packages = {"strict": "array_api_strict", "dask": "dask.array", "mlx": "mlx.core"}
        self.module = (
            load_cupy() if name == "cupy" else pytest.importorskip(packages.get(name, name))
        )

    def require(self, dtype):
        if self.name == "mlx" and dtype == "complex128":
            pytest.skip("MLX has no complex128")

    def array(self, x):
        x, module = np.array(x), self.module
        self.require(x.dtype)
        if self.name == "torch":
            return module.from_numpy(x)
        if self.name == "jax":
            return module.numpy.asarray(x)
        if self.name == "strict":  # this device refuses conversion, and arrays from other devices
            return module.asarray(x, device=module.Device("device1"))
        if self.name == "dask":
            rows = {x.ndim - 2: max(1, -(-x.shape[-2] // 2))} if x.ndim > 1 else {}
            return module.from_array(x, chunks=-1).rechunk(rows)
        if self.name == "mlx":  # left alone, it would round doubles
            return module.array(x, dtype=getattr(module, x.dtype.name, module.bool_))
        return module.asarray(x)

    def host(self, x):
        if isinstance(x, tuple):
            return tuple(map(self.host, x))
        if self.name == "strict":
            return np.asarray(x.to_device(self.module.Device("CPU_DEVICE")))
        if self.name == "dask":
            return np.asarray(x.compute(scheduler="synchronous"))
        if self.name == "torch":
            return x.numpy(force=True)
        if self.name == "dpnp":
            return self.module.asnumpy(x)
        return x.get() if self.name == "cupy" else np.asarray(x)

    def call(self, function, *arrays, **options):
        return self.host(function(*map(self.array, arrays), **options))
