"""Short steps in a fixed irregular direction.

They break any symmetry of the start, show the scale of the curvature, and test the gradient.
"""

import math
from typing import Any, NamedTuple

from ...backends._frames.driver import Vector
from ...backends._typing import Array
from ..problem import Point, Problem
from ..search import Secant, attempt

_MOST_TRIALS = 16


class Limits(NamedTuple):
    """How far a step may be from fitting: in the value, the slope, and as a share of ⟨s, y⟩."""

    noise: Array
    allowance: Array = 0.0
    share: float = 0.1
    #: A bound on ⟨s, y⟩ itself.
    rise: Array = math.inf


class Probe(NamedTuple):
    end: Point
    secant: Secant
    #: Whether the cost and its gradient disagree, and whether the gradient jumps.
    mismatch: Array
    kink: Array
    evaluations: Any


class _Trial(NamedTuple):
    going: Array
    end: Point
    secant: Secant
    #: How often in a row the gap has shrunk in proportion to the step.
    steady: Array
    kink: Array
    next_length: Array


def irregular(problem: Problem, point: Point, seed: int = 0) -> Vector:
    """A tangent of about unit length."""
    al, b = problem.algebra, problem.b
    # Every problem gets the same draws, so that none depends on its place in the batch.
    draws = [b.gaussian((seed, i), tuple(X.shape[al.axes :]), X) for i, X in enumerate(point.x)]
    draws = [b.xp.zeros_like(X) + draws[i] for i, X in enumerate(point.x)]
    for i in problem.free:
        draws[i] = draws[i] / point.units[i].entries
    direction = [b.xp.zeros_like(X) for X in point.x]
    # Some of the gradient too: in many dimensions, a random direction has hardly any slope.
    for weight, v in ((1.0, draws), (0.5, point.r)):
        v = problem.precondition(point, v)  # a rough step would cost a fine mesh many iterations
        whole, v = problem.length(point, v), problem.tangent(point, v)
        size = problem.length(point, v)
        usable = size > 100 * problem.eps * whole  # else there is no tangent but rounding
        size = al.where(al.dot(point.r, v) < 0, size, -size)  # downhill, so that none cancels
        direction = al.plus(direction, al.where(usable, weight / size, al.zero), al.only(usable, v))
    return direction


def probe(
    problem: Problem, point: Point, direction: Vector, length: float, mask: Array, limits: Limits
) -> Probe:
    """Shorten a step until the cost is a parabola that fits the gradient, or never will be."""
    al, (noise, allowance, share, rise) = problem.algebra, limits

    def shorter(last: _Trial) -> _Trial:
        h, before = last.next_length, last.secant
        end, secant = attempt(problem, point, al.times(h, direction), h, last.going, watch=True)
        gap, sy, ratio = secant.gap, abs(secant.sy), h / before.length
        bound = share * sy + 0.01 * abs(secant.integrated) + 4 * noise + allowance * h
        fits = secant.finite & (abs(gap) <= bound)
        gentle = (sy <= rise) | (h < 100 * problem.eps**0.75)
        # A gap in proportion to the step comes from a kink if ⟨s, y⟩ is so too, and no smaller.
        # Otherwise the gradient is wrong.
        linear = ~fits & (abs(gap - ratio * before.gap) < 0.3 * ratio * abs(before.gap))
        jumps = (sy > ratio**1.5 * abs(before.sy)) & (sy >= abs(gap))
        steady = al.where(linear, last.steady + 1, al.zero)
        factor = al.where(linear | (h > length / 3), al.zero + 0.5, al.zero + 1 / 16)
        new = _Trial(~(fits & gentle) & (steady < 2), end, secant, steady, jumps, h * factor)
        return al.choose(last.going, new, last)

    nowhere = Secant.of(problem, point, point, al.zero, mask)
    nowhere = nowhere._replace(y=nowhere.s)  # both are zero, and memory peaks here
    first = _Trial(mask, point, nowhere, al.zero, al.zero > 0, al.zero + length)
    last, count = al.repeat(shorter, first, lambda trial: trial.going, _MOST_TRIALS)
    linear = last.steady >= 2
    return Probe(last.end, last.secant, linear & ~last.kink, linear & last.kink, count)
