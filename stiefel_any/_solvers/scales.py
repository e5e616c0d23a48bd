"""The factors by which each part of the preconditioner H₀ is multiplied, learnt from secants.

Together they make ⟨y, H₀y⟩ = ⟨s, y⟩. Parts may have any units, as the core and the factors of a
Tucker fit do; so each gets a share in proportion to ‖s‖ / ‖y‖ on that part.
"""

import math

from ..backends._typing import Array
from .problem import Point, Problem
from .search import Secant


def first_scales(problem: Problem, point: Point, probe: Secant) -> list[Array]:
    al = problem.algebra
    common, own = _of(problem, point, probe)
    common = al.where(_is_usable(common), common, al.zero + 1)
    return [al.where(_is_usable(x), x, common) for x in own]


def rescaled(problem: Problem, point: Point, secant: Secant, old: list[Array]) -> list[Array]:
    """One secant's factors swing widely. A running geometric mean makes steadier steps."""
    where, convex = problem.algebra.where, secant.bend > 0
    return [
        where(convex & _is_usable(x), x**0.5 * old[i] ** 0.5, old[i])
        for i, x in enumerate(_of(problem, point, secant)[1])
    ]


def _is_usable(x: Array) -> Array:
    return (x > 0) & (x < math.inf)


def _of(problem: Problem, point: Point, secant: Secant) -> tuple[Array, list[Array]]:
    """One factor for all the parts, and one for each."""
    al, s, y, bend = problem.algebra, secant.s, secant.y, abs(secant.bend)
    image = problem.precondition(point, y)
    if len(y) == 1 or problem.objective.preconditioner is not None:  # which may couple the parts
        common = bend / al.dot(y, image)
        return common, [common] * len(y)
    squares = [al.dot([X], [image[i]]) for i, X in enumerate(y)]
    # A part whose gradient changes by mere rounding would otherwise take over the steps.
    noise = (100 * problem.eps * point.force) ** 2
    shares = [
        al.where(square * size > noise, al.dot([X], [problem.weigh(i, X)]) / square, al.zero) ** 0.5
        for i, (X, square, size) in enumerate(zip(s, squares, point.sizes, strict=True))
    ]
    total = sum(x * squares[i] for i, x in enumerate(shares))
    return bend / sum(squares), [x * bend / total for x in shares]
