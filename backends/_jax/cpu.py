"""Concrete arrays on one CPU device, whose memory the compiled engine or NumPy can read."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from .._typing import Array
from .meshes import has_axes


def are_plain(arrays: Sequence[Array]) -> bool:
    """Whether they have values, all on the same CPU device and on no mesh."""
    if any(isinstance(x, jax.core.Tracer) for x in arrays):
        return False
    place = arrays[0].sharding
    return _is_one_cpu(place) and all(x.sharding == place for x in arrays[1:])


def holds(x: Array) -> bool:
    """Whether a concrete array is on the CPU."""
    return _is_cpu(x.sharding)


@functools.lru_cache(maxsize=64)
def _is_cpu(sharding: Any) -> bool:
    return all(device.platform == "cpu" for device in sharding.device_set)


@functools.lru_cache(maxsize=64)
def _is_one_cpu(sharding: Any) -> bool:
    return _is_cpu(sharding) and len(sharding.device_set) == 1 and not has_axes(sharding)


@functools.partial(jax.jit, keep_unused=True)
def beside(result: Array, *arguments: Array) -> Array:
    """Placed as an operation on the arguments would be, in a fifth of the time of `device_put`."""
    return jax.tree.map(jnp.asarray, result)
