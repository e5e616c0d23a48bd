"""Drive the loop to its end, and report: on the way, and as a result or an error."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._checks.inputs import Inputs
from ..backends._linalg.elementary import indicator
from ..backends._typing import Array
from .explain import explain, refuse_start
from .loop import Loop
from .probe import Verdict, probe
from .problem import Point
from .result import Minimum, Status

# A retraction waits for a device in any case, so the loop looks only after so many passes.
_STRIDE = 4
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
        self.state, self.verdict = loop.begin(start)
        self.known = small.known(self.state.active)
        if controls.callback is not None and not self.known:
            raise TypeError("A callback needs values, which jit and vmap hide; leave it out there.")
        #: The largest residual, at the start and after each iteration.
        self.residuals: list[Any] = []

    def finish(self) -> Minimum:
        if not self.known:
            return self._traced()
        if not self._watch():
            return self._result(len(self.residuals) - 1)
        self._test_gradient()
        result = self._result(len(self.residuals) - 1)
        if self.controls.verbose:
            converged = self.problem.b.to_host(result.converged)
            self._print(f", {converged.sum()} of {converged.size} converged")
        if self.controls.strict and self._any(self._status() > 0):
            raise explain(self.loop, self.state, self.verdict, result)
        return result

    def _test_gradient(self) -> None:
        """Where the search has failed. A small error shows only once the true gradient is small."""
        state = self.state
        for seed in range(1, 4):
            verdict = self.verdict
            failed = ~self.loop.arrived(state) & state.point.is_finite & ~verdict.mismatch
            if not self._any(failed):
                return
            again = probe(self.problem, state.point, self.loop.nudge / 10, seed=seed)[2]
            chosen = self.problem.algebra.choose(failed, again[:3], verdict[:3])
            self.verdict = Verdict(*chosen, verdict.evaluations + again.evaluations)

    def _any(self, mask: Array) -> bool:
        return bool(self.small.read(indicator(self.small, mask)))

    def _traced(self) -> Minimum:
        small = self.small
        first = self._largest()
        self.state = small.search(
            self.loop.advance,
            self.state,
            lambda state: indicator(small, state.active),
            self.controls.max_iter,
        )
        self.residuals = [first, self._largest()]
        return self._result(self.state.passes)

    def _watch(self) -> bool:
        """Run the loop from the host. False if the callback has stopped it."""
        max_iter, _, callback, verbose = self.controls
        stride = _STRIDE if callback is None and self.small.waits(self.state.radius) else 1
        going, due = self._look([self._glance()]), 0.0
        while going and self.state.passes < max_iter:
            if verbose and time.monotonic() >= due:
                self._print()
                due = time.monotonic() + _SECONDS_PER_LINE
            glances = []
            for _ in range(min(stride, max_iter - self.state.passes)):
                self.state = self.loop.advance(self.state)
                glances.append(self._glance())
            going = self._look(glances)
            try:
                if callback is not None and callback(self._result(self.state.passes)):
                    return False
            except StopIteration:
                return False
        return True

    def _largest(self) -> Array:
        """The largest residual, of the problems that have one."""
        al, residual = self.problem.algebra, self.state.point.residual / self.problem.gain
        if not al.axes:
            return residual
        xp = self.small.xp
        return (xp.sum if 0 in residual.shape else xp.max)(al.larger(residual, 0.0))

    def _glance(self) -> tuple[Array, Array]:
        active = self.state.active
        return self._largest(), self.small.xp.any(active) if active.ndim else active

    def _look(self, glances: list[tuple[Array, Array]]) -> bool:
        """Fetch them in one read and note the residuals. Whether any problem goes on."""
        xp = self.small.xp
        if xp is not np:
            dtype = self.state.radius.dtype
            rows = [xp.stack([size, xp.astype(going, dtype)]) for size, going in glances]
            glances = self.small.to_host(xp.stack(rows))
        for residual, going in glances:
            self.residuals.append(float(residual))
            if not going:
                return False
        return True

    def _print(self, end: str = "") -> None:
        costs = self.small.to_host(self.state.point.value / self.problem.gain)
        cost = f"{'mean ' * bool(costs.ndim)}cost {costs.sum() / max(costs.size, 1):.10g}"
        count, residual = len(self.residuals) - 1, self.residuals[-1]
        print(f"iteration {count}: {cost}, gradient norm {residual:.2e}{end}", flush=True)

    def _status(self) -> Array:
        xp, state = self.small.xp, self.state
        status = xp.zeros_like(state.active, dtype=xp.int32) + int(Status.STALLED)
        for mask, code in (
            (state.active, Status.UNFINISHED),
            (self.loop.arrived(state), Status.CONVERGED),
            (self.verdict.mismatch, Status.WRONG_GRADIENT),
            (~state.point.is_finite, Status.NOT_FINITE),
        ):
            status = xp.where(mask, int(code), status)
        return self.problem.driver.numbers.to_small(status)

    def _result(self, iterations: Any) -> Minimum:
        problem, point, status = self.problem, self.state.point, self._status()
        cost, converged, residual, status = (
            problem.driver.from_small(x, point.x[0])
            for x in (
                point.value / problem.gain,
                status == 0,
                point.residual / problem.gain,
                status,
            )
        )
        evaluations, products = self.loop.direction.work(self.state.memory)
        return Minimum(
            problem.objective.tree.build([self.inputs.restore(X) for X in point.x]),
            self.inputs.restore(cost),
            converged,
            residual,
            status,
            iterations,
            1 + self.verdict.evaluations + self.state.passes + evaluations,
            products,
            tuple(self.residuals),
        )
