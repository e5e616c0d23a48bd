"""Maps that MLX would compute on the CPU, where the engine or NumPy can read its memory."""

import functools
from collections.abc import Sequence
from typing import Any

import mlx.core as mx
import numpy as np

from .._frames.mass import Mass
from .._kernel import Kernel, converting_iterate
from .._numpy import LIBRARY as NUMPY
from .._typing import Array
from .namespace import xp


def uses_gpu(like: Array) -> bool:
    """Whether the GPU is chosen, and can compute with such arrays to all their digits."""
    return mx.default_device().type == mx.gpu and like.dtype != mx.float64 and _keeps_digits()


@functools.cache
def _keeps_digits() -> bool:
    """Some GPUs round the factors of a float32 product to 10 bits, unless MLX_ENABLE_TF32=0."""
    X = mx.full((256, 256), 1 + 2.0**-20)
    return bool(mx.array_equal(X @ mx.eye(256), X))


def are_plain(arrays: Sequence[Array]) -> bool:
    """For arrays that no transform follows."""
    return not uses_gpu(arrays[0])


def run(job: Kernel, arrays: Sequence[Array], mass: Mass | None, options: dict[str, Any]) -> Array:
    """The map on NumPy views. MLX would hand each read of a scalar to another thread."""

    def back(x: Array) -> Array:
        return xp.asarray(x, dtype=getattr(xp, x.dtype.name))

    mass = None if mass is None else mass._replace(B=np.asarray(mass.B))
    with converting_iterate(back):
        return back(NUMPY.backend.run(job, [np.asarray(x) for x in arrays], mass, **options))
