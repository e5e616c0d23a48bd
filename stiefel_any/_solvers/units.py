"""The unit in which each free entry is measured, so that the user's own units do not matter.

A unit is never below the size of its entry. It is the largest entry of the array, unless a change
of that size would alter the gradient far more than any entry's own size does. So weights and cores
keep one unit for all their entries, while a rate and an amplitude in one vector each get their own.
"""

import math
from typing import NamedTuple

from ..backends._typing import Array
from .algebra import Algebra, is_positive

# The most that a unit shrinks or grows in one step. One secant says little about each entry.
_SHRINK, _GROWTH = 0.5, 1.5


class Units(NamedTuple):
    """Those of one free array."""

    entries: Array
    #: For each problem, a bound on them: the largest that an entry has been.
    ceiling: Array


def first_units(al: Algebra, X: Array, Z: Array, others: Array) -> Units:
    """`others` is a change of the cost, from which an array of zeros takes its unit."""
    size, gradient = abs(X), abs(Z)
    guess = others / al.largest(gradient)
    guess = al.where(is_positive(guess), guess, al.zero + 1)
    ceiling, own = al.largest(size), al.largest(size * gradient)
    ceiling = al.where(ceiling > 0, ceiling, guess)
    return _within(
        al, _balanced(al, al.where(own > 0, own, others), gradient, ceiling), size, ceiling
    )


def adapted(al: Algebra, units: Units, X: Array, y: Array, response: Array) -> Units:
    """The units at X, after a step that changed the gradient by y.

    `response` is the most that the same step changed the gradient of any entry or frame, times
    its size. An entry whose unit times its y is far above that would dominate the next steps.
    """
    xp, size = al.driver.b.xp, abs(X)
    ceiling = al.larger(al.largest(size), units.ceiling)
    target = _balanced(al, response, abs(y), ceiling)
    target = xp.minimum(xp.maximum(target, _SHRINK * units.entries), _GROWTH * units.entries)
    return _within(al, target, size, ceiling)


def _balanced(al: Algebra, response: Array, gradient: Array, ceiling: Array) -> Array:
    """response / gradient, or the `ceiling` if that is less or if there is no response."""
    xp = al.driver.b.xp
    quotient = al.spread(al.where(response > 0, response, al.zero + math.nan), gradient) / gradient
    ceiling = xp.zeros_like(gradient) + al.spread(ceiling, gradient)
    return xp.where(quotient < ceiling, quotient, ceiling)


def _within(al: Algebra, entries: Array, size: Array, ceiling: Array) -> Units:
    # Without a floor, a search for a minimum at zero would go on until it underflows.
    floor = al.spread(ceiling * al.eps**2, size)
    entries = al.driver.b.xp.maximum(entries, size + floor)
    return Units(al.driver.keep([entries])[0], ceiling)
