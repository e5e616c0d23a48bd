"""Read the arguments that are not frames: options, weights, times and parameters."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..backends import Backend, get_backend
from ..backends._linalg.dtypes import cast, default_float, is_complex, is_double, real_dtype
from ..backends._registry import find_backend
from ..backends._typing import Array
from .inputs import entry
from .lists import from_list, portable, refuse_masked, unmasked


def positive_number(name: str, value: Any, *, zero: bool = False) -> float:
    """`value` as a float, if it is a finite real number above (or, with `zero`, at) zero."""
    value = value if isinstance(value, float | int) else _item(name, value)
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not real or not (0 < value < math.inf or (zero and value == 0)):
        kind = "non-negative" if zero else "positive"
        raise ValueError(f"{name} must be a {kind} finite number, got {value!r}.")
    return float(value)


def whole_number(name: str, value: Any, least: int = 1) -> int:
    value = value if isinstance(value, int) else _item(name, value)
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}, got {value!r}.")
    return int(value)


def _item(name: str, value: Any) -> Any:
    """The number in a 0-d array of any library, such as `norm` and `distance` return."""
    if getattr(value, "shape", None) != ():
        return value
    return portable(unmasked(name, _to_host(name, value))).item()


def choice(name: str, value: Any, choices: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"Unknown {name} {value!r}; choose from {', '.join(map(repr, choices))}.")
    return value


def check_callback(callback: object) -> None:
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function, got {type(callback).__name__}.")


def generator(rng: Any) -> np.random.Generator:
    """`rng` itself if it is one. Nothing is drawn."""
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        kind = ValueError if isinstance(error, ValueError) else TypeError
        raise kind(
            f"rng is {rng!r}; pass a non-negative integer, a numpy.random.Generator, a JAX key "
            "or a torch.Generator."
        ) from None


def real_numbers(name: str, values: Any) -> Array:
    """Scalars that steer a computation (times, parameters, weights), as float64 on the host."""
    array = from_list(name, _to_host(name, values))
    if array.dtype.kind == "c":
        raise TypeError(f"{name} must be real, got dtype {array.dtype}.")
    if not np.isfinite(array).all():
        index = np.argwhere(~np.isfinite(array))[0]
        raise ValueError(f"{entry(name, index)} is {array[tuple(index)]}; it must be finite.")
    return array.astype(np.float64)


def _to_host(name: str, values: Any) -> Any:
    if isinstance(values, list | tuple):
        return [v if isinstance(v, float | int) else _to_host(name, v) for v in values]
    refuse_masked(name, values)
    b = find_backend(values)
    if b is not None and b.tracked(values):
        raise TypeError(
            f"{name} is read on the host, where derivatives and tracing cannot follow it; pass "
            "plain numbers or a detached array."
        )
    return values if b is None else b.to_host(values)


def read_parameters(name: str, values: Any, b: Backend) -> Array:
    """Checked host numbers; or the array itself, if it carries a derivative or has no value."""
    if not is_traced(values):
        return real_numbers(name, values)
    return widened(b, traced_numbers(name, values, b))


def is_traced(values: Any) -> bool:
    own = find_backend(values)
    if own is None or own.splits_rows:
        return False
    return own.tracked(values) or not own.known(values)


def traced_numbers(name: str, values: Array, b: Backend) -> Array:
    """`values`, if they are real and of the frames' library."""
    own = get_backend(values)
    if own.xp is not b.xp:
        raise TypeError(
            f"{name} is a traced {own.name} array but the frames are {b.name} arrays; convert "
            "both to one library."
        )
    if is_complex(own, values):
        raise TypeError(f"{name} must be real, got dtype {values.dtype}.")
    return values


def widened(b: Backend, values: Array, like: Array = None) -> Array:
    """Traced numbers as floats: double if they have 64 bits, or if the frames `like` have."""
    double = values.dtype in (b.xp.float64, b.xp.int64) or (like is not None and is_double(b, like))
    if double or values.dtype == b.xp.float32:
        return cast(b, values, b.xp.float64 if double else b.xp.float32)
    return cast(b, values, default_float(b, values))


def on_host(values: Array) -> bool:
    return isinstance(values, np.ndarray | np.generic)


def as_factor(b: Backend, values: Array, like: Array, ndim: int) -> Array:
    """Real `values` in the precision and place of `like`, with `ndim` axes of length 1 added."""
    dtype = real_dtype(b, like)
    values = b.constant(values, like, dtype) if on_host(values) else cast(b, values, dtype)
    return b.xp.reshape(values, (*values.shape, *(1,) * ndim))
