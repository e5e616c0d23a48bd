"""Power series of matrices. Products only, so they suit stacks, GPUs and autodiff."""

import bisect
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Literal

import numpy as np

from .._typing import Array, Backend, T
from .dtypes import eps
from .elementary import at_least, nan_unless
from .guesses import head_start
from .polynomial import Polynomial

_TERMS = 80
# Radii are rounded up to this many steps in each power of two, so that cuts can be cached.
_GRID = 8


class Series:
    """Σ cₖ xᵏ with c₀ = 1, cut by a bound on the spectral radius of its argument.

    Hermitian and skew arguments have their spectrum on a segment. There, Chebyshev's
    economisation lets each degree serve nearly twice the radius that it does in a disc.
    """

    def __init__(
        self, coefficient: Callable[[int], float], kind: Literal["hermitian", "skew", "general"]
    ) -> None:
        self.kind = kind
        self.c = np.array([coefficient(k) for k in range(_TERMS)])
        self._cut = functools.cache(self._make_cut)

    def __call__(self, b: Backend, powers: Sequence[Array], radius: float) -> Array:
        """Evaluate at X, given the powers X, X², … that are already at hand."""
        return b.polynomial(self.cut(b, radius, powers[0]), list(powers))

    def cut(self, b: Backend, radius: float, *arguments: Array) -> Polynomial:
        """A polynomial within ε/4 of the series; from order 128 on, within 3ε.

        That is in the spectral norm, in which one of their products rounds by 3ε to 5ε.
        """
        tracked = b.tracked(*arguments)
        error = eps(b, arguments[0]) * (3 if arguments[0].shape[-1] >= 128 else 0.25)
        # Terms that vanish at zero still carry the derivatives there.
        step = math.ceil(_GRID * math.log2(max(radius, 0.05 if tracked else 1e-9)))
        return self._cut(step, error, tracked)

    def _make_cut(self, step: int, error: float, tracked: bool) -> Polynomial:
        radius = 2 ** (step / _GRID)
        if tracked or self.kind == "general":  # a derivative may point off the segment
            degree = self._taylor_degree(radius, error) + 3 * tracked
            return Polynomial(lambda m: self.c[: m + 1], degree, False)
        start = self._taylor_degree(radius, error / 64)
        within = [c for c, lost in self._economised(radius, start) if lost <= error]

        def coefficients(m: int) -> Array:
            return self.c[: m + 1] if m >= start else within[start - m]

        return Polynomial(coefficients, len(within[-1]) - 1, self.kind == "hermitian")

    def _taylor_degree(self, radius: float, error: float) -> int:
        small = lambda m: abs(self.c[m + 1]) * radius ** (m + 1) <= error  # noqa: E731
        return bisect.bisect_left(range(_TERMS - 1), True, 1, key=small)

    def _economised(self, radius: float, degree: int) -> Iterator[tuple[Array, float]]:
        """Coefficients of ever lower degree, each with a bound on what has been lost.

        Each step removes a multiple of x Tₖ(x / radius), so the value at zero stays exact.
        """
        c, lost = self.c[: degree + 1].copy(), 0.0
        square = radius**2 if self.kind == "hermitian" else -(radius**2)
        for k in reversed(range(degree)):
            yield c[: k + 2].copy(), lost
            top = c[k + 1]
            lost += abs(top) * 2 * radius * (radius / 2) ** k
            for j in range(1, k // 2 + 1):
                c[k + 1 - 2 * j] -= top * (-square / 4) ** j * k / (k - j) * math.comb(k - j, j)


def _exponential(k: int) -> float:
    return 1 / math.factorial(k)


def _angle_over_sine(k: int) -> float:
    return float(4**k / ((2 * k + 1) * math.comb(2 * k, k)))


EXP, EXP_SKEW = Series(_exponential, "general"), Series(_exponential, "skew")
#: cos √x and sinc √x.
COS_ROOT = Series(lambda k: (-1) ** k / math.factorial(2 * k), "hermitian")
SINC_ROOT = Series(lambda k: (-1) ** k / math.factorial(2 * k + 1), "hermitian")
#: (1 + x)^(-1/2).
INV_SQRT = Series(lambda k: math.comb(2 * k, k) / (-4) ** k, "hermitian")
#: θ / sin θ at x = sin²(θ/2).
ANGLE_OVER_SINE = Series(_angle_over_sine, "hermitian")
ANGLE_OVER_SINE_GENERAL = Series(_angle_over_sine, "general")


def series_radius(b: Backend, X: Array) -> float:
    """The radius up to which the two slowly converging series beat a factorisation."""
    return 0.25 if b.tracked(X) else 0.5


def hermitian_powers(b: Backend, X: Array) -> tuple[list[Array], Array]:
    """[X, X²] and ‖X²‖. Its root bounds the spectrum of a large X far more tightly than ‖X‖."""
    square = b.gram(X, X)
    return [X, square], b.norm(square)


def by_radius(
    b: Backend, square: Array, limit: float, near: Callable[[float], T], far: Callable[[], T]
) -> T:
    """`Backend.branch` on the root of `square`, which is taken on the host."""
    return b.branch(square, limit**2, lambda bound: near(math.sqrt(bound)), far)


#: Beyond this radius, cancellation in the series costs more digits than squaring does.
RADIUS = 2.0


def by_squaring(
    b: Backend,
    radius: Array,
    series: Callable[[Array], Sequence[Array]],
    square: Callable[..., Sequence[Array]],
    ahead: int = 0,
) -> list[Array]:
    """``series(2⁻ᵏ)``, squared k times, for the least k that brings `radius` within `RADIUS`.

    Each entry of a stack has its own k: needless squarings would cost it digits. `ahead` is the
    `head_start`.
    """
    xp = b.xp

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, *parts = state
        pairs = zip(square(*parts), parts, strict=True)
        return count - 1, *(xp.where(count > 0, *pair) for pair in pairs)

    count = xp.ceil(xp.log2(at_least(b, radius / RADIUS, 1.0)))
    first = head_start(b, step, (count, *series(2.0**-count)), ahead)
    count, *parts = b.iterate(step, first, lambda s: s[0], round(-math.log2(eps(b, first[1]))))
    return [nan_unless(b, count <= 0, part) for part in parts]
