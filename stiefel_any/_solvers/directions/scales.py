"""The factors by which each part of the preconditioner H₀ is multiplied, learnt from secants.

Together they make ⟨y, H₀y⟩ = ⟨s, y⟩. The cost may weigh its parts very differently, so each gets a
share in proportion to ‖s‖ / ‖y‖ on that part.
"""

from ...backends._typing import Array
from ..algebra import is_positive
from ..problem import Point, Problem
from ..search import Secant


def first_scales(problem: Problem, point: Point, probe: Secant) -> list[Array]:
    al = problem.algebra
    common, own = _of(problem, point, probe)
    common = al.where(is_positive(common), common, al.zero + 1)
    return [al.where(is_positive(x), x, common) for x in own]


def next_scales(problem: Problem, point: Point, secant: Secant, old: list[Array]) -> list[Array]:
    """One secant's factors swing widely. A running geometric mean makes steadier steps."""
    where, convex = problem.algebra.where, secant.sy > 0
    return [
        where(convex & is_positive(x), x**0.5 * old[i] ** 0.5, old[i])
        for i, x in enumerate(_of(problem, point, secant)[1])
    ]


def _of(problem: Problem, point: Point, secant: Secant) -> tuple[Array, list[Array]]:
    """One factor for all the parts, and one for each."""
    al, s, y, sy = problem.algebra, secant.s, secant.y, abs(secant.sy)
    image = secant.Py or problem.precondition(point, y)
    if len(y) == 1 or secant.Py:  # the user's may couple the parts
        common = sy / al.dot(y, image)
        return common, [common] * len(y)
    squares = [al.dot([X], [image[i]]) for i, X in enumerate(y)]
    # A part whose gradient changes by mere rounding would otherwise take over the steps.
    noise, shares = (100 * problem.eps * point.euclidean_norm) ** 2, []
    for i, (X, square) in enumerate(zip(s, squares, strict=True)):
        ratio = al.dot([X], [problem.weigh(point, i, X)]) / square
        shares.append(al.where(square * problem.sizes[i] > noise, ratio, al.zero) ** 0.5)
    total = sum(x * squares[i] for i, x in enumerate(shares))
    return sy / sum(squares), [x * sy / total for x in shares]
