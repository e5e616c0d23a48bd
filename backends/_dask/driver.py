"""Minimising in Dask: tall arrays are persisted, so that no graph grows.

A store is a list of arrays, which keep their chunks.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import dask.array as da
from dask.base import persist

from .._frames.driver import Driver, Vector
from .._frames.mass import Mass
from .._typing import Array
from .mass import _sparse_product


class DaskDriver(Driver):
    def keep(self, arrays: Vector) -> Vector:
        return list(persist(*arrays))

    def can_read(self, x: Vector) -> bool:
        return True

    def dot(self, X: Array, Y: Array, axes: int) -> Array:
        entries = (X.conj() * Y).real if X.dtype.kind == "c" else X * Y
        return entries.sum(tuple(range(axes, X.ndim)))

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
        return da.stack([self.dot(slot, X, axes) for slot in store], axis=-1)

    def blend(self, store: Array, weights: Array, like: Array) -> Array:
        shape = (*weights.shape[:-1], *(1,) * (like.ndim - weights.ndim + 1))
        terms = [X * weights[..., i].reshape(shape)[()] for i, X in enumerate(store)]
        return sum(terms[1:], terms[0]).persist()
