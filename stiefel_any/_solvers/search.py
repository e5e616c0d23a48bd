"""The step search: whether to take a trial point, and how long the next step may be."""

from typing import Any, NamedTuple, Protocol

from ..backends._frames.driver import Vector
from ..backends._typing import Array
from .algebra import difference
from .problem import Point, Problem


class Step(NamedTuple):
    """A tangent, with its relative length."""

    tangent: Vector
    length: Array
    #: The change of the cost that a model expects, if the radius is to follow that model.
    expected: Array = None


class Secant(NamedTuple):
    """What the two ends of a step tell of the cost between them."""

    #: The changes of the point and of its residual. They need no transport.
    s: Vector
    y: Vector
    length: Array
    #: The slope at the first end, and its growth up to the second, both times the length.
    descent: Array
    bend: Array
    #: The second derivative along the step, in magnitude.
    curvature: Array
    #: The change of the cost: by its values, and by its slopes.
    measured: Array
    integrated: Array
    #: A generous bound on the rounding in `measured`.
    slack: Array

    @classmethod
    def of(cls, problem: Problem, point: Point, trial: Point, length: Array) -> "Secant":
        al = problem.algebra
        s, y = difference(trial.x, point.x), difference(trial.r, point.r)
        descent, bend = al.dot(point.r, s), al.dot(s, y)
        curvature = abs(bend) / al.larger(length, problem.eps) ** 2
        # A cost near zero may be a difference of terms as large as its derivatives.
        slack = problem.objective.eps**0.6 * (abs(point.value) + point.force + curvature)
        measured, integrated = trial.value - point.value, descent + 0.5 * bend
        return cls(s, y, length, descent, bend, curvature, measured, integrated, slack)


class Direction(Protocol):
    """A solver. Its memory is a record of arrays, which the loop carries for it."""

    def begin(self, point: Point, probe: Secant) -> Any:
        """The first memory."""

    def propose(
        self, point: Point, memory: Any, radius: Array, goal: Array, active: Array
    ) -> tuple[Step, Any]:
        """A step no longer than `radius`. A slope below `goal` would end the search."""

    def learn(self, point: Point, memory: Any, secant: Secant) -> Any:
        """The memory after a trial, whether or not that has become the `point`."""

    def work(self, memory: Any) -> tuple[Any, Any]:
        """The evaluations and the Hessian products that it has made itself."""


def judge(
    problem: Problem, step: Step, secant: Secant, room: Array, radius: Array
) -> tuple[Array, Array]:
    """Whether to take the step, and the next radius. The cost is `room` above its lowest so far.

    Near a minimum the change of the cost drowns in its rounding, while the slopes keep their
    digits. So they decide wherever the values do not contradict them (Hager and Zhang 2005).
    """
    al, measured, descent = problem.algebra, secant.measured, secant.descent
    agree = (abs(measured - secant.integrated) <= secant.slack) & (room + measured <= secant.slack)
    change = al.where(agree, secant.integrated, measured)
    taken = change < al.smaller(1e-4 * descent, 0.0)
    good = taken if step.expected is None else taken & (change < 0.25 * step.expected)
    # The least point of the parabola with that first slope and that change.
    share = al.smaller(al.larger(0.5 * descent / (descent - change), 0.1), 0.5)
    longer = al.smaller(al.larger(3 * step.length, radius), 1.0)
    return taken, al.where(good, longer, share * al.smaller(step.length, radius))
