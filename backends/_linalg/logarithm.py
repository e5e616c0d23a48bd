"""Logarithms of unitary matrices, and the inverse Cayley transform."""

import math
from functools import partial
from typing import Any

from .._typing import Array, Backend
from . import series
from .dispatch import differentiable, replaceable, self_adjoint
from .dtypes import eps, primitive
from .elementary import adjoint, affine, at_least, bounded, eye, nan_unless, sinc, skew, sym
from .exponential import expm_skew
from .frechet import angle_over_sine_frechet
from .guesses import Attempt, hedge
from .polar import polar_decomposition
from .series import ANGLE_OVER_SINE, by_radius, hermitian_powers, series_radius


@primitive
def logm_unitary(b: Backend, Q: Array, /) -> Array:
    """The skew principal logarithm of each orthogonal or unitary matrix in `Q`.

    Real input gives real output. A matrix with the eigenvalue -1, to rounding, has no principal
    logarithm and gives NaN.
    """
    # The eigenvalues are cos θ + i sin θ, so logm Q = skew(Q) · θ/sin θ, a function of sym(Q).
    cosine = sym(b, Q)
    known = hermitian_powers(b, affine(b, b.detach(cosine), -0.5, 0.5))

    def near(_: float) -> Array:
        options = {} if b.tracked(Q) else {"known": known}
        return skew(b, (Q - cosine) @ angle_over_sine(b, cosine, **options))

    return hedge(b, known[1], 0.25, near, lambda: _by_half_angles(b, Q), Attempt.DISTANT)


def principal_logm(b: Backend, Q: Array) -> Array:
    """The backend's own `logm_unitary`, as a plain function."""
    return b.logm_unitary(Q)


@differentiable(self_adjoint(lambda b, C, _, dC: angle_over_sine_frechet(b, C, dC).change))
@replaceable
def angle_over_sine(b: Backend, cosine: Array, *, known: Any = None) -> Array:
    """Θ / sin Θ from the Hermitian cos Θ, for angles up to π/2. `known` are powers of sin²(Θ/2)."""
    powers, square = known or hermitian_powers(b, affine(b, cosine, -0.5, 0.5))

    def far() -> Array:
        if b.tracked(cosine):
            return ANGLE_OVER_SINE(b, powers, 0.5)
        w, W = b.eigh(cosine)
        return (W / sinc(b, b.xp.acos(b.xp.where(w > 1, 1.0, w)))) @ adjoint(b, W)

    return by_radius(b, square, series_radius(b, cosine), partial(ANGLE_OVER_SINE, b, powers), far)


def _by_half_angles(b: Backend, Q: Array) -> Array:
    """Twice the logarithm of √Q = polar(I + Q), corrected for the digits lost near π."""
    xp, I, epsilon = b.xp, eye(b, Q), eps(b, Q)
    root, secant = polar_decomposition(b, I + Q)
    L = 2 * skew(b, skew(b, root) @ angle_over_sine(b, sym(b, root)))
    if b.guesses and b.guesses.attempt < Attempt.REMOTE:  # that no angle is near π
        b.guesses.assume(b.norm(secant), 2 + math.sqrt(Q.shape[-1]), Attempt.REMOTE)
        return L
    if b.guesses:  # that one correction serves
        b.guesses.assume(b.norm(secant), epsilon**-0.5 / 8)
        return L + skew(b, expm_skew(b, -b.detach(L)) @ b.detach(Q))
    constant, start = b.detach(Q), b.detach(L)

    def correct(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        L, _, count = state
        half = series.EXP_SKEW(b, [-L / 2], math.pi / 2)
        rest = half @ half @ constant
        return L + skew(b, rest), b.norm(rest - I), count - 1

    # The error, ε/(π - θ), squares with each correction.
    error = epsilon * b.norm(secant)
    count = xp.where(error**2 < epsilon, xp.ones_like(error), 3.0)
    end, gap, _ = b.search(correct, (start, error, count), lambda state: state[2], 3)
    return nan_unless(b, (error < 1 / 256) & (gap < 0.1), end + (L - start))


def logm_similar(b: Backend, P: Array) -> Array:
    """The principal logarithm of a matrix that is only similar to a unitary one."""
    I = eye(b, P)
    # Denman–Beavers on I + P and its mirror image gives P^(±1/2), halving every angle.
    root, inverse = I + P, I + b.inv(P)
    count = b.xp.log2(at_least(b, b.norm(b.inv(root)), 1.0)) + 7

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        Y, Z, count = state
        return (Y + b.inv(Z)) / 2, (Z + b.inv(Y)) / 2, count - 1

    limit = 7 + round(-math.log2(eps(b, P)) / 2)
    root, inverse, count = b.iterate(step, (root, inverse, count), lambda state: state[2], limit)
    L = (root - inverse) @ series.ANGLE_OVER_SINE_GENERAL(b, [(I - (root + inverse) / 2) / 2], 0.5)
    return nan_unless(b, count <= 0, L)


def inverse_cayley(b: Backend, Q: Array) -> Array:
    """The A with Cay(A/2) = Q; NaN if Q has the eigenvalue -1, to working accuracy."""
    return affine(b, bounded(b, b.inv(affine(b, Q, 1, 1))), -4, 2)
