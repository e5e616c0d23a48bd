"""The private names of PyTorch that the backend uses, each with a safe answer if it is missing.

Safe means slower, never wrong: a tensor that cannot be shown to be plain takes PyTorch's own
operations, and a map that cannot be shown to suit an operator runs outside the compiled graph.
"""

import contextlib
import ctypes
import os
from collections.abc import Callable
from contextlib import AbstractContextManager
from operator import attrgetter
from typing import Any

import torch
from torch.autograd import forward_ad

from .._threads import FIRST_PROCESS

_C: Any = getattr(torch, "_C", None)
_functorch = getattr(_C, "_functorch", None)


def _perhaps() -> int:
    """More than any caller can serve."""
    return 2


#: How many dispatch modes are active, and how many transforms of `torch.func`.
dispatch_modes: Callable[[], int] = getattr(_C, "_len_torch_dispatch_stack", _perhaps)
transform_depth: Callable[[], int] = getattr(_functorch, "get_dynamic_layer_stack_depth", _perhaps)
#: Whether `vmap` is the outermost wrapper. Unlike `debug_unwrap`, `torch.compile` can follow it.
is_batched: Callable[[Any], bool] = getattr(_functorch, "is_batchedtensor", lambda _: False)

#: A count that grows when a tensor is written in place, except through its `data`.
writes: Callable[[Any], int] = attrgetter("_version") if hasattr(torch.Tensor, "_version") else id

_interpreters = getattr(_functorch, "get_interpreter_stack", None)
_include = getattr(_C, "_SetExcludeDispatchKeyGuard", None)
_LAZY_KEYS = [
    getattr(getattr(_C, "DispatchKey", None), name, None)
    for name in ("Conjugate", "Negative", "ZeroTensor")
]
#: Whether `lazy_conjugation` works.
CAN_CONJUGATE = _include is not None and None not in _LAZY_KEYS
_KNOWS_LEVEL = hasattr(forward_ad, "_current_level")
# Part of the stable C interface from version 2.10, but found through a private module.
_POOL = 0
with contextlib.suppress(AttributeError, OSError, TypeError):
    _POOL = ctypes.cast(ctypes.CDLL(_C.__file__).torch_parallel_for, ctypes.c_void_p).value or 0


def pool() -> int:
    """For `Buffers`. Any other threads must fight PyTorch's, which spin between its operations."""
    return _POOL if os.getpid() == FIRST_PROCESS else 0  # after a fork, it would wait for ever


def in_forward_mode() -> bool:
    return not _KNOWS_LEVEL or forward_ad._current_level >= 0


def forward_transforms() -> int | None:
    """How many of the active transforms are `jvp`; None if that is unknown."""
    if _interpreters is None:
        return None
    return sum(level.key().name == "Jvp" for level in _interpreters() or [])


def only_grad_and_vmap() -> bool:
    """Whether no other transform of `torch.func` is active."""
    return _interpreters is not None and all(
        level.key().name in ("Grad", "Vmap") for level in _interpreters() or []
    )


def eager_apply(function: Any) -> Any:
    """`function.apply` outside all transforms, without its 25 µs of binding default arguments."""
    return getattr(super(torch.autograd.Function, function), "apply", function.apply)


def lazy_conjugation() -> AbstractContextManager[Any]:
    """Compiled code may switch off lazy conjugation, on which the kernels' adjoints rely."""
    guards = contextlib.ExitStack()
    if _include is not None and CAN_CONJUGATE:
        for key in _LAZY_KEYS:
            guards.enter_context(_include(key, False))
    return guards


def step_runs_hooks(optimizer: Any) -> bool:
    """Whether PyTorch has put its hooks around all of this class's `step`."""
    return getattr(type(optimizer).step, "hooked", False)


def steps_during_backward(optimizer: Any) -> bool:
    """As a `ZeroRedundancyOptimizer` may, which then ignores `step`."""
    return getattr(optimizer, "_overlap_with_ddp", False)
