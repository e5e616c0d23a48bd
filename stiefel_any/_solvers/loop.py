"""The descent: propose a step, evaluate it, judge it, learn from it, and see who has stopped.

Each pass makes one evaluation for all the problems. One that refuses its step tries a shorter one
in the next pass, so none waits for another's search. One that has stopped stays where it is, until
`review.py` gives it a status or starts another descent.
"""

import math
from typing import Any, NamedTuple

from ..backends._frames.driver import Vector
from ..backends._typing import Array
from .problem import Point, Problem
from .result import Status
from .search import Direction, attempt, judge
from .verdict.probe import Limits, irregular, probe
from .verdict.stopping import Progress, Stopping


class Candidate(NamedTuple):
    """A point with its cost, gradient norm and noise, in the user's scale."""

    x: Vector
    cost: Array
    residual: Array
    noise: Array

    @classmethod
    def of(cls, point: Point, noise: Array) -> "Candidate":
        return cls(point.x, *(x / point.scale for x in (point.value, point.residual, noise)))


class Record(NamedTuple):
    """What the earlier descents have led to."""

    status: Array
    #: The start, and later the point that the present descent tries to beat.
    incumbent: Candidate
    #: The attempts to go lower: how many, how many have failed in a row, and how far the next goes.
    attempts: Array
    failures: Array
    reach: Array
    #: The least gradient norm that Newton's equation has left since the last success.
    remainder: Array
    #: The pass with which the present descent began.
    since: Array
    #: All but those of the descents themselves.
    evaluations: Any


class State(NamedTuple):
    active: Array
    point: Point
    memory: Any
    radius: Array
    lowest: Array
    progress: Progress
    goal: Array
    record: Record
    passes: Any

    @property
    def waiting(self) -> Array:
        """Whether a problem has stopped, and has no status yet."""
        return ~self.active & (self.record.status == int(Status.UNFINISHED))


class Loop:
    def __init__(
        self, problem: Problem, direction: Direction, stopping: Stopping, escape: bool
    ) -> None:
        self.problem, self.direction, self.stopping = problem, direction, stopping
        self.escape = escape

    def begin(self, start: Point) -> State:
        problem, al, stopping = self.problem, self.problem.algebra, self.stopping
        size, eps = abs(start.value) + start.euclidean_norm, problem.objective.eps
        # In single precision, a step of 10⁻³ would be nearly converged. But in no precision may an
        # escape undo a good start, as by moving an offset away from data that lie far out.
        length, rise = 1e-3 if eps < 1e-10 else 1e-2, 0.01 * size if self.escape else math.inf
        limits = Limits(eps**0.6 * size / 64, rise=rise)
        first = probe(problem, start, irregular(problem, start), length, start.is_finite, limits)
        # Autodiff is seldom wrong, so its test waits until the noise has been measured.
        sound = start.is_finite & ~(first.mismatch & (problem.objective.gradient is not None))
        point = al.choose(sound, first.end, start) if self.escape else start
        if self.escape:
            stopping.note_escape(start, point, first.secant)
        status = al.where(sound, al.zero + 1, al.zero + int(Status.WRONG_GRADIENT))
        status = al.where(start.is_finite, status, al.zero + int(Status.NOT_FINITE))
        incumbent = Candidate.of(start, stopping.noise(start, al.zero))
        attempts = al.zero, al.zero, al.zero + 0.5, al.zero + math.inf
        record = Record(status, incumbent, *attempts, al.zero, 1 + first.evaluations)
        progress = stopping.begin(point, first.secant, al.zero, al.zero + math.inf)
        memory, goal = self.direction.begin(point, first.secant), stopping.goal(progress, point)
        active = sound & stopping.goes_on(progress, point, goal)
        return State(active, point, memory, al.zero + 1, point.value, progress, goal, record, 0)

    def advance(self, state: State) -> State:
        problem, al, stopping = self.problem, self.problem.algebra, self.stopping
        active, before, memory, radius, lowest, progress, goal, record, passes = state
        step, memory = self.direction.propose(before, memory, radius, goal, active)
        moving = active & (step.length > 0)
        trial, secant = attempt(problem, before, step.tangent, step.length, moving)
        room = lowest + stopping.slack(progress, before, secant) - before.value
        taken, radius = judge(problem, step, secant, room, radius)
        point = al.choose(taken, trial, before)
        point = al.choose(active, problem.with_adapted_units(point, secant.y), point)
        memory = self.direction.learn(point, memory, secant)
        observed = stopping.observe(progress, before, point, secant, taken)
        progress = al.choose(active, observed, progress)
        goal, lowest = stopping.goal(progress, point), al.smaller(point.value, lowest)
        active = active & stopping.goes_on(progress, point, goal)
        return State(active, point, memory, radius, lowest, progress, goal, record, passes + 1)

    def noise(self, state: State) -> Array:
        return self.stopping.noise(state.point, state.progress.measured)

    def best(self, state: State) -> Candidate:
        """The point reached, or the incumbent if that is better."""
        here, incumbent = Candidate.of(state.point, self.noise(state)), state.record.incumbent
        # Between two minima that differ by rounding, the gradient decides.
        fair = (state.record.status > 0) | (incumbent.residual <= here.residual)
        return self.problem.algebra.choose((incumbent.cost < here.cost) & fair, incumbent, here)
