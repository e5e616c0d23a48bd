"""Which matrices a weight of any shape stands for."""

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

from .._checks.errors import warn
from ..backends._typing import Array

#: Entries in a batch of weights. Beyond this, copying costs more than separate calls.
BATCH_ENTRIES = 2**20


#: The axis or axes of a weight that are the rows of its matrices.
OutAxis: TypeAlias = int | tuple[int, ...]


@dataclass(frozen=True)
class Layout:
    """A weight of `shape`, reshaped to `matrices`, which are transposed if they are `wide`."""

    shape: tuple[int, ...]
    matrices: tuple[int, ...]
    wide: bool
    #: Its axes are first put in this order, if there is one.
    order: tuple[int, ...] = ()

    def frames(self, weight: Array) -> Array:
        X = _permuted(weight, self.order) if self.order else weight
        X = X if tuple(X.shape) == self.matrices else X.reshape(self.matrices)
        return X.mT if self.wide else X

    def weight(self, frames: Array) -> Array:
        X, order = frames.mT if self.wide else frames, self.order
        if not order:
            return X if tuple(X.shape) == self.shape else X.reshape(self.shape)
        X = X.reshape([self.shape[axis] for axis in order])
        return _permuted(X, tuple(order.index(axis) for axis in range(len(order))))


def _permuted(X: Array, order: tuple[int, ...]) -> Array:
    return X.permute(order) if hasattr(X, "permute") else X.transpose(order)


def layout_of(
    name: str, shape: Sequence[int], stack: bool | None, blocks: int, out_axis: OutAxis = 0
) -> Layout:
    shape = tuple(shape)
    if len(shape) < 2 or 0 in shape:
        raise ValueError(f"{name} has shape {shape}; choose a matrix or a kernel.")
    if stack not in (None, True, False):
        raise ValueError(f"stack is {stack!r}; pass True or False, or blocks= to split the rows.")
    given = out_axis if isinstance(out_axis, tuple | list) else [out_axis]
    stack = len(shape) == 3 and len(given) == 1 if stack is None else stack
    stacked = max(0, len(shape) - 1 - len(given)) if stack else 0
    own = len(shape) - stacked  # the axes are counted within each matrix of a stack
    outputs = [stacked + i % own for i in given if isinstance(i, int) and -own <= i < own]
    if not 0 < len(set(outputs)) == len(given) < own:
        raise ValueError(
            f"out_axis is {out_axis!r}; pass 0 (PyTorch, Equinox), -1 (Flax), or a tuple of some "
            f"but not all of the {own} axes of {name}{', within its stack' * bool(stacked)}."
        )
    inputs = (i for i in range(stacked, len(shape)) if i not in outputs)
    order = (*range(stacked), *outputs, *inputs)
    batch, rows = shape[:stacked], math.prod(shape[i] for i in outputs)
    columns = math.prod(shape[stacked:]) // rows
    if not hasattr(blocks, "__index__") or blocks < 1 or rows % blocks:
        raise ValueError(f"blocks is {blocks!r}; pass a divisor of the {rows} rows of {name}.")
    if (blocks := operator.index(blocks)) > 1:
        batch, rows = (*batch, blocks), rows // blocks
    order = () if order == tuple(sorted(order)) else order
    return Layout(shape, (*batch, rows, columns), rows < columns, order)


def warn_rank_deficient(name: str) -> None:
    warn(
        f"{name} is zero or rank deficient, so it has no one nearest frame, and becomes an "
        "arbitrary one; that changes the model. Initialise it at random first. For a factor that "
        "must start at zero, as in LoRA, constrain the other one, or add a scale that starts at 0.",
        UserWarning,
    )
