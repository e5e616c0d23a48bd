"""A cost on a product of frames, subspaces and free arrays: all the geometry that solvers need.

They work with the residual r = Z - BU sym(UᴴZ), which is B times the Riemannian gradient. So the
slope along a tangent d is Re tr(rᴴd), whatever the mass matrix B.

Lengths are relative to the norm of each part, or to 1 if that is larger. A step of length 1 is then
a long one at any width, and slopes and curvatures have the unit of the cost.
"""

import math
from typing import NamedTuple

from .._maps.retraction import _retract, gradient_kernel, retract
from .._methods import Key, Retraction
from ..backends._frames.driver import Vector
from ..backends._linalg.dtypes import eps
from ..backends._linalg.elementary import sym
from ..backends._typing import Array
from .algebra import Algebra
from .objective import Objective
from .unknowns import Unknown

# The gradient of the metric with this β is a projection. An infinite one forbids turning a basis.
_BETA = {"frame": 1.0, "subspace": math.inf}


class Point(NamedTuple):
    """A point, and all that one evaluation tells of it."""

    x: Vector
    value: Array
    r: Vector
    #: The Euclidean gradient, if the solver needs it; else empty.
    Z: Vector
    #: For each part BU, or None without a mass matrix.
    images: Vector
    #: The square of each part's unit of length.
    sizes: list[Array]
    #: The norm of the Riemannian gradient.
    residual: Array
    #: The steepest slope along the manifold, and the size of the terms that cancel in it.
    slope: Array
    force: Array

    @property
    def is_finite(self) -> Array:
        return abs(self.value) + self.slope < math.inf


class Problem:
    def __init__(
        self, objective: Objective, unknowns: list[Unknown], key: Key | Retraction
    ) -> None:
        self.objective, self.unknowns, self.key = objective, unknowns, key
        self.driver, self.b = objective.driver, objective.b
        self.weighted = any(unknown.mass for unknown in unknowns)
        self.keeps_gradient = False
        #: Whether a step that is nearly a tangent may go unprojected: polar-light reads only its
        #: tangent part. A preconditioner's result is not nearly one.
        self.lenient = (
            key == "polar_light"
            and objective.preconditioner is None
            and all(unknown.kind != "subspace" for unknown in unknowns)
        )

    def begin(self, x: Vector) -> Point:
        """The first point. It shows the shape and the scale of the cost, which all else needs."""
        driver, b, (value, Z) = self.driver, self.b, self.objective(x)
        self.algebra = al = Algebra.of(driver, driver.to_small(value))
        self.eps = eps(b, x[0])
        #: For a frame, its number of columns: the square of its norm.
        self._sizes = [al.zero + math.prod(X.shape[al.axes : -2] + X.shape[-1:]) for X in x]
        #: The cost is multiplied by this power of two, so that no square leaves the dtype's range.
        self.gain = self._gain(value, Z)
        return self._point(x, value, Z)

    def _gain(self, value: Array, Z: Vector) -> Array:
        al, xp = self.algebra, self.driver.numbers.b.xp
        scale = abs(self.driver.to_small(value))
        for X in Z:
            root = abs(X) ** 0.5
            scale = scale + self.driver.dot(root, root, al.axes)
        usable = (scale > xp.finfo(al.zero.dtype).smallest_normal) & (scale < math.inf)
        return 2.0 ** -xp.round(xp.log2(al.where(usable, scale, al.zero + 1)))

    def _point(self, x: Vector, value: Array, Z: Vector) -> Point:
        al, driver = self.algebra, self.driver
        dot, axes, Z = driver.dot, al.axes, al.times(self.gain, Z)
        r, images, sizes = [], [], []
        residual = slope = force = al.zero
        for i, (kind, mass, unweigh) in enumerate(self.unknowns):
            X = x[i]
            size = al.larger(dot(X, X, axes), 1.0) if kind == "free" else self._sizes[i]
            image = driver.keep([driver.weigh(mass, X)])[0] if mass else None
            part = self._projected(kind, X, image, Z[i], dual=True)
            square = abs(dot(part, unweigh(part) if unweigh else part, axes))
            whole = self.b.gram(X, Z[i]) if mass else Z[i]  # which spares a second solve
            residual, slope = residual + square, slope + size * square
            force = force + size * dot(whole, whole, axes)
            r.append(part)
            images.append(image)
            sizes.append(size)
        value, kept = driver.to_small(value) * self.gain, Z if self.keeps_gradient else []
        return Point(x, value, r, kept, images, sizes, residual**0.5, slope**0.5, force**0.5)

    def _projected(self, kind: str, U: Array, BU: Array, X: Array, dual: bool) -> Array:
        b = self.b
        if kind == "free":
            return X
        if BU is None and not b.splits_rows and not b.waits(U):
            return b.run(
                gradient_kernel, (U, X), beta=_BETA[kind], name="Z", check=False, rounding=0.0
            )
        # With BU at hand this applies no mass matrix; it makes one pass over split rows,
        # and never waits for a device.
        along, against = (U, U) if BU is None else (BU, U) if dual else (U, BU)
        M = b.gram(against, X)
        return self.driver.keep([X - along @ (sym(b, M) if kind == "frame" else M)])[0]

    def tangent(self, point: Point, v: Vector, dual: bool = False) -> Vector:
        """The projection of v onto the tangents or, if `dual`, onto B times the tangents."""
        return [
            self._projected(self.unknowns[i].kind, point.x[i], point.images[i], X, dual)
            for i, X in enumerate(v)
        ]

    def weigh(self, i: int, X: Array) -> Array:
        """BX, for the mass matrix of that part."""
        mass = self.unknowns[i].mass
        return self.driver.weigh(mass, X) if mass else X

    def inner(self, point: Point, v: Vector, w: Vector) -> Array:
        """The inner product that gives relative lengths."""
        dot, total, axes = self.driver.dot, self.algebra.zero, self.algebra.axes
        for i, size in enumerate(point.sizes):
            total = total + dot(v[i], self.weigh(i, w[i]), axes) / size
        return total

    def length(self, point: Point, v: Vector) -> Array:
        return self.inner(point, v, v) ** 0.5

    def move(self, point: Point, step: Vector) -> Point:
        b, x = self.b, []
        for X, D, (kind, mass, _) in zip(point.x, step, self.unknowns, strict=True):
            if kind == "free":
                x.append(X + D)
            elif isinstance(self.key, Retraction):
                x.append(b.detach(retract(X, D, method=self.key, check=False, mass=mass)))
            else:
                x.append(b.run(_retract, (X, D), mass, key=self.key, check=False, rounding=0.0))
        x = self.driver.keep(x)
        return self._point(x, *self.objective(x))

    def precondition(self, point: Point, r: Vector) -> Vector:
        """A first guess of the inverse Hessian applied to r, up to a factor; not yet a tangent."""
        given = self.objective.preconditioner
        if given is not None:
            return self.driver.keep(self.objective.apply(given, "preconditioner", point.x, r))
        if not self.weighted:
            return r
        return self.driver.keep(
            [u.unweigh(r[i]) if u.unweigh else r[i] for i, u in enumerate(self.unknowns)]
        )
