"""The name of a layer's method, as a checkpoint stores it."""

import torch
from torch import Tensor

from ..._methods import Method, Retraction, describe, resolve

#: Format 1 was written with this method by default.
FIRST_DEFAULT = "'polar_light'"
#: As long as that label, because torch.distributed.checkpoint loads only tensors of equal size.
DEFAULT = "nearest frame"


def label_of(method: Method | None) -> str:
    if method is None:
        return DEFAULT
    key = resolve(method)
    return "your own pair" if isinstance(key, Retraction) else describe(key)


def encode(label: str) -> Tensor:
    """A tensor, since some formats hold nothing else; of floats, so that it can be averaged."""
    return torch.tensor(list(label.encode()), dtype=torch.float32, device="cpu")


def decode(state: Tensor) -> str:
    codes = state.double().nan_to_num().round().clamp(0, 255).tolist()
    return bytes(map(int, codes)).decode(errors="replace")


def holds(state: Tensor, label: str) -> bool:
    if decode(state) == label:
        return True
    # Format 1 stored bytes, whose sum wraps around when checkpoints are averaged.
    codes, counts = encode(label), torch.arange(3, 65, device="cpu")[:, None]
    if state.shape != codes.shape:
        return False
    return bool(((counts * codes % 256 / counts - state.cpu()).abs().amax(1) < 1e-3).any())
