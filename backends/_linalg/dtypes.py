"""Questions about dtypes, conversions between them, and the dtypes that primitives accept."""

import functools
import math
import typing
from collections.abc import Callable
from typing import Any

import numpy as np

from .._typing import Array, Backend, Decorated, DType

#: In a namespace, it stands for a complex dtype that the library lacks; see `_partial.py`.
ABSENT = object()


def native_dtypes(b: Backend) -> tuple[DType, ...]:
    """Those that are computed as they are."""
    xp = b.xp
    return xp.float64, xp.float32, xp.complex128, xp.complex64


def default_float(b: Backend, like: Array) -> DType:
    if b.xp is np:  # NumPy 2.0 cannot be asked
        return np.dtype(np.float64)
    return b.xp.__array_namespace_info__().default_dtypes(device=b.device(like))["real floating"]


def is_complex(b: Backend, x: Array) -> bool:
    return x.dtype in (b.xp.complex128, b.xp.complex64)


def is_double(b: Backend, x: Array) -> bool:
    return x.dtype in (b.xp.float64, b.xp.complex128)


def is_integer(b: Backend, x: Array) -> bool:
    return _is_kind(b, x.dtype, ("integral", "bool"))


def is_half(b: Backend, x: Array) -> bool:
    return half_eps(b, x.dtype) > 0


def half_eps(b: Backend, dtype: DType) -> float:
    """The epsilon of a dtype of half precision, and 0 for any other."""
    if is_bfloat16(dtype):
        return 2.0**-7
    half = _is_kind(b, dtype, "real floating") and b.xp.finfo(dtype).bits == 16
    return float(b.xp.finfo(dtype).eps) if half else 0.0


def is_bfloat16(dtype: DType) -> bool:
    """Whether it is that of ml_dtypes, which NumPy, CuPy and JAX use and `finfo` does not know."""
    return isinstance(dtype, np.dtype) and dtype.type.__name__ == "bfloat16"


def _is_kind(b: Backend, dtype: DType, kind: str | tuple[str, ...]) -> bool:
    try:
        return bool(b.xp.isdtype(dtype, kind))
    except TypeError:  # NumPy's answer to a dtype from another package
        return False


def real_dtype(b: Backend, x: Array) -> DType:
    return b.xp.float64 if is_double(b, x) else b.xp.float32


def eps(b: Backend, x: Array) -> float:
    return 2.0**-52 if is_double(b, x) else 2.0**-23


def rounding_level(b: Backend, U: Array) -> float:
    """The defect that a frame, or the inverse of a matrix, shows from rounding alone."""
    return eps(b, U) * (32 + 4 * math.sqrt(U.shape[-1]))


def cast(b: Backend, x: Array, dtype: DType) -> Array:
    if x.dtype == dtype:
        return x
    with b.context(x):
        return astype(b, x, dtype)


def astype(b: Backend, x: Array, dtype: DType) -> Array:
    """The standard's, which in NumPy 2.0 refuses scalars."""
    return x.astype(dtype) if isinstance(x, np.generic) else b.xp.astype(x, dtype)


def keep_bfloat16(b: Backend, product: Array, first: Array, *others: Array | None) -> Array:
    """A product in the dtype of its factors. ml_dtypes multiplies in float32, and returns that."""
    if product.dtype is first.dtype or not is_bfloat16(first.dtype):
        return product
    alike = all(x is None or x.dtype == first.dtype for x in others)
    return cast(b, product, first.dtype) if alike else product


def complex_dtype(b: Backend, x: Array) -> DType:
    """That of the same precision, which may be `ABSENT`."""
    return b.xp.complex128 if is_double(b, x) else b.xp.complex64


def complexify(b: Backend, x: Array) -> Array:
    return cast(b, x, complex_dtype(b, x))


def copy(b: Backend, x: Array) -> Array:
    return x if isinstance(x, np.generic) else b.xp.astype(x, x.dtype, copy=True)


def primitive(function: Decorated) -> Decorated:
    """Check the argument's shape, and compute integers and half precision in a native dtype."""
    name = function.__name__
    wanted = "(..., m, k)" if name == "svd" else "(..., p, p)"

    @functools.wraps(function)
    def checked(b: Backend, X: Array, /) -> Any:
        if X.ndim < 2 or (name != "svd" and X.shape[-1] != X.shape[-2]):
            raise ValueError(f"{name} needs shape {wanted}, got {tuple(X.shape)}; reshape it.")
        if X.dtype in native_dtypes(b):
            if b._rounds_single() and not is_double(b, X):
                return _each(functools.partial(as_single, b), checked(b, as_double(b, X)))
            with b.context(X):
                return function(b, X)
        if is_integer(b, X):
            return checked(b, cast(b, X, default_float(b, X)))
        if not is_half(b, X):
            raise TypeError(f"{name} does not support dtype {X.dtype}; convert to float64.")
        result = checked(b, cast(b, X, b.xp.float32))
        return _each(lambda part: cast(b, part, X.dtype), result)

    return typing.cast(Decorated, checked)


def as_double(b: Backend, x: Array) -> Array:
    return cast(b, x, b.xp.complex128 if is_complex(b, x) else b.xp.float64)


def as_single(b: Backend, x: Array) -> Array:
    return cast(b, x, b.xp.complex64 if is_complex(b, x) else b.xp.float32)


def _each(function: Callable[[Array], Array], result: Any) -> Any:
    return tuple(map(function, result)) if isinstance(result, tuple) else function(result)
