"""Passes over tall arrays that do several jobs at once, so that each row is fetched only once.

A map's first pass also screens its arguments. It hands the estimate of their defects to `screen`,
which raises for bad input before anything is made of the products.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, TypeAlias

from ._arrays import arrays_in
from ._typing import Array, Term

if TYPE_CHECKING:
    from ._generic import Backend

Screen: TypeAlias = Callable[[Array], None] | None


def step_grams(b: Backend, U: Array, xi: Array, screen: Screen, *, both: bool) -> list[Array]:
    """A = Uᴴξ and, if `both`, H = ξᴴξ."""

    def sums(U: Array, xi: Array) -> list[Array]:
        # A probe first: it streams the rows into cache faster than a product does.
        probed = b.probe(U) if screen else ()
        return [*probed, b.gram(U, xi), *([b.gram(xi, xi)] if both else [])]

    grams = b.row_sums(sums, U, xi)
    if screen:
        point, *grams = grams
        screen(b.estimate(point, *b.probe_gram(grams[0])))
    return grams


def step_sum(b: Backend, U: Array, xi: Array, screen: Screen) -> tuple[Array, Array]:
    """Y = U + ξ and YᴴY."""

    def sums(Y: Array, U: Array, xi: Array) -> list[Array]:
        return [*(b.probe(U, xi) if screen else ()), b.gram(Y, Y)]

    Y, (*probed, H) = b.combine_with_sums([(U, None), (xi, None)], sums, U, xi)
    if screen:
        screen(b.estimate(*probed))
    return Y, H


def overlap(b: Backend, U: Array, V: Array, screen: Screen) -> Array:
    """M = UᴴV."""
    if not screen:
        return b.gram(U, V)
    first, second, M = b.row_sums(lambda U, V: [*b.probe(U), *b.probe(V), b.gram(U, V)], U, V)
    screen(b.xp.maximum(b.estimate(first), b.estimate(second)))
    return M


def combine_gram(b: Backend, *terms: Term) -> tuple[Array, Array]:
    """Y = ``combine(*terms)`` and YᴴY."""
    Y, (H,) = b.combine_with_sums(terms, lambda Y: [b.gram(Y, Y)])
    return Y, H


def combine_probe(b: Backend, *terms: Term) -> tuple[Array, Array]:
    """V = ``combine(*terms)`` and the estimate of its defect: the arguments of `polish`."""
    if b.tracked(*arrays_in(terms)):
        return b.combine(*terms), None
    V, probed = b.combine_with_sums(terms, lambda V: list(b.probe(V)))
    return V, b.estimate(*probed)
