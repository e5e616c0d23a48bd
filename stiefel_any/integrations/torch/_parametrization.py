"""The modules that `orthogonal` puts under `module.parametrizations`."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.utils import parametrize

from ..._methods import Method
from .._layout import Layout
from .._torch_frames import frames_of, orthonormalised
from . import _labels
from ._sharded import from_first_rank, is_sharded, whole, write


class Orthogonal(torch.nn.Module):
    """Maps the trained tensor to the weight.

    The trained tensor starts as the weight, not as zero, since other modules may share it. Its
    tangent part at the base is zero all the same. Without a method the base is zero and unused;
    it is kept because loaders that fill a state dict in place read only the keys they find there.
    """

    base: Tensor

    def __init__(self, weight: Tensor, layout: Layout, method: Method | None, name: str) -> None:
        super().__init__()
        self.layout, self.method, self.label = layout, method, _labels.label_of(method)
        self.name = name
        # Registering it goes on to call `right_inverse`, which gives any warning.
        self.register_buffer("base", self.state_for(weight.detach(), warns=False)[1])

    def forward(self, original: Tensor) -> Any:
        X = self.layout.frames(whole(original))
        return self.layout.weight(frames_of(X, self.base, self.method))

    def state_for(self, weight: Tensor, warns: bool = True) -> tuple[Tensor, Tensor]:
        """A new trained tensor and base, which stand for the nearest orthonormal weight."""
        U = orthonormalised(self.layout.frames(weight), self.name, warns)
        original, base = self.layout.weight(U), torch.zeros_like(U) if self.method is None else U
        packed = torch.contiguous_format
        return original.clone(memory_format=packed), base.clone(memory_format=packed)

    def right_inverse(self, weight: Tensor) -> Tensor:
        ours = (self.layout.shape, self.base.dtype, self.base.device)
        if (theirs := (tuple(weight.shape), weight.dtype, weight.device)) != ours:
            raise ValueError(f"The weight is {ours} but the new value is {theirs}; convert it.")
        original, self.base = self.state_for(whole(weight.detach()))
        return original

    def get_extra_state(self) -> Tensor:
        return _labels.encode(self.label)

    def set_extra_state(self, state: Tensor) -> None:
        if not _labels.holds(state, self.label):
            raise ValueError(
                f"The checkpoint was made with method {_labels.decode(state)}, and would give "
                f"other weights with {self.label}; pass the same method to orthogonal."
            )

    def extra_repr(self) -> str:
        return f"method={self.label}"


class InPlaceList(parametrize.ParametrizationList):
    """A list that starts with an `Orthogonal`, and keeps the ranks of a distributed job equal."""

    @property
    def stage(self) -> Orthogonal:
        first = self[0]
        assert isinstance(first, Orthogonal)
        return first

    @property
    def master(self) -> Tensor:
        """The tensor that the optimiser sees. FSDP2 may have put a gathered copy in its place."""
        tensor: Tensor = vars(self).get("_sharded", self.original)
        return tensor

    def right_inverse(self, value: Tensor) -> None:
        with torch.no_grad():
            for module in reversed(list(self)):
                if not hasattr(module, "right_inverse"):
                    raise RuntimeError(f"{type(module).__name__} does not implement right_inverse.")
                value = module.right_inverse(value)  # type: ignore[operator]
            self.store(value, self.stage.base)

    @torch.no_grad()
    def store(self, original: Tensor, base: Tensor) -> None:
        original = from_first_rank(self.master, original)
        self.stage.base = from_first_rank(self.master, base)
        write(self.master, original)
        if self.original is not self.master:
            write(self.original, original)

    def __setattr__(self, name: str, value: Any) -> None:
        # FSDP2 announces itself only by this assignment, which all ranks make together. It does
        # not share buffers, so each rank would keep the base that its own seed gave.
        if name == "original" and is_sharded(value):
            known, before = vars(self).get("_sharded"), self.original
            if known is None or known.device_mesh == value.device_mesh:
                vars(self)["_sharded"] = value
            if known is None and not value.is_meta:
                super().__setattr__(name, value)
                self.store(whole(before.detach()), self.stage.base)
        super().__setattr__(name, value)
