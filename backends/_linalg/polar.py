"""Inverse square roots and polar factors of small matrices.

Each has three routes to one function: a series near a multiple of the identity, a
factorisation, and Newton's iteration for a tracked matrix, since a factorisation's derivative is
NaN at repeated values.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._typing import Array, Backend, T
from .dispatch import Rule, differentiable, replaceable, self_adjoint
from .dtypes import eps, primitive
from .elementary import adjoint, affine, at_least, diagonal, eye, indicator, nan_unless, real, sym
from .equations import solve_sylvester
from .polynomial import Polynomial, is_heavy
from .series import INV_SQRT, by_radius, hermitian_powers, series_radius

# Unread, S / mean - I is taken to have its spectrum in this interval. A polynomial of this degree
# then brings it to within 0.05 of zero. The last radius leaves room for a loose bound on that.
_SPREAD, _ROUGH_DEGREE, _SQUEEZED_RADIUS = (-0.75, 3.0), 6, 0.125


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
            residue = b.gram(left, M @ W)
            return (left + left @ ((residue - adjoint(b, residue)) / sums)) @ right, (W / s) @ right
        F = b.inv(M)
        Q = _newton(b, M, F)
        return Q, sym(b, F @ Q)

    return by_series(b, b.gram(M, M), lambda S: (M @ S, S), far)


def by_series(b: Backend, S: Array, finish: Callable[[Array], T], far: Callable[[], T]) -> T:
    """``finish(S^(-1/2))`` if S is near a multiple of the identity, else ``far()``."""
    mean = mean_eigenvalue(b, S)
    powers, square = hermitian_powers(b, affine(b, S / mean, 1, -1))
    limit = series_radius(b, S)

    def near(radius: float) -> T:
        return finish(INV_SQRT(b, powers, radius) / mean**0.5)

    seen = b.guesses.read_bound(square, _SPREAD[1] ** 2) if b.guesses and is_heavy(S) else None
    if seen is not None and seen <= limit**2:
        return near(math.sqrt(seen))
    if not b.guesses:
        return by_radius(b, square, limit, near, far)
    # For any definite F that commutes with S, the root is F (FSF)^(-1/2).
    b.guesses.assume(square, _SPREAD[1] ** 2)
    F = b.polynomial(_rough_root(), powers)
    FS = b.multiply_add(F, powers[0], F)
    rest, square = hermitian_powers(b, b.multiply_add(FS, F, eye(b, S, -1)))
    b.guesses.assume(square, _SQUEEZED_RADIUS**2)
    return finish(F @ INV_SQRT(b, rest, _SQUEEZED_RADIUS) / mean**0.5)


@functools.cache
def _rough_root() -> Polynomial:
    """(1 + x)^(-1/2) on `_SPREAD`, by least squares of the relative error at Chebyshev's points."""
    x = np.interp(np.cos(np.linspace(0, np.pi, 64)), (-1, 1), _SPREAD)
    root, powers = np.sqrt(1 + x), x[:, None] ** np.arange(1, _ROUGH_DEGREE + 1)
    c = np.append(1, np.linalg.lstsq(root[:, None] * powers, 1 - root)[0])
    return Polynomial(lambda m: np.pad(c, (0, m - _ROUGH_DEGREE)), _ROUGH_DEGREE, True)


def mean_eigenvalue(b: Backend, S: Array) -> Array:
    """With no derivative."""
    return b.xp.mean(real(b, diagonal(b, b.detach(S))), axis=-1, keepdims=True)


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


def nearest_unitary(b: Backend, M: Array) -> Array:
    """A polar factor of M = UᴴV. It exists at right angles too, though it is not unique there."""

    def far() -> Array:
        left, s, right = b.svd(b.detach(M))
        if not b.tracked(M):
            return left @ right
        # Raising the least singular values keeps the factor, and lets Newton's iteration invert.
        lift = at_least(b, eps(b, M) ** 0.5 - s, 0.0)[..., None, :]
        return polar_decomposition(b, M + (left * lift) @ right)[0]

    if b.guesses:  # then the decomposition itself holds only far from a right angle
        return polar_decomposition(b, M)[0]
    if b.tracked(M):
        return far()
    return b.branch(
        b.norm(b.gram(M, M) - eye(b, M)), 0.5, lambda _: polar_decomposition(b, M)[0], far
    )
