"""Take the near side of a branch unread, and test its condition later.

A device does so because each read would wait for it, and the engine's recorder because it has no
values. Either way the backend has `guesses`. If one proves wrong, the next attempt that can do
without it runs the map again. Only the last, the generic one, reads values and raises errors.
"""

from __future__ import annotations

import abc
import enum
from collections.abc import Callable

from .._typing import Array, Backend, T


class Attempt(enum.IntEnum):
    """What a run of a map is ready for. Each is ready for all that those before it are."""

    #: Frames that are exact to rounding, and short steps.
    FIRST = 1
    #: Frames that are orthonormal to a few digits.
    ROUGH = 2
    #: Wide angles, and matrices that are far from orthonormal.
    DISTANT = 3
    #: Matrices that are ill-conditioned for their precision.
    REMOTE = 4
    GENERIC = 5


class Guesses(abc.ABC):
    """The conditions that one attempt has taken for granted."""

    attempt: Attempt

    @abc.abstractmethod
    def assume(self, size: Array, limit: float, retry: Attempt = Attempt.GENERIC) -> None:
        """That all of `size` ≤ `limit`. Otherwise the attempt `retry` takes over."""

    @abc.abstractmethod
    def read_bound(self, size: Array, limit: float) -> float | None:
        """A bound within `limit` on all of `size`, if there is one to be had at little cost."""

    @abc.abstractmethod
    def end(self) -> None:
        """Test them now, and guess no more: the map is about to read a value."""


def hedge(
    b: Backend,
    size: Array,
    limit: float,
    near: Callable[[float], T],
    far: Callable[[], T],
    retry: Attempt,
) -> T:
    """`Backend.branch` for a `far` route that reads nothing, which attempt `retry` then takes."""
    if b.guesses is None:
        return b.branch(size, limit, near, far)
    if b.guesses.attempt >= retry:
        return far()
    b.guesses.assume(size, limit, retry)
    return near(limit)


def exceeds(b: Backend, size: Array, limit: float) -> bool:
    """Whether an entry is known to be above `limit`, or NaN. It is for checks, so seldom true."""
    if b.guesses:
        b.guesses.assume(size, limit)
        return False
    worst = b.read(size)
    return worst is not None and worst > limit


def peek(b: Backend, size: Array) -> float | None:
    """`Backend.read`, unless that would end the guessing."""
    return None if b.guesses else b.read(size)


def head_start(b: Backend, step: Callable[[T], T], state: T, count: int) -> T:
    """While guessing, the `count` steps of an iteration that a short step may need."""
    for _ in range(count if b.guesses else 0):
        state = step(state)
    return state
