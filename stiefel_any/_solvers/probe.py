"""One short step in a fixed irregular direction.

It breaks any symmetry of the start, shows the scale of the curvature, and tests the gradient.
"""

from typing import NamedTuple

from ..backends._linalg.elementary import indicator
from ..backends._typing import Array
from .problem import Point, Problem
from .search import Secant


class Verdict(NamedTuple):
    """Whether the cost and its gradient disagree, and the slope according to each."""

    mismatch: Array
    measured: Array
    claimed: Array
    evaluations: int


def probe(
    problem: Problem, point: Point, length: float, test: bool = True, seed: int = 0
) -> tuple[Point, Secant, Verdict]:
    """First comes its end; that is the `point` itself, if the cost is not finite there."""
    al, b = problem.algebra, problem.b
    # Every problem gets the same draws, so that none depends on its place in the batch.
    draws = [b.gaussian((seed, i), tuple(X.shape[al.axes :]), X) for i, X in enumerate(point.x)]
    draws = [b.xp.zeros_like(X) + draws[i] for i, X in enumerate(point.x)]
    direction = [b.xp.zeros_like(X) for X in point.x]
    # Some of the gradient too: in many dimensions, a random direction has hardly any slope.
    for weight, v in ((1.0, draws), (0.5, point.r)):
        v = problem.precondition(point, v)  # a rough step would cost a fine mesh many iterations
        whole, v = problem.length(point, v), problem.tangent(point, v)
        size = problem.length(point, v)
        usable = size > 100 * problem.eps * whole  # else there is no tangent but rounding
        size = al.where(al.dot(point.r, v) < 0, size, -size)  # downhill, so that none cancels
        direction = al.plus(direction, al.where(usable, weight / size, al.zero), al.only(usable, v))

    def across(length: float) -> tuple[Point, Secant]:
        end = problem.move(point, al.times(al.zero + length, direction))
        end = al.choose(end.is_finite, end, point)
        return end, Secant.of(problem, point, end, al.zero + length)

    end, secant = across(length)
    slopes = secant.measured / length, secant.integrated / length
    # The mean slope lies between those at the ends, unless the cost is rough at this scale.
    gap = secant.measured - secant.integrated
    mismatch = abs(gap) > abs(secant.bend) + 0.01 * abs(secant.integrated) + secant.slack / 16
    if not test or al.small.read(indicator(al.small, mismatch)) == 0:
        return end, secant, Verdict(al.zero > 0, *slopes, 1)
    # Only a wrong gradient leaves a gap in proportion to the step, or sees no change at all.
    shorter = across(length / 8)[1]
    steady = abs(8 * (shorter.measured - shorter.integrated) - gap) < 0.4 * abs(gap)
    return end, secant, Verdict(mismatch & (steady | (secant.integrated == 0)), *slopes, 2)
