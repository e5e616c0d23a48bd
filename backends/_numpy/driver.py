"""Minimising in NumPy: methods in place of functions, since on small frames calls are the cost."""

from typing import Any

import numpy as np

from .._frames.driver import Driver, Vector
from .._typing import Array


class NumPyDriver(Driver):
    def from_numpy(self, x: Vector, like: Array) -> Vector:
        return x

    def dot(self, X: Array, Y: Array, axes: int) -> Array:
        if not axes:
            return np.vdot(X, Y).real
        entries = list(range(X.ndim))
        return np.einsum(X.conj(), entries, Y, entries, entries[:axes]).real

    def put(self, store: Array, slot: Any, X: Array, axes: int) -> Array:
        if axes:
            return super().put(store, slot, X, axes)
        store[slot] = X.ravel()
        return store

    def overlaps(self, store: Array, X: Array, axes: int) -> Array:
        return super().overlaps(store, X, axes) if axes else store.dot(X.conj().ravel()).real

    def blend(self, store: Array, weights: Array, like: Array) -> Array:
        if store.ndim > 2:
            return super().blend(store, weights, like)
        return weights.dot(store).reshape(like.shape)
