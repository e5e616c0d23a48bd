"""Products over many rows. XLA would add up their terms one by one, or in too few blocks."""

import jax
import jax.numpy as jnp
from jax import lax

from .._backend import Backend
from .._frames.sums import gram_by_blocks
from .._linalg.elementary import adjoint
from .._linalg.thresholds import LONG_ROWS
from .._typing import Array

# Above this width XLA's own blocks keep the digits of a product, up to so many rows.
_THIN_WIDTH, _WHOLE_ROWS = 3, 2**18


def gram(b: Backend, X: Array, Y: Array) -> Array:
    if _is_long_and_thin(X, Y):
        return jnp.sum(_apart(jnp.conj(X)[..., :, None] * Y[..., None, :]), axis=-3)
    # Blocks would gather sharded rows, and a tracer does not show whether it has those.
    if X.shape[-2] > _WHOLE_ROWS and jax.device_count() == 1:
        return gram_by_blocks(b, X, Y, X.shape[-2] // 16)
    return adjoint(b, X) @ Y


def times(b: Backend, X: Array, C: Array) -> Array:
    """Written so that its transpose by C is the sum in `gram`."""
    if not (_is_long_and_thin(X, C) and X.shape[-1] <= _THIN_WIDTH and b.tracked(C)):
        return X @ C
    shape = (*C.shape[:-2], X.shape[-2], C.shape[-1])
    rows = (_apart(jnp.broadcast_to(C[..., i, None, :], shape)) for i in range(X.shape[-1]))
    return sum(X[..., i, None] * row for i, row in enumerate(rows))


def _is_long_and_thin(X: Array, Y: Array) -> bool:
    return bool(X.shape[-2] > LONG_ROWS and min(X.shape[-1], Y.shape[-1]) <= _THIN_WIDTH)


def _apart(X: Array) -> Array:
    """X itself. A sum of it goes by a tree, as XLA can no longer merge that with a product."""
    if jnp.iscomplexobj(X):
        return lax.complex(_apart(X.real), _apart(X.imag))
    if not jnp.issubdtype(X.dtype, jnp.floating):
        return X
    return lax.reduce_precision(X, jnp.finfo(X.dtype).nexp, jnp.finfo(X.dtype).nmant)
