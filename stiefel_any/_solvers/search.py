"""The step search: whether to take a trial point, and how long the next step may be."""

from typing import Any, NamedTuple, Protocol

from ..backends._frames.driver import Vector
from ..backends._typing import Array
from .algebra import difference
from .problem import Point, Problem


class Proposal(NamedTuple):
    """A tangent to try, with its relative length."""

    tangent: Vector
    length: Array
    #: The change of the cost that a model expects, if the radius is to follow that model.
    expected: Array = None


class Secant(NamedTuple):
    """What the two ends of a step tell of the cost between them."""

    #: The changes of the point and of its residual. They need no transport.
    s: Vector
    y: Vector
    #: The change of `Point.Pr`, which spares applying the preconditioner to y.
    Py: Vector
    length: Array
    #: ⟨r, s⟩ at the first end, and ⟨s, y⟩.
    rs: Array
    sy: Array
    #: The second derivative along the step, in magnitude.
    curvature: Array
    #: The change of the cost: by its values, and by the trapezoidal rule on its derivatives.
    measured: Array
    integrated: Array
    #: A generous bound on the rounding in `measured`.
    slack: Array
    #: If not, the step counts as one that changed nothing.
    finite: Array

    @classmethod
    def of(
        cls, problem: Problem, point: Point, trial: Point, length: Array, finite: Array
    ) -> "Secant":
        al = problem.algebra
        s, y = difference(trial.x, point.x), difference(trial.r, point.r)
        Py = difference(trial.Pr, point.Pr)
        rs, sy = problem.driver.fetch(al.unread_dot(point.r, s), al.unread_dot(s, y))
        curvature = abs(sy) / al.larger(length, problem.eps) ** 2
        # A cost near zero may be a difference of terms as large as its derivatives.
        slack = problem.objective.eps**0.6 * (abs(point.value) + point.euclidean_norm + curvature)
        measured, integrated = trial.value - point.value, rs + 0.5 * sy
        return cls(s, y, Py, length, rs, sy, curvature, measured, integrated, slack, finite)

    @property
    def gap(self) -> Array:
        """It is of third order in the length, unless there is noise or the gradient is wrong."""
        return self.measured - self.integrated


class Direction(Protocol):
    """A solver. Its memory is a record of arrays, which the loop carries for it."""

    #: Whether its steps are Newton's, of which few are needed.
    is_newton: bool

    def begin(self, point: Point, probe: Secant) -> Any:
        """The first memory."""

    def restart(self, point: Point, probe: Secant, memory: Any, mask: Array) -> Any:
        """The memory, in which the problems of the `mask` begin anew."""

    def propose(
        self, point: Point, memory: Any, radius: Array, goal: Array, active: Array
    ) -> tuple[Proposal, Any]:
        """A step no longer than `radius`. A gradient norm below `goal` would end the search."""

    def learn(self, point: Point, memory: Any, secant: Secant) -> Any:
        """The memory after a trial, whether or not that has become the `point`."""

    def work(self, memory: Any) -> tuple[Any, Any]:
        """The evaluations and the Hessian products that it has made itself."""


def attempt(
    problem: Problem, point: Point, step: Vector, length: Array, mask: Array, watch: bool = False
) -> tuple[Point, Secant]:
    """Evaluate the step for the problems of the `mask`."""
    al = problem.algebra
    trial = problem.move(point, al.only(mask, step), watch)
    finite = mask & trial.is_finite
    trial = al.choose(finite, trial, point)
    return trial, Secant.of(problem, point, trial, length, finite)


def judge(
    problem: Problem, step: Proposal, secant: Secant, room: Array, radius: Array
) -> tuple[Array, Array]:
    """Whether to take the step, and the next radius. Rounding may raise the cost by `room`.

    Near a minimum the change of the cost drowns in its rounding, while the derivatives keep their
    digits. So they decide wherever the values do not contradict them (Hager and Zhang 2005).
    """
    al, measured, rs = problem.algebra, secant.measured, secant.rs
    agree = (abs(secant.gap) <= secant.slack) & (measured <= room)
    change = al.where(agree, secant.integrated, measured)
    taken = change < al.smaller(1e-4 * rs, 0.0)
    good = taken if step.expected is None else taken & (change < 0.25 * step.expected)
    # The least point of the parabola with that first derivative and that change.
    share = al.smaller(al.larger(0.5 * rs / (rs - change), 0.1), 0.5)
    longer = al.smaller(al.larger(3 * step.length, radius), 1.0)
    return taken, al.where(good, longer, share * al.smaller(step.length, radius))
