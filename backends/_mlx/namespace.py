"""`mlx.core`, with what it lacks of the array API standard."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import mlx.core as mx
import numpy as np

from .._partial import completed
from .._typing import Array, DType


def _placeless(create: Callable[..., Array]) -> Callable[..., Array]:
    """Memory is unified: operations have a device, and arrays have none."""
    return lambda *args, device=None, **options: create(*args, **options)


def _asarray(values: Any, dtype: DType = None) -> Array:
    """A copy, as a lazy array would see later changes to memory that it shared."""
    if isinstance(values, np.ndarray | np.generic):
        values = np.asarray(values, order="C")
    return mx.array(values, dtype=dtype)


def _sum(x: Array, axis: Any = None, dtype: DType = None, keepdims: bool = False) -> Array:
    return mx.sum(x if dtype is None else x.astype(dtype), axis, keepdims)


def _moveaxis(x: Array, source: Any, destination: Any) -> Array:
    """MLX's own moves one axis only. NumPy gives the order, as the shape of an empty array."""
    return x.transpose(np.moveaxis(np.empty(range(x.ndim)), source, destination).shape)


# MLX makes an identity, and the gradient of a gather, by a scatter; its GPU has no complex one.


def _eye(n: int, dtype: DType = mx.float32) -> Array:
    return mx.eye(n, dtype=mx.float32 if dtype == mx.complex64 else dtype).astype(dtype)


def _by_parts(gather: Callable[..., Array]) -> Callable[..., Array]:
    def call(X: Array, *args: Any, **options: Any) -> Array:
        if X.dtype != mx.complex64:
            return gather(X, *args, **options)
        return gather(X.real, *args, **options) + 1j * gather(X.imag, *args, **options)

    return call


_MENDED = {
    **{name: _placeless(getattr(mx, name)) for name in ("arange", "empty", "ones", "zeros")},
    "asarray": _placeless(_asarray),
    "astype": lambda x, dtype, copy=True: x.astype(dtype),
    "bool": mx.bool_,
    "eye": _placeless(_eye),
    "linalg": SimpleNamespace(diagonal=_by_parts(lambda X: mx.diagonal(X, axis1=-2, axis2=-1))),
    "moveaxis": _moveaxis,
    # MLX's own is unsigned, so that an index before the first would wrap around.
    "searchsorted": lambda *args, **options: mx.searchsorted(*args, **options).astype(mx.int32),
    "sum": _sum,
    "take": _by_parts(mx.take),
}

xp = completed(SimpleNamespace(**vars(mx) | _MENDED))
