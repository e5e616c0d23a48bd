"""The libraries' own sources of randomness. One that has not been imported cannot have made any."""

import sys
from typing import Any

import numpy as np

from ._typing import Array


def is_key(rng: Any) -> bool:
    """Whether it is a key of JAX, typed or raw."""
    jax = sys.modules.get("jax")
    if jax is None or not isinstance(rng, jax.Array):
        return False
    return bool(jax.dtypes.issubdtype(rng.dtype, jax.dtypes.prng_key) or rng.dtype == "uint32")


def is_torch_generator(rng: Any) -> bool:
    return isinstance(rng, getattr(sys.modules.get("torch"), "Generator", ()))


def array_for(rng: Any) -> Array | None:
    """An empty array of the library and device that `rng` belongs to; None for NumPy's kinds."""
    if is_key(rng):
        return sys.modules["jax"].numpy.empty(0)
    return sys.modules["torch"].empty(0, device=rng.device) if is_torch_generator(rng) else None


def other_stream(rng: Any) -> Any:
    """A source whose draws are independent of those that `rng` gives, or has given."""
    if is_key(rng):
        return sys.modules["jax"].random.fold_in(rng, 1)
    return rng if is_torch_generator(rng) else np.random.default_rng(rng).integers(2**63, size=2)


def jax_traces() -> list[str]:
    """The kinds of the traces that are active, innermost first. JAX has no public way to ask."""
    trace = getattr(getattr(sys.modules.get("jax._src.core"), "trace_ctx", None), "trace", None)
    kinds = []
    while trace is not None:
        kinds.append(type(trace).__name__)
        trace = getattr(trace, "parent_trace", None)
    return kinds


def runs_once(like: Array, known: bool) -> bool:
    """Whether a transform runs the present Python code once, for many calls or many entries."""
    if {"DynamicJaxprTrace", "BatchTrace"} & set(jax_traces()):
        return True
    package, torch = type(like).__module__.partition(".")[0], sys.modules.get("torch")
    if torch and package == "torch" and not torch.compiler.is_compiling():
        return bool(torch.func.debug_unwrap(like).ndim > like.ndim)
    return package == "mlx" and not known
