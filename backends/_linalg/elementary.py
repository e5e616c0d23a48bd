"""Operations on stacks of matrices that the standard leaves verbose."""

import functools
import math
import sys
from collections.abc import Callable, Hashable

import numpy as np

from .._typing import Array, Backend
from .dispatch import fused, is_tiny_trace, replaceable
from .dtypes import astype, eps, is_complex, is_double, real_dtype
from .guesses import exceeds

#: Identities up to this order are made once, and kept.
KEPT_ORDER = 128


def eye(b: Backend, like: Array, scale: float = 1.0) -> Array:
    """That multiple of the identity that multiplies `like` from the right. Never write to it."""
    p = like.shape[-1]
    # As data, it makes no compiled kernel differ from another.
    if is_tiny_trace(b, like) or (p <= KEPT_ORDER and (b.xp is np or b.waits(like))):
        return table(b, like, _identity, p, scale)
    I = b.xp.eye(p, dtype=like.dtype, device=b.device(like))
    return I if isinstance(scale, int | float) and scale == 1 else scale * I


def _identity(p: int, scale: float) -> Array:
    return scale * np.eye(p)


def conj(b: Backend, x: Array) -> Array:
    if not is_complex(b, x):
        return x
    return x.conj() if hasattr(x, "conj") else b.xp.conj(x)  # PyTorch's method is a mere view


def real(b: Backend, x: Array) -> Array:
    return b.xp.real(x) if is_complex(b, x) else x


def adjoint(b: Backend, X: Array) -> Array:
    X = conj(b, X)
    try:
        return X.mT
    except AttributeError:  # as in Dask; the attribute is much the faster of the two
        return b.xp.matrix_transpose(X)


@fused
def sym(b: Backend, X: Array) -> Array:
    return (X + adjoint(b, X)) * 0.5


@fused
def skew(b: Backend, X: Array) -> Array:
    return (X - adjoint(b, X)) * 0.5


@fused
def affine(b: Backend, X: Array, scale: Array | float, shift: float) -> Array:
    """scale · X + shift · I."""
    return b.shifted(X, scale, shift)


@fused
def diagonal(b: Backend, X: Array) -> Array:
    """The diagonal as a row, (..., 1, p), ready to scale columns."""
    return b.xp.linalg.diagonal(X)[..., None, :]


@replaceable
def triangle(b: Backend, X: Array, diagonal: float, above: float = 1.0) -> Array:
    """The diagonal of X times one weight, and all above it times another."""
    part = X * (diagonal * eye(b, X))
    return part + above * b.xp.triu(X, k=1) if above else part


@replaceable
@fused
def dot(b: Backend, X: Array, Y: Array) -> Array:
    """Re tr(XᴴY), shaped (..., 1, 1)."""
    return b.xp.sum(real(b, conj(b, X) * Y), axis=(-2, -1), keepdims=True)


@replaceable
@fused
def largest(b: Backend, X: Array) -> Array:
    """The largest magnitude of an entry, shaped (..., 1, 1), with no derivative."""
    return b.xp.max(b.xp.abs(b.detach(X)), axis=(-2, -1), keepdims=True)


@replaceable
def safe_scale(b: Backend, X: Array, floor: float = 0.0) -> Array:
    """A positive constant, not below `floor`, over which the squares of X stay in range."""
    size = largest(b, X)
    return at_least(b, size, floor) if floor else b.xp.where(size > 0, size, 1.0)


@fused
def at_least(b: Backend, x: Array, floor: float) -> Array:
    if b.waits(x) and hasattr(x, "clip"):  # one call
        return x.clip(floor)
    return b.xp.where(x < floor, floor, x)


@fused
def sinc(b: Backend, x: Array) -> Array:
    """sin x / x."""
    x = b.xp.where(x == 0, 1e-20, x)
    return b.xp.sin(x) / x


def indicator(b: Backend, mask: Array) -> Array:
    """1 where `mask` holds, else 0: a condition as a size to branch on, or a count of steps."""
    return astype(b, mask, b.xp.float32)


@replaceable
@fused
def nan_unless(b: Backend, ok: Array, X: Array) -> Array:
    """X where `ok`, else NaN; and so are its derivatives."""
    if not b.tracked(X):
        return b.xp.where(ok, X, math.nan)
    return X * b.xp.where(ok, b.xp.ones_like(ok, dtype=real_dtype(b, X)), math.nan)


