"""Reading and writing tensors that FSDP2 may have split between processes."""

import sys
from typing import Any

import torch
from torch import Tensor


def _dtensors() -> Any:
    # Importing it is slow, and fails in builds without it; whoever holds a DTensor has done so.
    return sys.modules.get("torch.distributed.tensor")


def is_sharded(X: object) -> bool:
    return type(X).__name__ == "DTensor" and isinstance(X, _dtensors().DTensor)


def whole(X: Any) -> Tensor:
    """All of `X`. If it is sharded, every rank must call this."""
    gathered: Tensor = X
    if is_sharded(X):  # shards that were offloaded to the CPU cannot travel by NCCL
        gathered = (X.to(X.device_mesh.device_type) if X.is_cpu else X).full_tensor().to(X.device)
    return gathered


def split_like(model: Any, value: Tensor) -> Tensor:
    """A value that all ranks hold, sharded as `model` is. No rank waits for another."""
    if is_sharded(model):
        mesh, placements = model.device_mesh, model.placements
        value = _dtensors().distribute_tensor(value, mesh, placements, src_data_rank=None)
    return value


def from_first_rank(model: Any, value: Tensor) -> Tensor:
    """The value on the first of the ranks that share `model`. All of them must call this."""
    if is_sharded(model):
        mesh, api = model.device_mesh, _dtensors()
        copy = value.detach().clone(memory_format=torch.contiguous_format)
        value = api.distribute_tensor(copy, mesh, [api.Replicate()] * mesh.ndim).to_local()
    return value


def write(target: Tensor, value: Tensor) -> None:
    """Copy in place: DDP and FSDP2 lose track of a parameter whose storage is replaced."""
    target.detach().copy_(split_like(target, value))
