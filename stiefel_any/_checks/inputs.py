"""Bring arguments to one library, dtype and device, and check what is known without values."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..backends import Backend, get_backend
from ..backends._frames.mass import Mass
from ..backends._frames.space import Space
from ..backends._kernel import Kernel
from ..backends._linalg import dtypes
from ..backends._linalg.dtypes import cast, half_eps, is_complex, native_dtypes
from ..backends._registry import find_backend
from ..backends._typing import Array, DType
from .errors import ShapeError
from .lists import from_list, portable
from .mass import are_good_weights, check_mass, read_mass

_NATIVE = frozenset(map(np.dtype, "dfDF"))


class Inputs(NamedTuple):
    """Arguments ready to compute with, and what is needed to hand the result back."""

    b: Backend
    arrays: tuple[Array, ...]
    #: The dtype to return to, if the arrays were widened from it.
    half: DType = None
    #: The epsilon of the coarsest argument if it was widened, else 0.
    rounding: float = 0.0
    mass: Mass | None = None

    @property
    def space(self) -> Space:
        return Space(self.b, self.mass)

    def run(self, job: Kernel, **options: Any) -> Array:
        b, arrays, half, rounding, mass = self
        options["rounding"] = rounding
        result = b.run(job, arrays, mass, **options)
        return result if half is None else self.restore(result)

    def restore(self, result: Array) -> Array:
        b, half = self.b, self.half
        if half is None:
            return result
        to_real = half == b.xp.complex64 and not is_complex(b, result)
        return cast(b, result, b.xp.float32 if to_real else half)


def prepare(mass: Any = None, check: bool = True, /, **named: Any) -> Inputs:
    """Validate matrices of one shape (..., n, p) with n ≥ p, whose batches broadcast.

    `mass` is the user's argument, or a `Mass` that was read before. `check` is for its values.
    """
    inputs = _alike(tuple(named.values()))
    if inputs is None:
        inputs = convert(named)
        check_shapes(list(named), inputs.arrays)
    return inputs if mass is None else _with_mass(inputs, mass, check)


def prepare_any_widths(mass: Any = None, check: bool = True, /, **named: Any) -> Inputs:
    """As `prepare`, but each matrix may have its own number of columns."""
    inputs = convert(named)
    check_shapes(list(named), inputs.arrays, widths=True)
    return inputs if mass is None else _with_mass(inputs, mass, check)


def _alike(arrays: tuple[Any, ...]) -> Inputs | None:
    """The usual case, which needs no conversion: valid arrays of one type, dtype and shape."""
    first = arrays[0]
    b, kind = find_backend(first), type(first)
    if b is None:
        return None
    shape, dtype = first.shape, first.dtype
    plain = kind is np.ndarray and dtype in _NATIVE  # it has no device, and nothing to adopt
    if not plain and (b._rounds_single() or dtype not in native_dtypes(b)):
        return None
    if not plain and b.adopt(first) is not first:
        return None
    for x in arrays[1:]:
        if type(x) is not kind or x.dtype != dtype or x.shape != shape:
            return None
        if not plain and (b.adopt(x) is not x or b.device(x) != b.device(first)):
            return None
    return Inputs(b, arrays) if len(shape) > 1 and shape[-2] >= shape[-1] > 0 else None


def _with_mass(inputs: Inputs, value: Any, check: bool) -> Inputs:
    b, arrays = inputs.b, inputs.arrays
    if are_good_weights(value, arrays[0]):
        weights = Mass(value.astype(arrays[0].dtype, copy=False), "weights")
        return Inputs(b, arrays, inputs.half, inputs.rounding, weights)
    mass = value if isinstance(value, Mass) else read_mass(value, b, arrays[0])
    if mass.is_array and b.tracked(mass.B):
        # The routes are chosen by whether the frames are tracked, so tie them to B.
        zero = b.xp.sum(0 * mass.B)
        arrays = tuple(X if b.tracked(X) else X + zero for X in arrays)
    if check and mass is not value:
        with b.context(arrays[0]):
            check_mass(Space(b, mass), arrays)
    return inputs._replace(arrays=arrays, mass=mass)


def convert(named: dict[str, Any]) -> Inputs:
    """Find the one backend and device, and promote to one native dtype."""
    b, like, owner, found = None, None, "", {}
    for name, value in named.items():
        backend = b if b is not None and type(value) is type(like) else find_backend(value)
        if backend is None:
            continue
        found[name] = backend.adopt(value)
        if b is None:
            b, like, owner = backend, found[name], name
        elif backend.xp is not b.xp:
            raise TypeError(
                f"{owner} is a {b.name} array but {name} is a {backend.name} array; convert "
                "both to one library."
            )
        elif b.device(value) != b.device(like):
            raise ValueError(
                f"{owner} is on {b.device(like)} but {name} is on {b.device(value)}; move both "
                "to one device."
            )
    if b is None or like is None:
        like = np.empty(0)
        b = get_backend(like)
    alike = len(found) == len(named) and all(x.dtype == like.dtype for x in found.values())
    if alike and like.dtype in native_dtypes(b) and not b._rounds_single():
        return Inputs(b, tuple(found.values()))
    return _promote(b, like, named, found)


def _promote(b: Backend, like: Array, named: dict[str, Any], found: dict[str, Array]) -> Inputs:
    xp = b.xp
    lists = {name: from_list(name, value) for name, value in named.items() if name not in found}
    kinds = [_precision(b, like, named[name], array) for name, array in lists.items()]
    kinds += [_floating(b, *item) for item in found.items()]
    halves = [dtype for dtype in kinds if half_eps(b, dtype)]
    kinds = [xp.float32 if dtype in halves else dtype for dtype in kinds]
    for name in (name for name, value in lists.items() if value.dtype.kind == "c"):
        if xp.complex64 is dtypes.ABSENT:
            raise TypeError(
                f"{name} is complex, but {b.name} has no complex dtypes; convert all arguments to "
                "a library that has, such as NumPy."
            )
        kinds.append(xp.complex64)
    dtype = xp.result_type(*kinds)
    half = halves[0] if halves and halves.count(halves[0]) == len(kinds) else None
    rounding = max([0.0, *(half_eps(b, d) for d in halves)])
    if b._rounds_single() and dtype in (xp.float32, xp.complex64):
        half, rounding = (dtype if half is None else half), rounding or float(xp.finfo(dtype).eps)
        dtype = xp.result_type(dtype, xp.float64)
    with b.context(like):
        arrays = tuple(
            cast(b, found[name], dtype)
            if name in found
            else b.constant(portable(lists[name]), like, dtype)
            for name in named
        )
    return Inputs(b, arrays, half, rounding)


def _precision(b: Backend, like: Array, value: Any, array: Array) -> DType:
    """A list takes the default float. Data that is stored in fewer digits keeps them."""
    if not isinstance(value, list | tuple):
        if dtypes.is_bfloat16(array.dtype):
            on_numpy = isinstance(like.dtype, np.dtype)
            return array.dtype if on_numpy else getattr(b.xp, "bfloat16", b.xp.float32)
        if array.real.dtype == np.float32:
            return b.xp.float32
        if array.dtype == np.float16:
            return getattr(b.xp, "float16", b.xp.float32)
    return dtypes.default_float(b, like)


def _floating(b: Backend, name: str, x: Array) -> DType:
    if x.dtype in native_dtypes(b):
        return x.dtype
    if dtypes.is_integer(b, x):
        return dtypes.default_float(b, x)
    if dtypes.is_half(b, x):
        return x.dtype
    raise TypeError(
        f"{name} has dtype {x.dtype}; convert it to float32, float64, complex64 or complex128."
    )


def check_shapes(
    names: Sequence[str], arrays: Sequence[Array], batches: bool = True, widths: bool = False
) -> None:
    """The matrices may differ in their `batches` and their `widths` only where allowed."""
    first = arrays[0].shape
    batch: dict[int, int] = {}
    for name, x in zip(names, arrays, strict=True):
        if x.ndim < 2:
            raise ValueError(
                f"{name} must have shape (..., n, p), got {tuple(x.shape)}; a single vector is a "
                f"frame with one column, {name}[:, None]."
            )
        other_rank = not widths and x.shape[-1] != first[-1]
        if x.shape[-2] != first[-2] or other_rank or (not batches and x.shape != first):
            need = "n rows." if widths else "n rows and p columns."
            if other_rank and x.shape[-2] == first[-2]:
                need += (
                    " Truncate bases of different rank to their leading columns, as in "
                    f"X[..., :{min(x.shape[-1], first[-1])}]; subspaces.angles takes any ranks."
                )
            raise ShapeError(
                f"{name} has shape {tuple(x.shape)} but {names[0]} has shape {tuple(first)}; "
                f"both need the same {need}"
            )
        for axis, size in enumerate(reversed(x.shape[:-2])):
            if size != 1 and batch.setdefault(axis, size) != size:
                shapes = ", ".join(
                    f"{n} {tuple(y.shape)}" for n, y in zip(names, arrays, strict=True)
                )
                raise ValueError(
                    f"The batch axes of {shapes} do not broadcast; make them equal or 1."
                )
    for name, x in zip(names, arrays, strict=True):
        _check_tall(name, tuple(x.shape))


def _check_tall(name: str, shape: tuple[int, ...]) -> None:
    if shape[-2] < shape[-1]:
        stacked = f" {moveaxis_hint(name)}" if len(shape) == 3 and shape[0] >= shape[1] else ""
        raise (ValueError if stacked else ShapeError)(
            f"{name} has shape {shape}, with fewer rows than columns.{stacked} The columns are the "
            "orthonormal vectors; if yours are rows, transpose each matrix."
        )
    if shape[-1] == 0:
        raise ValueError(f"{name} has shape {shape}; a frame needs at least one column.")


def moveaxis_hint(name: str) -> str:
    return f"If it is an (n, p, N) stack, as from MATLAB, pass moveaxis({name}, -1, 0)."


def entry(name: str, index: Sequence[int]) -> str:
    """How messages name an entry of a batch: U, U[3] or U[1, 0]."""
    return f"{name}[{', '.join(str(int(i)) for i in index)}]" if len(index) else name
