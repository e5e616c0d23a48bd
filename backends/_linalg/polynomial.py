"""Polynomials of a matrix, evaluated in few products."""

import functools
import math
from collections.abc import Callable

import numpy as np

from .._typing import Array, Backend
from .dispatch import fused, replaceable
from .elementary import eye, table

#: From this many multiply-adds, a product takes a GPU longer than a read does. It is an estimate.
HEAVY_WORK = 1024**3
#: A table of weights, in a form that can be hashed.
Rows = tuple[tuple[float, ...], ...]


class Polynomial:
    """A series that starts with 1, cut at a `degree`.

    ``coefficients(m)`` gives c₀, …, cₘ for any m ≥ `degree`: an evaluation uses all that come free.
    """

    def __init__(self, coefficients: Callable[[int], Array], degree: int, hermitian: bool) -> None:
        self._coefficients, self.degree, self.hermitian = coefficients, degree, hermitian
        self.blocks = functools.cache(self._blocks)
        self.rows = functools.cache(self._rows)

    def _blocks(self, width: int) -> Array:
        """Entry (i, j) is the coefficient of X^(si + j + 1), for s = `width`."""
        rows = math.ceil(self.degree / width)
        return self._coefficients(rows * width)[1:].reshape(rows, width)

    def _rows(self, width: int) -> Rows:
        """The `blocks`, and last the weight of I, so that the small terms add up first."""
        blocks = self.blocks(width)
        return as_rows(np.column_stack([blocks, np.arange(len(blocks)) == 0]))


def paterson_stockmeyer(b: Backend, f: Polynomial, powers: list[Array]) -> Array:
    """f(X) from X, X², …, in the fewest calls."""
    width = max(len(powers), round(math.sqrt(f.degree)))
    while len(powers) < width:
        halves = f.hermitian and len(powers) == 3  # BLAS makes a Gram matrix in half the time
        powers = [*powers, b.gram(powers[1], powers[1]) if halves else powers[-1] @ powers[0]]
    I = b.xp.broadcast_to(eye(b, powers[0]), powers[0].shape)
    *sums, total = weighted_sums(b, f.rows(width), [*powers, I])
    for part in reversed(sums):
        total = b.multiply_add(powers[-1], total, part)
    return total


def is_heavy(X: Array) -> bool:
    return bool(math.prod(X.shape) * X.shape[-1] >= HEAVY_WORK)


def as_rows(weights: Array) -> Rows:
    return tuple(map(tuple, weights.tolist()))


@replaceable
def weighted_sums(b: Backend, weights: Rows, matrices: list[Array]) -> list[Array]:
    """Σⱼ weights[i][j] matrices[j] for each i."""
    if b.waits(matrices[0]) and is_heavy(matrices[0]):  # their tables vary, so none would last
        return term_by_term(b, weights, matrices)
    return _as_one_product(b, table(b, matrices[0], np.array, weights), matrices)


def term_by_term(b: Backend, weights: Rows, matrices: list[Array]) -> list[Array]:
    terms = ([w * X for w, X in zip(row, matrices, strict=True) if w] for row in weights)
    return [sum(row[1:], row[0]) for row in terms]


@fused
def _as_one_product(b: Backend, weights: Array, matrices: list[Array]) -> list[Array]:
    xp, first, count = b.xp, matrices[0], weights.shape[0]
    flat = xp.reshape(
        xp.concat([X[None, ...] for X in matrices]), (len(matrices), math.prod(first.shape))
    )
    sums = xp.reshape(weights @ flat, (count, *first.shape))
    return [sums[i, ...] for i in range(count)]
