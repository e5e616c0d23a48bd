"""Path straightening: lower the energy of a chain of frames from [I; 0] to v until it rests.

Gauss–Newton on the end point can stall beside a conjugate point. A path of least energy has none
inside it, and descent finds one from any start; its first velocity is then all but the answer.

A path is a stack (..., segments + 1, m, p). Its energy is half the sum, over neighbours Y and Y₊,
of ‖Y₊ - Y‖² + (β - 1) ‖skew(YᴴY₊)‖², which is their squared distance to third order.
"""

import math
from typing import NamedTuple

from ...backends import Backend
from ...backends._linalg.dtypes import eps, is_complex
from ...backends._linalg.elementary import adjoint, at_least, dot, eye, indicator, join, skew
from ...backends._linalg.factorisations import determinant_sign, factorise
from ...backends._linalg.polar import polar_by_products
from ...backends._typing import Array
from ..exponential import tangent_part
from .newton import Target

# A path rests when it would move less than this; the segments' own error is larger.
_REST = 1e-4
# A sweep costs a small part of a Gauss–Newton step, so this many count as one iteration.
_SWEEPS = 5
# The one-sided difference of fourth order.
_DIFFERENCE = (-25 / 12, 4.0, -3.0, 4 / 3, -1 / 4)


def straightened_start(b: Backend, target: Target, active: Array, retry: Array) -> Array:
    """The first velocity of a straightened path, for the `active` entries.

    Each count `retry` = 0, 1, … starts from another path.
    """
    # Between symmetric frames a regular path could be a saddle. A retry perturbs it far more.
    noise = target.noise(b)
    perturbation = noise * b.xp.where(retry > 0, 3 * b.xp.cos(100 * retry * b.xp.abs(noise)), 0.1)
    path = _straighten(b, target, _first_path(b, target), perturbation, active)
    velocity = sum(weight * path[..., k, :, :] for k, weight in enumerate(_DIFFERENCE))
    return (path.shape[-3] - 1) * tangent_part(b, velocity)


def _first_path(b: Backend, target: Target) -> Array:
    """Eᵏ [I; 0], by doubling. Geodesics coil for large β: more segments."""
    xp, v, doublings = b.xp, target.v, 4 if target.beta <= 4 else 5
    E = rotation_towards(b, target, doublings)[..., None, :, :]
    path = xp.broadcast_to(target.origin(b), v.shape)[..., None, :, :]
    for _ in range(doublings):
        path, E = xp.concat([path, E @ path], axis=-3), E @ E
    return xp.concat([path, v[..., None, :, :]], axis=-3)


class _Descent(NamedTuple):
    path: Array
    #: Minus the energy's gradient, with a row for each inner frame.
    downhill: Array
    #: The displacement that would cancel that in flat space.
    move: Array
    #: Zero before the first sweep, which only perturbs it. So a compiler meets a sweep once.
    rate: Array


def _straighten(
    b: Backend, target: Target, path: Array, perturbation: Array, active: Array
) -> Array:
    """Descent in the Sobolev metric, so that the number of segments does not slow it."""
    xp, beta, N, p = b.xp, target.beta, path.shape[-3] - 1, path.shape[-1]
    # The inverse of the second difference along the path.
    inner = range(1, N)
    green = b.constant([[min(i, j) * (N - max(i, j)) / N for j in inner] for i in inner], path)
    reach = 0.25 * (N * p) ** 0.5  # the longest move: about this angle for each column

    def moving(s: _Descent) -> Array:
        return active & (b.norm(s.move) > _REST)

    def sweep(s: _Descent) -> _Descent:
        first, Y, last = s.path[..., :1, :, :], s.path[..., 1:-1, :, :], s.path[..., -1:, :, :]
        begun = s.rate != 0
        rate = xp.where(begun, s.rate / at_least(b, s.rate * b.norm(s.move) / reach, 1.0), 1.0)
        Y = xp.where(
            moving(s)[..., None], _moved(b, Y, xp.reshape(rate * s.move, Y.shape), beta), Y
        )
        path = xp.concat([first, Y, last], axis=-3)
        downhill = _minus_gradient(b, path, beta)
        move, change = green @ downhill, s.downhill - downhill
        # Barzilai and Borwein's rate; where the energy curves downwards, hurry.
        curvature = dot(b, s.move, change)
        factor = xp.where(curvature > 0, curvature / dot(b, s.move - move, change), 2.0)
        return _Descent(path, downhill, move, xp.where(begun, factor * rate, 0.5))

    arch = b.constant([[4 * k * (N - k) / N**2] for k in inner], path)
    move = arch * xp.reshape(perturbation, (*perturbation.shape[:-2], 1, path.shape[-2] * p))
    start, limit = _Descent(path, move, move, 0 * b.norm(move)), 1 + _SWEEPS * target.max_iter
    return b.search(sweep, start, lambda s: indicator(b, moving(s)), limit).path


def _minus_gradient(b: Backend, path: Array, beta: float) -> Array:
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


def rotation_towards(b: Backend, target: Target, halvings: int) -> Array:
    """A small rotation that takes [I; 0] to v, or just beside it, when squared so many times."""
    xp, v, I = b.xp, target.v, eye(b, adjoint(b, target.v))
    # Flipped columns give the completion the eigenvalue -1, where it has no principal root.
    nudge = 100 * eps(b, v) ** 0.5 * target.noise(b)

    def root(E: Array) -> Array:
        return polar_by_products(b, I + E, 1 / (128 * eps(b, v)))

    def missing(state: tuple[Array, Array]) -> Array:
        return ~xp.isfinite(b.norm(state[0]))

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        E, aim = state
        new = b.search(root, _complete(b, aim), lambda _: halvings * b.norm(I), halvings)
        aim = aim + nudge
        return xp.where(missing(state), new, E), aim @ b.inv_cholesky(b.gram(aim, aim))

    # Loops, so that a compiler meets the root once.
    first = (v @ adjoint(b, v) * math.nan, v)
    E, _ = b.search(attempt, first, lambda state: indicator(b, missing(state)), 3)
    return xp.where(xp.isfinite(E), E, I)


def _complete(b: Backend, v: Array) -> Array:
    """The unitary [v, C] whose last diagonal block is nearest to I; if real, a rotation."""
    p = v.shape[-1]
    if v.shape[-2] == p:
        return v
    C = factorise(b, "qr", v, mode="complete")[0][..., p:]
    left, _, right = b.svd(C[..., p:, :])
    C = C @ adjoint(b, right)
    if not is_complex(b, v):
        # Turning the weakest direction round costs least.
        sign = determinant_sign(b, join(b, [v, C @ adjoint(b, left)], -1))
        C = join(b, [C[..., :-1], sign * C[..., -1:]], -1)
    return join(b, [v, C @ adjoint(b, left)], -1)
