"""For libraries that can write into an array: skip the flops that structure makes needless."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

from ._generic import Backend
from ._passes import Screen
from ._polynomial import Polynomial
from ._typing import Array

#: Recursions hand blocks of this size to LAPACK. Below it, calls cost more than flops.
LEAF = 64


class InPlaceBackend(Backend):
    """Each method falls back on the generic one for small, tracked or stacked matrices."""

    #: The library's product, which takes `out`.
    matmul: Callable[..., Array]

    def _large(self, *matrices: Array) -> bool:
        wide = all(X.ndim == 2 and X.shape[1] >= 3 * LEAF for X in matrices)
        return wide and not self.tracked(*matrices)

    def on_cpu(self, X: Array) -> bool:
        return True

    def _empty(self, like: Array, *shape: int) -> Array:
        return self.xp.empty(shape, dtype=like.dtype, device=self.device(like))

    def add_identity(self, X: Array, shift: float) -> Array:
        """X + shift · I, in place."""
        raise NotImplementedError

    def affine(self, X: Array, scale: Array, shift: float) -> Array:
        if X.shape[-1] <= LEAF or self.tracked(X):
            return super().affine(X, scale, shift)
        return self.add_identity(X * scale, shift)

    def hermitian_product(self, X: Array, Y: Array, out: Array = None) -> Array:
        if not self._large(X.mT, Y):
            return X @ Y if out is None else self.matmul(X, Y, out=out)
        return self._mirrored(X, Y, 1, out)

    def _mirrored(self, X: Array, Y: Array, sign: int, out: Array = None) -> Array:
        """X @ Y from its lower triangle, where that is `sign` times its own adjoint."""
        out = self._empty(X, len(X), len(X)) if out is None else out
        for i, j in strips(len(X)):
            self.matmul(X[i:], Y[:, i:j], out=out[i:, i:j])
            below = self.adjoint(out[j:, i:j])
            out[i:j, j:] = below if sign > 0 else -below
        return out

    def step_grams(self, U: Array, xi: Array, screen: Screen, *, both: bool) -> list[Array]:
        if not (self._large(U, xi) and self.on_cpu(U)):
            return super().step_grams(U, xi, screen, both=both)
        point, tangent, square = self.probe(U, xi)
        if screen:
            screen(self.estimate(point, tangent, square))
        # Where the probe shows that A is skew but for rounding, half of it is enough.
        length = max(1.0, float(square.max()) ** 0.5)
        skew = float(abs(tangent).max()) <= self.rounding_level(U) / 2 * length < math.inf
        A = self._mirrored(self.adjoint(U), xi, -1) if skew else self.gram(U, xi)
        return [A, self.gram(xi, xi)] if both else [A]

    def weigh(self, weights: Array, stack: Array, out: Array) -> Array:
        """Write Σⱼ weights[j] stack[j] to `out`. The weights are on the host."""
        raise NotImplementedError

    def polynomial(self, f: Polynomial, powers: list[Array]) -> Array:
        X = powers[0]
        if math.prod(X.shape) <= LEAF**2 or self.tracked(X):
            return super().polynomial(f, powers)
        multiply: Any = self.hermitian_product if f.hermitian else self.matmul
        plan = f.plan(len(powers))
        # The powers, the last product, and room for the first factor of the next.
        work, total = self._empty(X, plan.width + 2, *X.shape), self._empty(X, *X.shape)
        for k in range(plan.width):
            if k < len(powers):
                work[k] = powers[k]
            else:
                multiply(work[k - 1], work[0], out=work[k])

        def weighted(row: Array, out: Array) -> Array:
            used = row[1 : None if row[-1] else -1]  # no product is there at first
            self.weigh(used, work[: len(used)], out)
            return self.add_identity(out, float(row[0])) if row[0] else out

        for left, right in plan.products:
            first = work[-3] if left is None else weighted(left, work[-1])
            multiply(first, weighted(right, total), out=work[-2])
        return weighted(plan.result, total)

    def subtract_upper(self, X: Array, R: Array, Y: Array) -> Array:
        if not self._large(X, R, Y):
            return self.subtract(X, R, Y)
        out = self._empty(X, *X.shape)
        for i, j in strips(len(R)):
            self.matmul(X[:, :j], R[:j, i:j], out=out[:, i:j])
        out -= Y
        return out


def strips(size: int) -> Iterator[tuple[int, int]]:
    """Column ranges that cover a triangle with at most about 5/8 of the flops of a product.

    Widths are multiples of 48, which the register blocks of BLAS kernels divide. Off them, MKL
    loses all that is gained.
    """
    width = 48 * max(1, round(math.sqrt(size) / 10))
    return itertools.pairwise([*range(0, size - width // 3, width), size])
