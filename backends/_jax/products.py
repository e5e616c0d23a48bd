"""Products in the forms that suit XLA.

Over many rows, it would add up their terms one by one, or in too few blocks.
"""

import jax
import jax.numpy as jnp
from jax import lax

from .._backend import Backend
from .._frames.sums import LONG_ROWS, gradient_is_long, gram_by_blocks
from .._linalg.dispatch import is_tiny_trace
from .._linalg.elementary import adjoint, eye
from .._linalg.polynomial import Polynomial, paterson_stockmeyer
from .._typing import Array

# Above this width XLA's own blocks keep the digits of a product, up to so many rows.
_THIN_WIDTH, _WHOLE_ROWS = 3, 2**18
# Up to this size, Horner's rule as a loop of one kernel is the quickest to compile and to run.
_HORNER_ENTRIES = 8**2


def polynomial(b: Backend, f: Polynomial, powers: list[Array]) -> Array:
    X = powers[0]
    if b.tracked(X) or not is_tiny_trace(b, X, _HORNER_ENTRIES):
        return paterson_stockmeyer(b, f, powers)

    def step(Y: Array, c: Array) -> tuple[Array, None]:
        return jnp.sum(X[..., None] * Y[..., None, :, :], axis=-2) + c * X, None

    return lax.scan(step, 0 * X, f.blocks(1)[::-1, 0].astype(X.dtype))[0] + eye(b, X)


def gram(b: Backend, X: Array, Y: Array) -> Array:
    if X.shape[-2] > LONG_ROWS and min(X.shape[-1], Y.shape[-1]) <= _THIN_WIDTH:
        return _thin_gram(X, Y)
    # Blocks would gather sharded rows, and a tracer does not show whether it has those.
    if X.shape[-2] > _WHOLE_ROWS and jax.device_count() == 1:
        return gram_by_blocks(b, X, Y, X.shape[-2] // 16)
    return adjoint(b, X) @ Y


def times(b: Backend, X: Array, C: Array) -> Array:
    thin = X.shape[-1] <= _THIN_WIDTH and gradient_is_long(b, X, C)
    return _thin_times(X, C) if thin else X @ C


@jax.custom_jvp
def _thin_gram(X: Array, Y: Array) -> Array:
    return jnp.sum(_apart(jnp.conj(X)[..., :, None] * Y[..., None, :]), axis=-3)


# The transposes of plain products are faster, and sum over no rows.
_thin_gram.defjvps(lambda dX, _, X, Y: dX.conj().mT @ Y, lambda dY, _, X, Y: X.conj().mT @ dY)


@jax.custom_jvp
def _thin_times(X: Array, C: Array) -> Array:
    return X @ C


def _by_factor(dC: Array, _: Array, X: Array, C: Array) -> Array:
    """X @ dC, written so that its transpose is the sum in `_thin_gram`."""
    rows = jnp.broadcast_to(dC[..., None, :, :], (*C.shape[:-2], X.shape[-2], *C.shape[-2:]))
    return jnp.sum(X[..., None] * _apart(rows), axis=-2)


_thin_times.defjvps(lambda dX, _, X, C: dX @ C, _by_factor)


def _apart(X: Array) -> Array:
    """X itself. A sum of it goes by a tree, as XLA can no longer merge that with a product."""
    if jnp.iscomplexobj(X):
        return lax.complex(_apart(X.real), _apart(X.imag))
    if not jnp.issubdtype(X.dtype, jnp.floating):
        return X
    bits = jnp.finfo(X.dtype)  # type: ignore[no-untyped-call]
    return lax.reduce_precision(X, bits.nexp, bits.nmant)
