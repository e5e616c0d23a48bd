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
    return [al.where((x > 0) & (x < math.inf), x, al.zero + 1) for x in _of(problem, point, probe)]


def rescaled(problem: Problem, point: Point, secant: Secant, old: list[Array]) -> list[Array]:
    """One secant's factors swing widely. A running geometric mean makes steadier steps."""
    where, convex = problem.algebra.where, secant.bend > 0
    return [
        where(convex & (x > 0) & (x < math.inf), x**0.5 * old[i] ** 0.5, old[i])
        for i, x in enumerate(_of(problem, point, secant))
    ]


def _of(problem: Problem, point: Point, secant: Secant) -> list[Array]:
    al, s, y = problem.algebra, secant.s, secant.y
    image = problem.precondition(point, y)
    if len(y) == 1 or problem.objective.preconditioner is not None:  # which may couple the parts
        return [abs(secant.bend) / al.dot(y, image)] * len(y)
    squares = [al.dot([X], [image[i]]) for i, X in enumerate(y)]
    shares = [(al.dot([X], [problem.weigh(i, X)]) / squares[i]) ** 0.5 for i, X in enumerate(s)]
    total = sum(al.larger(x * squares[i], 0.0) for i, x in enumerate(shares))
    return [x * abs(secant.bend) / total for x in shares]
