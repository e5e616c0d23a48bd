"""Inverse square roots and polar factors of small matrices.

Each has three routes to one function: a series near a multiple of the identity, a
factorisation, and Newton's iteration for a tracked matrix, since a factorisation's derivative is
NaN at repeated values.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

from .._typing import Array
from .dispatch import Rule, differentiable, replaceable, self_adjoint
from .dtypes import eps
from .elementary import (
    adjoint,
    affine,
    at_least,
    diagonal,
    eye,
    indicator,
    is_heavy,
    nan_unless,
    real,
    skew,
    sym,
)
from .equations import solve_sylvester
from .primitive import primitive
from .series import INV_SQRT, hermitian_powers, series_radius

if TYPE_CHECKING:
    from .._backend import Backend

T = TypeVar("T")

# Squeezing is laid out for eigenvalues down to this share of the bound on the largest.
_SQUEEZED_SHARE = 1 / 8
# The radius of the series that follows it, and the radius before it beyond which it is in vain.
_SQUEEZED_RADIUS, _HOPELESS_RADIUS = 0.25, 8.0


def _root_derivative(b: Backend, S: Array, F: Array, dS: Array) -> Array:
    """From F² = S⁻¹."""
    inverse = F @ F
    return solve_sylvester(b, F, S @ F, -inverse @ dS @ inverse)


@primitive
@differentiable(self_adjoint(_root_derivative))
def inv_sqrtm(b: Backend, S: Array, /) -> Array:
    """S^(-1/2) for each Hermitian positive definite matrix in `S`; NaN for an indefinite one."""

    def far() -> Array:
        if not b.tracked(S):
            w, W = b.eigh(S)
            return (W / b.xp.sqrt(w)) @ adjoint(b, W)
        # With S = RᴴR, the polar decomposition R⁻¹ = S^(-1/2) Qᴴ holds the root.
        F = b.inv_cholesky(S)
        return sym(b, F @ adjoint(b, _newton(b, F, b.inv(F))))

    return by_series(b, S, lambda root: root, far)


def _push_polar(b: Backend, arrays: Any, result: Any, changes: Any) -> tuple[Array, Array]:
    """For M = QP and W = Qᴴ dM: dQ = QΩ with PΩ + ΩP = W - Wᴴ, and dP = W - ΩP."""
    Q, S = result
    P, W = sym(b, b.gram(Q, *arrays)), b.gram(Q, *changes)
    omega = solve_sylvester(b, P, S, W - adjoint(b, W))
    return Q @ omega, S @ (omega @ P - W) @ S


def _pull_polar(b: Backend, arrays: Any, result: Any, gradients: Any) -> tuple[Array]:
    Q, S = result
    P, of_P = sym(b, b.gram(Q, *arrays)), -S @ gradients[1] @ S
    X = solve_sylvester(b, P, S, b.gram(Q, gradients[0]) - of_P @ P)
    return (Q @ (of_P + X - adjoint(b, X)),)


@differentiable(Rule(_push_polar, _pull_polar))
@replaceable
def polar_decomposition(b: Backend, M: Array) -> tuple[Array, Array]:
    """The unitary Q = MS and S = (MᴴM)^(-1/2), for square M, without squaring its condition."""

    def far() -> tuple[Array, Array]:
        if not b.tracked(M):
            left, s, right = b.svd(M)
            W, s = adjoint(b, right), s[..., None, :]
            # LAPACK leaves up to 50 ε off the diagonal; one linear correction removes its turn.
            sums = s + adjoint(b, s) + 1e-3 * s[..., :1]
            turn = 2 * skew(b, b.gram(left, M @ W)) / sums
            return (left + left @ turn) @ right, (W / s) @ right
        F = b.inv(M)
        Q = _newton(b, M, F)
        return Q, sym(b, F @ Q)

    return by_series(b, b.gram(M, M), lambda S: (M @ S, S), far)


def by_series(
    b: Backend, S: Array, finish: Callable[[Array], T], far: Callable[[], T], mean: Array = None
) -> T:
    """``finish(S^(-1/2))`` if S is near `mean` times the identity, else ``far()``."""
    mean = mean_eigenvalue(b, S) if mean is None else mean
    (powers, radius), limit = _centred(b, S, mean), series_radius(b, S)

    def near(bound: float) -> T:
        root = INV_SQRT(b, powers, bound)
        return finish(root if isinstance(mean, float) and mean == 1 else root * mean**-0.5)

    seen = b.guesses.glance(radius, _HOPELESS_RADIUS) if b.guesses and is_heavy(S) else None
    if seen is not None and seen <= limit:
        return near(seen)
    if not b.guesses:
        return b.branch(radius, limit, near, far)
    F = _squeezer(b, S, mean * (1 + radius))
    centre = mean_eigenvalue(b, squeezed := F @ S @ F)
    rest, spread = _centred(b, squeezed, centre)
    return b.branch(
        spread,
        _SQUEEZED_RADIUS,
        lambda bound: finish(sym(b, F @ INV_SQRT(b, rest, bound)) * centre**-0.5),
        far,
    )


def mean_eigenvalue(b: Backend, S: Array) -> Array | float:
    """Roughly, with no derivative. A float if it costs no wait, which spares several calls."""
    S, p = b.detach(S), S.shape[-1]
    if S.ndim > 2 or b.guesses or b.waits(S) or not b.known(S):
        return b.xp.sum(real(b, diagonal(b, S)), axis=-1, keepdims=True) / p
    trace = S.trace() if hasattr(S, "trace") else b.xp.sum(b.xp.linalg.diagonal(S))
    mean = (b.read(real(b, trace)) or 0.0) / p
    return 1.0 if abs(mean - 1) < 2**-8 else mean if mean > 0 else math.nan


def _centred(b: Backend, S: Array, mean: Array | float) -> tuple[list[Array], Array]:
    """`hermitian_powers` of S / mean - I."""
    return hermitian_powers(b, b.shifted(S / mean, -1.0))


def _squeezer(b: Backend, S: Array, top: Array) -> Array:
    """A definite polynomial F of S that brings FSF near a multiple of I, if S ≤ `top`.

    It is two Newton–Schulz steps, each scaled to send both ends of the spectrum to one value.
    """

    def step(X: Array, low: float) -> tuple[Array, float]:
        scale = math.sqrt(3 / (1 + low + low**2))
        return affine(b, X, -0.5 * scale**3, 1.5 * scale), 1.5 * scale - 0.5 * scale**3

    X = S / top
    first, low = step(X, math.sqrt(_SQUEEZED_SHARE))
    return sym(b, first @ step(first @ X @ first, low)[0])


def refined(b: Backend, X: Array) -> Array:
    """A Newton–Schulz step: the nearest frame to an X that is one to half its digits."""
    return X @ _correction(b, X)


def _correction(b: Backend, X: Array) -> Array:
    return affine(b, b.gram(X, X), -0.5, 1.5)


def polar_by_products(b: Backend, X: Array, condition: float) -> Array:
    """The polar factor by Newton–Schulz steps; NaN beyond about that `condition` number.

    It takes more arithmetic than a factorisation, but about half the operations to compile.
    """

    def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
        factor = _correction(b, state[0])
        return state[0] @ factor, b.norm(factor - eye(b, X))

    # A step multiplies a small singular value by 3/2, and squares the error of one near 1.
    size, tol = b.norm(X), math.sqrt(eps(b, X)) / 4
    limit = math.ceil(math.log(condition * X.shape[-1] ** 0.5, 1.5) + math.log2(-math.log(tol)))
    Q, change = b.search(step, (X / size, 1 + 0 * size), lambda s: indicator(b, s[1] > tol), limit)
    return nan_unless(b, change <= tol, Q)


def _newton(b: Backend, M: Array, inverse: Array) -> Array:
    """The polar factor by X ← (X + X⁻ᴴ)/2, scaled as in Byers and Xu (2008).

    Every iterate has the polar factor of M, so derivatives of all orders converge too.
    """
    xp = b.xp
    top, bottom = b.norm(M), 1 / b.norm(inverse)
    centre, spread = xp.sqrt(top * bottom), xp.sqrt(top / bottom)

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        X, spread, count = state  # the singular values of X lie in [1, (spread + 1/spread)/2]
        spread = xp.sqrt((spread + 1 / spread) / 2)
        X = X / spread
        return (X + adjoint(b, b.inv(X))) / 2, spread, count - 1

    # log(spread) halves at each step until it is near 1, and then squares.
    count = xp.ceil(xp.log2(at_least(b, 2 * xp.log(spread), 1.0))) + 3
    first = (M / centre + adjoint(b, inverse) * centre) / 2
    X = b.iterate(step, (first, spread, count), lambda state: state[2], 10)[0]
    return refined(b, refined(b, X) if b.tracked(M) else X)
