"""Minimising in Dask: tall arrays are persisted, so that no graph grows, and numbers are NumPy's.

A store is a list of arrays, which keep their chunks.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from dask.base import compute, persist

from .._backend import Backend
from .._frames.driver import Driver, Vector
from .._frames.mass import Mass
from .._numpy import LIBRARY as NUMPY
from .._numpy.driver import NumPyDriver
from .._registry import get_backend
from .._typing import Array
from .mass import _sparse_product


class DaskDriver(Driver):
    def __init__(self, b: Backend) -> None:
        super().__init__(b)
        self.numbers = NumPyDriver(NUMPY.backend)

    def keep(self, arrays: Vector) -> Vector:
        return list(persist(*arrays))

    def to_small(self, x: Array) -> Array:
        return self.b.to_host(x)[()]

    def from_small(self, x: Array, like: Array) -> Array:
        return self.b.constant(x, like, x.dtype)

    def dot(self, X: Array, Y: Array, axes: int) -> Array:
        return self.to_small(_dot(X, Y, axes))

    def weigh(self, mass: Mass, X: Array) -> Array:
        if mass.kind != "sparse":
            return mass.apply(self.b, X).rechunk(X.chunks)
        return _sparse_product(mass, X)

    def inverse(self, mass: Mass, like: Array) -> Callable[[Array], Array]:
        return partial(self.b.solve_mass, mass)

    def store(self, like: Array, count: int, axes: int) -> Array:
        return self.keep([da.zeros_like(like)]) * count

    def put(self, store: Array, slot: Any, X: Array, axes: int) -> Array:
        store[slot] = X.persist()
        return store

    def overlaps(self, store: Array, X: Array, axes: int) -> Array:
        sums = compute(*(_dot(slot, X, axes) for slot in store))
        return np.stack([get_backend(x).to_host(x) for x in sums], axis=-1)

    def blend(self, store: Array, weights: Array, like: Array) -> Array:
        shape = (*weights.shape[:-1], *(1,) * (like.ndim - weights.ndim + 1))
        terms = [X * weights[..., i].reshape(shape)[()] for i, X in enumerate(store)]
        return sum(terms[1:], terms[0]).persist()


def _dot(X: Array, Y: Array, axes: int) -> Array:
    entries = (X.conj() * Y).real if X.dtype.kind == "c" else X * Y
    return entries.sum(tuple(range(axes, X.ndim)))
