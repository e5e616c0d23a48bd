"""Orthonormal factors of tall matrices, from Gram products alone."""

import math
from collections.abc import Callable
from functools import partial

from .._linalg.dispatch import Rule, far_routes_only, is_tiny_trace, replaceable
from .._linalg.dtypes import copy, eps, is_complex, is_double, rounding_level
from .._linalg.elementary import adjoint, diagonal, eye, indicator, largest, nan_unless, triangle
from .._linalg.guesses import Attempt, head_start, hedge
from .._linalg.polar import by_series, mean_eigenvalue, polar_by_products, polar_decomposition
from .._typing import Array, Backend, Term
from .derivatives import POLAR, QR
from .layout import tall_qr
from .probes import estimate_defect
from .space import Space
from .tall import Tall, evaluate_with_gram
from .weighted import weighted_basis

#: A Gram matrix of this norm still leaves its small eigenvalues, near 1, accurate to some 30 ε.
GRAM_LIMIT = 32.0
#: With no bound on the small eigenvalues, only a Gram matrix this near the identity is safe.
UNBOUNDED_LIMIT = 0.5
# Up to this size, a compiled map is all calls, and takes the routes that have the fewest.
_SMALL_ENTRIES = 1024


def polar_factor(Y: Tall) -> Tall:
    """Y (YᴴY)^(-1/2), for a Y with no singular value below 1, as after a tangent step."""

    def factor(Y: Tall) -> Array:
        X, H = evaluate_with_gram(Y)
        return _polar_from_gram(Y.space, X, H, GRAM_LIMIT, spare=X)

    return Tall.of(Y.space, _by_rule(POLAR, factor, Y))


def nearest_frame(space: Space, Y: Array, any_scale: bool = False) -> Array:
    """The polar factor of any array, or NaN if it is rank deficient.

    Unless it may have `any_scale`, its columns should have about unit length.
    """

    def factor(Y: Tall) -> Array:
        space, b, X = Y.space, Y.space.b, Y.terms[0].array
        if not any_scale:
            return _polar_from_gram(space, X, space.gram(X, X), UNBOUNDED_LIMIT)
        if not (b.guesses or b.waits(X)) and b.known(X):  # XᴴX will show if it needs scaling
            orders = b.xp.abs(b.xp.log2(mean_eigenvalue(b, H := space.gram(X, X))))
            if (b.read(orders) or 0.0) < 40:  # then no square of its entries leaves the range
                return _polar_from_gram(space, X, H, UNBOUNDED_LIMIT)
        X = unit_scaled(b, X, space)
        return _polar_from_gram(space, X, space.gram(X, X), UNBOUNDED_LIMIT, spare=X)

    Y = copy(space.b, Y) if any_scale and space.b.tracked(Y) else Y  # the caller may yet change it
    return _by_rule(POLAR, factor, Tall.of(space, Y))


def _by_rule(rule: Rule, factor: Callable[[Tall], Array], Y: Tall) -> Array:
    """A mass matrix may itself be tracked. Then the rules of the small matrices serve."""
    b, parts = Y.space.b, [x for term in Y.terms for x in term if not isinstance(x, float)]
    if Y.space.mass is not None or not b.tracked(*parts):
        return factor(Y)
    return b.differentiate(rule, lambda b, X: factor(Tall.of(Space(b), X)), Y.evaluate())


def _polar_from_gram(space: Space, X: Array, H: Array, limit: float, spare: Array = None) -> Array:
    """Directly if H = XᴴX is within `limit` of the identity; else through a basis."""
    b, small, singular = space.b, _is_small(space, X), 1 / (8 * eps(space.b, H))

    def times(root: Array) -> Array:
        return b.evaluate([Term(X, root)], spare)

    def direct(_: float) -> Array:
        return times(b.inv_sqrtm(H))

    def through_basis() -> Array:
        Q = _repeated_cholesky(space, X, H)
        R = space.gram(Q, X)
        rotation, S = polar_decomposition(far_routes_only(b, R), R)
        condition = b.norm(R) * b.norm(S) / math.sqrt(X.shape[-1])
        return times_in_place(space, Q, nan_unless(b, condition < singular, rotation))

    def far() -> Array:
        if small:
            return polar_by_products(b, X, singular)
        if b.guesses or not b.known(H) or b.tracked(H):
            return through_basis()
        return _by_principal_axes(space, X, H, through_basis)

    # A small frame then compiles two routes, in place of four. And the test needs no unit scale.
    unread = b.guesses and b.waits(H)  # then the root itself holds only for a well-conditioned H
    if small or unread or (limit == UNBOUNDED_LIMIT and not b.guesses and b.known(H)):
        return by_series(b, H, times, far)
    return hedge(b, gram_spread(b, H, limit), limit, direct, far, Attempt.DISTANT)


def _by_principal_axes(space: Space, X: Array, H: Array, otherwise: Callable[[], Array]) -> Array:
    """XW = QΣ for the eigenvectors W of H. Rounding leaves QᴴQ = I + E, which is then corrected."""
    b, (w, W) = space.b, space.b.eigh(H)
    # Whether X is of full rank at all is for the other route to say.
    sigma = b.xp.sqrt(nan_unless(b, w[..., :1] > eps(b, H) * w[..., -1:], w))
    Q, QhQ = evaluate_with_gram(Tall.of(space, X) @ (W / sigma))
    I = eye(b, H)
    E = QhQ - I

    def corrected(_: float) -> Array:
        """The polar factor of QΣ, up to E²."""
        share = adjoint(b, sigma) / (adjoint(b, sigma) + sigma)
        return times_in_place(space, Q, (I - share * E) @ adjoint(b, W))

    return b.branch(b.norm(E), 2 * math.sqrt(eps(b, H)), corrected, otherwise)


