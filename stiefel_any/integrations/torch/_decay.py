"""Keeping weight decay from moving the optimum.

‖W‖ is constant on the manifold, so decay should do nothing. But added to the gradient, and then
scaled entry by entry, it gains a tangent part.
"""

from collections.abc import Container
from typing import Any

from torch import optim

from ._optimisers import family, held_by, is_pytorchs

#: These add it to the gradient, unless told to decouple it. The rest of torch.optim is harmless.
_COUPLED = (
    *(optim.Adadelta, optim.Adagrad, optim.Adam, optim.Adamax),
    *(optim.NAdam, optim.RAdam, optim.RMSprop),
)


def is_documented(optimizer: Any) -> bool:
    """Whether all its steps are taken by PyTorch's own rules, for which `cancel` is exact."""
    return all(is_pytorchs(member) or held_by(member) for member in family(optimizer))


def is_coupled(optimizer: Any) -> bool:
    return isinstance(optimizer, _COUPLED) and is_pytorchs(optimizer)


def cancel(optimizer: Any, constrained: Container[int]) -> None:
    """Take from the gradients what an optimiser that `is_coupled` is about to add."""
    for group in optimizer.param_groups:
        decay = group.get("weight_decay")
        if not decay or group.get("decoupled_weight_decay"):
            continue
        scale = getattr(optimizer, "grad_scale", None)  # a fused step divides by it
        for W in group["params"]:
            if id(W) in constrained and (G := W.grad) is not None:
                pull = W.detach() if scale is None else W.detach() * scale.to(G.device)
                G.detach().add_(pull, alpha=decay if group.get("maximize") else -decay)


def decaying(members: list[Any], constrained: Container[int]) -> tuple[list[Any], bool]:
    """The groups with decay that hold only constrained weights, and whether others hold some."""
    groups = [group for o in members for group in o.param_groups if group.get("weight_decay")]
    kinds = [{id(W) in constrained for W in group["params"]} for group in groups]
    whole = [group for group, kind in zip(groups, kinds, strict=True) if kind == {True}]
    return whole, {True, False} in kinds
