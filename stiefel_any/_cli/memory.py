"""Running out of memory, which each library reports in its own way, or not at all."""

import contextlib
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

# Of PyTorch on a CPU and on a GPU, of JAX, of dpnp, and of NumPy for a size beyond its integers.
_SYMPTOMS = (
    *("allocate memory", "not enough memory", "out of memory", "resource_exhausted"),
    *("allocation failed", "array is too big", "maximum allowed dimension"),
)


def is_out_of_memory(error: Exception) -> bool:
    return isinstance(error, MemoryError) or any(s in str(error).lower() for s in _SYMPTOMS)


def reserve(frames: int, size: Sequence[int], dtype: str) -> None:
    """Raise `MemoryError` if so many frames of double precision cannot fit on the host.

    Linux would grant each of them, and then kill the process without a word.
    """
    needed = frames * size[0] * size[1] * np.result_type(dtype, float).itemsize
    if needed > (limit := _host_bytes()):
        raise MemoryError(f"it needs {needed / 1e9:,.1f} GB, and the host has {limit / 1e9:,.1f}")


def _host_bytes() -> float:
    limits = [float("inf")]
    with contextlib.suppress(AttributeError, ValueError, OSError):  # Windows has no sysconf
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(ValueError, OSError):  # a container's limit, or "max"
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limit for limit in limits if limit > 0)
