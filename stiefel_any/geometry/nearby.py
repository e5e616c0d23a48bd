"""Shooting in a form that the compiled engine can replay: products, and no decomposition.

A matrix is held as the pair (A, X) of UA + KX, with K = V - UM and KᴴK = I - MᴴM. It serves within
the injectivity radius, and declines the rest.
"""

import math
from typing import NamedTuple

from ..backends import Backend
from ..backends._frames.orthonormal import polish
from ..backends._frames.tall import Tall
from ..backends._linalg.dispatch import replaceable
from ..backends._linalg.dtypes import eps
from ..backends._linalg.elementary import dot, eye, skew, sym
from ..backends._linalg.guesses import Attempt, hedge
from ..backends._native.recorder import Recorder
from ..backends._typing import Array
from .exponential import coefficients
from .logarithm import MAX_ITER, injectivity_radius, logarithm, square_logarithm
from .step import Pair

# Up to this ‖V - U‖, mixing saves too few steps to pay for itself.
_SHORT_CHORD = 1.5


class _Parts(NamedTuple):
    A: Array
    X: Array


class _Shot(NamedTuple):
    tangent: _Parts
    #: V less the end of its geodesic.
    gap: _Parts
    history: tuple[Array, ...] = ()


@replaceable
def find_logarithm(b: Backend, pair: Pair, beta: float, tol: float | None, max_iter: int) -> Tall:
    return logarithm(pair, beta, tol, max_iter)


@find_logarithm.register
def _recorded(b: Recorder, pair: Pair, beta: float, tol: float | None, max_iter: int) -> Tall:
    if max_iter == 0:
        raise NotImplementedError("A loop of the engine runs at least once.")
    given, space = (pair.U.evaluate(), pair.V.evaluate()), pair.U.space
    exact = [polish(space, frame) for frame in given]
    U, V, M = pair if tuple(exact) == given else Pair.of(space, *exact)
    n, p = given[0].shape
    tol = 64 * eps(b, M) * math.sqrt(p) if tol is None else tol
    if n == p:
        A, residual = square_logarithm(b, M)
        b.guesses.assume(residual, tol)
        xi: Tall = U @ A
    else:
        A, X = _shoot(b, M, beta, tol, min(max_iter, MAX_ITER))
        xi = U @ A + (V - U @ M) @ X
    return xi


def _shoot(b: Recorder, tracked: Array, beta: float, tol: float, limit: int) -> _Parts:
    M, I, radius = b.detach(tracked), eye(b, tracked), injectivity_radius(b, beta, tracked)
    G, chord = I - b.gram(M, M), 2 * I - 2 * sym(b, M)
    b.guesses.assume(min(beta, 1) * dot(b, chord, I), radius**2)
    # The polar factor of U + V stands in for the middle of the geodesic.
    root = b.inv_sqrtm(4 * I - chord)
    middle = _Parts((I + M) @ root, root)
    dual = G @ root

    def gap_of(M: Array, A: Array, X: Array) -> _Parts:
        E1, E2 = coefficients(b, A, b.gram(X, (I - b.gram(M, M)) @ X), beta)
        return _Parts(M - E1, I - X @ E2)

    def carried(gap: _Parts, A: Array, X: Array) -> _Parts:
        """Projected onto the tangent spaces at the middle and at U, then corrected for β."""
        S = sym(b, b.gram(middle.A, gap.A) + b.gram(dual, gap.X))
        dA, dX = skew(b, gap.A - middle.A @ S), gap.X - middle.X @ S
        return _Parts(dA, dX if beta == 1 else dX - (1 - beta) * (dX @ A + X @ dA))

    def inner(first: _Parts, second: _Parts) -> Array:
        return dot(b, first.A, second.A) + dot(b, first.X, second.X)

    def residual(shot: _Shot) -> Array:
        """A bound on the distance from V, as K has norm 1 at most."""
        return b.xp.sqrt(inner(shot.gap, shot.gap))

    def unfinished(shot: _Shot) -> Array:
        return (residual(shot) > tol / 8) & (residual(shot) <= 8 * radius)

    def plain_step(shot: _Shot) -> _Shot:
        tangent = _plus(shot.tangent, 1, carried(shot.gap, *shot.tangent))
        return _Shot(tangent, gap_of(M, *tangent))

    def mixed_step(shot: _Shot) -> _Shot:
        """Restore the length that the projections took, and mix with the last step (Anderson)."""
        tiny, size, active = eps(b, M) ** 4, residual(shot), unfinished(shot)
        last_d, last_image, was_close = shot.history
        d = carried(shot.gap, *shot.tangent)
        restored = active * size / b.xp.sqrt(inner(d, d) + tiny)
        d = _Parts(d.A * restored, d.X * restored)
        image, change = _plus(shot.tangent, 1, d), _plus(d, -1, last_d)
        weight = active * was_close * inner(change, d) / (inner(change, change) + tiny)
        tangent = _plus(image, weight, _plus(last_image, -1, image))
        return _Shot(tangent, gap_of(M, *tangent), (d, image, size <= 0.3))

    def improved(A: Array, X: Array) -> _Parts:
        """A contraction, as `at_fixed_point` needs; nothing else would shrink sym A."""
        return _plus(_Parts(skew(b, A), X), 1, carried(gap_of(tracked, A, X), A, X))

    start = _Parts(skew(b, M), I)
    first = _Shot(start, gap_of(M, *start))
    with_history = first._replace(history=(start, start, b.tape.number(0)))
    shot = hedge(
        b,
        dot(b, chord, I),
        _SHORT_CHORD**2,
        lambda _: b.search(plain_step, first, unfinished, limit),
        lambda: b.search(mixed_step, with_history, unfinished, limit),
        Attempt.DISTANT,
    )
    A, X = shot.tangent
    b.guesses.assume(residual(shot), tol / 4)
    b.guesses.assume(beta * dot(b, A, A) + dot(b, X, G @ X), radius**2)
    b.guesses.assume(b.norm(X - I), 4)  # the coordinates carry an error of ε‖X‖²
    return b.at_fixed_point(improved, A, X, limit=2 * limit) if b.tracked(tracked) else shot.tangent


def _plus(first: _Parts, scale: Array, second: _Parts) -> _Parts:
    return _Parts(first.A + second.A * scale, first.X + second.X * scale)
