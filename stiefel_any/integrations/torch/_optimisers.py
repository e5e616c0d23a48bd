"""What can be known of an optimiser without running it."""

import inspect
import sys
import warnings
from typing import Any

from torch import optim

from ...backends._torch.private import steps_during_backward


def is_optimiser(candidate: object) -> bool:
    """Some wrappers have the interface without the base class."""
    return hasattr(type(candidate), "step") and hasattr(candidate, "param_groups")


def without_accelerate(optimizer: Any) -> Any:
    """Accelerate's wrapper moves nothing, and its `step` is idle while gradients accumulate."""
    wrapper = getattr(sys.modules.get("accelerate.optimizer"), "AcceleratedOptimizer", ())
    while isinstance(optimizer, wrapper):
        optimizer = optimizer.optimizer
    return optimizer


def held_by(optimizer: Any) -> list[Any]:
    """The optimisers among its attributes, under whatever name, alone or in a container."""
    values: list[Any] = []
    for value in vars(optimizer).values():
        parts = value.values() if isinstance(value, dict) else value
        values += parts if isinstance(value, dict | list | tuple) else [value]
    return [value for value in values if is_optimiser(value) and value is not optimizer]


def family(optimizer: Any) -> list[Any]:
    """It, and all that it wraps."""
    found = [optimizer]
    for member in found:
        found += {id(o): o for o in held_by(member) if o not in found}.values()
    return found


def places(optimizer: Any) -> dict[int, tuple[int, int]]:
    """For the id of each parameter, the index of its group, and its own in that."""
    groups = enumerate(optimizer.param_groups)
    return {id(X): (g, i) for g, group in groups for i, X in enumerate(group["params"])}


def is_pytorchs(optimizer: Any) -> bool:
    """Whether its `step` is one of torch.optim's, whose rules are documented."""
    return str(type(optimizer).step.__module__).startswith("torch.optim.")


def has_modes(optimizer: Any) -> bool:
    """`train` and `eval` are how schedule-free optimisers swap two sets of weights."""
    return any(hasattr(o, "train") and hasattr(o, "eval") for o in family(optimizer))


def own_methods(optimizer: Any) -> list[str]:
    """The public methods that it adds to `Optimizer`'s. Any of them may move weights."""
    cls = type(optimizer)
    names = (name for name in dir(cls) if name[0] != "_" and not hasattr(optim.Optimizer, name))
    return [name for name in names if inspect.isfunction(inspect.getattr_static(cls, name))]


def review(optimizer: Any) -> None:
    """Refuse or warn of what nothing around its calls can make right."""
    if isinstance(optimizer, optim.Optimizer) and not is_optimiser(optimizer):
        raise TypeError(
            f"{type(optimizer).__name__} has no param_groups, so its weights cannot be followed; "
            "make the layers orthogonal instead."
        )
    if not is_optimiser(optimizer):
        raise TypeError(f"optimizer is {optimizer!r}; pass an instance of torch.optim.Optimizer.")
    for member in family(optimizer):
        if steps_during_backward(member):
            raise ValueError(
                "With overlap_with_ddp=True the weights move during the backward pass, out of "
                "reach of constrain; pass False, or make the layers orthogonal."
            )
        if isinstance(member, optim.LBFGS) and not member.param_groups[0]["line_search_fn"]:
            warnings.warn(
                "LBFGS without a line search needs a convex cost, and on the manifold it may "
                "never converge; pass line_search_fn='strong_wolfe'.",
                stacklevel=3,
            )
