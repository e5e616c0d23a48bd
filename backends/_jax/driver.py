"""Minimising in JAX. A store keeps the shape of its arrays, and so their sharding."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from .._frames.driver import Cost, Driver, Vector
from .._linalg.equations import Operator
from .._random import jax_traces
from .._typing import Array
from . import cpu


class JaxDriver(Driver):
    differentiates = changes_precision = True

    def prefers_numpy(self, x: Vector) -> bool:
        return jax_traces() == ["EvalTrace"] and cpu.are_plain(x)

    def can_read(self, x: Vector) -> bool:
        # Inside `jit`, the results of concrete arrays have no values either.
        return super().can_read(x) and "DynamicJaxprTrace" not in jax_traces()

    def from_numpy(self, x: Vector, like: Array) -> Vector:
        moved: Vector = (
            cpu.beside(x, like) if cpu.are_plain([like]) else super().from_numpy(x, like)
        )
        return moved

    def value_and_gradient(self, cost: Cost, x: Vector) -> tuple[Array, Vector]:
        value, pull_back = jax.vjp(cost, x)
        # JAX's own convention is df = Re tr(Zᵀ dx).
        return value, [Z.conj() for Z in pull_back(jnp.ones_like(value))[0]]

    def linearise(self, function: Operator, x: Array, adjoint: bool) -> Operator:
        linear: Operator = (jax.vjp if adjoint else jax.linearize)(function, x)[1]
        return (lambda v: linear(v.conj())[0].conj()) if adjoint else linear

    def hessian(self, cost: Cost, x: Vector) -> Callable[[Vector], Vector]:
        product: Callable[[Vector], Vector]
        _, product = jax.linearize(lambda x: self.value_and_gradient(cost, x)[1], x)
        return product

    def assign(self, X: Array, index: Any, values: Array) -> Array:
        return X.at[index].set(values)

    def dot(self, X: Array, Y: Array, axes: int) -> Array:
        return _dot(X, Y, axes)

    def store(self, like: Array, count: int, axes: int) -> Array:
        return jnp.stack([jnp.zeros_like(like)] * count, axis=axes)

    def put(self, store: Array, slot: Any, X: Array, axes: int) -> Array:
        return _put(store, slot, X, axes)

    def overlaps(self, store: Array, X: Array, axes: int) -> Array:
        return _dot(store, jnp.expand_dims(X, axes), axes + 1)

    def blend(self, store: Array, weights: Array, like: Array) -> Array:
        return _blend(store, weights)


# Sums, because on explicit mesh axes a matrix product would have to state its sharding.
@partial(jax.jit, static_argnums=2)
def _dot(X: Array, Y: Array, axes: int) -> Array:
    return (X.conj() * Y).real.sum(tuple(range(axes, X.ndim)))


@jax.jit
def _blend(store: Array, weights: Array) -> Array:
    axes = weights.ndim - 1
    return (jnp.expand_dims(weights, range(axes + 1, store.ndim)) * store).sum(axes)


@partial(jax.jit, static_argnums=3, donate_argnums=0)
def _put(store: Array, slot: Any, X: Array, axes: int) -> Array:
    return jax.lax.dynamic_update_index_in_dim(store, X, slot, axes)
