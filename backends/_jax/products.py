"""Functions of small matrices in the form that XLA compiles best for a CPU."""

from typing import Any

import jax.numpy as jnp
from jax import lax

from .._backend import Backend
from .._linalg.dispatch import is_tiny_trace
from .._linalg.dtypes import eps
from .._linalg.elementary import affine, dot, eye, indicator
from .._linalg.polynomial import Polynomial, paterson_stockmeyer
from .._typing import Array

# Up to this size, Horner's rule as a loop of one kernel is the quickest to compile and to run.
_HORNER_ENTRIES = 8**2
# From about this order, LAPACK starts threads, which then spin against XLA's.
_THREADED_ORDER = 32


def polynomial(b: Backend, f: Polynomial, powers: list[Array]) -> Array:
    X = powers[0]
    if b.tracked(X) or not is_tiny_trace(b, X, _HORNER_ENTRIES):
        return paterson_stockmeyer(b, f, powers)

    def step(Y: Array, c: Array) -> tuple[Array, None]:
        return jnp.sum(X[..., None] * Y[..., None, :, :], axis=-2) + c * X, None

    return lax.scan(step, 0 * X, f.blocks(1)[::-1, 0].astype(X.dtype))[0] + eye(b, X)


def inv(b: Any, M: Array) -> Array:
    """In the rules, M is mostly m (I - E) for a small E, and (I - E)⁻¹ = (I + E)(I + E²) …"""
    if b.tracked(M) or b.known(M) or M.shape[-1] < _THREADED_ORDER or not b.compiles_for_host:
        return jnp.linalg.inv(M)
    mean = dot(b, eye(b, M), M) / M.shape[-1]
    E = affine(b, M, -1 / mean, 1)
    square = E @ E

    def near(_: float) -> Array:
        F, T = b.search(
            lambda state: (state[0] + state[0] @ state[1], state[1] @ state[1]),
            (affine(b, E, 1, 1), square),
            lambda state: indicator(b, b.norm(state[1]) ** 2 > eps(b, M) / 4),
            6,
        )
        return (F + F @ T) / mean

    return b.branch(b.norm(square), 0.5, near, lambda: jnp.linalg.inv(M))
