"""The built-in backends, by the package that defines an array's type. Each loads on first use.

These are import statements, not calls of importlib, so that torch.compile can trace through them.
"""

from . import _versions  # first, because the other imports fail on what it refuses
from ._registry import Library, loaders


def _load(module: str) -> Library | None:
    package = module.partition(".")[0].replace("jaxlib", "jax")
    if package not in ("numpy", "torch", "jax", "cupy", "mlx", "dask"):
        return None
    _versions.require_recent(package)
    if module == "torch.distributed.tensor":
        from ._torch.sharded import LIBRARY
    elif package == "torch":
        from ._torch import LIBRARY
    elif package == "jax":
        from ._jax import LIBRARY
    elif package == "cupy":
        from ._cupy import LIBRARY
    elif package == "mlx":
        from ._mlx import LIBRARY
    elif package == "dask":
        from ._dask import LIBRARY
    else:
        from ._numpy import LIBRARY
    return LIBRARY


loaders.append(_load)
