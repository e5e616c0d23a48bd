"""Constrained weights, and how those of one shape travel together."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._methods import Method
from .._layout import BATCH_ENTRIES, Layout
from .._torch_frames import widened
from ._sharded import is_sharded, whole, write


@dataclass(eq=False)
class Weight:
    name: str
    tensor: Tensor
    layout: Layout
    #: None for the nearest frame.
    method: Method | None
    #: The index of its parameter group, and its own in that.
    place: tuple[int, int]
    #: PyTorch's count of writes to the tensor, when we last left it.
    writes: int | None = None

    @property
    def tolerance(self) -> float:
        """Well above the rounding of a stored frame."""
        return max(1e-3, 4 * torch.finfo(self.tensor.dtype).eps)


class Batch:
    """Weights of one layout, method, dtype and device, as one frame or one stack of frames."""

    def __init__(self, weights: list[Weight]) -> None:
        self.weights, self.layout = weights, weights[0].layout
        self.has_gradients = weights[0].tensor.grad is not None

    def frames(self, tensors: Sequence[Tensor]) -> Tensor:
        """One tensor for each weight, in at least single precision. It may be a view."""
        parts = [whole(X.detach() if X.requires_grad else X) for X in tensors]
        if self.layout.order:
            parts = [X.permute(self.layout.order) for X in parts]
        X = torch.stack(parts) if len(parts) > 1 else parts[0]
        if X.shape[-2:] != (matrix := self.layout.matrices[-2:]) or X.ndim > 3:
            X = X.reshape(-1, *matrix)
        return widened(X.mT if self.layout.wide else X)

    def split(self, frames: Tensor) -> Sequence[Tensor]:
        if self.layout.order:
            each = frames.reshape(len(self.weights), -1, *frames.shape[-2:])
            return [self.layout.weight(X) for X in each]
        X, shape = frames.mT if self.layout.wide else frames, self.layout.shape
        if len(self.weights) > 1:
            return X.reshape(-1, *shape).unbind()
        return [X if X.shape == shape else X.reshape(shape)]

    def values(self) -> Tensor:
        return self.frames([w.tensor for w in self.weights])

    def saved(self) -> Callable[[], Tensor]:
        """Gives the present values later. Shards stay shards until then."""
        if not any(is_sharded(w.tensor) for w in self.weights):
            frames = self.values() if len(self.weights) > 1 else self.values().clone()
            return lambda: frames
        copies = [w.tensor.detach().clone() for w in self.weights]
        return lambda: self.frames(copies)

    def set_values(self, frames: Tensor) -> None:
        for w, value in zip(self.weights, self.split(frames), strict=True):
            write(w.tensor, value)

    def gradients(self) -> Tensor:
        tensors = (w.tensor for w in self.weights)
        given = [torch.zeros_like(X) if X.grad is None else X.grad for X in tensors]
        return self.frames([G.to_dense() if G.is_sparse else G for G in given])

    def set_gradients(self, frames: Tensor) -> None:
        for w, value in zip(self.weights, self.split(frames), strict=True):
            if (G := w.tensor.grad) is None:
                continue
            if G.is_sparse:
                w.tensor.grad = value.to(G.dtype).to_sparse(G.sparse_dim())
            else:
                write(G, value)


def batches(weights: Iterable[Weight]) -> list[Batch]:
    alike: dict[object, list[Weight]] = {}
    for w in weights:
        X = w.tensor
        key = w.layout, id(w.method), X.dtype, X.device, X.grad is None
        alike.setdefault(key, []).append(w)
    found = []
    for group in alike.values():
        count = max(1, BATCH_ENTRIES // group[0].tensor.numel())
        found += [Batch(group[i : i + count]) for i in range(0, len(group), count)]
    return found
