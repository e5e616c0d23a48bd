"""When a descent stops. `review.py` then decides whether it has stopped at a minimum.

A small gradient proves nothing where curvatures differ widely, and neither does its ratio to any
one curvature. What it can be held against is the noise of the cost: no step up to length 1 lowers a
convex cost by more than the relative gradient norm. That noise is measured. On very short steps, it
is all that keeps the change of the cost from the integral of its derivative.

So by default a descent goes on until its gradient is within a small multiple of the noise, or until
it stalls or crawls. With `tol` it goes on until it meets that, or rounding swallows its steps.
"""

import abc
import math
from typing import Any, NamedTuple

from ...backends._typing import Array
from ..problem import Point, Problem
from ..search import Direction, Secant

_FTOL_STEPS = 10


class Progress(NamedTuple):
    """What the steps of one descent have shown."""

    #: The cost and the gradient norm, when they last fell clearly and by half.
    value: Array
    gradient_norm: Array
    #: The steps since either of them did.
    idle: Array
    #: The noise of the cost, as far as it has been measured.
    measured: Array
    #: For `ftol`, the costs before the last steps, oldest first.
    recent: tuple[Array, ...]
    #: A `Trend`, for the default rule.
    trend: Any = None


class Trend(NamedTuple):
    #: The steps in all, and those since the gradient norm fell by half.
    steps: Array
    slow: Array
    #: The extremes of the curvature along recent steps.
    stiffest: Array
    softest: Array
    #: The cost that the descent has set out to beat, or infinity.
    target: Array


class Stopping(abc.ABC):
    """What the two rules share."""

    tol: float | None = None

    def __init__(self, problem: Problem, direction: Direction, ftol: float | None) -> None:
        self.problem, self.direction, self.ftol = problem, direction, ftol
        #: Above this cost, a search that has escaped from its start is back there.
        self._level: Array = math.inf

    def note_escape(self, start: Point, end: Point, probe: Secant) -> None:
        self._level = (start.value - probe.slack) / start.scale

    def begin(self, point: Point, probe: Secant, measured: Array, target: Array) -> Progress:
        zero = self.problem.algebra.zero
        recent = () if self.ftol is None else (zero + math.inf,) * _FTOL_STEPS
        return Progress(point.value, point.gradient_norm, zero, measured, recent)

    def noise(self, point: Point, measured: Array) -> Array:
        """That of the cost: as measured, and at least that of rounding the point and the value."""
        problem = self.problem
        rounding = problem.objective.eps * abs(point.value) + problem.eps * point.euclidean_norm
        return problem.algebra.larger(measured, 0.5 * rounding + problem.tiny * point.scale)

    def observe(
        self, progress: Progress, before: Point, point: Point, secant: Secant, taken: Array
    ) -> Progress:
        """The progress after a step from `before`, which has ended at `point`."""
        al, (value, norm, _, measured, recent, _) = self.problem.algebra, progress
        # Even a kink leaves a gap of no more than ⟨s, y⟩ / 2.
        unexplained = abs(secant.gap) - 0.6 * abs(secant.sy)
        sample = al.where(secant.length <= self.problem.eps**0.5, unexplained, al.zero)
        flatter = point.gradient_norm < 0.5 * norm
        lower, idle, trend = self._assess(progress, point, secant, taken, flatter)
        return Progress(
            al.where(lower, point.value, value),
            al.where(flatter, point.gradient_norm, norm),
            idle,
            al.larger(sample, 0.8 * measured),
            recent and (*recent[1:], before.value),
            trend,
        )

    def slack(self, progress: Progress, point: Point, secant: Secant) -> Array:
        """How far above its lowest value the cost may go, if the derivatives say that it falls."""
        return secant.slack

    def goal(self, progress: Progress, point: Point) -> Array:
        """The gradient norm at which to stop."""
        goal, back = self._goal(progress, point), point.value > self._level * point.scale
        # Back at the start, look closer: in many dimensions, little of the escape leads down.
        return self.problem.algebra.where(back, 0.01 * goal, goal)

    def goes_on(self, progress: Progress, point: Point, goal: Array) -> Array:
        going = (point.gradient_norm > goal) & self._advances(progress, point)
        going = going & self.problem.is_in_scale(point)
        return going if self.ftol is None else going & ~self._meets_ftol(progress, point)

    def meets_tolerance(self, progress: Progress, point: Point) -> Array:
        """Whether it meets the user's `tol` or `ftol`."""
        met = point.residual <= (-1.0 if self.tol is None else self.tol) * point.scale
        return met if self.ftol is None else met | self._meets_ftol(progress, point)

    def _meets_ftol(self, progress: Progress, point: Point) -> Array:
        return progress.recent[0] - point.value < self.ftol * abs(point.value)

    @abc.abstractmethod
    def _goal(self, progress: Progress, point: Point) -> Array: ...

    @abc.abstractmethod
    def _assess(
        self, progress: Progress, point: Point, secant: Secant, taken: Array, flatter: Array
    ) -> tuple[Array, Array, Any]:
        """Whether the cost has fallen clearly, the count of idle steps, and the trend."""

    @abc.abstractmethod
    def _advances(self, progress: Progress, point: Point) -> Array:
        """Whether the descent is still worth its steps."""


