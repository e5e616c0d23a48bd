"""Loading state dicts that a layer of another kind wrote."""

import warnings
from typing import Any

import torch
from torch import Tensor

from .._torch_frames import defect, frames_of
from . import _labels
from ._parametrization import InPlaceList, Orthogonal
from ._sharded import from_first_rank, is_sharded, split_like, whole


@torch.no_grad()
def translate(state: dict[str, Any], prefix: str, name: str, owner: InPlaceList) -> None:
    """Rewrite the entries for one weight in `state`, PyTorch's own shallow copy, as `owner`'s."""
    plain, stem = prefix + name, f"{prefix}parametrizations.{name}."
    keys = [stem + key for key in ("original", "0.base", "0._extra_state")]
    original, base, label = map(state.get, keys)
    stage, layout = owner.stage, owner.stage.layout
    # PyTorch's distributed loader fills missing keys with the model's own tensors, and the label
    # with a placeholder. So a plain weight wins over them.
    if filled := label is not None and not isinstance(label, Tensor):
        label = None
        del state[keys[2]]
    fits = plain in state and tuple(state[plain].shape) == layout.shape
    weight = whole(state.pop(plain)) if fits else None
    if is_sharded(owner.master) and (filled or original is None):
        weight = _as_on_first_rank(owner.master, weight)
    if weight is not None:
        _warn_unless_orthonormal(layout.frames(weight), plain)
    elif original is None or tuple(original.shape) != layout.shape:
        return  # PyTorch reports what is missing or has another shape
    else:
        if filled:
            warnings.warn(
                f"This process got neither a plain {plain} nor its method. Unless the model is "
                "sharded, give every rank the checkpoint, without broadcast_from_rank0.",
                stacklevel=3,
            )
        if label is None:
            _refuse_pytorchs(whole(original), plain)
        if label is None and base is None:
            warnings.warn(
                f"The checkpoint holds neither the base nor the method of {plain}, so the weight "
                f"is right only if it came from a layer like this one ({stage.label}). Pass the "
                "method that it was trained with, and save whole state dicts.",
                stacklevel=3,
            )
        if stage.method is not None or not _has_first_default(base, label, stage):
            return
        X = layout.frames(whole(original))
        weight = layout.weight(frames_of(X, whole(base).to(X.device), "polar_light"))
    original, base = stage.state_for(weight)
    values = split_like(owner.master, original), base, _labels.encode(stage.label)
    state.update(zip(keys, values, strict=True))


def _as_on_first_rank(model: Any, weight: Tensor | None) -> Tensor | None:
    """With `broadcast_from_rank0`, the loader sends on only the keys that the model has."""
    options = {"dtype": model.dtype, "device": model.device_mesh.device_type}
    if not from_first_rank(model, torch.full((1,), weight is not None, **options)):
        return None
    mine = torch.empty(model.shape, **options) if weight is None else weight.to(**options)
    return from_first_rank(model, mine)


def _has_first_default(base: Tensor | None, label: Tensor | None, stage: Orthogonal) -> bool:
    if base is None or base.shape != stage.base.shape:
        return False
    return bool(base.any()) if label is None else _labels.holds(label, _labels.FIRST_DEFAULT)


def _refuse_pytorchs(original: Tensor, name: str) -> None:
    """PyTorch's layer has the same keys but no label, so tell it by its trained tensor."""
    X = original.mT if original.shape[-2] < original.shape[-1] else original
    diagonal = X.diagonal(dim1=-2, dim2=-1).real
    # Its Householder map marks the diagonal with signs; the others leave a triangle at zero.
    signs = (diagonal.abs() == 1).all()
    triangle = X.shape[-1] > 1 and diagonal.all() and not X.triu(1).any()
    identity = not X.tril(-1).any() and not X.triu(1).any() and (diagonal > 0).all()
    if (signs or triangle) and not identity:
        raise ValueError(
            f"The checkpoint of {name} comes from PyTorch's own orthogonal, which does not record "
            "its map, and would give another weight here. Load it into that layer, call "
            "torch.nn.utils.parametrize.remove_parametrizations, and load the plain state dict."
        )


def _warn_unless_orthonormal(frames: Tensor, name: str) -> None:
    if (found := defect(frames)) > 1e-2:
        warnings.warn(
            f"{name} in the checkpoint is not orthonormal (defect {found:.2g}), so the layer takes "
            "the nearest weight that is. To avoid this warning, load before orthogonal.",
            stacklevel=4,
        )
