"""Import an array library by the name that a user gave, or say in one line why that fails."""

import importlib
from typing import Any

from ..backends._versions import FLOORS, require_recent

#: Those that are tried if none is named. Any other goes by the module of its namespace.
LIBRARIES = ("numpy", "torch", "jax", "cupy", "mlx")
_MODULES = {"jax": "jax.numpy", "mlx": "mlx.core", "dask": "dask.array"}
CHOICES = f"{', '.join(LIBRARIES)}, or the module of an array API namespace, such as dpnp"
_EXTRAS = {name: f"'.[{name}]'" for name in ("torch", "jax", "mlx", "dask")} | {
    "cupy": "'.[cupy-cuda12]' or '.[cupy-cuda13]', for the CUDA version that nvidia-smi shows"
}


class Unavailable(Exception):
    """A library, device or dtype is missing. The message is one line, with the remedy."""


def load(name: str) -> tuple[str, Any]:
    """The library's short name, and its namespace."""
    library = {module: short for short, module in _MODULES.items()}.get(name, name)
    xp = _import(library, _MODULES.get(library, library))
    if not all(hasattr(xp, function) for function in ("asarray", "ones")):
        raise Unavailable(f"{library} is not an array namespace; --backend takes {CHOICES}")
    if library in FLOORS:
        try:
            require_recent(library)
        except ImportError as error:
            raise Unavailable(str(error)) from None
    return library, xp


def _import(library: str, module: str) -> Any:
    unknown = f"there is no module {library!r}; --backend takes {CHOICES}"
    if not all(part.isidentifier() for part in module.split(".")):
        raise Unavailable(unknown)
    try:
        return importlib.import_module(module)
    except Exception as error:
        if not (
            isinstance(error, ModuleNotFoundError) and f"{module}.".startswith(f"{error.name}.")
        ):
            # No extra helps here; and a second build of CuPy would overwrite the first.
            reason = first_line(error.__cause__ or error)
            raise Unavailable(
                f"{library} is installed but fails to load ({reason}); see the whole error with: "
                f"python -c 'import {module}'"
            ) from None
    if library in _EXTRAS:
        raise Unavailable(f"{library} is not installed: pip install {_EXTRAS[library]}")
    raise Unavailable(unknown)


def first_line(error: BaseException, limit: int = 100) -> str:
    return str(error).strip().partition("\n")[0][:limit] or type(error).__name__
