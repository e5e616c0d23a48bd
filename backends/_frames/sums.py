"""Sums over very many rows, whose rounding must not grow with their number."""

from .._linalg.dtypes import is_double
from .._linalg.elementary import adjoint
from .._typing import Array, Backend

#: A library may add up a product's terms one by one, and lose n ε / 10 if they are alike. So sums
#: over more than `LONG_ROWS` go by blocks of `SUMMED_ROWS`.
LONG_ROWS, SUMMED_ROWS = 768, 256
#: Gradients need fewer digits, so theirs do only beyond this, and in single precision.
GRADIENT_ROWS = 2**15
#: From this width BLAS makes such blocks itself, so that ours can be `SUMMED_ROWS` times as long.
BLOCKED_WIDTH = 12


def block_rows(X: Array, Y: Array) -> int:
    """How many rows of XᴴY one product may sum; 0 if it may sum them all."""
    if X.shape[-2] <= LONG_ROWS:
        return 0
    if min(X.shape[-1], Y.shape[-1]) < BLOCKED_WIDTH:
        return SUMMED_ROWS
    return SUMMED_ROWS**2 if X.shape[-2] > 2 * SUMMED_ROWS**2 else 0


def gradient_is_long(b: Backend, X: Array, C: Array) -> bool:
    """Whether a plain sum for the gradient of X @ C by C would lose too many digits."""
    return bool(X.shape[-2] > GRADIENT_ROWS and not is_double(b, X) and b.tracked(C))


def gram_by_blocks(b: Backend, X: Array, Y: Array, rows: int) -> Array:
    """XᴴY, as the sum of its shares from so many `rows` each."""
    count, rest = divmod(X.shape[-2], rows)
    left, right = (
        b.xp.reshape(M[..., rest:, :], (*M.shape[:-2], count, rows, M.shape[-1])) for M in (X, Y)
    )
    total = _sum_of_stack(b, adjoint(b, left) @ right)
    return total + adjoint(b, X[..., :rest, :]) @ Y[..., :rest, :] if rest else total


def _sum_of_stack(b: Backend, S: Array) -> Array:
    """Along axis −3, and by blocks again, as NumPy adds along an outer axis one by one."""
    count, rest = divmod(S.shape[-3], SUMMED_ROWS)
    if count < 2:
        return b.xp.sum(S, axis=-3, dtype=S.dtype)
    blocks = b.xp.reshape(S[..., rest:, :, :], (*S.shape[:-3], count, SUMMED_ROWS, *S.shape[-2:]))
    return _sum_of_stack(b, _sum_of_stack(b, blocks)) + _sum_of_stack(b, S[..., :rest, :, :])
