"""A cost on a product of frames, subspaces and free arrays: all the geometry that solvers need.

They work with the residual r = Z - BU sym(UᴴZ), which is B times the Riemannian gradient. So the
derivative along a tangent d is Re tr(rᴴd), whatever the mass matrix B.

Lengths are relative: to the norm of a frame, and to the unit of a free entry. A step of length 1 is
then a long one for any part, and relative gradients and curvatures have the unit of the cost.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from .._maps.retraction import _retract, gradient_kernel, retract
from .._methods import Key, Retraction
from ..backends import Backend
from ..backends._frames.driver import Vector
from ..backends._linalg.dtypes import copy
from ..backends._linalg.elementary import sym
from ..backends._typing import Array
from .algebra import Algebra
from .objective import Objective, numpy_driver
from .units import Units, adapted, first_units
from .unknowns import Unknown

# The gradient of the metric with this β is a projection. An infinite one forbids turning a basis.
_BETA = {"frame": 1.0, "subspace": math.inf}


class Point(NamedTuple):
    """A point, and all that one evaluation tells of it."""

    x: Vector
    #: The cost and its derivatives are multiplied by this power of two, to keep squares in range.
    scale: Array
    value: Array
    r: Vector
    #: The user's preconditioner applied to r; empty without one.
    Pr: Vector
    #: The Euclidean gradient.
    Z: Vector
    #: For each part BU, or None without a mass matrix.
    images: Vector
    #: For each part its `Units`, or None if it is not free.
    units: list[Any]
    #: The norm of the Riemannian gradient.
    residual: Array
    #: The relative norms of that and of the Euclidean one, whose terms cancel in it.
    gradient_norm: Array
    euclidean_norm: Array

    @property
    def is_finite(self) -> Array:
        return abs(self.value) + self.gradient_norm < math.inf


class Problem:
    def __init__(
        self, objective: Objective, unknowns: list[Unknown], key: Key | Retraction
    ) -> None:
        self.objective, self.unknowns, self.key = objective, unknowns, key
        self.driver, self.b = objective.solver_driver, objective.solver_driver.b
        self.free = [i for i, unknown in enumerate(unknowns) if unknown.kind == "free"]
        self.weighted = bool(self.free) or any(unknown.mass for unknown in unknowns)
        self.subspaces = [i for i, unknown in enumerate(unknowns) if unknown.kind == "subspace"]
        self.trusts_preconditioner = False

    def begin(self, x: Vector) -> Point:
        """The first point. It shows the shape of the cost, which all else needs."""
        value, Z = self.objective(x, watch=True)
        if self.b.xp is not np and self.driver.can_read([value, *x, *Z]):
            self.driver.numbers = numpy_driver()
        (cost,) = self.driver.fetch(value)
        self.algebra = al = Algebra.of(self.driver, cost)
        self.eps, self.tiny = al.eps, 4 * float(al.small.xp.finfo(cost.dtype).smallest_normal)
        #: The square of each part's norm, if free entries have the size of their units.
        self.sizes = [
            max(1, math.prod(X.shape[al.axes :]) // (1 if i in self.free else X.shape[-2]))
            for i, X in enumerate(x)
        ]
        change = al.zero
        for X, G in zip(x, Z, strict=True) if self.free else ():
            change = al.larger(al.largest(abs(X * G)), change)
        change = al.where(change > 0, change, abs(cost))
        units: list[Units | None] = [None] * len(x)
        for i in self.free:
            units[i] = first_units(al, x[i], Z[i], change)
        self.first_scale = self._scale(cost, Z, units)
        return self._point(x, self.first_scale, value, Z, units)

    def rescaled(self, x: Vector, units: list[Any]) -> Point:
        """The point x, evaluated with a `scale` that suits it."""
        value, Z = self.objective(x)
        return self._point(x, self._scale(self.driver.fetch(value)[0], Z, units), value, Z, units)

    def at(self, x: Vector, like: Point, watch: bool = False) -> Point:
        """The point x, with the scale and units of another."""
        value, Z = self.objective(x, watch)
        return self._point(x, like.scale, value, Z, like.units)

    def _scale(self, value: Array, Z: Vector, units: list[Any]) -> Array:
        al, xp = self.algebra, self.algebra.small.xp
        size = abs(value) * self.eps**2
        for G, own in zip(Z, units, strict=True):
            size = al.larger(size, al.largest(abs(G if own is None else G * own.entries)))
        usable = al.smaller(al.larger(size, self.tiny), 1 / self.tiny)
        size = al.where(size > 0, usable, al.zero + 1)
        return 2.0 ** -xp.round(xp.log2(size))

    def is_in_scale(self, point: Point) -> Array:
        """False if the cost has changed by so many orders that squares may soon leave the range."""
        size, limit = point.euclidean_norm + abs(point.value) * self.eps**2, self.eps**1.5
        # No scale helps if the cost and its gradient are zero, or too small for the dtype.
        return (size * limit <= 1) & ((size >= limit) | (size <= self.tiny * point.scale))

    def _point(self, x: Vector, scale: Array, value: Array, Z: Vector, units: list[Any]) -> Point:
        al, driver = self.algebra, self.driver
        dot, axes, Z = driver.dot, al.axes, al.times(scale, Z)
        r, images = [], []
        sums: list[Array] = []
        for i, (kind, mass, unweigh) in enumerate(self.unknowns):
            image = driver.keep([driver.weigh(mass, x[i])])[0] if mass else None
            part = self._projected(kind, x[i], image, Z[i], dual=True)
            absolute = square = dot(part, unweigh(part) if unweigh else part, axes)
            if kind == "free":
                square = whole = dot(G := part * units[i].entries, G, axes)
            else:
                G = self.b.gram(x[i], Z[i]) if mass else Z[i]  # which spares a second solve
                whole = dot(G, G, axes)
            sums += absolute, square, whole
            r.append(part)
            images.append(image)
        value, *sums = driver.fetch(value, *sums)
        residual = relative = euclidean = al.zero
        for i, size in enumerate(self.sizes):
            residual = residual + abs(sums[3 * i])
            relative = relative + size * abs(sums[3 * i + 1])
            euclidean = euclidean + size * sums[3 * i + 2]
        Pr = self._given(x, r) if self.objective.preconditioner else []
        norms = residual**0.5, relative**0.5, euclidean**0.5
        point = Point(x, scale, value * scale, r, Pr, Z, images, units, *norms)
        return self._as_preconditioned(point) if Pr and self.trusts_preconditioner else point

    def _as_preconditioned(self, point: Point) -> Point:
        """The gradient norm as the derivative along Pr, which damps the rough noise of a mesh.

        A preconditioner may also hide what matters, so it is believed only up to a factor.
        """
        al, norm = self.algebra, point.gradient_norm
        derivative = al.dot(point.r, point.Pr) / self.length(point, point.Pr)
        derivative = al.where(
            derivative > 0, al.larger(derivative, self.eps ** (1 / 3) * norm), norm
        )
        return point._replace(gradient_norm=derivative)

    def _projected(self, kind: str, U: Array, BU: Array, X: Array, dual: bool) -> Array:
        b = self.b
        if kind == "free":
            return X
        if BU is None and b.xp is np:  # one call of the engine
            return b.run(
                gradient_kernel, (U, X), beta=_BETA[kind], name="Z", check=False, rounding=0.0
            )
        return self.driver.keep([projected(b, kind, U, BU, X, dual)])[0]

    def tangent(self, point: Point, v: Vector, dual: bool = False) -> Vector:
        """The projection of v onto the tangents or, if `dual`, onto B times the tangents."""
        return [
            self._projected(self.unknowns[i].kind, point.x[i], point.images[i], X, dual)
            for i, X in enumerate(v)
        ]

    def weigh(self, point: Point, i: int, X: Array) -> Array:
        """BX, for the mass matrix of that part. For a free one, B is 1 / units²."""
        if own := point.units[i]:
            return X / own.entries / own.entries
        mass = self.unknowns[i].mass
        return self.driver.weigh(mass, X) if mass else X

    def inner(self, point: Point, v: Vector, w: Vector) -> Array:
        """The inner product that gives relative lengths."""
        dot, axes, total = self.driver.dot, self.algebra.axes, None
        for i, size in enumerate(self.sizes):
            part = dot(v[i], self.weigh(point, i, w[i]) if self.weighted else w[i], axes) / size
            total = total + part if i else part
        return self.driver.fetch(total)[0]

    def length(self, point: Point, v: Vector) -> Array:
        return self.inner(point, v, v) ** 0.5

    def move(self, point: Point, step: Vector, watch: bool = False) -> Point:
        b, x = self.b, []
        for X, D, (kind, mass, _) in zip(point.x, step, self.unknowns, strict=True):
            if kind == "free":
                x.append(X + D)
            elif isinstance(self.key, Retraction):
                x.append(b.detach(retract(X, D, method=self.key, check=False, mass=mass)))
            else:
                x.append(b.run(_retract, (X, D), mass, key=self.key, check=False, rounding=0.0))
        return self.at(self.driver.keep(x), point, watch)

    def with_wider_units(self, point: Point, units: list[Any]) -> Point:
        """The same point, with its relative norms in other units."""
        al, change = self.algebra, self.algebra.zero
        for i in self.free:
            old, new = (point.r[i] * own[i].entries for own in (point.units, units))
            change = change + self.sizes[i] * (al.dot([new], [new]) - al.dot([old], [old]))
        norm, euclidean = (al.larger(x**2 + change, 0.0) ** 0.5 for x in point[-2:])
        return point._replace(units=units, gradient_norm=norm, euclidean_norm=euclidean)

    def with_adapted_units(self, point: Point, y: Vector) -> Point:
        """The same point, after a step has changed the residual by y."""
        if not self.free:
            return point
        al, response, units = self.algebra, self.algebra.zero, list(point.units)
        for X, Y in zip(point.x, y, strict=True):
            response = al.larger(al.largest(abs(X * Y)), response)
        for i in self.free:
            units[i] = adapted(al, units[i], point.x[i], y[i], response)
        return point._replace(units=units)

    def precondition(self, point: Point, r: Vector) -> Vector:
        """A first guess of the inverse Hessian applied to r, up to a factor; not yet a tangent."""
        if self.objective.preconditioner:
            return point.Pr if r is point.r else self._given(point.x, r)
        if not self.weighted:
            return r
        z = list(r)
        for i, unknown in enumerate(self.unknowns):
            if own := point.units[i]:
                z[i] = r[i] * own.entries * own.entries
            elif unknown.unweigh:
                (z[i],) = self.driver.keep([unknown.unweigh(r[i])])
        return z

    def is_definite(self, point: Point) -> Array:
        """False if the user's preconditioner is seen not to be positive definite."""
        return (self.algebra.dot(point.r, point.Pr) if point.Pr else self.algebra.zero) >= 0

    def _given(self, x: Vector, r: Vector) -> Vector:
        """A copy, since the function may use one buffer for all its results."""
        z = self.objective.apply("preconditioner", x, r)
        return self.driver.keep([copy(self.b, X) for X in z])


def projected(b: Backend, kind: str, U: Array, BU: Array, X: Array, dual: bool) -> Array:
    """X on the tangents or, if `dual`, on B times the tangents. BU is None without a mass matrix.

    This applies no mass matrix, makes one pass over split rows, and never waits for a device.
    """
    if kind == "free":
        return X
    along, against = (U, U) if BU is None else (BU, U) if dual else (U, BU)
    M = b.gram(against, X)
    return X - along @ (sym(b, M) if kind == "frame" else M)
