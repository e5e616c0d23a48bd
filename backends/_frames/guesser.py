"""Run a map ahead of its values, where each read would wait for a device.

Its guesses stay on the device, and one read at the end tests them all.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

from .._linalg.guesses import Attempt, Guesses
from .._typing import Array

if TYPE_CHECKING:
    from .._backend import Backend

T = TypeVar("T")

# A wrong guess reads as its `retry` times this, which is beyond any size that shares the read.
_WRONG = 1000.0
_LARGEST_SINGLE = 3e38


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
        guesses = _OnDevice(b, attempt, may_glance=attempt == first)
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
    def __init__(self, b: Backend, attempt: Attempt, may_glance: bool) -> None:
        self.attempt, self._b, self._may_glance = attempt, b, may_glance
        self._made: list[tuple[Array, float, Attempt]] = []
        #: The backend for this one call.
        self.guesser = copy.copy(b)
        vars(self.guesser).update(guesses=self, original=b)

    def assume(self, size: Array, limit: float, retry: Attempt = Attempt.GENERIC) -> None:
        self._made.append((self._b.detach(size), min(limit, _LARGEST_SINGLE), retry))

    def glance(self, size: Array, limit: float) -> float | None:
        """A map may spend one read on this. Beyond `limit`, the guessing ends."""
        if not self._may_glance:
            return None
        self._may_glance = False
        value = self._test(self._b.xp.where(size <= limit, size, 2 * limit))
        if value is not None and value > limit:
            self.end()
            return None
        return value

    def end(self) -> None:
        self.guesser.guesses = None
        self._test()

    def _test(self, size: Array = None) -> float | None:
        """Test the guesses so far and, in the same read, fetch the largest entry of `size`."""
        xp, made, self._made = self._b.xp, self._made, []
        for guessed, limit, retry in reversed(made):  # what follows a wrong guess means nothing
            holds = xp.all(guessed <= limit)
            size = xp.zeros_like(holds, dtype=xp.float32) if size is None else size
            size = xp.where(holds, size, _WRONG * retry)
        value = None if size is None else self._b.read(size)
        if value is not None and value >= _WRONG:
            raise _WrongGuess(Attempt(round(value / _WRONG)))
        return value
