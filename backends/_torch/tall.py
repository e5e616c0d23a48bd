"""PyTorch's products and sums of frames."""

from collections.abc import Sequence
from typing import Any

import torch

from .._backend import Backend
from .._frames.sums import block_rows, gradient_is_long, gram_by_blocks
from .._typing import Array
from .private import in_forward_mode
from .transforms import recording


def gram(b: Backend, X: Array, Y: Array) -> Array:
    if not (rows := block_rows(X, Y)):
        return X.mH @ Y
    if _needs_rule(b, X, Y):
        return _Gram.apply(b, X, Y)
    return gram_by_blocks(b, X, Y, rows)


def times(b: Backend, X: Array, C: Array) -> Array:
    return _Times.apply(b, X, C) if _is_long_and_tracked(b, X, C) else X @ C


def _needs_rule(b: Backend, X: Array, Y: Array) -> bool:
    """Whether the rules below can serve. Forward mode sums nothing, and a graph refuses them."""
    return not recording() and b.tracked(X, Y) and not in_forward_mode()


def _is_long_and_tracked(b: Backend, X: Array, C: Array) -> bool:
    return bool(gradient_is_long(b, X, C) and block_rows(X, C) and _needs_rule(b, X, C))


class _Product(torch.autograd.Function):
    """The derivatives of `gram` and `times` are products of the same two kinds."""

    generate_vmap_rule = True

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Array) -> None:
        ctx.b, *factors = inputs
        ctx.save_for_backward(*factors)


class _Gram(_Product):
    @staticmethod
    def forward(b: Backend, X: Array, Y: Array) -> Array:
        return gram_by_blocks(b, X, Y, block_rows(X, Y))

    @staticmethod
    def backward(ctx: Any, G: Array) -> Any:
        b, (X, Y), (_, first, second) = ctx.b, ctx.saved_tensors, ctx.needs_input_grad
        return None, times(b, Y, G.mH) if first else None, times(b, X, G) if second else None


class _Times(_Product):
    @staticmethod
    def forward(b: Backend, X: Array, C: Array) -> Array:
        return X @ C

    @staticmethod
    def backward(ctx: Any, G: Array) -> Any:
        b, (X, C), (_, first, second) = ctx.b, ctx.saved_tensors, ctx.needs_input_grad
        return None, times(b, G, C.mH) if first else None, gram(b, X, G) if second else None


def accumulate(b: Backend, terms: Sequence[tuple[Array, Any]]) -> Array | None:
    """The sum of `evaluate` or `combine` with no tall temporary; None if the terms forbid that."""
    batch, products, addends = terms[0][0].shape[:-2], [], []
    for X, C in terms:
        if X.shape[:-2] != batch:
            return None
        if C is None or isinstance(C, float):
            addends.append((X, 1.0 if C is None else C))
        elif C.shape[:-2] != batch or _is_long_and_tracked(b, X, C):
            return None
        else:
            products.append((X, C))
    if not products or addends[1:] or len(batch) > 1:
        return None
    add, (X, C) = torch.baddbmm if batch else torch.addmm, products.pop()
    total = add(addends[0][0], X, C, beta=addends[0][1]) if addends else X @ C
    for X, C in products:
        total = add(total, X, C, out=None if b.tracked(total, X, C) else total)
    return total
