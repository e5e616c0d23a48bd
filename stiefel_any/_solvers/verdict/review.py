"""What becomes of a descent that has stopped: a status, or another descent.

Unless it has met a tolerance, or its gradient is negligible, success rests on failed attempts to go
lower. An attempt takes Newton's step, even uphill, and descends from there; so it follows a curved
valley where no straight step could. If it ends lower, the attempts begin anew from that point.
"""

import math
from typing import Any, NamedTuple

from ...backends._linalg.elementary import skew
from ...backends._typing import Array
from ..algebra import difference
from ..directions.hessian import LONGEST_DIFFERENCE, Hessian
from ..directions.trust_region import newton_step
from ..loop import Candidate, Loop, Record, State
from ..problem import Point, Problem
from ..result import Status
from ..search import attempt
from .probe import Limits, Probe, irregular, probe
from .stopping import ByNoise

_MOST_FAILURES = 4


def review(loop: Loop, state: State, last: Any) -> State:
    """See to the problems that wait. The `last` review tests the gradients of the others too."""
    problem, al, stopping = loop.problem, loop.problem.algebra, loop.stopping
    waiting = state.waiting
    state, back, again = _against_incumbent(loop, state)
    point, progress, ended = state.point, state.progress, waiting & ~again
    met = ended & ~back & stopping.meets_tolerance(progress, point)
    # In double precision, the values would have kept a wrong gradient from meeting a tolerance.
    # But they say nothing of a part that is cut off from the gradient, and so has never moved.
    trusted = len(point.x) == 1 and problem.objective.eps < 1e-10
    tested = waiting & ~met if trusted else waiting
    unfinished = state.active & last
    allowance = al.where(met, al.larger(state.goal, point.gradient_norm), al.zero)
    test = last_probe(loop, state, tested | unfinished, allowance)
    state = _counted(state, test.evaluations)
    if isinstance(stopping, ByNoise):
        unsure = ended & ~met & ~test.mismatch & problem.is_definite(point)
        state, minimal, moved = _go_lower(stopping, state, unsure, back, test)
        met, again = met | minimal, again | moved

    status = state.record.status
    for mask, code in (
        (ended & ~again, Status.STALLED),
        (met, Status.CONVERGED),
        (met & _depends_on_basis(problem, point), Status.DEPENDS_ON_BASIS),
        ((ended | unfinished) & test.mismatch, Status.WRONG_GRADIENT),
    ):
        status = al.where(mask, al.zero + int(code), status)
    point, record = state.point, state.record._replace(status=status)
    if al.none(again):
        return state._replace(active=state.active & ~test.mismatch, record=record)
    memory = loop.direction.restart(point, test.secant, state.memory, again)
    target = al.where(record.attempts > 0, record.incumbent.cost * point.scale, math.inf)
    fresh = al.zero + 1, point.value, stopping.begin(point, test.secant, progress.measured, target)
    radius, lowest, progress = al.choose(again, fresh, (state.radius, state.lowest, progress))
    goal, active = stopping.goal(progress, point), (state.active & ~test.mismatch) | again
    return State(active, point, memory, radius, lowest, progress, goal, record, state.passes)


def last_probe(
    loop: Loop, state: State, mask: Array, allowance: Array = 0.0, part: int | None = None
) -> Probe:
    """A small error in the gradient shows only once the true gradient is small."""
    problem, point = loop.problem, state.point
    al, objective = problem.algebra, problem.objective
    length = 2 * objective.eps ** (1 / 3)  # terms of third order are then about rounding
    limits = Limits(loop.noise(state), allowance, min(0.1, 5e-5 / length))

    def along(seed: int, mask: Array) -> Probe:
        direction = point.r if al.none(mask) else irregular(problem, point, seed)
        direction = [X if part in (None, i) else 0 * X for i, X in enumerate(direction)]
        return probe(problem, point, direction, length, mask, limits)._replace(end=point)

    first = along(1, mask)
    if objective.gradient is None:
        return first
    # Amid much noise, one direction in twenty has too little of the error to show it.
    noisy = (point.gradient_norm > state.goal) | (objective.eps > 1e-10)
    second = along(2, mask & noisy & ~first.mismatch)
    chosen = al.choose(second.mismatch, second[:-1], first[:-1])
    return Probe(*chosen, first.evaluations + second.evaluations)


