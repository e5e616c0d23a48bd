"""The frame that a free matrix stands for."""

import torch

from ... import project, retract
from ..._methods import Method

Tensor = torch.Tensor


def frames_of(X: Tensor, base: Tensor, method: Method | None) -> Tensor:
    """The polar factor of `X` if there is no method, else a step along its tangent part."""
    X = X.view_as(X)  # a plain tensor: torch.compile cannot look up the backend of a Parameter
    if method is None:
        V: Tensor = project(X, check=False)
    else:
        V = retract(base, X, method=method, project=True, check=False)
    return V.to(X.dtype)  # mixed precision casts parameters but not buffers
