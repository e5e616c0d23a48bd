"""Which axes of a call's DTensors are split over which axes of their mesh."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch.distributed.tensor import DTensor, Replicate, Shard

from .._typing import Array

#: For each axis of the mesh, the axis that it splits, counted from the end; or None.
Axes = tuple[int | None, ...]
ROWS = -2


def axes_of(X: Array) -> Axes:
    dims = (getattr(placement, "dim", None) for placement in X.placements)
    return tuple(None if dim is None else dim % X.ndim - X.ndim for dim in dims)


def placements(axes: Axes, ndim: int) -> list[Any]:
    return [Replicate() if axis is None else Shard(ndim + axis) for axis in axes]


def split(X: Array, axes: Axes) -> Array:
    """X, split along those axes. Data moves only if it is split otherwise."""
    wanted = placements(axes, X.ndim)
    return X if list(X.placements) == wanted else X.redistribute(placements=wanted)


def joined(shard: Array, mesh: Any, axes: Axes, shape: Sequence[int]) -> Array:
    """The DTensor of which each rank holds its `shard`. Shards may be uneven, hence the shape."""
    strides = tuple(math.prod(shape[axis + 1 :]) for axis in range(len(shape)))
    shard, parts = shard.contiguous(), placements(axes, len(shape))
    return DTensor.from_local(shard, mesh, parts, shape=torch.Size(shape), stride=strides)


def replicated(X: Array, mesh: Any) -> Array:
    return joined(X, mesh, (None,) * mesh.ndim, X.shape)


@dataclass(frozen=True)
class TensorLayout:
    """A `Sharding`: the `axes` of the frames that are split, and their `sizes`."""

    axes: Axes
    sizes: tuple[int, ...]
    stacked: bool = False

    @classmethod
    def of(cls, frames: Sequence[Any], stacked: bool = False) -> "TensorLayout":
        """Each axis of the mesh splits what it splits in the first of the frames that uses it."""
        frames = [X for X in frames if isinstance(X, DTensor)]
        chosen = []
        for column in zip(*map(axes_of, frames), strict=False):  # unlike meshes are refused later
            pairs = ((a, X.shape[a]) for X, a in zip(frames, column, strict=True) if a is not None)
            chosen.append(next(pairs, (None, 0)))
        return cls(tuple(a for a, _ in chosen), tuple(size for _, size in chosen), stacked)

    def call(self, function: Callable[..., Any], /, *args: Any, **options: Any) -> Any:
        if not self.stacked:
            return function(*args, **options)
        options = {name: _by_rows(value) for name, value in options.items()}
        return function(*map(_by_rows, args), **options)

    def axes_in(self, shape: Sequence[int], axes: int | None = None) -> Axes:
        """Those that a result of this shape has too; `axes` is as for `place`."""

        def kept(axis: int | None, size: int) -> int | None:
            if axis is not None and axes is not None:
                axis = axis + 2 - axes if axis < ROWS else None
            return axis if axis and -axis <= len(shape) and shape[axis] == size else None

        return tuple(map(kept, self.axes, self.sizes))

    def place(self, X: Array, axes: int | None = None) -> Array:
        return split(X, self.axes_in(X.shape, axes))


def _by_rows(value: Any) -> Any:
    """A set of frames is compared and combined entry by entry, so each rank needs rows of all."""
    if not isinstance(value, DTensor) or value.ndim < 3:
        return value
    return split(value, tuple(None if axis is None else ROWS for axis in axes_of(value)))