def derivatives_up_to(b: Backend, order: Array | int, x: Array) -> Array:
    """Zeros like the real x, whose derivatives by x are zero up to `order`, and NaN beyond.

    Added to a result, it keeps the higher ones from being wrong numbers.
    """
    return 0 * (0 * x) ** (order + 0.5)


def root(b: Backend, square: Array) -> Array:
    """√square. At zero its derivative is zero, as its own square needs; a second one is NaN."""
    xp, zero = b.xp, square <= 0
    if not b.tracked(square):
        return xp.sqrt(at_least(b, square, 0.0))
    # As in `derivatives_up_to`. Each side of a `where` must be harmless where it is not chosen.
    kink = 0 * xp.where(zero, 0 * square, 1.0) ** 1.5
    return xp.where(zero, kink, xp.sqrt(xp.where(zero, 1.0, square)))


@replaceable
def may_hold_nan(b: Backend, X: Array, rows: int | None = None) -> bool:
    """False if X, or so many of its first rows, are finite or unknown. It costs one read."""
    X = X if rows is None else X[..., :rows, :]
    return b.known(X) and exceeds(b, b.norm(X), sys.float_info.max)


def bounded(b: Backend, C: Array, by: Array = None) -> Array:
    """C, or NaN if it (or `by`) magnifies rounding so much that half the digits are gone.

    The inverse maps blow up at the edge of their charts; this is where the edge is drawn.
    """
    size, edge = b.norm(C if by is None else by), 4 / math.sqrt(eps(b, C))
    if b.guesses:
        b.guesses.assume(size, edge / 4)  # well inside, so that all routes agree on the edge
        return C
    return nan_unless(b, size <= edge, C)


def join(b: Backend, blocks: list[Array], axis: int) -> Array:
    """Concatenate matrices along axis -1 or -2, broadcasting their batches."""
    if any(X.shape[:-2] != blocks[0].shape[:-2] for X in blocks):
        batch = np.broadcast_shapes(*(X.shape[:-2] for X in blocks))
        blocks = [b.xp.broadcast_to(X, (*batch, *X.shape[-2:])) for X in blocks]
    return b.xp.concat(blocks, axis=axis)


@fused
def block(b: Backend, rows: list[list[Array]]) -> Array:
    """The matrix [[A, B], [C, D]]."""
    return join(b, [join(b, row, -1) for row in rows], -2)


@replaceable
def probe_vectors(b: Backend, like: Array) -> Array:
    """Fixed irregular columns z, so that E z shows at O(p²) whether E is small."""
    return table(b, like, _probe_values, like.shape[-1], is_double(b, like))


@replaceable
def table(b: Backend, like: Array, make: Callable[..., Array], *key: Hashable) -> Array:
    """The host array ``make(*key)`` as a `Backend.constant` that is kept. Never write to it."""
    if not (b.xp is np or b.waits(like)):
        return b.constant(make(*key), like)
    slot = table_slot(b, like, make, *key)
    if not slot:
        uploaded = b.constant(make(*key), like)
        float(b.xp.max(b.xp.abs(uploaded)))  # it must have arrived before another stream uses it
        slot.append(uploaded)
    return slot[0]


def table_slot(b: Backend, like: Array, *key: Hashable) -> list[Array]:
    """The list that holds the table of that `key` for arrays like `like`, if there is one yet."""
    place = b.device(like)  # two SYCL queues of one device print alike, and do not mix
    return _slot(
        b.xp.__name__, place if isinstance(place, Hashable) else str(place), like.dtype, *key
    )


@functools.lru_cache(maxsize=1024)
def _slot(*key: object) -> list[Array]:
    return []


@functools.lru_cache(maxsize=64)
def _probe_values(p: int, double: bool) -> Array:
    """Entries of magnitude near 1, so that none hides a column.

    A probe misses a defect only by being orthogonal to it to within the rounding level, which
    is likelier in single precision; so that gets two.
    """
    rng = np.random.default_rng(p)
    shape = (p, 1 if double else 2)
    return rng.uniform(0.5, 1.5, shape) * rng.choice([-1.0, 1.0], shape)
