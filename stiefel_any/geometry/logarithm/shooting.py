"""The logarithm by shooting (Zimmermann and Hüper 2022), in products of p × p matrices alone.

Follow a geodesic, carry the gap at its end back to U, and add that to the tangent. A matrix is held
as the pair (A, X) of UA + KX, with K = V - UM. As KᴴK = I - MᴴM, this needs no basis.
"""

from typing import NamedTuple

from ...backends import Backend
from ...backends._linalg.dtypes import eps
from ...backends._linalg.elementary import dot, eye, indicator, skew, sym
from ...backends._typing import Array
from ..exponential import coefficients

# It gives up after this many steps in a row that have not shortened the gap by a tenth.
_PATIENCE = 8


class Parts(NamedTuple):
    A: Array
    X: Array

    def plus(self, scale: Array, other: "Parts") -> "Parts":
        return Parts(self.A + other.A * scale, self.X + other.X * scale)


class _Iterate(NamedTuple):
    tangent: Parts
    #: V less the end of its geodesic.
    gap: Parts
    residual: Array
    #: For mixing: the last correction, where it led, and the residual before it. Then the least
    #: residual so far, and the steps since.
    history: tuple[Array, ...] = ()


class Shooting:
    """For the constant M = UᴴV."""

    def __init__(self, b: Backend, M: Array, beta: float) -> None:
        self.b, self.beta, self.M, self.I = b, beta, M, eye(b, M)
        self.G = self.I - b.gram(M, M)
        # The polar factor of U + V stands in for the middle of the geodesic.
        root = b.inv_sqrtm(2 * self.I + 2 * sym(b, M))
        self.middle, self._weighted_middle = Parts((self.I + M) @ root, root), self.G @ root

    def gap(self, M: Array, G: Array, A: Array, X: Array) -> Parts:
        E1, E2 = coefficients(self.b, A, self.b.gram(X, G @ X), self.beta)
        return Parts(M - E1, self.I - X @ E2)

    def correction(self, gap: Parts, A: Array, X: Array) -> Parts:
        """The gap, projected onto the tangent spaces at the middle and at U; and adjusted for β."""
        b, middle, beta = self.b, self.middle, self.beta
        S = sym(b, b.gram(middle.A, gap.A) + b.gram(self._weighted_middle, gap.X))
        dA, dX = skew(b, gap.A - middle.A @ S), gap.X - middle.X @ S
        return Parts(dA, dX if beta == 1 else dX - (1 - beta) * (dX @ A + X @ dA))

    def solve(self, tol: float, max_iter: int, mixes: bool = True) -> tuple[Parts, Array]:
        """The tangent, and a bound on how far from V it leads."""
        b, where, start = self.b, self.b.xp.where, Parts(skew(self.b, self.M), self.I + 0 * self.M)

        def inner(first: Parts, second: Parts) -> Array:
            return dot(b, first.A, second.A) + dot(b, first.X, second.X)

        def at(tangent: Parts) -> _Iterate:
            gap = self.gap(self.M, self.G, *tangent)
            return _Iterate(tangent, gap, b.xp.sqrt(inner(gap, gap)))

        def is_active(last: _Iterate) -> Array:
            going = (last.residual > tol / 8) & (last.residual < 1 / eps(b, self.M) ** 0.25)
            return going & (last.history[-1] < _PATIENCE) if mixes else going

        def plain_step(last: _Iterate) -> _Iterate:
            return at(last.tangent.plus(1, self.correction(last.gap, *last.tangent)))

        def mixed_step(last: _Iterate) -> _Iterate:
            """Restore the length that the projections took, and mix with the last (Anderson)."""
            (tangent, gap, size, history), tiny = last, eps(b, self.M) ** 4
            (last_d, last_image, before, least, idle), active = history, is_active(last)
            d = self.correction(gap, *tangent)
            restored = where(active, size / b.xp.sqrt(inner(d, d) + tiny), 0.0)
            d = Parts(d.A * restored, d.X * restored)
            image, change = tangent.plus(1, d), d.plus(-1, last_d)
            weight = inner(change, d) / (inner(change, change) + tiny)
            new = at(image.plus(where(before < 0.3, weight, 0.0), last_image.plus(-1, image)))
            improves = new.residual < 0.9 * least
            least, idle = where(improves, new.residual, least), where(improves, 0 * idle, idle + 1)
            return new._replace(history=(d, image, size + 0, least, idle))

        first = at(start)
        if mixes:
            size = first.residual
            first = first._replace(history=(start, start, size + 1, size + 1, 0 * size))
        step = mixed_step if mixes else plain_step
        last = b.search(step, first, lambda last: indicator(b, is_active(last)), max_iter)
        return last.tangent, last.residual
