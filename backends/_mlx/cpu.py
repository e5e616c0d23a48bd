"""Maps that MLX would compute on the CPU, where the engine or NumPy can read its memory."""

import functools
from collections.abc import Sequence

import mlx.core as mx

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


def from_numpy(x: Array) -> Array:
    return xp.asarray(x, dtype=getattr(xp, x.dtype.name))
