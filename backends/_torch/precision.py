"""Full-precision products while PyTorch is set to round their factors, as to TF32.

That setting is shared by all threads, so it is never changed. A function mode, which belongs to one
thread, sends each single-precision product by a way that the setting does not touch.
"""

import contextlib
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .private import dispatch_modes

_DOUBLE = {torch.float32: torch.float64, torch.complex64: torch.complex128}
_SINGLE = {double: single for single, double in _DOUBLE.items()}
_BILINEAR = {"matmul", "__matmul__", "mm", "bmm"}
_ROUNDED = _BILINEAR | {"addmm", "baddbmm", "tensordot", "linear"}
# These multiply inside, or in their derivatives.
_ROUNDED |= {f"linalg_{name}" for name in ("inv_ex", "cholesky_ex", "solve_triangular", "svd")}
_IN_PLACE = {f"{name}_": name for name in _ROUNDED}
_thread = threading.local()


def off_host(x: Tensor) -> bool:
    """A mode may stand in for a device, or count what one would do; it sees the device's routes."""
    return not x.is_cpu or bool(dispatch_modes())


def exact_products(like: Tensor, *, quick: bool = False) -> AbstractContextManager[Any]:
    """A context in which products of tensors like this one keep their digits.

    They are computed in double precision, which is slow on some GPUs. `quick` takes three TF32
    products instead, whose sums the hardware may round a little worse. The outermost call chooses.
    """
    if like.dtype not in _DOUBLE or (rounding := _rounding(like)) is None:
        return contextlib.nullcontext()
    way = _in_halves if quick and rounding == "tf32" else _in_double
    return contextlib.nullcontext() if getattr(_thread, "rerouting", False) else _rerouted(way)


def _rounding(like: Tensor) -> str | None:
    """The format to which products on that device round their factors, if any."""
    setting = None
    if like.is_cuda or dispatch_modes():
        matmul = torch.backends.cuda.matmul
        # Where the newer attribute exists, a script that set it may not read the older.
        setting = getattr(matmul, "fp32_precision", None) or ("tf32" if matmul.allow_tf32 else None)
    if setting != "tf32" and (like.is_cpu or like.is_xpu):
        setting = _onednn_setting()
        # Scripts ask for TF32 on any machine, but few processors have it.
        if setting == "tf32" and like.is_cpu and not _has_amx_fp16():
            return None
    return setting if setting in ("tf32", "bf16") else None


def _onednn_setting() -> str | None:
    if matmul := getattr(torch.backends.mkldnn, "matmul", None):
        return str(matmul.fp32_precision)
    return "bf16" if torch.get_float32_matmul_precision() == "medium" else None


def _has_amx_fp16() -> bool:
    return hasattr(torch.cpu, "get_capabilities") and bool(
        torch.cpu.get_capabilities().get("amx_fp16")
    )


@contextlib.contextmanager
def _rerouted(way: Callable[..., Tensor]) -> Iterator[None]:
    _thread.rerouting = True
    try:
        with _Reroute(way):
            yield
    finally:
        _thread.rerouting = False


class _Reroute(TorchFunctionMode):
    def __init__(self, way: Callable[..., Tensor]) -> None:
        self.way = way

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        options, name = dict(kwargs or {}), _IN_PLACE.get(func.__name__, func.__name__)
        if name not in _ROUNDED or not args or not all(map(_is_single, args[:2])):
            return func(*args, **options)
        out = options.pop("out", None)
        if name != func.__name__:
            func, out = getattr(Tensor, name), args[0]
        result = self.way(func, *args, **options)
        return result if out is None else out.copy_(result)


def _is_single(x: object) -> bool:
    return isinstance(x, Tensor) and x.dtype in _DOUBLE and x.layout == torch.strided


def _in_double(func: Any, *args: Any, **options: Any) -> Any:
    wide = {name: _cast(x, _DOUBLE) for name, x in options.items()}
    return _cast(func(*_cast(args, _DOUBLE), **wide), _SINGLE)


def _cast(x: Any, dtypes: dict[torch.dtype, torch.dtype]) -> Any:
    if isinstance(x, tuple):
        return type(x)([_cast(part, dtypes) for part in x])
    return x.to(dtypes.get(x.dtype, x.dtype)) if isinstance(x, Tensor) else x


def _in_halves(func: Any, *args: Any, **options: Any) -> Any:
    if func.__name__ in ("addmm", "baddbmm") and options.keys() <= {"beta"}:
        return options.get("beta", 1) * args[0] + _in_halves(torch.matmul, *args[1:])
    if func.__name__ not in _BILINEAR or options:
        return _in_double(func, *args, **options)
    (X, x), (Y, y) = map(_halves, args)
    return func(x, Y) + func(X, y) + func(X, Y)


def _halves(X: Tensor) -> tuple[Tensor, Tensor]:
    """The 11 leading bits, which TF32 holds exactly, and the rest (Veltkamp's splitting)."""
    small = X.detach() * 2.0**-14  # so that the next line cannot overflow
    spread = small * (2**13 + 1)
    leading = (spread - (spread - small)) * 2.0**14
    return leading, X - leading
