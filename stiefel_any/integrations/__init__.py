"""Adapters for other libraries. Each imports its library when it is first used."""

import importlib
from types import ModuleType

__all__: list[str] = []


def __getattr__(name: str) -> ModuleType:
    if name in ("geoopt", "optax", "pymanopt", "pymor", "sklearn", "torch"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
