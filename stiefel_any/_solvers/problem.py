"""A cost on a product of frames, subspaces and free arrays: all the geometry that solvers need.

They work with the residual r = Z - BU sym(UᴴZ), which is B times the Riemannian gradient. So the
slope along a tangent d is Re tr(rᴴd), whatever the mass matrix B.

Lengths are relative to the norm of each part, or to 1 if that is larger. A step of length 1 is then
a long one at any width, and slopes and curvatures have the unit of the cost.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from .._maps.retraction import retract
from .._methods import Method
from ..backends._frames.driver import Vector
from ..backends._linalg.dtypes import eps
from ..backends._linalg.elementary import sym
from ..backends._typing import Array
from .algebra import Algebra, difference
from .objective import Objective
from .unknowns import Unknown


class Point(NamedTuple):
    """A point, and all that one evaluation tells of it."""

    x: Vector
    value: Array
    r: Vector
    #: For each part BU, or None without a mass matrix; and UᴴZ, or None if it is free.
    images: Vector
    multipliers: Vector
    #: The square of each part's unit of length.
    sizes: list[Array]
    #: The norm of the Riemannian gradient.
    residual: Array
    #: The steepest slope along the manifold, and across it.
    slope: Array
    force: Array

    @property
    def is_finite(self) -> Array:
        return abs(self.value) + self.slope < math.inf


class Problem:
    def __init__(self, objective: Objective, unknowns: list[Unknown], method: Method) -> None:
        self.objective, self.unknowns, self.method = objective, unknowns, method
        self.driver, self.b = objective.driver, objective.b

    def begin(self, x: Vector) -> Point:
        """The first point. It shows the shape and the scale of the cost, which all else needs."""
        driver, b, (value, Z) = self.driver, self.b, self.objective(x)
        self.algebra = al = Algebra.of(driver, driver.to_small(value))
        self.eps = eps(b, x[0])
        #: For a frame, its number of columns: the square of its norm.
        self._sizes = [float(math.prod(X.shape[al.axes : -2] + X.shape[-1:])) for X in x]
        #: The cost is multiplied by this power of two, so that no square leaves the dtype's range.
        self.gain = self._gain(value, Z)
        return self._point(x, value, Z)

    def _gain(self, value: Array, Z: Vector) -> Array:
        al, xp = self.algebra, self.driver.small.xp
        scale = abs(self.driver.to_small(value))
        for X in Z:
            root = abs(X) ** 0.5
            scale = scale + self.driver.dot(root, root, al.axes)
        usable = (scale > xp.finfo(al.zero.dtype).smallest_normal) & (scale < math.inf)
        return 2.0 ** -xp.round(xp.log2(al.where(usable, scale, al.zero + 1)))

    def _point(self, x: Vector, value: Array, Z: Vector) -> Point:
        al, driver = self.algebra, self.driver
        r, images, multipliers, sizes = al.times(self.gain, Z), [], [], []
        residual = slope = force = al.zero
        for i, (kind, mass, unweigh) in enumerate(self.unknowns):
            X, image, M = x[i], None, None
            if kind == "free":
                size = al.larger(driver.dot(X, X, al.axes), 1.0)
            else:
                size, image = self._sizes[i], driver.weigh(mass, X) if mass else None
                M = self._overlap(kind, X, r[i])
                r[i], M, image = driver.keep([r[i] - (image if mass else X) @ M, M, image])
                force = force + size * driver.dot(M, M, al.axes)
            square = abs(driver.dot(r[i], unweigh(r[i]) if unweigh else r[i], al.axes))
            residual, slope = residual + square, slope + size * square
            images.append(image)
            multipliers.append(M)
            sizes.append(size)
        value = driver.to_small(value) * self.gain
        return Point(x, value, r, images, multipliers, sizes, residual**0.5, slope**0.5, force**0.5)

    def _overlap(self, kind: str, U: Array, X: Array) -> Array:
        """The part of UᴴX that a tangent lacks."""
        M = self.b.gram(U, X)
        return sym(self.b, M) if kind == "frame" else M

    def tangent(self, point: Point, v: Vector, dual: bool = False) -> Vector:
        """The projection of v onto the tangents or, if `dual`, onto B times the tangents."""
        v = list(v)
        for i, (kind, mass, _) in enumerate(self.unknowns):
            if kind != "free":
                U = point.x[i]
                BU = point.images[i] if mass else U
                along, against = (BU, U) if dual else (U, BU)
                v[i] = v[i] - along @ self._overlap(kind, against, v[i])
        return self.driver.keep(v)

    def inner(self, point: Point, v: Vector, w: Vector) -> Array:
        """The inner product that gives relative lengths."""
        driver, total = self.driver, self.algebra.zero
        for i, unknown in enumerate(self.unknowns):
            image = driver.weigh(unknown.mass, w[i]) if unknown.mass else w[i]
            total = total + driver.dot(v[i], image, self.algebra.axes) / point.sizes[i]
        return total

    def length(self, point: Point, v: Vector) -> Array:
        return self.inner(point, v, v) ** 0.5

    def move(self, point: Point, step: Vector) -> Point:
        x = [
            X + step[i]
            if self.unknowns[i].kind == "free"
            else retract(X, step[i], method=self.method, check=False, mass=self.unknowns[i].mass)
            for i, X in enumerate(point.x)
        ]
        x = self.driver.keep([self.b.detach(X) for X in x])
        return self._point(x, *self.objective(x))

    def gradient(self, r: Vector) -> Vector:
        """B⁻¹r."""
        return [u.unweigh(r[i]) if u.unweigh else r[i] for i, u in enumerate(self.unknowns)]

    def precondition(self, point: Point, r: Vector) -> Vector:
        """A first guess of the inverse Hessian applied to r, up to a factor; not yet a tangent."""
        objective = self.objective
        if objective.preconditioner is None:
            return self.driver.keep(self.gradient(r))
        return self.driver.keep(
            objective.apply(objective.preconditioner, "preconditioner", point.x, r)
        )

    def hessian(self, point: Point, automatic: bool) -> Callable[[Vector], Vector]:
        """d ↦ B times the Riemannian Hessian along d: the projection of dZ - Bd sym(UᴴZ)."""
        al, objective, driver = self.algebra, self.objective, self.driver
        if objective.hessian is not None:
            given = objective.hessian

            def euclidean(d: Vector) -> Vector:
                return objective.apply(given, "hessian", point.x, d)
        elif automatic:
            euclidean = driver.hessian(objective.differentiable, point.x)  # type: ignore[assignment]
        else:
            Z = driver.keep(objective.gradient_at(point.x))

            def euclidean(d: Vector) -> Vector:
                # So short a step along a tangent leaves the manifold only by rounding.
                length = self.length(point, d)
                h = self.eps**0.5 / al.where(length > 0, length, al.zero + 1)
                return al.times(1 / h, difference(objective.gradient_at(al.plus(point.x, h, d)), Z))

        def product(d: Vector) -> Vector:
            H = al.times(self.gain, [self.b.detach(X) for X in euclidean(d)])
            for i, (kind, mass, _) in enumerate(self.unknowns):
                if kind != "free":
                    image = driver.weigh(mass, d[i]) if mass else d[i]
                    H[i] = H[i] - image @ sym(self.b, point.multipliers[i])
            return self.tangent(point, H, dual=True)

        return product
