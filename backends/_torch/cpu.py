"""Plain CPU tensors, whose memory the compiled engine or NumPy can work on."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import array_api_compat.torch
import numpy as np
import torch
from torch.overrides import has_torch_function

from .._backend import Backend
from .._frames.mass import Mass
from .._heap import retain_freed_memory
from .._kernel import Kernel, converting_iterate
from .._native import Memory, Plan, plan_for, run_compiled
from .._native.thresholds import TORCH_WIDEST
from .._numpy import LIBRARY as NUMPY
from .._typing import Array
from .plain import OnPlainTensors
from .private import dispatch_modes, in_forward_mode, pool, transform_depth
from .thresholds import NUMPY_COLUMNS, NUMPY_ENTRIES

_TYPES = (torch.Tensor, torch.nn.Parameter)
_PLAIN = OnPlainTensors(array_api_compat.torch, "PyTorch")


def are_plain(arrays: Sequence[Array]) -> bool:
    """Whether they are ordinary tensors that no mode or transform is following; autograd may be."""
    if dispatch_modes() or transform_depth() or in_forward_mode() or has_torch_function(arrays):
        return False
    try:
        for x in arrays:  # a generator would add a tenth to a small map
            if type(x) not in _TYPES or not x.is_cpu or not x.data_ptr():
                return False
    except RuntimeError:  # as in `has_memory`
        return False
    return True


def run(
    job: Kernel,
    arrays: Sequence[Array],
    mass: Mass | None,
    options: dict[str, Any],
    on_torch: Callable[..., Array],
) -> Array:
    wanted: tuple[bool, ...] = ()
    for x in arrays:
        if x.is_conj() or x.is_neg():
            return run(job, list(map(_resolved, arrays)), mass, options, on_torch)
        wanted += (x.requires_grad,)
    if True not in wanted or not torch.is_grad_enabled():
        return run_compiled(_MEMORY, job, arrays, mass, options, _run_untracked)
    by_autograd = functools.partial(on_torch, job, mass=mass, **options)
    forward = plan_for(_MEMORY, job, arrays, mass, options)
    backward = forward and plan_for(_MEMORY, job, arrays, mass, options, wanted)
    if forward and backward and not (mass and mass.B.requires_grad):
        (result,), declined = forward.run(_MEMORY, arrays, mass)
        if declined is None:
            # Copies, so that the caller may change its tensors before the backward pass.
            mass = mass and mass._replace(B=mass.B.clone())
            call = result, backward, mass, functools.partial(by_autograd, mass=mass)
            return _Compiled.apply(call, *[x.clone() for x in arrays])
    return by_autograd(arrays)


def _run_untracked(
    job: Kernel, arrays: Sequence[Array], mass: Mass | None, **options: Any
) -> Array:
    # A small map is all calls, and NumPy's cost a third as much.
    small = all(x.numel() <= NUMPY_ENTRIES and x.shape[-1] <= NUMPY_COLUMNS for x in arrays)
    if small and mass is None:
        return run_on_numpy(job, arrays, options)
    retain_freed_memory(arrays[0].shape[-1])
    return _PLAIN.run(job, arrays, mass, **options)


class _Compiled(torch.autograd.Function):
    """Links a result of the engine to its arguments, by the engine's backward pass."""

    @staticmethod
    def forward(ctx: Any, call: Any, *arrays: Array) -> Array:
        result, ctx.plan, ctx.mass, ctx.by_autograd = call
        ctx.save_for_backward(*arrays, result)
        return result.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Array) -> Any:
        *arrays, result = ctx.saved_tensors
        wanted, again, found = ctx.needs_input_grad[1:], torch.is_grad_enabled(), None
        if not again and are_plain([gradient]):
            found = _pull_back(ctx.plan, arrays, ctx.mass, result, _resolved(gradient))
        if found is None:  # a higher derivative, a batch of gradients, or a hard entry
            leaves = [x for x, is_wanted in zip(arrays, wanted, strict=True) if is_wanted]
            with torch.enable_grad():
                result = ctx.by_autograd(arrays)
            if not result.requires_grad:
                return None, *[None for _ in wanted]
            found = torch.autograd.grad(
                result, leaves, gradient, create_graph=again, allow_unused=True
            )
        parts = iter(found)  # autograd itself sums them over the axes that were broadcast
        return None, *[next(parts) if is_wanted else None for is_wanted in wanted]


def _pull_back(
    plan: Plan, arrays: Sequence[Array], mass: Mass | None, result: Array, gradient: Array
) -> Sequence[Array] | None:
    """The engine's gradients are those in the inner product of the weights, if there are any."""
    scalar, scale = gradient.ndim < len(plan.shape), mass and mass.B[:, None]
    if scalar:
        scale = gradient[..., None, None] * (1 if scale is None else scale)
    elif scale is not None and not scale.all():
        return None
    else:
        arrays = [*arrays, result, gradient if scale is None else gradient / scale]
    results, declined = plan.run(_MEMORY, arrays, mass)
    if declined is not None:
        return None
    return results if scale is None else [X.mul_(scale) for X in results]


def _resolved(x: Array) -> Array:
    return x.resolve_conj().resolve_neg()


def run_on_numpy(job: Kernel, arrays: Sequence[Array], options: dict[str, Any]) -> Array:
    # Copies both ways, because memory that NumPy has shared can never be resized.
    copies = [x.detach().clone().numpy() for x in arrays]
    with converting_iterate(_tensor):
        return _tensor(Backend.run(NUMPY.backend, job, copies, **options))


def _tensor(x: Array) -> Array:
    return torch.from_numpy(np.array(x, order="C")).clone()


def _empty(like: Array, shape: tuple[int, ...], real: bool) -> Array:
    if like.shape == shape and like.is_contiguous() and not real:  # in half the time
        return torch.empty_like(like)
    return like.new_empty(shape, dtype=like.dtype.to_real() if real else like.dtype)


_MEMORY = Memory(_empty, torch.get_num_threads, torch.broadcast_to, TORCH_WIDEST, pool)
