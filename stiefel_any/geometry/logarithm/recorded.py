"""The logarithm as the compiled engine replays it: the routes that need no decomposition.

It serves square frames, and others within the injectivity radius, and declines the rest.
"""

from ...backends._frames.orthonormal import polish
from ...backends._frames.tall import Tall
from ...backends._linalg.elementary import skew
from ...backends._linalg.guesses import Attempt, exceeds, hedge
from ...backends._native.recorder import Recorder
from ...backends._typing import Array
from ..step import Pair
from . import solve
from .shooting import Parts, Shooting

# Up to this ‖V - U‖, mixing saves too few steps to pay for itself.
_SHORT_CHORD = 1.5


@solve.logarithm.register
def _recorded(b: Recorder, pair: Pair, beta: float, tol: float | None, max_iter: int) -> Tall:
    if max_iter == 0:
        raise NotImplementedError("A loop of the engine runs at least once.")
    given, space = (pair.U.evaluate(), pair.V.evaluate()), pair.U.space
    exact = [polish(space, frame) for frame in given]
    U, V, M = pair if tuple(exact) == given else Pair.of(space, *exact)
    (n, p), limit = given[0].shape, min(max_iter, solve.MAX_ITER)
    accuracy = solve.default_tolerance(b, M) if tol is None else tol
    if n == p:
        A, residual = solve.square_logarithm(b, M)
        exceeds(b, residual, accuracy)
        turn: Tall = U @ A
        return turn

    shooting = Shooting(b, b.detach(M), beta)
    (A, X), residual = hedge(
        b,
        solve.squared_chord(b, shooting.M),
        _SHORT_CHORD**2,
        lambda _: shooting.solve(accuracy, limit, mixes=False),
        lambda: shooting.solve(accuracy, limit),
        Attempt.DISTANT,
    )
    exceeds(b, 1 - solve.is_trusted(shooting, A, X) * (residual <= accuracy / 4), 0.0)

    def improved(A: Array, X: Array) -> Parts:
        """A contraction, as `at_fixed_point` needs; nothing else would shrink sym A."""
        gap = shooting.gap(M, shooting.I - b.gram(M, M), A, X)
        return Parts(skew(b, A), X).plus(1, shooting.correction(gap, A, X))

    A, X = b.at_fixed_point(improved, A, X, limit=2 * limit) if b.tracked(M) else (A, X)
    xi: Tall = U @ A + (V - U @ M) @ X
    return xi