@replaceable
def gram_spread(b: Backend, H: Array, limit: float) -> Array:
    """A size that is within `limit` only if H is well enough conditioned to be used as it is."""
    return b.norm(H - eye(b, H))


@replaceable
def unit_scaled(b: Backend, Y: Array, space: Space) -> Array:
    """A new multiple of Y, whose squares are in range, and with columns of about unit length."""
    # A complex quotient multiplies by the reciprocal, which overflows for a subnormal number.
    size = largest(b, Y)
    Y = Y / b.xp.sqrt(size) / b.xp.sqrt(size) if is_complex(b, Y) else Y / size
    return Y if b.guesses else Y * (Y.shape[-1] ** 0.5 / space.norm(Y))  # `by_series` needs none


def qr_factor(Y: Tall, limit: float = GRAM_LIMIT) -> Tall:
    """Y R⁻¹ with RᴴR = YᴴY and a positive diagonal. The default `limit` is as in `polar_factor`."""

    def factor(Y: Tall) -> Array:
        space, b, (X, H) = Y.space, Y.space.b, evaluate_with_gram(Y)
        if _is_small(space, X):
            return _by_reflections(b, X)

        def near(_: float) -> Array:
            return times_in_place(space, X, b.inv_cholesky(H))

        far = partial(_repeated_cholesky, space, X, H)
        return hedge(b, gram_spread(b, H, limit), limit, near, far, Attempt.DISTANT)

    return Tall.of(Y.space, _by_rule(QR, factor, Y))


def _is_small(space: Space, X: Array) -> bool:
    b = space.b
    return space.mass is None and is_tiny_trace(b, X, _SMALL_ENTRIES) and not b.tracked(X)


def _by_reflections(b: Backend, X: Array) -> Array:
    """The QR factor; NaN if rounding is all that sets a column apart from those before it."""
    xp, (Q, R) = b.xp, tall_qr(b, X)
    pivots, lengths = diagonal(b, R), xp.linalg.vector_norm(R, axis=-2, keepdims=True)
    ok = xp.all(xp.abs(pivots) > 8 * eps(b, X) * lengths, axis=-1, keepdims=True)
    return Q * nan_unless(b, ok, xp.sign(pivots))


def polish(space: Space, U: Array, estimate: Array = None) -> Array:
    """The nearest frame to U; at O(np), U itself if it is one. `estimate` is of its defect."""
    b = space.b
    if b.tracked(U):  # the value may need nothing, but a perturbation would
        return nearest_frame(space, U)
    estimate = estimate_defect(space, U) if estimate is None else estimate
    repaired = partial(nearest_frame, space, U)
    return hedge(b, estimate, rounding_level(b, U), lambda _: U, repaired, Attempt.ROUGH)


def times_in_place(space: Space, Y: Array, C: Array) -> Array:
    """Y @ C, for a Y that is not needed again."""
    return space.b.evaluate([Term(Y, C)], spare=Y)


def _repeated_cholesky(space: Space, Y: Array, H: Array) -> Array:
    """Shifted Cholesky QR, repeated (Fukaya et al. 2020): each pass gains about 1/√shift."""
    b, (n, p) = space.b, Y.shape[-2:]
    xp, I = b.xp, eye(b, H)
    # Enough to outweigh the rounding in H, relative to each column's own length.
    shift = min(eps(b, Y) * p * (8 + math.sqrt(n) / 8), 0.05 / math.sqrt(p))
    least = 1e-300 if is_double(b, Y) else 1e-36  # for columns of zeros

    def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
        Y, H = state
        shifted = H + triangle(b, b.detach(H), shift, 0.0) + least * I
        Y = b.combine((Y, b.inv_cholesky(shifted)))
        return Y, space.gram(Y, Y)

    def remaining(state: tuple[Array, Array]) -> Array:
        return indicator(b, b.norm(state[1] - I) > 0.5)

    if b.guesses:
        Y, H = head_start(b, step, step((Y, H)), 2 if b.guesses.attempt >= Attempt.REMOTE else 0)
        retry = Attempt(min(max(b.guesses.attempt + 1, Attempt.REMOTE), Attempt.GENERIC))
        b.guesses.assume(b.norm(H - I), 0.5, retry)
        return times_in_place(space, Y, b.inv_cholesky(H))
    ahead = b.known(H)  # a step ahead of the loop saves a read, but would be compiled apart
    Y, H = b.iterate(step, step((Y, H)) if ahead else (Y, H), remaining, 8 - ahead)
    ok = b.norm(H - I) <= 0.5
    return times_in_place(space, Y, nan_unless(b, ok, b.inv_cholesky(xp.where(ok, H, I))))


def basis_around(space: Space, X: Array) -> Array:
    """Orthonormal columns whose leading ones span those of X, even if X is rank deficient."""
    if space.mass is None:
        return tall_qr(space.b, X)[0]
    Q = weighted_basis(space, X)
    return times_in_place(space, Q, tall_qr(space.b, space.gram(Q, X))[0])


def principal_axes(space: Space, K: Array) -> Array:
    """A constant unitary W for which the columns of KW are orthogonal or shorter than about 1."""
    b, space, K = space.b, space.detached(), space.b.detach(K)
    G = space.gram(K, K)
    return b.branch(
        b.norm(G),
        0.25 / eps(b, K),
        lambda _: b.eigh(G)[1],
        lambda: adjoint(b, b.svd(space.gram(basis_around(space, K), K))[2]),
    )
