"""Polynomials of a matrix, and plans that evaluate them in few products."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._typing import Array
from .dispatch import fused
from .elementary import eye, is_heavy, table

if TYPE_CHECKING:
    from .._backend import Backend

#: A table of weights, in a form that can be hashed.
Rows = tuple[tuple[float, ...], ...]


class Plan(NamedTuple):
    """Rows of weights for [I, X, …, Xˢ, the last product].

    Each of `products` multiplies two such sums, where None stands for Xˢ. `result` is the last sum.
    """

    width: int
    products: list[tuple[Array | None, Array]]
    result: Array


class Polynomial:
    """A series that starts with 1, cut for arguments up to `radius`.

    ``coefficients(m)`` gives c₀, …, cₘ for any m ≥ `degree`: a plan uses all that come free.
    """

    def __init__(
        self, coefficients: Callable[[int], Array], degree: int, radius: float, hermitian: bool
    ) -> None:
        self.degree, self.hermitian = degree, hermitian
        self._coefficients, self._radius = coefficients, radius
        self.blocks = functools.cache(self._blocks)
        self.rows = functools.cache(self._rows)
        self.plan = functools.cache(self._plan)

    def width(self, given: int) -> int:
        """The best number of powers for Paterson–Stockmeyer, with `given` of them at hand."""
        return max(given, round(math.sqrt(self.degree)))

    def _blocks(self, width: int) -> Array:
        """Entry (i, j) is the coefficient of X^(si + j + 1), for s = `width`."""
        rows = math.ceil(self.degree / width)
        return self._coefficients(rows * width)[1:].reshape(rows, width)

    def _rows(self, width: int) -> Rows:
        """The `blocks`, and last the weight of I, so that the small terms add up first."""
        blocks = self.blocks(width)
        return as_rows(np.column_stack([blocks, np.arange(len(blocks)) == 0]))

    def _plan(self, given: int) -> Plan:
        """The plan with the fewest products."""
        width, quarter = self.width(given), max(given, 2, math.ceil(self.degree / 4))
        rows = np.pad(self.blocks(width), ((0, 0), (1, 1)))
        rows[:-1, -1] = rows[0, 0] = 1
        if quarter + 2 < width + len(rows) - 1:
            plan = _factored(self._coefficients(4 * quarter), self._radius)
            if plan is not None:
                return plan
        return Plan(width, [(None, row) for row in rows[:0:-1]], rows[0])


def paterson_stockmeyer(b: Backend, f: Polynomial, powers: list[Array]) -> Array:
    """f(X) from X, X², …, in the fewest calls."""
    width = f.width(len(powers))
    while len(powers) < width:
        powers = [*powers, powers[-1] @ powers[0]]
    I = b.xp.broadcast_to(eye(b, powers[0]), powers[0].shape)
    *sums, total = weighted_sums(b, f.rows(width), [*powers, I])
    for part in reversed(sums):
        total = b.multiply_add(powers[-1], total, part)
    return total


def as_rows(weights: Array) -> Rows:
    return tuple(map(tuple, weights.tolist()))


def weighted_sums(b: Backend, weights: Rows, matrices: list[Array]) -> list[Array]:
    """Σⱼ weights[i][j] matrices[j] for each i."""
    first = matrices[0]
    # The engine has no tables. Those of heavy matrices vary with the step, so none would last.
    if b.guesses and (is_heavy(first) or not b.waits(first)):
        terms = ([w * X for w, X in zip(row, matrices, strict=True) if w] for row in weights)
        return [sum(row[1:], row[0]) for row in terms]
    return _as_one_product(b, table(b, first, np.array, weights), matrices)


@fused
def _as_one_product(b: Backend, weights: Array, matrices: list[Array]) -> list[Array]:
    xp, first, count = b.xp, matrices[0], weights.shape[0]
    flat = xp.reshape(
        xp.concat([X[None, ...] for X in matrices]), (len(matrices), math.prod(first.shape))
    )
    sums = xp.reshape(weights @ flat, (count, *first.shape))
    return [sums[i, ...] for i in range(count)]


def _factored(c: Array, radius: float) -> Plan | None:
    """Degree 4s from s powers and two more products, after Sastre; None if that loses digits.

    The polynomial is ±(g + w)(g - w) + f, with g of degree 2s, and w and f of degree s.
    """
    s, sign = len(c) // 4, math.copysign(1.0, c[-1])
    g = _root(sign * c, 2 * s)
    excess = (np.convolve(g, g) - sign * c)[: 2 * s + 1]
    scale = radius ** np.arange(4 * s + 1)

    def size(row: Array) -> float:
        return float(np.abs(row) @ scale[: len(row)])

    def factors(leading: float, side: float) -> tuple[Array, Array, Array]:
        constant = (leading - excess[-1]) / (2 * g[-1])
        w = np.pad(_root(excess + 2 * constant * g, s), (0, s))
        w[0] = side * constant  # so one factor vanishes at zero, and with it the rounding
        left, right = sign * (g + w), g - w
        left[0] += sign * constant
        right[0] += constant
        return left, right, (c - np.convolve(left, right))[: s + 1]

    def rounding(choice: tuple[Array, Array, Array]) -> float:
        return size(choice[0]) * size(choice[1]) + size(choice[2])

    # The leading coefficient of w² is free. Take the one with the least cancellation.
    choices = (factors(abs(c[2 * s]) * 2.0**k, side) for k in range(-12, 7, 2) for side in (1, -1))
    left, right, f = best = min(choices, key=rounding)
    if not rounding(best) <= 1.5 * size(c):
        return None
    top = np.concatenate([[0], g[s + 1 :], [0]])
    pair = np.append(left[: s + 1], sign), np.append(right[: s + 1], 1)
    return Plan(s, [(None, top), pair], np.append(f, 1))


def _root(c: Array, degree: int) -> Array:
    """The polynomial with no constant whose square matches `c` in all terms above `degree`."""
    root = np.zeros(degree + 1)
    root[-1] = math.sqrt(c[-1])
    for k in reversed(range(1, degree)):
        known = root[k + 1 : degree]
        root[k] = (c[degree + k] - known @ known[::-1]) / (2 * root[-1])
    return root
