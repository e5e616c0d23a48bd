"""The oldest releases that work, so that an older one is named before it fails obscurely."""

import sys

import array_api_compat  # noqa: F401  (for the check at the end)
import numpy  # noqa: F401

#: By import name. A test holds pyproject.toml to these. Every SciPy that runs on NumPy 2 will do.
FLOORS = {
    "array_api_compat": "1.11",
    "numpy": "2.0",
    "torch": "2.7",
    "jax": "0.4.38",
    "cupy": "13.3",
    "mlx": "0.32.5",
    "dask": "2024.12.1",
    "geoopt": "0.5.1",
    "optax": "0.2.4",
    "pymanopt": "2.2.1",
    "pymor": "2025.1.1",  # before 2025, `to_numpy` gave the vectors as rows
    "sklearn": "1.6.1",
}


def require_recent(package: str) -> None:
    """Raise `ImportError` if the package has been imported, and is too old."""
    module = sys.modules.get("mlx.core" if package == "mlx" else package)
    version = str(getattr(module, "__version__", ""))
    found, floor = _release(version), FLOORS[package]
    # A build from a source tree without tags calls itself 0, 0.0.0 or nothing.
    if any(found) and found < _release(floor):
        # CuPy and PyTorch come in builds for each platform, which a pip command would replace.
        raise ImportError(
            f"stiefel-any needs {package} {floor} or later, but {version} is installed; upgrade "
            "it the way you installed it.",
            name=package,
        )


def _release(version: str) -> tuple[int, ...]:
    """(2, 7, 0) for "2.7.0a0+git". No regular expression, since torch.compile traces this."""
    numbers = []
    for part in version.split("."):
        rest = part.lstrip("0123456789")
        if rest != part:
            numbers.append(int(part[: len(part) - len(rest)]))
        if rest or not part:
            break
    return tuple(numbers)


require_recent("numpy")
require_recent("array_api_compat")
