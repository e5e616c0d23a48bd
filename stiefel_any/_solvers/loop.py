"""The one loop: propose a step, evaluate it, judge it, learn from it, and see who has finished.

Each pass makes one evaluation for all the problems. One that refuses its step tries a shorter one
in the next pass, so none waits for another's search. One that has finished stays where it is.
"""

from typing import Any, NamedTuple

from ..backends._typing import Array
from .probe import Verdict, probe
from .problem import Point, Problem
from .search import Direction, Secant, judge

# A search has stalled after so many futile steps.
_PATIENCE = 10


class State(NamedTuple):
    active: Array
    point: Point
    memory: Any
    radius: Array
    #: The lowest cost so far, the extremes of the slope, and the slope that is small enough.
    lowest: Array
    flattest: Array
    steepest: Array
    goal: Array
    #: The steps that rounding has swallowed since the last progress.
    futile: Array
    passes: Any


class Loop:
    """The steps of one minimisation."""

    def __init__(
        self, problem: Problem, direction: Direction, tol: float | None, escape: bool
    ) -> None:
        self.problem, self.direction, self.tol = problem, direction, tol
        self.escape = escape

    @property
    def nudge(self) -> float:
        """The length of the first probe. In single precision, 10⁻³ would be nearly converged."""
        return 1e-3 if self.problem.objective.eps < 1e-10 else 1e-2

    def begin(self, start: Point) -> tuple[State, Verdict]:
        problem, al = self.problem, self.problem.algebra
        by_hand = problem.objective.gradient is not None
        end, secant, verdict = probe(problem, start, self.nudge, test=by_hand)
        sound = start.is_finite & ~verdict.mismatch
        point = al.choose(sound, end, start) if self.escape else start
        if self.tol is not None:
            # A loose tolerance must not end the search before a saddle has shown itself.
            self._tol = self.tol * problem.gain
            if self.escape:
                self._tol = al.smaller(1e-3 * point.residual, self._tol)
        #: Above this cost, the search has not left the start.
        self._level = start.value - secant.slack
        steepest = al.larger(end.slope, start.slope)
        goal = self._goal(point, secant.length, secant.curvature, steepest)
        memory = self.direction.begin(point, secant)
        active = sound & (point.slope > goal)
        records = point.value, point.slope, steepest
        return State(active, point, memory, al.zero + 1, *records, goal, al.zero, 0), verdict

    def advance(self, state: State) -> State:
        problem, al, direction = self.problem, self.problem.algebra, self.direction
        active, point, memory, radius, lowest, flattest, steepest, goal, futile, passes = state
        step, memory = direction.propose(point, memory, radius, goal, active)
        moving = active & (step.length > 0)
        trial = problem.move(point, al.only(moving, step.tangent))
        # A trial that is not finite counts as one that changed nothing, and so is refused.
        trial = al.choose(moving & trial.is_finite, trial, point)
        secant = Secant.of(problem, point, trial, step.length)
        taken, bound = judge(problem, step, secant, point.value - lowest, radius)
        point = al.choose(taken, trial, point)
        memory = direction.learn(point, memory, secant)

        curvature, resolution = secant.curvature, 4 * problem.eps
        if step.expected is not None:
            # Newton's whole step is the distance to the minimum, and should shrink the slope.
            whole = taken & (step.length < 0.5 * radius)
            curvature = al.larger(al.where(whole, point.slope / step.length, al.zero), curvature)
            resolution = problem.eps**0.5
        steepest = al.larger(trial.slope, steepest)
        revise = active if self.tol is not None else active & (point.slope > goal)
        goal = al.where(revise, self._goal(point, step.length, curvature, steepest), goal)
        aim = goal
        if self.escape:
            # Back at the start, look closer: in many dimensions, little of the nudge leads down.
            aim = al.where(point.value > self._level, 0.01 * goal, goal)

        flatter = point.slope < 0.5 * flattest
        telling = (step.length > resolution) & (flattest > 8 * problem.eps * point.force)
        futile = al.where(telling, futile, futile + 1)
        futile = al.where(flatter | (point.value < lowest - secant.slack), al.zero, futile)
        records = (
            al.smaller(point.value, lowest),
            al.where(flatter, point.slope, flattest),
            steepest,
        )
        active = active & (point.slope > aim) & (futile < _PATIENCE)
        return State(active, point, memory, bound, *records, goal, futile, passes + 1)

    def arrived(self, state: State) -> Array:
        if self.tol is None:
            # A stall is no failure where the slope is mere rounding of the slopes before it.
            rounding = 100 * self.problem.eps * state.steepest
            slope = state.point.slope
            return (slope <= state.goal) | ((state.futile >= _PATIENCE) & (slope <= rounding))
        return state.point.residual <= self.tol * self.problem.gain

    def _goal(self, point: Point, length: Array, curvature: Array, steepest: Array) -> Array:
        """The slope at which to stop."""
        al, eps = self.problem.algebra, self.problem.eps
        if self.tol is not None:
            return point.slope * al.smaller(self._tol / point.residual, 1 / eps)
        # Slope over curvature is the distance to the minimum, whatever the scale of the cost.
        near = eps ** (2 / 3) * al.where(length <= self.nudge, curvature, al.zero)
        # But a kink has any curvature, so the slope must also have fallen.
        return al.larger(al.smaller(near, eps**0.25 * steepest), 4 * eps * point.force)
