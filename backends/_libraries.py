"""The built-in backends, by the package that defines an array's type. Each loads on first use.

These are import statements, not calls of importlib, so that torch.compile can trace through them.
"""

from . import _versions  # first, because the other imports fail on what it refuses
from ._registry import Library, loads


@loads("numpy")
def _numpy() -> Library:
    from ._numpy import LIBRARY

    return LIBRARY


@loads("torch")
def _torch() -> Library:
    _versions.require_recent("torch")
    from ._torch import LIBRARY

    return LIBRARY


@loads("torch.distributed.tensor")
def _dtensor() -> Library:
    _torch()
    from ._torch.sharded import LIBRARY

    return LIBRARY


@loads("jax", "jaxlib")
def _jax() -> Library:
    _versions.require_recent("jax")
    from ._jax import LIBRARY

    return LIBRARY


@loads("cupy")
def _cupy() -> Library:
    _versions.require_recent("cupy")
    from ._cupy import LIBRARY

    return LIBRARY


@loads("mlx")
def _mlx() -> Library:
    _versions.require_recent("mlx")
    from ._mlx import LIBRARY

    return LIBRARY


@loads("dask")
def _dask() -> Library:
    _versions.require_recent("dask")
    from ._dask import LIBRARY

    return LIBRARY
