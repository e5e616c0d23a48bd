"""Nearest frames for any finite tensor, which `project` refuses where they are not unique."""

import torch
from torch import Tensor

from .. import project, retract
from .._methods import Method
from ..backends._torch.operations import full_precision
from ._layout import warn_rank_deficient


def widened(X: Tensor) -> Tensor:
    """Half precision as single, so that a chain of maps rounds only once."""
    return X.float() if X.dtype in (torch.bfloat16, torch.float16) else X


def nearest_frames(Y: Tensor, name: str, warns: bool = False) -> Tensor:
    """The polar factor, or one of the nearest frames where `Y` is rank deficient."""
    try:
        frames: Tensor = project(Y)
    except ValueError:
        if Y.ndim < 2 or Y.shape[-2] < Y.shape[-1]:
            raise
        if not Y.isfinite().all():
            raise ValueError(f"{name} contains NaN or infinity; initialise it first.") from None
        if warns:
            warn_rank_deficient(name)
        X = widened(Y)
        size = X.detach().abs().amax((-2, -1), keepdim=True)
        left, _, right = torch.linalg.svd(X / torch.where(size > 0, size, 1), full_matrices=False)
        with full_precision(Y):
            frames = project(left @ right).to(Y.dtype)
    return frames


def defect(U: Tensor) -> float:
    """The largest entry of UᴴU - I."""
    with full_precision(U):
        X = widened(U)
        gram = X.mH @ X
    gram.diagonal(dim1=-2, dim2=-1).sub_(1)
    return float(gram.abs().max())


def orthonormalised(Y: Tensor, name: str, warns: bool = True) -> Tensor:
    """`Y` itself if it is orthonormal to rounding, so that resuming changes no bit."""
    if Y.is_meta:
        return Y
    rounding = max(torch.finfo(Y.dtype).eps, 32 * torch.finfo(widened(Y).dtype).eps)
    return Y if defect(Y) <= rounding else nearest_frames(Y, name, warns)


def frames_of(X: Tensor, base: Tensor, method: Method | None) -> Tensor:
    """The polar factor of `X` if there is no method, else a step along its tangent part."""
    X = X.view_as(X)  # a plain tensor: torch.compile cannot look up the backend of a Parameter
    if method is None:
        V: Tensor = project(X, check=False)
    else:
        V = retract(base, X, method=method, project=True, check=False)
    return V.to(X.dtype)  # mixed precision casts parameters but not buffers
