"""Choose the backend for an array, importing its library's overrides on first use."""

from collections.abc import Callable
from typing import NamedTuple

from array_api_compat import array_namespace

from ._backend import Backend
from ._partial import PartialBackend, completed
from ._typing import Array


class Library(NamedTuple):
    """A built-in backend, and which of its package's types are arrays."""

    backend: Backend
    array_types: tuple[type, ...]


#: Each takes the module that defines a type, and gives its library if that is built in.
loaders: list[Callable[[str], Library | None]] = []
_registered: dict[type, Backend] = {}
#: What `find_backend` found, by exact type. The search would cost as much as a small map.
_found: dict[type, Backend] = {}


def register_backend(array_type: type, backend: Backend) -> None:
    """Use `backend` for arrays of `array_type` and its subclasses.

    A library that follows the array API standard works unregistered. Register a subclass of
    `Backend` to replace the primitives that the library does better.

    Parameters
    ----------
    array_type : type
        The library's array class.
    backend : Backend
        An instance, such as ``MyBackend(xp)``. It replaces any earlier choice for this type.
    """
    if not isinstance(array_type, type):
        raise TypeError(f"array_type must be a class, got {array_type!r}; pass type(array).")
    if not isinstance(backend, Backend):
        raise TypeError(f"backend must be a Backend instance, got {backend!r}; pass Backend(xp).")
    backend.xp = completed(backend.xp)
    if backend.driver is Backend.driver and (library := _built_in(array_type)):
        backend.driver = library.backend.driver  # so that `minimize` keeps its autodiff
    _registered[array_type] = backend
    _found.clear()


def get_backend(array: Array) -> Backend:
    """Return the backend that computes with arrays like `array`.

    Examples
    --------
    >>> import numpy as np
    >>> from stiefel_any.backends import get_backend
    >>> S = np.diag([4.0, 16.0])
    >>> get_backend(S).inv_sqrtm(S).diagonal()
    array([0.5 , 0.25])
    """
    backend = find_backend(array)
    if backend is None:
        raise TypeError(
            f"{type(array).__name__} is not an array of a known library; pass a NumPy, CuPy, "
            "PyTorch, JAX, MLX or Dask array, or call register_backend."
        )
    return backend


def find_backend(value: object) -> Backend | None:
    """The backend for `value`, or None if it is no array."""
    backend = _found.get(type(value))
    if backend is None and (backend := _search(value)) is not None:
        _found[type(value)] = backend
    return backend


def _search(value: object) -> Backend | None:
    if isinstance(value, (list, tuple)):
        return None
    for cls in type(value).__mro__:
        if cls in _registered:
            return _registered[cls]
    if library := _built_in(type(value)):
        return library.backend if isinstance(value, library.array_types) else None
    if hasattr(type(value), "__array_namespace__"):
        xp = completed(own := array_namespace(value))
        return _registered.setdefault(type(value), (Backend if xp is own else PartialBackend)(xp))
    return None


def _built_in(array_type: type) -> Library | None:
    for cls in array_type.__mro__:
        for load in loaders:
            if library := load(cls.__module__):
                return library
    return None
