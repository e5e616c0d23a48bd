"""Minimise a function of subspaces."""

from collections.abc import Callable
from typing import Any, cast

from .._solvers.minimize import minimize as minimize_frames
from .._solvers.objective import Function
from .._solvers.result import Minimum
from ..backends._typing import Decorated


def _typed_as(model: Decorated) -> Callable[[Callable[..., Any]], Decorated]:
    return lambda function: cast(Decorated, function)


@_typed_as(minimize_frames)
def minimize(cost: Function, start: Any, *, kinds: Any = "subspace", **options: Any) -> Minimum:
    """A local minimum of a `cost` that depends on the span of its argument alone.

    This is `stiefel_any.minimize`, with all its options, and with ``kinds="subspace"``. No step
    turns the basis within its span, so the `point` is any basis of the best subspace. If the cost
    turns out to depend on the basis, that is an error.

    Examples
    --------
    >>> import numpy as np
    >>> from stiefel_any import subspaces
    >>> C = np.diag([1.0, 2.0, 3.0, 4.0])
    >>> U = subspaces.minimize(
    ...     lambda U: -np.trace(U.T @ C @ U), np.eye(4, 2), gradient=lambda U: -2 * C @ U
    ... ).point
    >>> (U @ U.T).diagonal().round(8)
    array([0., 0., 1., 1.])
    """
    return minimize_frames(cost, start, kinds=kinds, **options)
