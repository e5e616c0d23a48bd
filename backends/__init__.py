"""The linear algebra under the formulas: one generic backend, and overrides per library."""

from ._generic import Backend
from ._registry import get_backend, register_backend

__all__ = ["Backend", "get_backend", "register_backend"]
