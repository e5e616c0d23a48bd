"""Fréchet derivatives of matrix functions. They need no eigenvectors, so they have derivatives."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._typing import Array, Backend
from .dispatch import is_tiny_trace, replaceable
from .elementary import affine, block, eye
from .flow import normal_radius
from .guesses import peek
from .polynomial import Polynomial, as_rows, weighted_sums
from .series import ANGLE_OVER_SINE_GENERAL, EXP, RADIUS, Series, by_squaring


class Dual(NamedTuple):
    """A matrix, and its derivative along some direction."""

    value: Array
    change: Array

    def times(self, other: Dual) -> Dual:
        (X, dX), (Y, dY) = self, other
        return Dual(X @ Y, X @ dY + dX @ Y)


@replaceable
def expm_skew_frechet(b: Backend, A: Array, dA: Array) -> Dual:
    """expm A for skew A, and its derivative along dA."""
    return _expm(b, Dual(A, dA), normal_radius(b, A))


def cayley_frechet(b: Backend, A: Array, dA: Array) -> Dual:
    """Cay(A/2), and its derivative along dA."""
    F = b.inv(affine(b, A, -0.5, 1))
    return Dual(affine(b, F, 2, -1), F @ dA @ F)


@replaceable
def companion_frechet(b: Backend, A: Dual, G: Dual) -> tuple[Dual, Dual]:
    """The two blocks of expm([[A, -G], [I, 0]]) [I; 0], for skew A and semidefinite G."""
    p, I = A.value.shape[-1], eye(b, A.value)
    X = block(b, [[A.value, -G.value], [I, 0 * I]])
    dX = block(b, [[A.change, -G.change], [0 * I, 0 * I]])
    # X is similar to the skew [[A, -√G], [√G, 0]], whose spectrum this bounds.
    square = b.detach(G.value - A.value @ A.value)
    E, dE = _expm(b, Dual(X, dX), b.xp.sqrt(4 / 3 * normal_radius(b, square)))
    return Dual(E[..., :p, :p], dE[..., :p, :p]), Dual(E[..., p:, :p], dE[..., p:, :p])


@replaceable
def angle_over_sine_frechet(b: Backend, cosine: Array, change: Array) -> Dual:
    """Θ / sin Θ from the Hermitian cos Θ, for angles up to π/2, and its derivative."""
    X = Dual(affine(b, cosine, -0.5, 0.5), -0.5 * change)
    return _taylor(b, ANGLE_OVER_SINE_GENERAL, X, normal_radius(b, X.value), 0.5)


def _expm(b: Backend, X: Dual, radius: Array) -> Dual:
    """Scaling and squaring, with the product rule at each product (Al-Mohy and Higham 2009)."""

    def small(scale: Array) -> Dual:
        return _taylor(b, EXP, Dual(scale * X.value, scale * X.change), radius, RADIUS)

    return Dual(*by_squaring(b, radius, small, lambda *E: Dual(*E).times(Dual(*E)), ahead=1))


def _taylor(b: Backend, series: Series, X: Dual, radius: Array, limit: float) -> Dual:
    """Paterson–Stockmeyer, which is Horner's rule in Xˢ, for a spectrum within both bounds."""
    bound = peek(b, radius)
    # A derivative converges behind its value.
    degree = series.cut(b, limit if bound is None else min(bound, limit), *X).degree + 2
    if is_tiny_trace(b, X.change):  # f([[X, dX], [0, X]]) holds both, in a third of the products
        p, Z = X.value.shape[-1], block(b, [list(X), [b.xp.zeros_like(X.value), X.value]])
        F = b.polynomial(Polynomial(lambda m: series.c[: m + 1], degree, False), [Z])
        return Dual(F[..., :p, :p], F[..., :p, p:])
    shape = np.broadcast_shapes(X.value.shape, X.change.shape)
    s, powers = math.isqrt(degree) + 1, [Dual(X.value, b.xp.broadcast_to(X.change, shape))]
    while len(powers) < s:
        powers.append(powers[-1].times(X))
    rows = math.ceil(degree / s)
    weights = as_rows(series.c[1 : rows * s + 1].reshape(rows, s))
    *sums, total = map(
        Dual, *(weighted_sums(b, weights, list(x)) for x in zip(*powers, strict=True))
    )
    for value, change in reversed(sums):
        total = total.times(powers[-1])
        total = Dual(total.value + value, total.change + change)
    return Dual(affine(b, total.value, 1, 1), total.change)
