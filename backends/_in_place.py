"""For libraries that can write into an array: skip the flops that structure makes needless."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

from ._generic import Backend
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
        out = self._empty(X, len(X), len(X)) if out is None else out
        for i, j in strips(len(X)):
            self.matmul(X[i:j], Y[:, i:], out=out[i:j, i:])
            out[j:, i:j] = self.adjoint(out[i:j, j:])
        return out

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

    def upper_product(self, X: Array, Y: Array) -> Array:
        if not self._large(X, Y):
            return X @ Y
        out = self.xp.zeros_like(X)
        for (i, j), (k, m) in itertools.combinations_with_replacement(strips(len(X)), 2):
            self.matmul(X[i:j, i:m], Y[i:m, k:m], out=out[i:j, k:m])
        return out


def strips(size: int) -> Iterator[tuple[int, int]]:
    """Four strips: 5/8 of the flops of a full product, in pieces that BLAS still runs well."""
    return itertools.pairwise([*(size * k // 32 * 8 for k in range(4)), size])
