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


_MENDED = {
    **{name: _placeless(getattr(mx, name)) for name in ("arange", "empty", "eye", "ones", "zeros")},
    "asarray": _placeless(_asarray),
    "astype": lambda x, dtype, copy=True: x.astype(dtype),
    "bool": mx.bool_,
    "linalg": SimpleNamespace(diagonal=lambda X: mx.diagonal(X, axis1=-2, axis2=-1)),
    "moveaxis": _moveaxis,
    # MLX's own is unsigned, so that an index before the first would wrap around.
    "searchsorted": lambda *args, **options: mx.searchsorted(*args, **options).astype(mx.int32),
    "sum": _sum,
}

xp = completed(SimpleNamespace(**vars(mx) | _MENDED))
