"""Layers whose weight is orthonormal by construction."""

from collections.abc import Iterator
from typing import Any, TypeVar

import torch
from torch.nn.utils import parametrize

from ..._methods import Method
from .._layout import OutAxis, layout_of
from ._checkpoints import translate
from ._optimisers import family
from ._parametrization import InPlaceList, Orthogonal
from ._sharded import is_sharded

Module = TypeVar("Module", bound=torch.nn.Module)

_MOMENTA = {"exp_avg", "momentum_buffer", "grad_avg"}
_SCALES = {"step", "exp_avg_sq", "max_exp_avg_sq", "exp_inf", "square_avg", "sum", "mu_product"}


def orthogonal(
    module: Module,
    name: str = "weight",
    method: Method | None = None,
    *,
    stack: bool = False,
    blocks: int = 1,
    out_axis: OutAxis = 0,
) -> Module:
    """Keep a weight of `module` orthonormal, in memory proportional to the weight.

    The weight starts at the frame nearest to its present value, and is computed from a trained
    tensor `original` on each use. A tall weight has orthonormal columns, a wide one orthonormal
    rows, and a kernel (out, ...) counts as a matrix with `out` rows. Assigning to the weight
    moves it, in place, to the frame nearest to the new value.

    Parameters
    ----------
    module : torch.nn.Module
        Changed in place, and returned.
    name : str
        The parameter or buffer to constrain.
    method : None, str, Exponential or pair of functions
        By default the weight is ``project(original)``, which has no chart to leave. With a method
        of `stiefel_any.retract` it is ``retract(base, project_tangent(base, original))``; see
        `rebase`. A checkpoint records the method, and loads only with the same one.
    stack : bool
        Take the weight as (..., rows, columns), with one constraint for each matrix.
    blocks : int
        Split the rows into this many equal blocks, such as attention heads, each constrained.
    out_axis : int or tuple of int
        As for `constrain`.

    Warns
    -----
    UserWarning
        If the weight, or a value assigned to it, is zero or rank deficient.

    Examples
    --------
    >>> import torch
    >>> from stiefel_any.integrations.torch import orthogonal
    >>> W = orthogonal(torch.nn.Linear(3, 50)).weight
    >>> torch.allclose(W.T @ W, torch.eye(3), atol=1e-5)
    True
    """
    weight = getattr(module, name, None)
    if not isinstance(weight, torch.Tensor):
        raise ValueError(
            f"{type(module).__name__} has no tensor {name!r}; name one of its weights."
        )
    if torch.nn.parameter.is_lazy(weight):
        raise ValueError(f"{name} has no shape yet; run the lazy module once first.")
    if is_sharded(weight):
        raise ValueError(f"{name} is already sharded; call orthogonal before fully_shard.")
    first = not parametrize.is_parametrized(module, name)
    if method is None and not first:
        method = "polar_light"  # its input is not ours to convert, so stored ones must keep fitting
    layout = layout_of(name, weight.shape, stack, blocks, out_axis)
    stage = Orthogonal(weight, layout, method, f"{type(module).__name__}.{name}")
    parametrize.register_parametrization(module, name, stage)
    if first:
        _lists(module)[name].__class__ = InPlaceList
        _extend(type(module))
    return module


def rebase(module: torch.nn.Module, optimizer: torch.optim.Optimizer | None = None) -> None:
    """Move the base of each `orthogonal` layer in `module` to its present weight, in place.

    The weights stay as they are. A layer with a `method` learns best near its base, so call this
    now and then, between steps. A default layer has no base; its trained tensor is reset to the
    weight. In a distributed job, call it on every rank.

    Parameters
    ----------
    module : torch.nn.Module
        A layer, or a model that holds some, possibly wrapped by DDP or FSDP2.
    optimizer : torch.optim.Optimizer, optional
        Its momentum for these layers, which belongs to the old base, is cleared.

    Examples
    --------
    >>> import torch
    >>> from stiefel_any.integrations.torch import orthogonal, rebase
    >>> layer = orthogonal(torch.nn.Linear(3, 50), method="cayley")
    >>> before = layer.weight
    >>> rebase(layer)
    >>> torch.allclose(layer.weight, before, atol=1e-6)
    True
    """
    lists = [m for m in module.modules() if isinstance(m, InPlaceList)]
    stages = {m for m in module.modules() if isinstance(m, Orthogonal)}
    if not stages:
        raise ValueError(f"{type(module).__name__} has no layer to rebase; call orthogonal first.")
    if stages - {m.stage for m in lists}:
        raise ValueError(
            "rebase cannot move a layer whose input is another parametrisation's output; "
            "assign to its weight instead."
        )
    with torch.no_grad():
        # Read them all before writing any: tied layers share their trained tensor.
        states = [m.stage.state_for(m.stage(m.master)) for m in lists]
        for m, state in zip(lists, states, strict=True):
            m.store(*state)
            for member in [] if optimizer is None else family(optimizer):
                _forget(member, m.master)


def _forget(optimizer: torch.optim.Optimizer, parameter: torch.Tensor) -> None:
    """Clear momentum but keep gradient scales, without which Adam restarts with a long step."""
    state = getattr(optimizer, "state", {}).get(parameter, {})
    if isinstance(optimizer, torch.optim.LBFGS):
        optimizer.state.clear()  # one history for all parameters
    elif state.keys() <= _MOMENTA | _SCALES:
        for key in state.keys() & _MOMENTA:
            if state[key] is not None:
                state[key].zero_()
    else:
        del optimizer.state[parameter]


def _lists(module: Any) -> Any:
    return getattr(module, "parametrizations", {})


def _ours(module: torch.nn.Module) -> Iterator[tuple[str, InPlaceList]]:
    return ((name, m) for name, m in _lists(module).items() if isinstance(m, InPlaceList))


def _extend(cls: Any) -> None:
    """Add to the class that PyTorch made for this module, and drops with its parametrisations."""

    def reset_parameters(self: torch.nn.Module, *args: Any, **kwargs: Any) -> None:
        # After `to_empty` the tensors hold anything, so start from a valid frame.
        for _, m in _ours(self):
            m.store(*m.stage.state_for(m.stage.base.new_empty(m.stage.layout.shape).normal_()))
        # Initialisers write into the computed weight; the cache lets us see what they wrote.
        with torch.no_grad(), parametrize.cached():
            weights = {name: getattr(self, name) for name, m in _ours(self) if len(m) == 1}
            if inherited := getattr(super(cls, self), "reset_parameters", None):
                inherited(*args, **kwargs)
            for name, weight in weights.items():
                setattr(self, name, weight)

    def load(self: torch.nn.Module, state: dict[str, Any], prefix: str, *args: Any) -> None:
        for name, m in _ours(self):
            translate(state, prefix, name, m)
        super(cls, self)._load_from_state_dict(state, prefix, *args)

    cls.reset_parameters, cls._load_from_state_dict = reset_parameters, load
