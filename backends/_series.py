"""Power series of matrices. Products only, so they suit stacks, GPUs and autodiff."""

from __future__ import annotations

import bisect
import functools
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ._typing import Array

if TYPE_CHECKING:
    from ._generic import Backend

_TERMS = 80


class Series:
    """Σ cₖ xᵏ with c₀ = 1, truncated by a bound on the spectral radius of its argument."""

    def __init__(self, coefficient: Callable[[int], float], *, hermitian: bool = True) -> None:
        self.hermitian = hermitian  # whether its arguments are
        self.c = [coefficient(k) for k in range(_TERMS)]
        # Degree m serves up to the radius where the next term reaches ε/4.
        self._radii = {
            eps: [(eps / 4 / abs(self.c[m + 1])) ** (1 / (m + 1)) for m in range(_TERMS - 1)]
            for eps in (2.0**-52, 2.0**-23)
        }
        self._blocks = functools.cache(self._coefficient_blocks)

    def degree(self, b: Backend, radius: float, *arguments: Array) -> int:
        radii = self._radii[b.eps(arguments[0])]
        if b.tracked(*arguments):
            # Terms that vanish at zero still carry the derivatives there.
            return bisect.bisect_left(radii, max(radius, 0.05)) + 3
        return max(1, bisect.bisect_left(radii, radius))

    def __call__(self, b: Backend, powers: Sequence[Array], radius: float) -> Array:
        """Evaluate at X, given the powers X, X², … that are already at hand."""
        degree = self.degree(b, radius, powers[0])
        width = max(len(powers), round(math.sqrt(degree)))
        return b.polynomial(self._blocks(degree, width), list(powers), self.hermitian)

    def _coefficient_blocks(self, degree: int, width: int) -> Array:
        rows = math.ceil(degree / width)
        return np.reshape(self.c[1 : 1 + rows * width], (rows, width))


EXP = Series(lambda k: 1 / math.factorial(k), hermitian=False)
#: cos √x and sinc √x.
COS_ROOT = Series(lambda k: (-1) ** k / math.factorial(2 * k))
SINC_ROOT = Series(lambda k: (-1) ** k / math.factorial(2 * k + 1))
#: (1 + x)^(-1/2).
INV_SQRT = Series(lambda k: math.comb(2 * k, k) / (-4) ** k)
#: θ / sin θ at x = sin²(θ/2).
ANGLE_OVER_SINE = Series(lambda k: 4**k / ((2 * k + 1) * math.comb(2 * k, k)))
ANGLE_OVER_SINE_GENERAL = Series(ANGLE_OVER_SINE.c.__getitem__, hermitian=False)

#: The radius up to which the two slowly converging series beat an eigendecomposition.
NEAR = 0.25


def hermitian_powers(b: Backend, X: Array) -> tuple[list[Array], Array]:
    """[X, X²] and ‖X²‖^½, a far tighter bound on the spectrum than ‖X‖ for large matrices."""
    square = b.gram(X, X)
    return [X, square], b.xp.sqrt(b.norm(square))
