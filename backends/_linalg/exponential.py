"""Matrix exponentials. The libraries' own lose digits or take no stacks, so these are generic."""

import math
from functools import partial
from typing import Any

import numpy as np

from .._typing import Array, Backend
from . import series
from .dispatch import Rule, differentiable, far_routes_only, replaceable
from .dtypes import primitive
from .elementary import adjoint, affine, block, eye
from .frechet import Dual, companion_frechet, expm_skew_frechet
from .guesses import Attempt, hedge
from .polynomial import Polynomial, as_rows, weighted_sums
from .series import EXP_SKEW, RADIUS, Series, by_radius, hermitian_powers

#: From this many entries, the block structure of `expm_companion` is worth the extra calls.
COMPANION_ENTRIES = 48**2
# The most that the bound for a Euclidean geodesic of length 1 can be, 4/√3, rounded up.
_GUESSED_RADIUS = 2.37


@primitive
def expm(b: Backend, A: Array, /) -> Array:
    """The exponential of each square matrix in `A`, by Taylor series, scaling and squaring."""
    xp, A2 = b.xp, A @ A
    A3 = A2 @ A
    # Al-Mohy and Higham (2009): this bounds ‖Aᵏ‖^(2/k) for all k ≥ 2, normal or not.
    square = xp.maximum(b.norm(A2), b.norm(A3) ** (2 / 3))
    return _scale_and_square(b, series.EXP, [A, A2, A3], square)


@differentiable(
    Rule(
        lambda b, A, _, dA: expm_skew_frechet(b, *A, *dA).change,
        lambda b, A, _, G: (expm_skew_frechet(b, -A[0], G).change,),
    )
)
@replaceable
def expm_skew(b: Backend, A: Array) -> Array:
    """`expm` of skew matrices, in fewer products. A backend's own `expm` comes first."""
    if getattr(b.expm, "__func__", None) is not expm:
        return b.expm(A)
    A2 = A @ A if b.waits(A) else -b.gram(A, A)  # one call, or half the arithmetic
    return _scale_and_square(b, EXP_SKEW, [A, A2], b.norm(A2))


def _scale_and_square(b: Backend, f: Series, powers: list[Array], square: Array) -> Array:
    """`square` is that of a bound on the spectral radius."""

    def small(scale: Array) -> list[Array]:
        return [f(b, [X * scale ** (k + 1) for k, X in enumerate(powers[:2])], RADIUS)]

    def scaled() -> Array:
        return series.by_squaring(b, b.xp.sqrt(square), small, lambda E: [E @ E])[0]

    return by_radius(
        far_routes_only(b, powers[0]), square, _reach(b), partial(f, b, powers), scaled
    )


def _reach(b: Backend) -> float:
    return _GUESSED_RADIUS if b.guesses else RADIUS


def _push_companion(b: Backend, arrays: Any, _: Any, changes: Any) -> tuple[Array, Array]:
    upper, lower = companion_frechet(b, *map(Dual, arrays, changes))[:2]
    return upper.change, lower.change


def _pull_companion(b: Backend, arrays: Any, _: Any, gradients: Any) -> tuple[Array, Array]:
    """The derivative takes a block row to a block column; its adjoint is itself, transposed."""
    first, second = (adjoint(b, G) for G in gradients)
    upper, lower = _push_companion(b, arrays, None, (first, -second))
    return adjoint(b, upper), -adjoint(b, lower)


#: It takes more products than following the series of `_first_columns`, which thus has no rule.
COMPANION = Rule(_push_companion, _pull_companion)


@replaceable
def expm_companion(b: Backend, A: Array, G: Array) -> tuple[Array, Array]:
    """The two blocks of expm([[A, -G], [I, 0]]) [I; 0], for skew A and semidefinite G."""
    if max(math.prod(A.shape), math.prod(G.shape)) < COMPANION_ENTRIES:
        return _whole_companion(b, A, G)
    P2, square = _companion_radius(b, A, G)

    def near(bound: float) -> tuple[Array, Array]:
        return _first_columns(b, EXP_SKEW.cut(b, bound, A, G), A, -G, P2)

    return by_radius(b, square, _reach(b), near, lambda: _whole_companion(b, A, G))


