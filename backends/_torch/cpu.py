"""Plain CPU tensors, whose memory the compiled engine or NumPy can work on."""

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch.func import debug_unwrap
from torch.overrides import has_torch_function

from .._backend import Backend
from .._frames.mass import Mass
from .._kernel import Kernel, converting_iterate
from .._native import Buffers, Plan, plan_for, run_compiled
from .._numpy import LIBRARY as NUMPY
from .._typing import Array
from . import private
from .operations import UNCHECKED
from .transforms import batch_first, uncompiled

_TYPES = (torch.Tensor, torch.nn.Parameter)
# Up to these sizes NumPy's BLAS stays on one thread, so it does not fight PyTorch's for cores.
_NUMPY_ENTRIES, _NUMPY_COLUMNS = 8192, 24


def are_plain(arrays: Sequence[Array]) -> bool:
    """Whether they are ordinary tensors that no mode or transform is following; autograd may be."""
    return not private.transform_depth() and _are_bare(arrays)


def wrap_plain(arrays: Sequence[Array]) -> bool:
    """Whether they are plain beneath `vmap` and the reverse-mode transforms of `torch.func`."""
    return private.only_grad_and_vmap() and _are_bare([debug_unwrap(x) for x in arrays])


def _are_bare(arrays: Sequence[Array]) -> bool:
    if private.dispatch_modes() or private.in_forward_mode() or has_torch_function(arrays):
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
    def untracked(job: Kernel, arrays: Sequence[Array], mass: Mass | None, **options: Any) -> Array:
        if mass is not None or not are_small(arrays):
            return on_torch(job, arrays, mass, **options)
        # Copies both ways, because memory that NumPy has shared can never be resized.
        copies = [x.detach().clone().numpy() for x in arrays]
        with converting_iterate(from_numpy):
            return from_numpy(Backend.run(NUMPY.backend, job, copies, **options))

    wanted: tuple[bool, ...] = ()
    for x in arrays:
        if x.is_conj() or x.is_neg():
            return run(job, list(map(_resolved, arrays)), mass, options, on_torch)
        wanted += (x.requires_grad,)
    if True not in wanted or not torch.is_grad_enabled():
        return run_compiled(_BUFFERS, job, arrays, mass, options, untracked)
    call = Call(job, mass, options, on_torch, eager=True)
    call.backward = call.plan(arrays, wanted)
    if not call.backward or (mass and mass.B.requires_grad):
        return call.by_torch(*arrays)
    # Copies, so that the caller may change its tensors before the backward pass.
    call.mass = mass and mass._replace(B=mass.B.clone())
    result = private.eager_apply(_Map)(call, *[x.clone() for x in arrays])
    return call.handed_out(result, arrays)


def are_small(arrays: Sequence[Array]) -> bool:
    """Work on these is all calls, and NumPy's cost a third as much."""
    widest = max((x.shape[-1] for x in arrays if x.ndim > 1), default=0)
    return widest <= _NUMPY_COLUMNS and all(x.numel() <= _NUMPY_ENTRIES for x in arrays)


@dataclass
class Call:
    """One call of a map: its value and gradients by the engine, or else by `generic`."""

    job: Kernel
    mass: Mass | None
    options: dict[str, Any]
    generic: Callable[..., Array]
    #: Whether plain autograd follows it. Elsewhere only `torch.func` can take a derivative.
    eager: bool = False
    #: Whether the engine left an entry to `generic`; its backward pass cannot tell that itself.
    declined: bool = False
    #: The backward pass, if the arguments that it will serve were known from the start.
    backward: Plan | None = None

    def plan(self, arrays: Sequence[Array], wanted: tuple[bool, ...] = ()) -> Plan | None:
        return plan_for(_BUFFERS, self.job, arrays, self.mass, self.options, wanted)

    def by_torch(self, *arrays: Array) -> Array:
        return self.generic(self.job, arrays, self.mass, **self.options)

    def transformed(self, arrays: Sequence[Array]) -> Array:
        if not self.plan(arrays):
            return self.by_torch(*arrays)
        return self.handed_out(_Map.apply(self, *arrays), arrays)

    def handed_out(self, result: Array, arrays: Sequence[Array]) -> Array:
        """A copy. A distance that is mostly rounding must share that with its second derivative."""
        if self.job.scalar:
            least = debug_unwrap(debug_unwrap(result).detach().abs().min())
            if least < torch.finfo(least.dtype).eps ** 0.5:
                return self.by_torch(*arrays)
        return result.clone()

    @uncompiled
    def value(self, arrays: Sequence[Array]) -> Array:
        def generic(*call: Any, **options: Any) -> Array:
            self.declined = True
            return self.generic(*call, **options)

        if not self.eager and not are_plain(arrays := [_resolved(x) for x in arrays]):
            return self.by_torch(*arrays)
        return run_compiled(_BUFFERS, self.job, arrays, self.mass, self.options, generic)

    @uncompiled
    def gradients(
        self, wanted: tuple[bool, ...], gradient: Array, result: Array, *arrays: Array
    ) -> Sequence[Array]:
        """Of the `wanted` arrays. A number's `gradient` is (..., 1, 1). `result` may be None."""
        plan = self.backward if are_plain([gradient]) else None
        if self.backward is None and are_plain([gradient, *arrays]):
            plan, arrays = self.plan(arrays, wanted), tuple(map(_resolved, arrays))
        if plan and result is None:
            result = self.value(arrays)
        found = plan and not self.declined and self._replay(plan, gradient, result, arrays)
        if not found:
            return self.gradients_by_torch(wanted, gradient, *arrays)
        if self.eager:  # autograd itself sums over the axes that were broadcast
            return found
        pairs = zip(found, _chosen(arrays, wanted), strict=True)
        return [G if G.shape == x.shape else G.sum_to_size(x.shape) for G, x in pairs]

    def _replay(
        self, plan: Plan, gradient: Array, result: Array, arrays: Sequence[Array]
    ) -> Sequence[Array] | None:
        """The engine's gradients are those in the inner product of any weights."""
        scale = self.mass and self.mass.B[:, None]
        if self.job.scalar:
            scale = gradient if scale is None else gradient * scale
        elif scale is not None and not scale.all():
            return None
        else:
            arrays = [*arrays, result, _resolved(gradient) if scale is None else gradient / scale]
        results, declined = plan.run(_BUFFERS, arrays, self.mass)
        if declined is not None:
            return None
        return results if scale is None else [X.mul_(scale) for X in results]

    @uncompiled
    def gradients_by_torch(
        self, wanted: tuple[bool, ...], gradient: Array, *arrays: Array
    ) -> Sequence[Array]:
        """For a hard entry, a higher derivative, or a gradient that something follows."""
        leaves, again = _chosen(arrays, wanted), torch.is_grad_enabled()
        gradient = gradient[..., 0, 0] if self.job.scalar else gradient

        def of_leaves(*leaves: Array) -> Array:
            return self.by_torch(*_placed(leaves, wanted, arrays))

        if not self.eager:
            return tuple(torch.func.vjp(of_leaves, *leaves)[1](gradient))
        with torch.enable_grad():  # unlike `torch.func`, this allows hooks on saved tensors
            result = self.by_torch(*arrays)
        if not result.requires_grad:
            return [torch.zeros_like(x) for x in leaves]
        return torch.autograd.grad(
            result, leaves, gradient, create_graph=again, materialize_grads=True
        )


