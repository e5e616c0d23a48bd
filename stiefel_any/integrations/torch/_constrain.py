"""Making an optimiser keep plain parameters orthonormal."""

from collections.abc import Iterable
from typing import Any, TypeVar

import torch
from torch import Tensor, optim

from ..._methods import Method, resolve
from .._layout import OutAxis, layout_of
from .._torch_frames import orthonormalised
from ._batches import Weight
from ._calls import Calls
from ._optimisers import family, places, review, without_accelerate
from ._sharded import whole, write

Optimizer = TypeVar("Optimizer", bound=optim.Optimizer)


def constrain(
    optimizer: Optimizer,
    weights: Tensor | Iterable[Tensor],
    *,
    method: Method = "polar",
    stack: bool | None = None,
    blocks: int = 1,
    out_axis: OutAxis = 0,
) -> Optimizer:
    """Make `optimizer` keep `weights` orthonormal. They stay plain parameters.

    Each weight is moved to its nearest frame now. From then on, `step` projects its gradient
    onto the tangent space, lets the optimiser move it, and returns it to the manifold: four
    (n × p)(p × p) products for the default, and no added state. A tall weight has orthonormal
    columns, and a wide one orthonormal rows.

    Parameters
    ----------
    optimizer : torch.optim.Optimizer
        Changed in place, and returned. Of nested optimisers, pass the outermost. Methods that it
        adds, such as `eval` or `first_step`, leave frames too. A copy or a pickle of it is not
        constrained.
    weights : tensor or iterable of tensors
        Parameters of `optimizer`: real or complex, in any precision, possibly sharded by FSDP2.
    method : str, Exponential or pair of functions
        "polar" takes the frame nearest to where the optimiser went. Any other method of
        `stiefel_any.retract` follows the tangent part of the optimiser's move.
    stack : bool, optional
        True takes a weight as (..., rows, columns), with one constraint for each matrix. False
        takes it as a kernel (out, ...), one matrix with `out` rows. By default three axes are a
        stack and more are a kernel, so pass False for a `Conv1d`.
    blocks : int
        Split the rows into this many equal blocks, such as attention heads, each constrained.
    out_axis : int or tuple of int
        The axis of a weight's outputs: 0 in most layers, and -1 in GPT-2's `Conv1D`. A
        tuple joins several axes, and makes the weight a kernel: (1, 2) for (in, heads, size).

    Raises
    ------
    ValueError
        From `step`, if it makes a weight NaN or infinite.

    Warns
    -----
    UserWarning
        If a weight is zero or rank deficient, or the optimiser's settings could make it miss the
        optimum. The message gives the remedy.

    Examples
    --------
    >>> import torch
    >>> from stiefel_any.integrations.torch import constrain
    >>> layer = torch.nn.Linear(3, 50)
    >>> optimizer = constrain(torch.optim.Adam(layer.parameters()), [layer.weight])
    >>> layer(torch.ones(3)).sum().backward()
    >>> optimizer.step()
    >>> torch.allclose(layer.weight.T @ layer.weight, torch.eye(3), atol=1e-5)
    True
    """
    resolve(method)
    review(target := without_accelerate(optimizer))
    earlier = [calls for member in family(target) if (calls := vars(member).get("_stiefel_any"))]
    taken = {id(w.tensor) for calls in earlier for w in calls.constraint.weights}
    retraction = None if isinstance(method, str) and method == "polar" else method
    chosen = _chosen(target, weights, retraction, (stack, blocks, out_axis), taken)
    with torch.no_grad():
        starts = [orthonormalised(w.layout.frames(whole(w.tensor)), w.name) for w in chosen]
        # Whatever can fail comes before the weights are overwritten.
        calls = vars(target)["_stiefel_any"] = vars(target).get("_stiefel_any") or Calls(target)
        calls.constraint.add(chosen)
        for w, start in zip(chosen, starts, strict=True):
            write(w.tensor, w.layout.weight(start))
    return optimizer


def _chosen(
    optimizer: Any,
    weights: Any,
    method: Method | None,
    form: tuple[bool | None, int, OutAxis],
    taken: set[int],
) -> list[Weight]:
    place_of, chosen = places(optimizer), dict[int, Weight]()
    for index, X in enumerate(weights if _is_collection(weights) else [weights]):
        name = f"weights[{index}]"
        if not isinstance(X, Tensor):
            raise TypeError(f"{name} is a {type(X).__name__}; pass tensors, such as layer.weight.")
        if id(X) not in place_of:
            raise ValueError(
                f"{name} is not among the optimiser's parameters; pass the parameter itself, not "
                "a view, a copy or a parametrised weight."
            )
        if id(X) in taken:
            raise ValueError(
                f"{name} is already constrained by this optimiser, or by one that it wraps; "
                "constrain it once, on the outermost."
            )
        if torch.nn.parameter.is_lazy(X) or X.is_meta:
            raise ValueError(f"{name} has no values yet; initialise the model first.")
        weight = Weight(name, X, layout_of(name, X.shape, *form), method, place_of[id(X)])
        chosen.setdefault(id(X), weight)  # tied ones come twice
    if not chosen:
        raise ValueError("weights is empty; pass a list, since a generator serves only once.")
    return list(chosen.values())


def _is_collection(weights: object) -> bool:
    return isinstance(weights, Iterable) and not isinstance(weights, Tensor)
