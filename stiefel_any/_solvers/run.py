"""Drive the loop to its end, and report: on the way, and as a result or an error."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._checks.inputs import Inputs
from ..backends._linalg.dtypes import astype
from ..backends._typing import Array
from .loop import Loop, State
from .problem import Point
from .result import Minimum
from .verdict.explain import explain, refuse_start
from .verdict.review import review

_FIRST_REVIEW = 100
_SECONDS_PER_LINE = 1.0


class Controls(NamedTuple):
    """The user's arguments of these names."""

    max_iter: int
    strict: bool
    callback: Callable[[Minimum], object] | None
    verbose: bool


class Run:
    """One minimisation. It holds only the latest state, so that earlier frames are freed."""

    def __init__(self, loop: Loop, start: Point, inputs: Inputs, controls: Controls) -> None:
        self.loop, self.problem, self.inputs, self.controls = loop, loop.problem, inputs, controls
        self.small = small = loop.problem.driver.numbers.b
        if controls.strict:
            refuse_start(self.problem, start)
        self.state = loop.begin(start)
        self.known = small.xp is np
        if controls.callback is not None and not self.known:
            raise TypeError("A callback needs values, which jit and vmap hide; leave it out there.")
        #: The largest residual, at the start and after each iteration.
        self.residuals: list[Any] = []

    def finish(self) -> Minimum:
        if not self.known:
            return self._traced()
        finished = self._watch()
        self.residuals[-1] = float(self._largest(self.loop.best(self.state).residual))
        result = self._result(len(self.residuals) - 1)
        if finished and self.controls.verbose:
            converged = self.inputs.b.to_host(result.converged)
            self._print(f", {converged.sum()} of {converged.size} converged")
        failed = self.problem.algebra.any(self.state.record.status > 0)
        if finished and failed and self.controls.strict:
            raise explain(self.loop, self.state, result)
        return result

    def _next_review(self, passes: Any) -> Any:
        """Problems that have stopped wait at most until then for the others."""
        due = passes + passes // 4 + _FIRST_REVIEW
        return due - (due > self.controls.max_iter) * (due - self.controls.max_iter)

    def _reviewed(self, state: State) -> State:
        last = state.passes >= self.controls.max_iter
        step = partial(review, self.loop, last=last)
        al = self.problem.algebra
        return al.repeat(step, state, lambda s: s.waiting | (s.active & last), 1)[0]

    def _traced(self) -> Minimum:
        al, loop, max_iter = self.problem.algebra, self.loop, self.controls.max_iter

        def search(state: State) -> State:
            due = self._next_review(state.passes)
            state, _ = al.repeat(
                loop.advance, state, lambda s: s.active & (s.passes < due), max_iter
            )
            return self._reviewed(state)

        def unfinished(state: State) -> Array:
            return state.waiting | (state.active & (state.passes < max_iter))

        first = self._largest(self.state.point.residual / self.state.point.scale)
        self.state = al.repeat(search, self.state, unfinished, max_iter + 1)[0]
        self.residuals = [first, self._largest(loop.best(self.state).residual)]
        return self._result(self.state.passes)

    def _watch(self) -> bool:
        """Run the loop from the host. False if the callback has stopped it."""
        max_iter, _, callback, verbose = self.controls
        al, due, line_due = self.problem.algebra, self._next_review(0), 0.0
        going = self._note()
        while True:
            if not going or self.state.passes >= due:
                due = self._next_review(self.state.passes)
                self.state = self._reviewed(self.state)
                going = al.any(self.state.active) and self.state.passes < max_iter
            if callback is not None and self.state.passes and self._callback_stops(callback):
                return False
            if not going:
                return True
            if verbose and time.monotonic() >= line_due:
                self._print()
                line_due = time.monotonic() + _SECONDS_PER_LINE
            self.state = self.loop.advance(self.state)
            going = self._note()

    def _callback_stops(self, callback: Callable[[Minimum], object]) -> bool:
        try:
            return bool(callback(self._result(self.state.passes)))
        except StopIteration:
            return True

    def _largest(self, residual: Array) -> Array:
        """Of the problems that have one."""
        al, xp = self.problem.algebra, self.small.xp
        if not al.axes:
            return residual
        return (xp.sum if 0 in residual.shape else xp.max)(al.larger(residual, 0.0))

    def _note(self) -> bool:
        """Note the largest residual. Whether any problem goes on."""
        active, point = self.state.active, self.state.point
        self.residuals.append(float(self._largest(point.residual / point.scale)))
        return bool(active.any() if active.ndim else active)

    def _print(self, end: str = "") -> None:
        costs = self.small.to_host(self.state.point.value / self.state.point.scale)
        cost = f"{'mean ' * bool(costs.ndim)}cost {costs.sum() / max(costs.size, 1):.10g}"
        count, residual = len(self.residuals) - 1, self.residuals[-1]
        print(f"iteration {count}: {cost}, gradient norm {residual:.2e}{end}", flush=True)

    def _result(self, iterations: Any) -> Minimum:
        objective, state = self.problem.objective, self.state
        x, cost, residual, _ = self.loop.best(state)
        x = objective.for_user(x)
        status = astype(self.small, state.record.status, self.small.xp.int32)
        numbers = [cost, status == 0, residual, status]
        numbers = objective.driver.from_numpy(numbers, x[0]) if self.known else numbers
        cost, converged, residual, status = numbers
        evaluations, products = self.loop.direction.work(state.memory)
        return Minimum(
            objective.tree.build([self.inputs.restore(X) for X in x]),
            self.inputs.restore(cost),
            converged,
            residual,
            status,
            iterations,
            state.record.evaluations + state.passes + evaluations,
            products,
            tuple(self.residuals),
        )
