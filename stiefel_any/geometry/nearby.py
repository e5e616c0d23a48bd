"""The logarithm of nearby frames, in a form that the compiled engine can replay.

It takes more steps than shooting, but needs no decomposition and no history, only products.
"""

import math
from typing import NamedTuple

from ..backends import Backend
from ..backends._frames.orthonormal import polish
from ..backends._frames.tall import Tall
from ..backends._linalg.dispatch import replaceable
from ..backends._linalg.dtypes import eps
from ..backends._linalg.elementary import dot, eye, skew
from ..backends._native.recorder import Recorder
from ..backends._typing import Array
from .exponential import coefficients
from .logarithm import logarithm
from .step import Pair

# Within this length a geodesic is the shortest for every metric in `_METRICS`, real or complex.
_SHORT = 1.9
_METRICS = (0.5, 1.0)


class _Guess(NamedTuple):
    """The tangent UA + KX with K = V - UM, and how its geodesic's end U E₁ + KX E₂ misses V."""

    A: Array
    X: Array
    #: M - E₁ and I - X E₂.
    along: Array
    across: Array


@replaceable
def find_logarithm(b: Backend, pair: Pair, beta: float, tol: float | None, max_iter: int) -> Tall:
    return logarithm(pair, beta, tol, max_iter)


@find_logarithm.register
def _by_fixed_point(b: Recorder, pair: Pair, beta: float, tol: float | None, max_iter: int) -> Tall:
    if not _METRICS[0] <= beta <= _METRICS[1] or max_iter == 0:
        raise NotImplementedError("The general solvers decide which geodesic is the shortest.")
    (U, V, M), space = pair, pair.U.space
    I, p = eye(b, M), M.shape[-1]
    tol = 64 * eps(b, M) * math.sqrt(p) if tol is None else tol
    given = U.evaluate(), V.evaluate()
    exact = [polish(space, frame) for frame in given]
    U, V, M = pair if tuple(exact) == given else Pair.of(space, *exact)

    def miss(M: Array, A: Array, X: Array) -> _Guess:
        E1, E2 = coefficients(b, A, b.gram(X, (I - b.gram(M, M)) @ X), beta)  # with KᴴK = I - MᴴM
        return _Guess(A, X, M - E1, I - X @ E2)

    def improved(guess: _Guess, share: Array = 1.0) -> tuple[Array, Array]:
        A, X, along, across = guess
        return skew(b, A + share * (F @ along @ F)), X + share * (across @ X)

    def residual(guess: _Guess) -> Array:
        """A bound on the distance from V, as K has norm 1 at most."""
        return b.xp.sqrt(b.norm(guess.along) ** 2 + b.norm(guess.across) ** 2)

    def unfinished(guess: _Guess) -> Array:
        return residual(guess) > tol / 8

    def step(guess: _Guess) -> _Guess:
        return miss(constant, *improved(guess, unfinished(guess)))

    constant, limit = b.detach(M), min(max_iter, 64)
    F = 2 * b.inv(I + constant)  # about M^(-1/2)
    guess = b.search(step, miss(constant, skew(b, constant), I), unfinished, limit)
    A, X = guess.A, guess.X
    b.guesses.assume(residual(guess), tol / 4)
    square = beta * b.norm(A) ** 2 + dot(b, X, (I - b.gram(constant, constant)) @ X)
    b.guesses.assume(square, _SHORT**2)
    b.guesses.assume(b.norm(X - I), 4)  # the coordinates carry an error of ε‖X‖²
    if b.tracked(M):
        A, X = b.at_fixed_point(lambda A, X: improved(miss(M, A, X)), A, X, limit=2 * limit)
    xi: Tall = U @ A + (V - U @ M) @ X
    return xi
