"""Path straightening: lower the energy of a chain of frames from [I; 0] to v until it rests.

Gauss–Newton on the end point can stall beside a conjugate point. A path of least energy has none
inside it, and descent finds one from any start; its first velocity is then all but the answer.

A path is a stack (..., segments + 1, m, p). Its energy is half the sum, over neighbours Y and Y₊,
of ‖Y₊ - Y‖² + (β - 1) ‖skew(YᴴY₊)‖², which is their squared distance to third order.
"""

from typing import NamedTuple

from ..backends import Backend
from ..backends._linalg.elementary import at_least, dot, indicator, skew
from ..backends._typing import Array
from .completion import rotation_towards
from .exponential import tangent_part
from .solvers import Problem

# A path rests when it would move less than this; the segments' own error is larger.
_REST = 1e-4
# A sweep costs a small part of a Gauss–Newton step, so this many count as one iteration.
_SWEEPS = 5
# The one-sided difference of fourth order.
_DIFFERENCE = (-25 / 12, 4.0, -3.0, 4 / 3, -1 / 4)


def straightened_start(b: Backend, problem: Problem, active: Array, retry: Array) -> Array:
    """The first velocity of a straightened path, for the `active` entries.

    Each count `retry` = 0, 1, … starts from another path.
    """
    # Between symmetric frames an unbent path could be a saddle. A retry bends far, and elsewhere.
    noise = problem.noise(b)
    bend = noise * b.xp.where(retry > 0, 3 * b.xp.cos(100 * retry * b.xp.abs(noise)), 0.1)
    path = _straighten(b, problem, _first_path(b, problem), bend, active)
    slope = sum(weight * path[..., k, :, :] for k, weight in enumerate(_DIFFERENCE))
    return (path.shape[-3] - 1) * tangent_part(b, slope)


def _first_path(b: Backend, problem: Problem) -> Array:
    """Eᵏ [I; 0], by doubling. Geodesics coil for large β: more segments."""
    xp, v, doublings = b.xp, problem.v, 4 if problem.beta <= 4 else 5
    E = rotation_towards(b, problem, doublings)[..., None, :, :]
    path = xp.broadcast_to(problem.origin(b), v.shape)[..., None, :, :]
    for _ in range(doublings):
        path, E = xp.concat([path, E @ path], axis=-3), E @ E
    return xp.concat([path, v[..., None, :, :]], axis=-3)


class _Descent(NamedTuple):
    path: Array
    #: Minus the energy's gradient, with a row for each inner frame.
    force: Array
    #: The displacement that would balance that force in flat space.
    pull: Array
    #: Zero before the first sweep, which only bends the path. So a compiler meets a sweep once.
    rate: Array


def _straighten(b: Backend, problem: Problem, path: Array, bend: Array, active: Array) -> Array:
    """Descent in the Sobolev metric, so that the number of segments does not slow it."""
    xp, beta, N, p = b.xp, problem.beta, path.shape[-3] - 1, path.shape[-1]
    # The inverse of the second difference along the path.
    inner = range(1, N)
    green = b.constant([[min(i, j) * (N - max(i, j)) / N for j in inner] for i in inner], path)
    reach = 0.25 * (N * p) ** 0.5  # the longest move: about this angle for each column

    def moving(s: _Descent) -> Array:
        return active & (b.norm(s.pull) > _REST)

    def sweep(s: _Descent) -> _Descent:
        first, Y, last = s.path[..., :1, :, :], s.path[..., 1:-1, :, :], s.path[..., -1:, :, :]
        begun = s.rate != 0
        rate = xp.where(begun, s.rate / at_least(b, s.rate * b.norm(s.pull) / reach, 1.0), 1.0)
        Y = xp.where(
            moving(s)[..., None], _moved(b, Y, xp.reshape(rate * s.pull, Y.shape), beta), Y
        )
        path = xp.concat([first, Y, last], axis=-3)
        force = _force(b, path, beta)
        pull, relief = green @ force, s.force - force
        # Barzilai and Borwein's rate; where the energy curves downwards, hurry.
        curvature = dot(b, s.pull, relief)
        gain = xp.where(curvature > 0, curvature / dot(b, s.pull - pull, relief), 2.0)
        return _Descent(path, force, pull, xp.where(begun, gain * rate, 0.5))

    arch = b.constant([[4 * k * (N - k) / N**2] for k in inner], path)
    pull = arch * xp.reshape(bend, (*bend.shape[:-2], 1, path.shape[-2] * p))
    start, limit = _Descent(path, pull, pull, 0 * b.norm(pull)), 1 + _SWEEPS * problem.max_iter
    return b.search(sweep, start, lambda s: indicator(b, moving(s)), limit).path


def _force(b: Backend, path: Array, beta: float) -> Array:
    before, Y, after = path[..., :-2, :, :], path[..., 1:-1, :, :], path[..., 2:, :, :]
    Z = before + after
    if beta != 1:
        A = (beta - 1) * skew(b, b.gram(path[..., :-1, :, :], path[..., 1:, :, :]))
        Z = Z + after @ A[..., 1:, :, :] - before @ A[..., :-1, :, :]
    return b.xp.reshape(_whitened(b, Y, Z, beta), (*Y.shape[:-2], Y.shape[-2] * Y.shape[-1]))


def _whitened(b: Backend, Y: Array, Z: Array, beta: float) -> Array:
    """The tangent part of Z, times the inverse root of the metric. Twice, it gives a gradient."""
    P = b.gram(Y, Z)
    return Z + Y @ (skew(b, P) / beta**0.5 - P)


def _moved(b: Backend, Y: Array, Z: Array, beta: float) -> Array:
    Y = Y + _whitened(b, Y, Z, beta)
    return Y @ b.inv_cholesky(b.gram(Y, Y))
