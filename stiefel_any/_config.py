"""What is installed, for a bug report or to find out why a call is slow."""

import re

from .backends._native import engine
from .backends._threads import thread_limit

_PACKAGES = ("numpy", "scipy", "array-api-compat", "torch", "jax", "mlx", "dask")


def show_config() -> None:
    """Print whether the compiled kernels are in use, the thread limit, and the versions."""
    import platform
    from importlib import metadata  # slow to import

    print(f"Compiled kernels: {engine().description}")
    print(f"Threads for NumPy arrays: {thread_limit()}")
    print(f"Python {platform.python_version()} on {platform.system()} {platform.machine()}")
    for name in _PACKAGES:
        try:
            print(name, metadata.version(name))
        except metadata.PackageNotFoundError:
            print(name, "is not installed")
    # Each build of CuPy has a name of its own, and two at once are a common fault.
    names = {str(found.metadata["Name"]) for found in metadata.distributions()}
    builds = sorted(name for name in names if re.fullmatch(r"(amd.)?cupy(.(cuda|rocm).*)?", name))
    for name in builds:
        print(name, metadata.version(name))
    if len(builds) != 1:
        print("These builds of CuPy conflict; keep one" if builds else "cupy is not installed")
