"""Gauss–Newton on the end point of a geodesic, also where that is nearly a conjugate point.

There, as when V is U with a flipped column and a little noise, the geodesics that almost reach V
form a curved valley. Newton's own steps would creep along its side. These go down to its floor
first, and leap along it only from there.
"""

import math
from typing import NamedTuple

from ...backends import Backend
from ...backends._frames.space import Space
from ...backends._linalg.dtypes import eps
from ...backends._linalg.elementary import adjoint, at_least, dot, eye, indicator
from ...backends._typing import Array
from ..exponential import endpoint
from ..metrics import project_tangent
from .differential import Differential

# About the longest step. With longer ones, the search wanders in valleys of several dimensions.
_LEAP = 0.5
# The residual rises after each leap, and on a long way down a valley it falls only at the end.
_PATIENCE, _PATIENCE_AT_ROUNDING = 50, 8
_INNER_STEPS = 200


class Target(NamedTuple):
    """In coordinates where U is [I; 0]: find the tangent z = [A; B] whose geodesic ends at v."""

    v: Array
    beta: float
    tol: float
    max_iter: int

    def origin(self, b: Backend) -> Array:
        """[I; 0], the coordinates of U."""
        return eye(b, adjoint(b, self.v))[:, : self.v.shape[-1]]

    def noise(self, b: Backend) -> Array:
        """A fixed matrix shaped like v, with no symmetry, and columns of about unit length."""
        shape = tuple(self.v.shape[-2:])
        return b.gaussian(0, shape, self.v) / shape[0] ** 0.5


class Solution(NamedTuple):
    z: Array
    #: ‖v - endpoint(z)‖, measured at this very z.
    residual: Array


class _Iterate(NamedTuple):
    z: Array
    end: Array
    residual: Array
    #: The least residual so far, and the steps since it last fell by a tenth; -1 before the first.
    best: Array
    idle: Array
    active: Array


def gauss_newton(b: Backend, target: Target, z: Array, wanted: Array) -> Solution:
    """From the start z. Entries that are not `wanted` are only measured; each stops by itself."""
    xp, (v, beta, tol, max_iter) = b.xp, target
    rounding = 32 * eps(b, v) * v.shape[-1] ** 0.5

    def step(s: _Iterate) -> _Iterate:
        # The first step only measures z, so that a compiler meets `endpoint` once.
        is_measured, gap = s.best < math.inf, project_tangent(Space(b), s.end, v - s.end)
        d = _least_squares(b, target, Differential.at(b, s.z, beta), gap, s.active & is_measured)
        sane = (b.norm(d) < 4 * b.norm(v)) | ~is_measured
        z = xp.where(s.active & sane & is_measured, s.z + d, s.z)
        residual = b.norm(v - (end := endpoint(b, z, beta)))
        keep = ~is_measured | (s.active & ((s.residual > tol) | (residual < s.residual)))
        z, end = xp.where(keep, z, s.z), xp.where(keep, end, s.end)
        residual = xp.where(keep, residual, s.residual)
        improves = residual < 0.9 * s.best
        best, idle = xp.where(improves, residual, s.best), xp.where(improves, 0.0, s.idle + 1)
        # Just under tol, one more good step buys the last digit.
        unfinished = xp.where(improves, residual > tol / 4, residual > tol)
        patient = (idle < _PATIENCE) & ((idle < _PATIENCE_AT_ROUNDING) | (best > rounding))
        return _Iterate(z, end, residual, best, idle, s.active & sane & unfinished & patient)

    unknown = xp.full_like(b.norm(v), math.inf)
    first = _Iterate(z, v, unknown, unknown, xp.full_like(unknown, -1), wanted & (unknown > 0))
    last = b.search(step, first, lambda s: indicator(b, s.active | (s.idle < 0)), max_iter + 1)
    return Solution(last.z, last.residual)


class _Fit(NamedTuple):
    d: Array
    #: gap - Jd.
    r: Array
    direction: Array
    #: ‖Jᴴr‖², of the r before.
    square: Array
    active: Array


def _least_squares(b: Backend, target: Target, J: Differential, gap: Array, active: Array) -> Array:
    """A step d with Jd near `gap`, by CGLS, which does not square the condition of J."""
    xp, beta = b.xp, target.beta
    # In units of the gap, so that no square underflows.
    size = at_least(b, b.norm(gap), eps(b, gap) ** 2)
    goal = at_least(b, target.tol / 16 / size, 1e-4)

    def foreseen(d: Array, r: Array) -> Array:
        """The residual after the step, with the second-order term that J leaves out."""
        return b.norm(r) + size * b.norm(d) ** 2 / 2

    def step(s: _Fit) -> _Fit:
        gradient = J.adjoint(b, s.r, beta)
        square = dot(b, gradient, gradient)
        direction = gradient + square / s.square * s.direction
        image = J.apply(b, direction, beta)
        length = square / dot(b, image, image)
        # Cut only the last part of a long step, so that the stiffer directions keep all of theirs.
        length = length / at_least(b, length * size * b.norm(direction) / _LEAP, 1.0)
        d, r = s.d + length * direction, s.r - length * image
        # If a safe step halves the residual, do not spoil it by a longer one.
        safe = foreseen(s.d, s.r)
        take = s.active & (foreseen(d, r) < xp.where(safe < 0.5, safe, math.inf))
        d, r = xp.where(take, d, s.d), xp.where(take, r, s.r)
        return _Fit(
            d, r, direction, square, take & (b.norm(r) > goal) & (size * b.norm(d) < 0.99 * _LEAP)
        )

    zero = xp.zeros_like(gap)
    start = _Fit(zero, gap / size, zero, xp.ones_like(size), active)
    return size * b.search(step, start, lambda s: indicator(b, s.active), _INNER_STEPS).d
