"""Arithmetic that treats each problem apart, on its numbers and on its vectors.

The solvers never test a number with `if`. They `choose`, which is a mask for a batch and under
tracing, and a plain branch for one problem, where masks would cost most of the time.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from ..backends._frames.driver import Driver, Vector
from ..backends._linalg.dtypes import eps
from ..backends._linalg.elementary import indicator
from ..backends._typing import Array, T

_NUMPY = np.ndarray, np.generic


class Algebra:
    """For problems whose costs are like `value`."""

    def __init__(self, driver: Driver, value: Array) -> None:
        self.driver, self.small, self.axes = driver, driver.numbers.b, value.ndim
        self.eps = eps(self.small, value)
        self.zero = self.small.xp.zeros_like(value)[()]

    @staticmethod
    def of(driver: Driver, value: Array) -> "Algebra":
        return (_OneProblem if isinstance(value, np.generic) else Algebra)(driver, value)

    def where(self, mask: Array, a: Any, b: Any) -> Array:
        """For numbers. One of the two must be an array."""
        return self.small.xp.where(mask, a, b)

    def larger(self, a: Array, b: Any) -> Array:
        """The larger of the two; b if either is NaN."""
        return self.where(a > b, a, b)

    def smaller(self, a: Array, b: Any) -> Array:
        """The smaller of the two; b if either is NaN."""
        return self.where(a < b, a, b)

    def spread(self, c: Array, like: Array) -> Array:
        """Numbers, ready to meet the array `like`: in its library, and with its rank."""
        if isinstance(c, _NUMPY) and not isinstance(like, _NUMPY):
            c = self.driver.from_numpy([c], like)[0] if self.axes else c.item()
        return c[(..., *(None,) * (like.ndim - self.axes))] if self.axes else c

    def choose(self, mask: Array, a: T, b: T) -> T:
        """For numbers, vectors, and records of them."""
        chosen: T = a if self._is_always(mask) else self._chosen(mask, a, b)
        return chosen

    def _is_always(self, mask: Array) -> bool:
        return isinstance(mask, np.ndarray) and bool(mask.all())

    def _chosen(self, mask: Array, a: Any, b: Any) -> Any:
        if a is b:
            return a
        if isinstance(a, list | tuple):
            parts = [self._chosen(mask, x, b[i]) for i, x in enumerate(a)]
            return getattr(type(a), "_make", type(a))(parts)
        owner = self.small if isinstance(a, np.ndarray) else self.driver.b
        return self.driver.keep([owner.xp.where(self.spread(mask, a), a, b)])[0]

    def any(self, mask: Array) -> bool:
        """Whether it is known to hold for some problem."""
        return bool(self.small.read(indicator(self.small, mask)))

    def none(self, mask: Array) -> bool:
        """Whether it is known to hold for no problem."""
        return self.small.read(indicator(self.small, mask)) == 0

    def repeat(
        self, step: Callable[[T], T], state: T, going: Callable[[T], Array], limit: int
    ) -> tuple[T, Any]:
        """Apply `step` while any problem is `going`, at most `limit` times; and how often."""
        return self.small.search(
            lambda pair: (step(pair[0]), pair[1] + 1),
            (state, 0),
            lambda pair: indicator(self.small, going(pair[0])),
            limit,
        )

    def largest(self, X: Array) -> Array:
        """The largest of each problem's entries, which are real."""
        if 0 in X.shape:
            return self.zero
        entries = tuple(range(self.axes, X.ndim))
        return self.driver.fetch(self.driver.b.xp.max(X, axis=entries) if entries else X)[0]

    def only(self, mask: Array, v: Vector) -> Vector:
        """v where `mask` holds, and zero elsewhere, even if v is NaN there."""
        if self._is_always(mask):
            return v
        where = self.driver.b.xp.where
        return [where(self.spread(mask, X), X, 0.0) for X in v]

    def dot(self, v: Vector, w: Vector) -> Array:
        return self.driver.fetch(self.unread_dot(v, w))[0]

    def unread_dot(self, v: Vector, w: Vector) -> Array:
        """For one `Driver.fetch` of several."""
        total = self.driver.dot(v[0], w[0], self.axes)
        for i in range(1, len(v)):
            total = total + self.driver.dot(v[i], w[i], self.axes)
        return total

    def times(self, c: Array, v: Vector) -> Vector:
        return [X * self.spread(c, X) for X in v]

    def each_times(self, factors: list[Array], v: Vector) -> Vector:
        return [X * self.spread(factors[i], X) for i, X in enumerate(v)]

    def plus(self, v: Vector, c: Array, w: Vector) -> Vector:
        """v + c w."""
        return self.driver.keep([X + w[i] * self.spread(c, X) for i, X in enumerate(v)])


class _OneProblem(Algebra):
    def where(self, mask: Array, a: Any, b: Any) -> Array:
        return a if mask else b

    def larger(self, a: Array, b: Any) -> Array:
        return a if a > b else self.zero + b

    def smaller(self, a: Array, b: Any) -> Array:
        return a if a < b else self.zero + b

    def choose(self, mask: Array, a: T, b: T) -> T:
        return a if mask else b

    def only(self, mask: Array, v: Vector) -> Vector:
        return v if mask else [self.driver.b.xp.zeros_like(X) for X in v]

    def times(self, c: Array, v: Vector) -> Vector:
        c = float(c)
        return [X * c for X in v]

    def each_times(self, factors: list[Array], v: Vector) -> Vector:
        return list(map(operator.mul, v, map(float, factors)))


def is_positive(x: Array) -> Array:
    """And finite."""
    return (x > 0) & (x < math.inf)


def difference(v: Vector, w: Vector) -> Vector:
    return list(map(operator.sub, v, w))
