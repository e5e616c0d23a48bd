"""Put arrays on a device and time work there, for the command line and the benchmarks."""

import importlib
import re
import time
from collections.abc import Callable
from typing import Any

from ..backends import get_backend
from ..backends._typing import Array
from .namespaces import LIBRARIES, Unavailable, first_line, load


def empty(library: str, device: str | None = None, dtype: str = "float64") -> Array:
    """An empty array to make others like.

    For the whole process, this turns on JAX's x64 mode if `dtype` needs it, and sets MLX's device.
    """
    library, xp = load(library)
    if not hasattr(xp, dtype):
        raise Unavailable(f"{library} has no {dtype}; choose another --dtype")
    try:
        like = _empty(xp, library, device, dtype)
        get_backend(like)
    except Exception as error:  # each library has its own kinds, down to AssertionError
        raise Unavailable(
            f"{library} cannot use {device or 'its default device'} in {dtype} "
            f"({first_line(error)}); try another --device or --dtype"
        ) from None
    if library == "cupy":
        _try_cuda_libraries(like)
    return like


def available(
    name: str | None, device: str | None, dtype: str
) -> tuple[dict[str, Array], list[str]]:
    """`empty` for that library, or for each that works; and why the others do not."""
    likes, missing = {}, []
    for library in LIBRARIES if name is None else [name]:
        try:
            likes[library] = empty(library, device, dtype)
        except Unavailable as reason:
            missing.append(str(reason))
    if not likes:
        raise Unavailable("\n".join(missing))
    return likes, missing


def _empty(xp: Any, library: str, device: str | None, dtype: str) -> Array:
    def here(**where: Any) -> Array:
        """Only an entry makes the library allocate, and so try the device."""
        return xp.ones((1,), dtype=getattr(xp, dtype), **where)[:0]

    kind, _, number = (device or "").partition(":")
    if library == "jax":
        jax = importlib.import_module("jax")
        if dtype in ("float64", "complex128"):
            jax.config.update("jax_enable_x64", True)
        return jax.device_put(xp.zeros(0, dtype), jax.devices(kind or None)[int(number or 0)])
    if not device:
        return here()
    if library == "cupy" and kind in ("cuda", "gpu"):
        with xp.cuda.Device(int(number or 0)):
            return here()
    if library == "mlx" and kind in ("cpu", "gpu"):
        xp.set_default_device(xp.Device(getattr(xp, kind), int(number or 0)))
        return here()
    if library in ("numpy", "dask") and kind == "cpu":
        return here()
    if library in ("numpy", "dask", "cupy", "mlx"):
        raise ValueError("it has no such device")
    return here(device=_named(xp, device))


def _named(xp: Any, device: str) -> Any:
    """The standard gives devices no names. So take one that prints as this, or else the text."""
    listed = (
        xp.__array_namespace_info__().devices() if hasattr(xp, "__array_namespace_info__") else ()
    )
    return next((d for d in listed if device in re.findall(r"[\w:]+", str(d))), device)


def _try_cuda_libraries(like: Array) -> None:
    """CuPy imports and allocates with a driver alone, and loads the rest on first use."""
    b = get_backend(like)
    try:
        with b.context(like):
            I = b.xp.eye(2, dtype=like.dtype)
            b.xp.linalg.cholesky(I @ I)
    except Exception as error:
        raise Unavailable(
            f"cupy cannot compute ({first_line(error)}); it needs NVRTC, cuBLAS and cuSOLVER of "
            "the CUDA version that it was built for"
        ) from None


def describe(like: Array) -> str:
    """The device of `like`, with the model of a GPU."""
    name = get_backend(like).name
    if name == "MLX":  # its arrays are on no device; operations are
        return str(importlib.import_module("mlx.core").default_device())
    device: Any = getattr(like, "device", "its default device")
    if hasattr(device, "sycl_device"):
        return f"{device.sycl_device.filter_string} ({device.sycl_device.name})"
    if name == "CuPy":
        runtime = importlib.import_module("cupy").cuda.runtime
        return f"cuda:{device.id} ({runtime.getDeviceProperties(device.id)['name'].decode()})"
    if name == "PyTorch" and device.type == "cuda":
        return f"{device} ({importlib.import_module('torch').cuda.get_device_name(device)})"
    return f"{device} ({device.device_kind})" if name == "JAX" else str(device)


def place(values: Array, like: Array) -> Array:
    """Host values in the library, dtype and device of `like`."""
    b = get_backend(like)
    with b.context(like):
        x = b.constant(values, like)
    return x.to_device(like.device) if b.name == "JAX" else x


def wait(x: Array) -> Array:
    """Return `x` once its device has computed it."""
    b = get_backend(x)
    name = b.name
    if name == "JAX":
        x.block_until_ready()
    elif name == "MLX":
        importlib.import_module("mlx.core").eval(x)
    elif name == "CuPy":
        x.device.synchronize()
    elif name == "PyTorch":
        if x.device.type not in ("cpu", "meta"):
            importlib.import_module("torch").accelerator.synchronize(x.device)
    elif hasattr(x, "sycl_queue"):
        x.sycl_queue.wait()
    elif name != "NumPy":  # the standard has no way to wait, but for a copy
        b.to_host(x)
    return x


def seconds(call: Callable[[], Any], runs: int = 3, budget: float = 0.0) -> float:
    """The best time of at least `runs` calls, and of as many more as fit in `budget` seconds."""
    times: list[float] = []
    while len(times) < runs or sum(times) < budget:
        start = time.perf_counter()
        wait(call())
        times.append(time.perf_counter() - start)
    return min(times)


def milliseconds(duration: float) -> str:
    """Seconds as text in ms, with two decimals, or more where a short time needs them."""
    value = 1e3 * duration
    return f"{value:.2f}" if value >= 0.1 else f"{value:#.2g}"
