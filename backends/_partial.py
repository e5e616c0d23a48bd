"""Libraries with parts missing: complex dtypes, `linalg`, DLPack, or loops over lazy arrays."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from ._backend import Backend
from ._linalg.dtypes import ABSENT
from ._typing import Array, Namespace, T

# Without values, a loop is unrolled to its limit. These admit the matrix functions, but no solver.
_UNROLLED_STEPS, _UNROLLED_SEARCH = 64, 8

_DTYPES = ("complex64", "complex128")
#: What the generic code calls of `linalg`, and has no way around.
_SOLVERS = ("cholesky", "eigh", "inv", "qr", "slogdet", "solve", "svd")


class PartialBackend(Backend):
    """It does what the library allows, and says what stands in the way of the rest."""

    _tracers = "lazy graphs"

    def adopt(self, x: Array) -> Array:
        # As in marray. Sums would skip those entries, and so would our checks.
        if hasattr(x, "mask") and np.any(self.to_host(x.mask)):
            raise TypeError("Masked entries have no value; remove them, or fill them in.")
        return x

    def to_host(self, x: Array) -> Array:
        x = self.adopt(x)
        try:
            return super().to_host(x)
        except (AttributeError, BufferError, TypeError):  # DLPack is absent, or has no `device`
            x = x.unwrap_numpy() if hasattr(x, "unwrap_numpy") else x  # as in ndonnx
            return (np.asarray(x) if hasattr(x, "__array__") else np.from_dlpack(x)).copy()

    def known(self, *arrays: Array) -> bool:
        """A lazy array may hold data, as in ndonnx, and so open the routes that need no solver."""
        try:
            for x in (x for x in arrays if not Backend.known(self, x) and 0 not in x.shape):
                bool(x[(0,) * x.ndim])
        except (TypeError, ValueError):
            return False
        return True

    def iterate(
        self, step: Callable[[T], T], state: T, remaining: Callable[[T], Array], limit: int
    ) -> T:
        if limit > _UNROLLED_STEPS:
            self._require_values(remaining(state))
        return super().iterate(step, state, remaining, limit)

    def search(
        self, step: Callable[[T], T], state: T, remaining: Callable[[T], Array], limit: int
    ) -> T:
        if limit > _UNROLLED_SEARCH:
            self._require_values(remaining(state))
        return super().search(step, state, remaining, limit)

    def _require_values(self, x: Array) -> None:
        if not self.known(x):
            raise TypeError(
                f"This call loops until its values settle, which {self._tracers} cannot follow; "
                "make it outside them, on the whole stack, or use a closed-form method such as "
                "'polar_light'."
            )


def completed(xp: Namespace) -> Namespace:
    """`xp`, or if it lacks something, a view of it in which that may be asked for."""
    linalg = getattr(xp, "linalg", None)
    whole = all(hasattr(linalg, name) for name in (*_SOLVERS, "diagonal"))
    return xp if whole and all(hasattr(xp, name) for name in _DTYPES) else _Completed(xp)


class _Completed:
    def __init__(self, xp: Namespace) -> None:
        self._xp, self.linalg = xp, _Linalg(xp)

    def __getattr__(self, name: str) -> Any:
        value = getattr(self._xp, name, ABSENT) if name in _DTYPES else getattr(self._xp, name)
        setattr(self, name, value)
        return value


class _Linalg:
    def __init__(self, xp: Namespace) -> None:
        self._xp, own = xp, getattr(xp, "linalg", None)
        self._missing = [name for name in _SOLVERS if not hasattr(own, name)]
        self.diagonal = getattr(own, "diagonal", self._diagonal)
        for name in _SOLVERS:
            setattr(self, name, functools.partial(self._call, name))

    def _diagonal(self, X: Array) -> Array:
        *batch, m, k = X.shape
        stop = max(0, (min(m, k) - 1) * (k + 1) + 1)
        return self._xp.reshape(X, (*batch, m * k))[..., : stop : k + 1]

    def _call(self, name: str, X: Array, *others: Array, **options: Any) -> Any:
        if name in self._missing:
            raise self._lacks(name)
        try:
            return getattr(self._xp.linalg, name)(X, *others, **options)
        except ValueError as error:
            if X.ndim > 2 and "dimensions" in str(error):  # as in Cubed
                raise self._lacks(f"{name} of a stack") from error
            raise

    def _lacks(self, name: str) -> TypeError:
        others = ", ".join(other for other in self._missing if other != name)
        return TypeError(
            f"This call needs linalg.{name}, which {self._xp.__name__} lacks"
            f"{f' (it has no {others} either)' if others else ''}. Convert the arrays to a library "
            "with the standard's linalg extension, such as NumPy, or pass register_backend a "
            "Backend whose namespace has those functions."
        )