def _companion_radius(b: Backend, A: Array, G: Array) -> tuple[Array, Array]:
    """A² - G, and a bound on the squared spectrum of the similar skew [[A, -√G], [√G, 0]]."""
    (P2, square), fourth = hermitian_powers(b, A @ A - G)
    if A.shape[-1] ** 2 >= COMPANION_ENTRIES:  # one more squaring saves more terms than it costs
        eighth = hermitian_powers(b, b.detach(square))[1]
        fourth = b.xp.where(fourth < 1e6, b.xp.sqrt(eighth), fourth)
    return P2, 4 / 3 * b.xp.sqrt(fourth)


@differentiable(COMPANION)
def _whole_companion(b: Backend, A: Array, G: Array) -> tuple[Array, Array]:
    p, I, square = A.shape[-1], eye(b, A), _companion_radius(b, A, G)[1]
    E = _scale_and_square(b, EXP_SKEW, [block(b, [[A, -G], [I, 0 * I]])], square)
    return E[..., :p, :p], E[..., p:, :p]


def _first_columns(
    b: Backend, f: Polynomial, A: Array, N0: Array, P2: Array
) -> tuple[Array, Array]:
    """f(Z) [I; 0] for Z = [[A, N₀], [I, 0]], by Paterson–Stockmeyer on the blocks alone.

    Zᵏ = [[Pₖ, Nₖ₋₁], [Pₖ₋₁, Nₖ₋₂]], where Nₖ = Pₖ N₀ and Pₖ₊₁ = Pₖ A + Nₖ₋₁.
    """
    # A power costs two products, and a step of Horner's rule four.
    s = min(range(2, f.degree + 2), key=lambda s: s + 2 * math.ceil(f.degree / s))
    blocks = f.blocks(s)
    P, N = [affine(b, P2, 0, 1), b.xp.broadcast_to(A, P2.shape), P2], [N0]
    for k in range(2, s):
        N.append(P[k - 1] @ N0)
        P.append(b.combine((P[k], A), (N[k - 1], None)))
    if len(blocks) > 1:
        N.append(P[s - 1] @ N0)
    weights = np.zeros((len(blocks), 2, s + 1))
    weights[:, 0, 1:] = weights[:, 1, :-1] = blocks
    weights[0, 1, 0] = 0  # the identities come last, so that the small terms add up first
    *sums, E1, E2 = weighted_sums(b, as_rows(weights.reshape(-1, s + 1)), P)
    while sums:
        *sums, upper, lower = sums
        E1, E2 = (
            b.combine((P[s], E1), (N[s - 1], E2), (upper, None)),
            b.combine((P[s - 1], E1), (N[s - 2], E2), (lower, None)),
        )
    return affine(b, E1, 1, 1), affine(b, E2, 1, float(blocks[0, 0]))


def cos_sinc(b: Backend, G: Array) -> tuple[Array, Array]:
    """cos √G and sinc √G, for semidefinite G."""
    powers, square = hermitian_powers(b, G)

    def near(bound: float) -> tuple[Array, Array]:
        return series.COS_ROOT(b, powers, bound**0.5), series.SINC_ROOT(b, powers, bound**0.5)

    def far() -> tuple[Array, Array]:
        return expm_companion(b, b.xp.zeros_like(G), G)

    return hedge(b, square, RADIUS**4, near, far, Attempt.DISTANT)


def cayley_transform(b: Backend, A: Array) -> Array:
    """Cay(A/2) = (I - A/2)⁻¹(I + A/2), which matches expm A to second order."""
    return affine(b, b.inv(affine(b, A, -0.5, 1)), 2, -1)