class _Map(torch.autograd.Function):
    """A `Call` for autograd, `torch.func` and `vmap`, which unwrap the tensors for `forward`."""

    @staticmethod
    def forward(call: Call, *arrays: Array) -> Array:
        return call.value(arrays)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, result: Array) -> None:
        ctx.call = inputs[0]
        ctx.save_for_backward(result, *inputs[1:])

    @staticmethod
    def backward(ctx: Any, gradient: Array) -> Any:
        call, wanted, (result, *arrays) = ctx.call, ctx.needs_input_grad[1:], ctx.saved_tensors
        if call.job.scalar:
            result = gradient = gradient[..., None, None]
        if not call.eager and wrap_plain([gradient]):
            found = _PullBack.apply(call, list(wanted), gradient, result.detach(), *arrays)
        elif torch.is_grad_enabled():
            found = call.gradients_by_torch(wanted, gradient, *arrays)
        else:
            found = call.gradients(wanted, gradient, result, *arrays)
        return None, *_placed(found, wanted, [None] * len(wanted))

    @staticmethod
    def vmap(info: Any, dims: Any, call: Call, *arrays: Array) -> tuple[Array, int]:
        call.generic = UNCHECKED.run
        return _Map.apply(call, *batch_first(arrays, dims[1:])), 0


class _PullBack(torch.autograd.Function):
    """`Call.gradients` for `torch.func`, which always allows for a higher derivative."""

    @staticmethod
    def forward(call: Call, wanted: list[bool], *tensors: Array) -> tuple[Array, ...]:
        return tuple(call.gradients(tuple(wanted), *tensors))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, results: Any) -> None:
        ctx.call, ctx.wanted, gradient, _, *arrays = inputs
        ctx.save_for_backward(gradient, *arrays)

    @staticmethod
    def backward(ctx: Any, *changes: Array) -> Any:
        first = functools.partial(ctx.call.gradients_by_torch, ctx.wanted)
        by_gradient, *by_arrays = torch.func.vjp(first, *ctx.saved_tensors)[1](changes)
        return None, None, by_gradient, None, *by_arrays

    @staticmethod
    def vmap(info: Any, dims: Any, call: Call, wanted: list[bool], *tensors: Array) -> Any:
        return _PullBack.apply(call, wanted, *batch_first(tensors, dims[2:], info.batch_size)), 0


def _chosen(arrays: Sequence[Array], wanted: Sequence[bool]) -> list[Array]:
    return list(itertools.compress(arrays, wanted))


def _placed(
    chosen: Sequence[Array], wanted: Sequence[bool], others: Sequence[Array]
) -> list[Array]:
    parts = iter(chosen)
    return [next(parts) if is_wanted else x for is_wanted, x in zip(wanted, others, strict=True)]


def _resolved(x: Array) -> Array:
    return x.resolve_conj().resolve_neg() if x.is_conj() or x.is_neg() else x


def from_numpy(x: Array) -> Array:
    return torch.from_numpy(np.array(x, order="C")).clone()


def _empty(like: Array, shape: tuple[int, ...], real: bool) -> Array:
    if like.shape == shape and like.is_contiguous() and not real:  # in half the time
        return torch.empty_like(like)
    return like.new_empty(shape, dtype=like.dtype.to_real() if real else like.dtype)


# PyTorch's calls cost more than NumPy's, so its own code catches up at greater widths.
_BUFFERS = Buffers(_empty, torch.get_num_threads, torch.broadcast_to, (128, 48), private.pool)
