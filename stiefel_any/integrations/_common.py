"""What the adapters share."""

import contextlib
import importlib
from collections.abc import Callable, Iterator

from .. import is_point, project, project_tangent, retract, subspaces
from .._methods import Method
from ..backends._typing import Array
from ..backends._versions import require_recent

_BUILT_ON = {"geoopt": ("torch",), "optax": ("jax",)}


@contextlib.contextmanager
def requires(extra: str) -> Iterator[None]:
    """Around the imports of an adapter: say plainly if its library is missing or too old."""
    try:
        for package in (*_BUILT_ON.get(extra, ()), extra):
            importlib.import_module(package)
            require_recent(package)
        yield
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"stiefel_any.integrations.{extra} needs {error.name}; install the extra "
            f"stiefel-any[{extra}].",
            name=error.name,
        ) from error


def at_frames(
    function: Callable[..., Array], *points: Array, nearest: Callable[[Array], Array] = project
) -> Array:
    """Peers never check their points, so take the nearest frames where our maps refuse them."""
    try:
        return function(*points)
    except ValueError:
        if all(is_point(U).all() for U in points):
            raise
    return function(*map(nearest, points))


def step(U: Array, direction: Array, method: Method) -> Array:
    """Retract along the tangent part of `direction`.

    Optimisers count on that: geoopt starts its momentum from the Euclidean gradient, and
    pymanopt scales up gradients that are mostly rounding.
    """
    return retract(U, project_tangent(U, direction), method=method, check=False)


def span_step(U: Array, direction: Array, geodesic: bool) -> Array:
    """Likewise for a subspace: along its geodesic, or to the polar factor."""
    xi = subspaces.project_tangent(U, direction)
    if geodesic:
        return subspaces.exp(U, xi, check=False)
    return retract(U, xi, method="polar", check=False)