class ByTolerance(Stopping):
    """The rule for an explicit `tol`."""

    tol: float

    def __init__(
        self, problem: Problem, direction: Direction, ftol: float | None, tol: float
    ) -> None:
        super().__init__(problem, direction, ftol)
        self.tol, self._aim = tol, tol

    def note_escape(self, start: Point, end: Point, probe: Secant) -> None:
        """A loose tolerance must not end the search before a saddle has shown itself."""
        super().note_escape(start, end, probe)
        self._aim = self.problem.algebra.smaller(1e-3 * end.residual / end.scale, self.tol)

    def _goal(self, progress: Progress, point: Point) -> Array:
        share = self._aim * point.scale / point.residual
        return point.gradient_norm * self.problem.algebra.smaller(share, 1 / self.problem.eps)

    def _assess(
        self, progress: Progress, point: Point, secant: Secant, taken: Array, flatter: Array
    ) -> tuple[Array, Array, None]:
        """Only the steps that rounding has swallowed are idle."""
        al, eps, idle = self.problem.algebra, self.problem.eps, progress.idle
        # Newton's whole step is the distance to the minimum, and should square it.
        resolved = secant.length > (eps**0.5 if self.direction.is_newton else 4 * eps)
        above = progress.gradient_norm > 8 * eps * point.euclidean_norm
        lower = point.value < progress.value - secant.slack
        idle = al.where(lower | flatter, al.zero, al.where(resolved & above, idle, idle + 1))
        return lower, idle, None

    def _advances(self, progress: Progress, point: Point) -> Array:
        return progress.idle < 10


class ByNoise(Stopping):
    """The default rule."""

    def __init__(self, problem: Problem, direction: Direction, ftol: float | None) -> None:
        super().__init__(problem, direction, ftol)
        problem.trusts_preconditioner = True

    @property
    def margin(self) -> float:
        """A gradient norm of so many times the noise is negligible: 300, or 10 in float32."""
        return float(0.75 * self.problem.eps ** (-1 / 6))

    def begin(self, point: Point, probe: Secant, measured: Array, target: Array) -> Progress:
        zero = self.problem.algebra.zero
        trend = Trend(zero, zero, probe.curvature, probe.curvature, target)
        return super().begin(point, probe, measured, target)._replace(trend=trend)

    def slack(self, progress: Progress, point: Point, secant: Secant) -> Array:
        noise = self.noise(point, progress.measured)
        return self.problem.algebra.smaller(self.margin * noise, secant.slack)

    def gradient_noise(self, progress: Progress, point: Point) -> Array:
        """That of the cost, less any that comes from a large constant in it."""
        al, measured = self.problem.algebra, progress.measured
        bounded = al.smaller(self.noise(point, measured), self._rounding(progress, point))
        return al.larger(measured - 4 * self.problem.objective.eps * abs(point.value), bounded)

    def is_exact_fit(self, progress: Progress, point: Point) -> Array:
        """Whether the cost has cancelled to nothing, as a sum of squares does.

        Its noise then vanishes with it. And where that minimum is flat, the descent never ends.
        """
        distance, size = max(10 * self.problem.eps, 3e-10), abs(point.value)
        cancelled = progress.measured >= size * (self.problem.eps / distance)
        return cancelled & (size <= distance**2 * progress.trend.stiffest)

    def _rounding(self, progress: Progress, point: Point) -> Array:
        """The gradient norm that rounding the point may leave."""
        return self.problem.eps * (point.euclidean_norm + progress.trend.stiffest)

    def _goal(self, progress: Progress, point: Point) -> Array:
        al, noise = self.problem.algebra, self.gradient_noise(progress, point)
        noise = al.where(self.is_exact_fit(progress, point), self._rounding(progress, point), noise)
        # Along soft directions, derivatives still find digits of the point where values cannot.
        return al.smaller(self.margin * noise, self.problem.eps ** (2 / 3) * progress.trend.softest)

    def _assess(
        self, progress: Progress, point: Point, secant: Secant, taken: Array, flatter: Array
    ) -> tuple[Array, Array, Trend]:
        al, (steps, slow, stiffest, softest, target) = self.problem.algebra, progress.trend
        lower = point.value < progress.value - 16 * self.noise(point, progress.measured)
        resolved = secant.length > 4 * self.problem.eps
        moved = resolved & (flatter | (lower & ~self.is_exact_fit(progress, point)))
        telling = taken & resolved  # a refused step may have gone anywhere
        trend = Trend(
            steps + 1,
            al.where(flatter, al.zero, slow + 1),
            al.where(telling, al.larger(secant.curvature, 0.99 * stiffest), stiffest),
            al.where(telling, al.smaller(secant.curvature, 1.05 * softest), softest),
            target,
        )
        return lower, al.where(moved, al.zero, progress.idle + 1), trend

    def _advances(self, progress: Progress, point: Point) -> Array:
        """A crawl stops too: Newton's step may leap along the valley that holds it up."""
        al, trend = self.problem.algebra, progress.trend
        patience = 5 if self.direction.is_newton else 10
        # A long descent takes long to halve its gradient, unless that is at rounding.
        leeway, above = trend.steps / 4, 16 * self._rounding(progress, point)
        stall = patience + al.where(progress.gradient_norm > above, leeway, al.zero)
        hopeful = (point.value < trend.target) | (trend.steps < patience**2)
        return (progress.idle < stall) & (trend.slow < patience**2 + leeway) & hopeful
