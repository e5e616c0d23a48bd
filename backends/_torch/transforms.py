"""What `torch.func` and autograd need beyond ordinary operations."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.func import debug_unwrap

from .._backend import NO_SECOND_DERIVATIVE
from .._typing import T
from .private import forward_transforms


def recording() -> bool:
    """Whether a compiler or tracer is building a graph."""
    return torch.compiler.is_compiling() or torch.jit.is_tracing()  # type: ignore[attr-defined, no-untyped-call]


def uncompiled(function: Callable[..., T]) -> Callable[..., T]:
    """Keep it out of any graph. The plain decorator would import the compiler, which is slow."""

    @functools.wraps(function)
    def call(*args: Any, **options: Any) -> Any:
        return (torch.compiler.disable(function) if recording() else function)(*args, **options)

    return call


def transformed(x: Tensor) -> bool:
    """Whether a `torch.func` transform wraps `x`."""
    return debug_unwrap(x) is not x


def under_vmap(x: Tensor) -> bool:
    inner = debug_unwrap(x)
    return inner is not x and inner.ndim > x.ndim  # it hides the axes of the batch


def batch_first(
    arrays: Sequence[Tensor], dims: Sequence[int | None], size: int = 1
) -> list[Tensor]:
    """For a rule of `vmap`: stacks of one rank, with its axis in front, of `size` if it is new."""
    moved = [
        x.expand(size, *x.shape) if dim is None else x.movedim(dim, 0)
        for x, dim in zip(arrays, dims, strict=True)
    ]
    rank = max(x.ndim for x in moved)
    return [x if x.ndim == rank else x[(slice(None), *(None,) * (rank - x.ndim))] for x in moved]


def has_memory(x: Tensor) -> bool:
    """False for a wrapper, such as a gradient in a batched backward pass."""
    try:
        x.data_ptr()
    except RuntimeError:
        return False
    return True


def to_numpy(x: Tensor) -> Any:
    """A copy, because memory that NumPy has shared can never be resized."""
    x = debug_unwrap(x).detach().resolve_conj().resolve_neg()
    copy = x.to("cpu", torch.float32 if x.dtype == torch.bfloat16 else x.dtype, copy=True)
    # Under `torch.func.grad`, `.numpy()` would first make a view, which is wrapped again.
    return np.array(np.from_dlpack(debug_unwrap(copy)))


def _derivatives_through(x: Tensor) -> int:
    """How many transforms other than `vmap` wrap `x`."""
    inner = debug_unwrap(x, recurse=False)
    return 0 if inner is x else (inner.ndim == x.ndim) + _derivatives_through(inner)


class Largest(torch.autograd.Function):
    """The largest entry, also across `vmap`, so that a whole batch can take one route."""

    @staticmethod
    def forward(x: Tensor) -> Tensor:
        return x.max() if x.numel() else x.new_zeros(())

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def vmap(info: Any, in_dims: Any, x: Tensor) -> tuple[Tensor, None]:
        return Largest.apply(x), None


def _solved(ctx: Any, adjoint: bool, rhs: Tensor) -> Any:
    residual, *constants = ctx.saved_tensors
    with torch.no_grad():
        solution = ctx.solve(rhs.detach(), adjoint, *constants).detach()
    return _Solved.apply(ctx.solve, adjoint, solution, rhs, residual, *constants)


class _Solved(torch.autograd.Function):
    """Passes a solution on. It is linear in its right-hand side; any other derivative raises."""

    generate_vmap_rule = True

    @staticmethod
    def forward(solve: Any, adjoint: bool, solution: Tensor, *sources: Tensor) -> Tensor:
        return solution.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.solve, ctx.adjoint, _, _, *saved = inputs
        ctx.save_for_backward(*saved)
        ctx.save_for_forward(*saved)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:
        if ctx.needs_input_grad[4]:
            raise NotImplementedError(NO_SECOND_DERIVATIVE)
        by_rhs = _solved(ctx, not ctx.adjoint, gradient)
        return None, None, None, by_rhs, *[None for _ in ctx.saved_tensors]

    @staticmethod
    def jvp(ctx: Any, *_: Any) -> Any:
        raise NotImplementedError(NO_SECOND_DERIVATIVE)


class SolveAtZero(torch.autograd.Function):
    """See `Backend.solve_at_zero`."""

    generate_vmap_rule = True

    @staticmethod
    def forward(solve: Callable[..., Tensor], residual: Tensor, *constants: Tensor) -> Tensor:
        return torch.zeros_like(residual)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        # Nested forward mode does not look inside `jvp`, and would take it for a constant.
        depth = forward_transforms()
        if (_derivatives_through(inputs[1]) if depth is None else depth) > 1:
            raise NotImplementedError(NO_SECOND_DERIVATIVE)
        ctx.solve, *saved = inputs
        ctx.save_for_backward(*saved)
        ctx.save_for_forward(*saved)

    @staticmethod
    def jvp(ctx: Any, _: None, change: Tensor, *__: Any) -> Any:
        return _solved(ctx, False, change)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:
        return None, _solved(ctx, True, gradient), *[None for _ in ctx.saved_tensors[1:]]
