"""For libraries that can write into an array: skip the flops that structure makes needless."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

from .._typing import Array
from .elementary import adjoint, is_heavy
from .polynomial import Polynomial, paterson_stockmeyer
from .thresholds import TRIANGLES_ORDER, WORKSPACE_ENTRIES

if TYPE_CHECKING:
    from .._backend import Backend


def is_wide(b: Backend, *matrices: Array) -> bool:
    """Whether these are single matrices, wide enough for strips, that may be written in place.

    Never off the host: calls are dear there, and MPS disregards the strides of some results.
    """
    wide = all(X.ndim == 2 and X.shape[1] >= TRIANGLES_ORDER for X in matrices)
    return wide and not b.tracked(*matrices) and not b.waits(matrices[0])


def strips(size: int) -> Iterator[tuple[int, int]]:
    """Column ranges that cover a triangle with at most about 5/8 of the flops of a product.

    Widths are multiples of 48, which the register blocks of BLAS kernels divide. Off them, MKL
    loses all that is gained.
    """
    width = 48 * max(1, round(math.sqrt(size) / 10))
    return itertools.pairwise([*range(0, size - width // 3, width), size])


def hermitian_product(
    b: Backend, X: Array, Y: Array, out: Array = None, skew: bool = False
) -> Array:
    """X @ Y from its lower triangle."""
    if not is_wide(b, X.mT, Y):
        return X @ Y if out is None else b.xp.matmul(X, Y, out=out)
    out = _empty(b, X, len(X), len(X)) if out is None else out
    for i, j in strips(len(X)):
        b.xp.matmul(X[i:], Y[:, i:j], out=out[i:, i:j])
        out[i:j, j:] = adjoint(b, -out[j:, i:j] if skew else out[j:, i:j])
    return out


def product(b: Backend, X: Array, C: Array) -> Array:
    """X @ C, without the zeros of an upper triangular C."""
    alike = is_wide(b, X, C) and C.shape[0] == C.shape[1] and X.dtype == C.dtype
    if not alike or C[-1, 0] or any(C[j:, i:j].any() for i, j in strips(len(C))):
        return X @ C
    out = _empty(b, X, len(X), len(C))
    for i, j in strips(len(C)):
        b.xp.matmul(X[:, :j], C[:j, i:j], out=out[:, i:j])
    return out


def polynomial(
    b: Backend, f: Polynomial, powers: list[Array], weigh: Callable[[Array, Array, Array], None]
) -> Array:
    """f(X) in the fewest products, and in one workspace.

    ``weigh(weights, stack, out)`` writes Σⱼ weights[j] stack[j] to `out`.
    """
    X = powers[0]
    large = is_heavy(X) if b.waits(X) else math.prod(X.shape) > WORKSPACE_ENTRIES
    if not large or b.tracked(X):
        return paterson_stockmeyer(b, f, powers)
    multiply: Any = b.hermitian_product if f.hermitian else b.xp.matmul
    plan = f.plan(len(powers))
    # The powers, the last product, and room for the first factor of the next.
    work, total = _empty(b, X, plan.width + 2, *X.shape), _empty(b, X, *X.shape)
    for k in range(plan.width):
        if k < len(powers):
            work[k] = powers[k]
        else:
            multiply(work[k - 1], work[0], out=work[k])

    def weighted(row: Array, out: Array) -> Array:
        used = row[1 : None if row[-1] else -1]  # no product is there at first
        weigh(used, work[: len(used)], out)
        return add_identity(b, out, float(row[0]))

    for left, right in plan.products:
        first = work[-3] if left is None else weighted(left, work[-1])
        multiply(first, weighted(right, total), out=work[-2])
    return weighted(plan.result, total)


def add_identity(b: Backend, X: Array, shift: float) -> Array:
    """X + shift · I, written to X."""
    b.xp.einsum("...ii->...i", X)[...] += shift
    return X


def _empty(b: Backend, like: Array, *shape: int) -> Array:
    return b.xp.empty(shape, dtype=like.dtype, device=b.device(like))