def _counted(state: State, evaluations: Any) -> State:
    record = state.record
    return state._replace(record=record._replace(evaluations=record.evaluations + evaluations))


def _against_incumbent(loop: Loop, state: State) -> tuple[State, Array, Array]:
    """Keep the better of the two points, in a scale that suits it.

    With the state come the problems that have gone back, and those that must descend again.
    """
    problem, al, waiting = loop.problem, loop.problem.algebra, state.waiting
    status, incumbent, attempts, failures, reach, remainder, since, evaluations = state.record
    old, here = state.point, Candidate.of(state.point, loop.noise(state))
    decrease, first = incumbent.cost - here.cost, attempts == 0
    # The noise at the start has not been measured.
    clear = 4 * al.where(first, here.noise, al.smaller(incumbent.noise, here.noise))
    back, stale = waiting & (decrease < -clear), waiting & ~problem.is_in_scale(old)
    if loop.stopping.tol is not None:  # only once, and not if the start meets it too
        back = back & first & (incumbent.residual > here.residual)
        attempts, stale = al.where(back, attempts + 1, attempts), stale | back

    def evaluate(point: Point) -> Point:
        x = al.choose(back, incumbent.x, point.x)
        return al.choose(stale | back, problem.rescaled(x, point.units), point)

    point, count = al.repeat(evaluate, old, lambda _: stale | back, 1)
    measured = al.where(stale, al.zero, state.progress.measured)
    measured = al.where(back, incumbent.noise * point.scale, measured)
    noise = loop.stopping.noise(point, measured)

    # A decrease does not count if it hardly moves the point, or moves it little and is small.
    distance, root = problem.length(old, difference(old.x, incumbent.x)), problem.eps**0.5
    large = (decrease > min(root, 3e-5) * abs(here.cost)) | (distance > problem.eps ** (1 / 3))
    success = first | ((decrease > clear) & (distance > root) & large)
    # A quick tie counts half, since derivatives lead on where values cannot tell. After a loss the
    # steps shrink fast, so that the last attempt is all but a plain descent.
    quick = ~back & (reach > 0.01) & (state.passes - since < 100)
    failed = failures + al.where(quick, al.zero + 0.5, al.where(back, al.zero + 1, al.zero + 2))
    shorter = al.where(back, reach * al.smaller(reach, 0.125), reach)
    anew = al.zero, al.smaller(reach**0.5, 0.5), al.zero + math.inf
    outcome = al.choose(success, anew, (failed, shorter, remainder))
    new = Record(
        status, Candidate.of(point, noise), attempts, *outcome, al.zero + state.passes, evaluations
    )
    record = al.choose(waiting, new, state.record)
    progress = state.progress._replace(measured=measured)
    state = state._replace(point=point, progress=progress, record=record)
    return _counted(state, count), back, stale


class _Newton(NamedTuple):
    """Where Newton's step leads, and what it has shown."""

    end: Point
    #: Whether the step was taken, and whether it has shown that there is no lower point.
    taken: Array
    nothing: Array
    remainder: Array
    evaluations: Any


