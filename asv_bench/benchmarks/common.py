"""Parameters and data that the benchmarks share."""

import math
import tracemalloc
from collections.abc import Callable
from typing import Any

import numpy as np

import stiefel_any as st
from stiefel_any._cli.hardware import Unavailable, empty, place

Array = Any
TARGETS = ["numpy", "torch", "torch@cuda", "jax", "cupy"]
DTYPES = ["float64", "float32", "complex128"]
SHAPES = {
    "tiny": (10, 3),
    "small": (100, 6),
    "middling": (1000, 16),
    "batched": (4096, 32, 4),
    "rotations": (20_000, 3, 3),
    "long": (1_000_000, 6),
    "paper": (1000, 400),
    "tall": (100_000, 50),
}


def on(target: str, dtype: str, *arrays: Array) -> list[Array]:
    """Move arrays to a library and device; asv shows a missing one as skipped."""
    library, _, device = target.partition("@")
    try:
        like = empty(library, device or None, dtype)
    except Unavailable as error:
        raise NotImplementedError(str(error)) from None
    return [place(X, like) for X in arrays]


def step(
    shape: tuple[int, ...], dtype: str = "float64", length: float = math.pi / 2
) -> list[Array]:
    """A frame and a tangent, on the host in double precision."""
    like = np.empty(0, np.result_type(dtype, float))
    U = st.random_point(*shape[-2:], batch=shape[:-2], like=like, rng=0)
    return [U, st.random_tangent(U, norm=length, rng=0)]


def path(n: int, p: int, count: int) -> Array:
    """Frames near a geodesic of unit length."""
    frames = st.curve(*step((n, p), length=1.0))(np.linspace(0, 1, count))
    return st.retract(frames, st.random_tangent(frames, norm=0.2, rng=1))


def there_and_back(U: Array, xi: Array, method: str = "polar_light") -> Array:
    return st.inverse_retract(U, st.retract(U, xi, method=method), method=method)


def gradient(target: str, loss: Callable[[Array], Array], X: Array) -> Array:
    if target == "jax":
        import jax

        return jax.grad(loss)(X)
    loss(X := X.detach().requires_grad_()).backward()
    return X.grad


def peak_bytes(call: Callable[[], object]) -> int:
    """The most that NumPy holds during the call, beyond what was there before."""
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak
