"""Run a map ahead of its values, where each read would wait for a device.

Its guesses stay on the device, and one read at the end tests them all.
"""

import copy
import math
from collections.abc import Callable

from .._linalg.dtypes import cast
from .._linalg.elementary import indicator
from .._linalg.guesses import Attempt, Guesses
from .._typing import Array, Backend, T


class _WrongGuess(Exception):
    """Its argument is the attempt that can do without the first guess that failed."""


def run_ahead(b: Backend, like: Array, function: Callable[[Backend], T], rough: bool = False) -> T:
    """``function(b)``, in few reads if they wait. It may be called up to three times.

    `rough` says that frames are not exact to rounding, as after half precision.
    """
    if b.guesses or not b.waits(like):
        return function(b)
    attempt = first = Attempt.ROUGH if rough else Attempt.FIRST
    while attempt <= Attempt.ROUGH:  # the later ones would cost more calls than the reads they save
        guesses = _OnDevice(b, attempt, may_read=attempt == first)
        try:
            try:
                result = function(guesses.guesser)
            except Exception:
                guesses.end()  # a wrong guess may be the cause
                raise
            guesses.end()
            return result
        except _WrongGuess as wrong:
            (attempt,) = wrong.args
    return function(b)


class _OnDevice(Guesses):
    def __init__(self, b: Backend, attempt: Attempt, may_read: bool) -> None:
        self.attempt, self._b, self._may_read = attempt, b, may_read
        self._made: list[tuple[Array, float, Attempt]] = []
        #: The backend for this one call.
        self.guesser = copy.copy(b)
        vars(self.guesser).update(guesses=self, original=b)

    def assume(self, size: Array, limit: float, retry: Attempt = Attempt.GENERIC) -> None:
        self._made.append((self._b.detach(size), limit, retry))

    def read_bound(self, size: Array, limit: float) -> float | None:
        """A map may spend one read on this. Beyond `limit`, the guessing ends."""
        if not self._may_read:
            return None
        self._may_read = False
        value = self._test(self._b.detach(size))
        if value is not None and value > limit:
            self.end()
            return None
        return value

    def end(self) -> None:
        self.guesser.guesses = None
        self._test()

    def _test(self, size: Array = None) -> float | None:
        """Test the guesses so far and, in the same read, fetch the largest entry of `size`."""
        b, made, self._made = self._b, self._made, []
        sizes = [guess[0] for guess in made] + ([] if size is None else [size])
        if not b.known(*sizes):  # as under vmap, where only one number can be fetched at a time
            wrong = [~b.xp.all(guessed <= limit) for guessed, limit, _ in made]
            made = made if made and b.read(indicator(b, b.xp.stack(wrong))) else []
            values = [b.read(x) for x in [guess[0] for guess in made] + sizes[len(wrong) :]]
        else:
            values = [*_largest_entries(b, sizes)]
        # Only the first wrong guess counts, since what follows it means nothing.
        for value, (_, limit, retry) in zip(values, made, strict=False):
            if value is not None and value > limit:
                raise _WrongGuess(retry)
        return None if size is None else values[-1]


def _largest_entries(b: Backend, sizes: list[Array]) -> list[float]:
    """`Backend.read` of each, in one transfer."""
    if not sizes:
        return []
    xp, first = b.xp, sizes[0]
    if 0 in first.shape or any(x.shape != first.shape or x.dtype != first.dtype for x in sizes):
        dtype = xp.result_type(*(x.dtype for x in sizes))
        sizes = [cast(b, (xp.sum if 0 in x.shape else xp.max)(x), dtype) for x in sizes]
    rows = xp.reshape(xp.stack(sizes), (len(sizes), -1))
    values = b.to_host(xp.max(rows, axis=1) if rows.shape[1] > 1 else rows).ravel().tolist()
    return [math.inf if math.isnan(value) else value for value in values]
