"""Everything that depends on values: branches, loops, and where a whole map runs.

Formulas never test an array with ``if``. They call these, which tracing and lazy libraries
replace with their own constructs.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, TypeVar

import numpy as np
from array_api_compat import is_lazy_array

from ._arrays import Arrays
from ._typing import Array

T = TypeVar("T")


class Kernel(NamedTuple):
    """A whole map, ``function(backend, *matrices, **options)``, with literal options.

    It must commute with any isometry applied to the rows of all its arguments, so that a
    backend may run it on coordinates. It returns a matrix shaped like its arguments or, if
    `scalar`, one real number per batch entry; `leading` are any axes that it adds in front.
    """

    name: str
    function: Callable[..., Array]
    scalar: bool
    leading: tuple[int, ...] = ()


KERNELS: dict[str, Kernel] = {}


def kernel(name: str, *, scalar: bool = False) -> Callable[[Callable[..., Array]], Kernel]:
    """Declare a `Kernel`. Compiled graphs refer to it by `name`."""

    def declare(function: Callable[..., Array]) -> Kernel:
        KERNELS[name] = Kernel(name, function, scalar)
        return KERNELS[name]

    return declare


class Control(Arrays):
    """Control flow for eager arrays, with fixed worst-case routes where values are unknown."""

    #: Whether frames are split into row blocks, so that only `run` may touch their values.
    blocked = False

    def context(self, like: Array) -> AbstractContextManager[Any]:
        """The settings to compute under. NaN marks a failure here, so it must not warn."""
        return np.errstate(all="ignore")

    def run(self, job: Kernel, arrays: Sequence[Array], **options: Any) -> Array:
        with self.context(arrays[0]):
            return job.function(self, *arrays, **options)

    def known(self, *arrays: Array) -> bool:
        """Whether values can be inspected, and so errors raised about them."""
        return not any(is_lazy_array(x) for x in arrays)

    def tracked(self, *arrays: Array) -> bool:
        """Whether a derivative may be taken through any of the arrays."""
        return False

    def read(self, x: Array) -> float | None:
        """The largest entry of real `x`, with NaN as infinity; None if it is unknown.

        The one place where a map reads from the device.
        """
        if not self.known(x):
            return None
        if 0 in x.shape:
            return 0.0
        value = float(self.xp.max(x))
        return math.inf if math.isnan(value) else value

    def branch(
        self, size: Array, limit: float, near: Callable[[float], T], far: Callable[[], T]
    ) -> T:
        """``near(bound)`` if all of `size` ≤ bound ≤ `limit`; else ``far()``, for any size."""
        value = self.read(size)
        return near(value) if value is not None and value <= limit else far()

    def iterate(
        self, step: Callable[[T], T], state: T, remaining: Callable[[T], Array], limit: int
    ) -> T:
        """Apply `step` until no entry has steps `remaining`, at most `limit` times.

        `remaining` estimates a count, so that one read serves many steps; NaN counts as none.
        A step must do no harm to an entry that has finished.
        """
        while limit > 0:
            left = remaining(state)
            count = self.read(self.xp.where(left > 0, left, 0.0))
            if count == 0:
                break
            count = limit if count is None else math.ceil(min(count, limit))
            for _ in range(count):
                state = step(state)
            limit -= count
        return state

    def search(
        self, step: Callable[[T], T], state: T, remaining: Callable[[T], Array], limit: int
    ) -> T:
        """As `iterate`, for solvers that are never differentiated through."""
        return self.iterate(step, state, remaining, limit)

    def sweep(self, step: Callable[[Any, T], T], state: T, count: int) -> T:
        """Apply ``step(j, state)`` for j = 0, …, count - 1."""
        for j in range(count):
            state = step(j, state)
        return state

    def solve_at_zero(
        self, solve: Callable[..., Array], residual: Array, constants: Sequence[Array]
    ) -> Array:
        """``solve(residual, *constants)`` for a residual whose value is zero.

        Only its first derivative matters; `solve` is linear and self-adjoint in the residual.
        This is how a solver is differentiated at its solution. A second derivative raises.
        """
        return self.xp.zeros_like(residual)


NO_SECOND_DERIVATIVE = (
    "log and distance have first derivatives only; for higher ones use inverse_retract with a "
    "closed-form method such as 'polar_light'."
)