def _go_lower(
    stopping: ByNoise, state: State, mask: Array, back: Array, test: Probe
) -> tuple[State, Array, Array]:
    """With the state come the problems that are at a minimum, and those that begin an attempt."""
    problem, al, record = stopping.problem, stopping.problem.algebra, state.record
    # Wide units serve Newton's step alone, and only until one has led astray.
    point, widening = _with_telling_units(problem, state.point, mask & (record.failures < 1))
    progress, norm = state.progress, point.gradient_norm
    # After a stall there are soft directions, which the latest descent may not have met.
    negligible = (norm <= state.goal) & (record.attempts == 0)
    plain = ~back & (negligible | stopping.is_exact_fit(progress, point))
    plain = mask & (plain | (norm == 0))  # Newton's step would have nowhere to go
    stalled, noise = mask & ~plain, stopping.noise(state.point, progress.measured)
    gradient_noise = stopping.gradient_noise(progress, state.point)

    def try_newton(_: _Newton) -> _Newton:
        # The shift hides no more than noise, and keeps flat directions from spoiling the solve.
        hessian = Hessian(problem, True, gradient_noise)
        bounds = al.smaller(gradient_noise / norm, 0.1), stopping.margin * noise / norm
        shares = tuple(al.larger(share, problem.eps**0.5) for share in bounds)
        scales = [al.zero + 1] * len(point.x)
        step, left, products = newton_step(hessian, point, scales, record.reach, shares, stalled)
        promise = -al.dot(point.r, step.tangent)
        nothing = (left <= bounds[1]) & (promise <= LONGEST_DIFFERENCE * noise)
        # A cost that vanishes at its minimum can always fall further, by ever shorter steps.
        settled = (left <= shares[1]) & (step.length <= problem.eps ** (2 / 3))
        nothing = nothing | (settled & (100 * promise >= abs(point.value)))
        taken = stalled & ~nothing & (record.failures < _MOST_FAILURES)
        end = attempt(problem, state.point, step.tangent, step.length, taken)[0]
        remainder = al.where(settled, al.zero, left * norm)
        return _Newton(end, taken, nothing, remainder, products + 1)

    untried = _Newton(state.point, al.zero > 0, al.zero > 0, al.zero + math.inf, 0)
    newton, _ = al.repeat(try_newton, untried, lambda _: stalled, 1)
    # Failures prove nothing if rounding has kept every solve from reaching the soft directions.
    remainder = al.smaller(newton.remainder / point.scale, record.remainder)
    reached = remainder * point.scale <= abs(point.value) + stopping.margin * noise
    reached = reached | (remainder * problem.first_scale <= problem.eps**2)  # as for x⁴
    minimal = plain | (stalled & ~newton.taken & ~test.kink & (newton.nothing | reached))
    attempts = al.where(newton.taken, record.attempts + 1, record.attempts)
    remainder = al.where(stalled, remainder, record.remainder)
    state = state._replace(
        point=al.choose(newton.taken, newton.end, state.point),
        record=record._replace(attempts=attempts, remainder=remainder),
    )
    return _counted(state, widening + newton.evaluations), minimal, newton.taken


def _with_telling_units(problem: Problem, point: Point, mask: Array) -> tuple[Point, Any]:
    """Widen the units of the free entries that have hardly any effect on the cost.

    Such an entry may be far too small, as one that started at zero, and its gradient then looks
    negligible. With the point comes the number of evaluations.
    """
    al, xp = problem.algebra, problem.b.xp
    if not problem.free:
        return point, 0
    h, level = problem.eps ** (1 / 3), abs(point.value) + point.euclidean_norm

    def widen(state: tuple[Array, list[Any], list[Any]]) -> tuple[Array, list[Any], list[Any]]:
        (going, tried, units), x = state, list(point.x)
        for i in problem.free:
            x[i] = x[i] - h * xp.sign(point.r[i]) * units[i].entries
        trial = problem.at(problem.driver.keep(x), point)
        going, more, wider = going & trial.is_finite, al.zero > 0, list(units)
        for i in problem.free:
            r, entries = point.r[i], units[i].entries
            effect = (abs(trial.r[i] - r) / h + abs(r)) * entries
            lack = al.spread(level / problem.sizes[i], r) / effect
            factor = xp.where((r != 0) & (lack > 100), xp.where(lack < 1e6, lack**0.5, 1e3), 1.0)
            (entries,) = problem.driver.keep([entries * factor])
            wider[i], more = units[i]._replace(entries=entries), more | (al.largest(factor) > 1)
        return going & more, al.choose(going, units, tried), wider

    (_, units, _), count = al.repeat(widen, (mask, point.units, point.units), lambda s: s[0], 10)
    return problem.with_wider_units(point, units), count


def _depends_on_basis(problem: Problem, point: Point) -> Array:
    """Whether turning a subspace's basis would lower the cost: then UᴴZ is not Hermitian.

    Beside a free core it need not be so on the way, but only by the core's own gradient.
    """
    al, b, square = problem.algebra, problem.b, problem.algebra.zero
    for i in problem.subspaces:
        A = skew(b, b.gram(point.x[i], point.Z[i]))
        square = square + problem.sizes[i] * al.dot([A], [A])
    rounding = problem.objective.eps**0.5 * point.euclidean_norm
    return square**0.5 > 10 * point.gradient_norm + rounding
