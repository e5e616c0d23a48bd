"""The exponential of a linear map that is too large to form, applied to a few matrices."""

import math
from collections.abc import Callable

import numpy as np

from .._typing import Array, Backend
from .dispatch import replaceable
from .elementary import at_least, nan_unless
from .series import EXP, hermitian_powers

# The reach of one step. A longer one needs fewer terms for its length, but they cancel more.
_RADIUS = 3.0
# Steps come in rounds, because a traced loop stores a state for each step that it might take.
_ROUND = 128
#: The largest spectral radius that `flow` follows.
FLOW_LIMIT = _RADIUS * _ROUND**2

State = tuple[Array, ...]


def normal_radius(b: Backend, A: Array) -> Array:
    """A bound on the spectral radius of a skew or Hermitian matrix, with no derivative."""
    return b.xp.sqrt(hermitian_powers(b, b.detach(A))[1])


@replaceable
def taylor_degree(b: Backend, radius: Array, *arguments: Array) -> tuple[Array, int]:
    """Where to cut the series of one step of a flow with this `radius`, and a bound on that."""
    bound = b.read(radius)
    degree = _degree(b, _RADIUS if bound is None else min(bound, _RADIUS), *arguments)
    return b.xp.zeros_like(radius) + degree, degree


def _degree(b: Backend, radius: float, *arguments: Array) -> int:
    # The two extra terms are for nilpotent parts, which the radius does not show.
    return EXP.cut(b, radius, *arguments).degree + 2


def shared_radii(b: Backend, first: Array, second: Array) -> tuple[Array | float, Array | float]:
    """The radii of two flows: while guessing, as one number, so that neither needs a loop."""
    bound = b.guesses.read_bound(b.xp.maximum(first, second), 2 * _RADIUS) if b.guesses else None
    return (first, second) if bound is None else (bound, bound)


def flow(b: Backend, L: Callable[..., State], X: State, radius: Array | float) -> State:
    """exp(L) X, in Taylor steps whose number grows with `radius`, a bound on L's spectrum.

    NaN beyond `FLOW_LIMIT`.
    """

    def term(X: State, Y: State, weight: Array) -> State:
        """One step of Horner's rule."""
        return tuple(x + rate * weight for x, rate in zip(X, L(*Y), strict=True))

    xp, rates = b.xp, L(*X)
    if isinstance(radius, float):
        count = max(1, math.ceil(radius / _RADIUS))
        for _ in range(count):
            Y = X
            for k in range(_degree(b, radius / count, *rates), 0, -1):
                Y = term(X, Y, 1 / (k * count))
            X = Y
        return X
    steps = nan_unless(b, radius <= FLOW_LIMIT, xp.ceil(at_least(b, radius / _RADIUS, 1.0)))
    degree, most = taylor_degree(b, radius / steps, *rates)

    def advance(state: tuple[State, Array]) -> tuple[State, Array]:
        X, left = state
        share = (1 / steps) * xp.astype(left > 0, steps.dtype)  # an entry that has arrived stays

        def horner(inner: tuple[State, Array]) -> tuple[State, Array]:
            Y, k = inner
            return term(X, Y, share / k), k - 1

        return b.iterate(horner, (X, degree), _count, most)[0], left - 1

    def advance_a_round(state: tuple[State, Array]) -> tuple[State, Array]:
        return b.iterate(advance, state, _count, _ROUND)

    shape = np.broadcast_shapes(*(x.shape for x in (*X, *rates)))
    start = (tuple(xp.broadcast_to(x, shape) for x in X), steps)
    X, left = b.iterate(advance_a_round, start, lambda state: state[1] / _ROUND, _ROUND)
    return tuple(nan_unless(b, left <= 0, x) for x in X)


def _count(state: tuple[State, Array]) -> Array:
    return state[1]
