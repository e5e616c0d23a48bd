"""Frames whose rows are split between ranks, as coordinates that every rank holds.

A rank's rows are Zᵢ = QᵢRᵢ with orthonormal Qᵢ. Every map commutes with such isometries, so the
stacked Rᵢ stand for the frames, and only they travel. All ranks then run the ordinary map on the
same numbers: they raise the same errors, and no branch can leave one waiting for another.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch.autograd.function import once_differentiable

from .._frames.span import Span, split_columns
from .._kernel import converting_iterate
from .._registry import get_backend
from .._typing import Array
from .placements import ROWS, Axes, joined, replicated, split

Expand = Callable[[Array], Array]


@dataclass(frozen=True)
class RowGroup:
    """The ranks that share the `n` rows of a frame. It takes and gives their plain shards."""

    mesh: Any
    #: `ROWS` or None. Ranks that differ only on the other axes of the mesh never talk here.
    axes: Axes
    n: int

    @property
    def size(self) -> int:
        return math.prod(self.mesh.size(i) for i, axis in enumerate(self.axes) if axis == ROWS)

    def reduce(self, shards: Sequence[Array]) -> tuple[list[Array], Expand]:
        """The coordinates of shards of one shape, and the map from coordinates to a shard."""
        width, shards = len(shards) * shards[0].shape[-1], [X.detach() for X in shards]
        if self.n < self.size * (width + self.size):
            # Some rank may have fewer rows than columns; the frames are as small as coordinates.
            whole = self._gather(torch.cat(shards, -1), self.n)
            return split_columns(whole, len(shards)), self._own_rows
        R, times_basis = _factor(shards)
        coordinates = self._gather(R, self.size * width)
        return split_columns(coordinates, len(shards)), lambda C: times_basis(self._own_rows(C))

    def _gather(self, shard: Array, rows: int) -> Array:
        shape = (*shard.shape[:-2], rows, shard.shape[-1])
        if 0 in shape:
            return shard.new_empty(shape)
        return joined(shard, self.mesh, self.axes, shape).full_tensor()

    def _own_rows(self, C: Array) -> Array:
        return split(replicated(C, self.mesh), self.axes).to_local()


def _factor(shards: list[Array]) -> tuple[Array, Expand]:
    """R and C ↦ QC, for the shards side by side."""
    b = get_backend(shards[0])
    # Columns of unit size keep the squares in range, and a NaN in its own column and entry.
    sizes = [X.abs().amax(-2, keepdim=True) for X in shards]
    sizes = [size.clamp(min=torch.finfo(size.dtype).tiny ** 0.5) for size in sizes]
    parts = [torch.where(s.isfinite(), X / s, 0) for X, s in zip(shards, sizes, strict=True)]
    span = Span.of(b, parts)
    return span.coordinates * torch.cat(sizes, -1), span.basis(b, parts)


class OnCoordinates(torch.autograd.Function):
    """``function(*frames)`` from their shards; a `scalar` result is the same on all ranks.

    The frames' span is too small for a derivative. But the map from the frames and a cotangent to
    the gradients commutes with isometries too, so it runs on their joint coordinates.
    """

    @staticmethod
    def forward(
        ctx: Any, function: Callable[..., Array], group: RowGroup, scalar: bool, *shards: Array
    ) -> Array:
        ctx.call = function, group, scalar
        ctx.save_for_backward(*shards)
        coordinates, expand = group.reduce(shards)
        with converting_iterate(expand):
            result = function(*coordinates)
        return result if scalar else expand(result)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, cotangent: Array) -> Any:
        (function, group, scalar), shards = ctx.call, ctx.saved_tensors
        leading = cotangent.shape[: cotangent.ndim - shards[0].ndim]
        extra = [] if scalar else cotangent.reshape(math.prod(leading), *shards[0].shape).unbind()
        with get_backend(cotangent).context(cotangent):
            coordinates, expand = group.reduce([*shards, *extra])
            frames = [X.clone().requires_grad_() for X in coordinates[: len(shards)]]
            with torch.enable_grad():
                result = function(*frames)
            if extra:
                cotangent = torch.stack(coordinates[len(shards) :]).reshape(result.shape)
            elif not scalar:
                cotangent = torch.zeros_like(result)
            gradients = torch.autograd.grad(result, frames, cotangent, materialize_grads=True)
            needed = zip(gradients, ctx.needs_input_grad[3:], strict=True)
            return None, None, None, *(expand(G) if wanted else None for G, wanted in needed)
