"""Input handling shared by the public primitives."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar, cast

from ._typing import Array

if TYPE_CHECKING:
    from ._generic import Backend

F = TypeVar("F", bound=Callable[..., Any])


def primitive(function: F) -> F:
    """Check the argument's shape, and compute integers and half precision in a native dtype."""
    name = function.__name__
    wanted = "(..., m, k)" if name == "svd" else "(..., p, p)"

    @functools.wraps(function)
    def checked(b: Backend, X: Array, /) -> Any:
        if X.ndim < 2 or (name != "svd" and X.shape[-1] != X.shape[-2]):
            raise ValueError(f"{name} needs shape {wanted}, got {tuple(X.shape)}; reshape it.")
        if X.dtype in b.native_dtypes:
            with b.context(X):
                return function(b, X)
        if b.is_integer(X):
            return checked(b, b.cast(X, b.default_float(X)))
        if not b.is_half(X):
            raise TypeError(f"{name} does not support dtype {X.dtype}; convert to float64.")
        result = checked(b, b.cast(X, b.xp.float32))
        if isinstance(result, tuple):
            return tuple(b.cast(part, X.dtype) for part in result)
        return b.cast(result, X.dtype)

    return cast(F, checked)
