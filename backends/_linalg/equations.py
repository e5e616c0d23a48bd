"""Linear equations: those of the inverse polar and QR retractions, and those of derivatives."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from .._typing import Array, Backend
from .dispatch import Rule, differentiable, fused, is_tiny_trace, replaceable
from .dtypes import eps
from .elementary import (
    adjoint,
    affine,
    at_least,
    block,
    conj,
    diagonal,
    dot,
    eye,
    indicator,
    largest,
    nan_unless,
    real,
    sym,
)
from .factorisations import Spectrum
from .guesses import head_start

#: Recursions stop at blocks of this order. Below it, calls cost more than flops.
LEAF = 64
#: Off the host, an unpivoted LU splits a matrix into this many blocks at once, up to this order.
RADIX, DEVICE_LEAF = 8, 8**3


def _push_lyapunov(b: Backend, arrays: Any, X: Array, changes: Any) -> Array:
    dM, dC = changes
    return solve_lyapunov(b, arrays[0], dC - dM @ X - X @ adjoint(b, dM))


def _pull_lyapunov(b: Backend, arrays: Any, X: Array, gradient: Array) -> tuple[Array, Array]:
    Y = solve_lyapunov(b, adjoint(b, arrays[0]), gradient)
    return -(Y @ adjoint(b, X) + adjoint(b, Y) @ X), Y


@differentiable(Rule(_push_lyapunov, _pull_lyapunov))
@replaceable
def solve_lyapunov(b: Backend, M: Array, C: Array, *, plain: bool = False) -> Array:
    """The X with MX + XMᴴ = C; NaN unless all Re λ(M) > 0. `plain` says that C = 2I.

    Smith's doubling converges, quadratically, exactly then.
    """
    xp, epsilon, F = b.xp, eps(b, M), b.inv(affine(b, M, 1, 1))

    def double(state: tuple[Array, Array]) -> tuple[Array, Array]:
        X, T = state
        return X + T @ X @ adjoint(b, T), T @ T

    def remaining(state: tuple[Array, Array]) -> Array:
        size = at_least(b, b.norm(state[1]), epsilon)
        needed = xp.log2(math.log(epsilon) / 2 / xp.log(size))
        # The norm of a wide T says little about its spectrum until it is small.
        return xp.where(size < 0.01, needed, 0 * size + 1)

    X = (4 * F if plain else 2 * F @ C) @ adjoint(b, F)
    state = head_start(b, double, (X, affine(b, F, -2, 1)), 6)
    state = b.iterate(double, state, remaining, 10 + round(-math.log2(epsilon) / 2))
    X, T = double(double(state)) if b.tracked(M) else state  # derivatives converge behind the value
    return nan_unless(b, b.norm(T) <= 2 * math.sqrt(epsilon), sym(b, X) if plain else X)


def solve_sylvester(b: Backend, P: Array, inverse: Array, C: Array) -> Array:
    """The X with PX + XP = C, for positive definite P and its `inverse`."""
    on_host = P.ndim == 2 and not b.guesses and b.known(P) and not b.waits(P)
    if (on_host or is_tiny_trace(b, P)) and not b.tracked(P, C):  # eigenvectors have no derivative
        w, W = b.eigh(P)
        return Spectrum(nan_unless(b, w > 0, w), W).sylvester(b, C)
    # With 1 in the geometric middle of the spectrum, half as many doublings do.
    scale = b.xp.sqrt(b.norm(inverse) / b.norm(P))
    return solve_lyapunov(b, P * scale, C * scale)


def _push_triangular(b: Backend, arrays: Any, R: Array, changes: Any) -> Array:
    dM, dC = changes
    return _triangular(b, arrays[0], dC - 2 * sym(b, dM @ R))


def _pull_triangular(b: Backend, arrays: Any, R: Array, gradient: Array) -> tuple[Array, Array]:
    Y = sym(b, _triangular(b, arrays[0], gradient, back=True))
    return -2 * Y @ adjoint(b, R), Y


@differentiable(Rule(_push_triangular, _pull_triangular))
@replaceable
def solve_triangular_lyapunov(b: Backend, M: Array, C: Array, *, back: bool = False) -> Array:
    """The upper triangular R with a real diagonal for which MR + (MR)ᴴ = C.

    NaN unless the pivots of M are positive. With `back`, the adjoint of C ↦ R, applied to C.
    """
    solution = _adjoint_by_lu(b, M, C) if back else _solve_by_blocks(b, M, C)
    return nan_unless(b, solution.positive, solution.R)


class _Solution(NamedTuple):
    R: Array
    #: M⁻¹, if it was asked for.
    inverse: Array
    #: Whether all pivots of M are positive.
    positive: Array


#: The rules' own solves, which are direct, and which autodiff follows for higher derivatives.
_triangular = solve_triangular_lyapunov.__wrapped__  # type: ignore[attr-defined]


@fused
def _solve_by_blocks(b: Backend, M: Array, B: Array) -> _Solution:
    return _by_blocks(b, M, B, invert=False)


def _by_blocks(b: Backend, M: Array, B: Array, *, invert: bool) -> _Solution:
    """The equation with the right-hand side B, at O(p³).

    The leading block is the same problem, and so is the trailing one, in the Schur complement.
    """
    if M.shape[-1] <= (DEVICE_LEAF if b.waits(M) else LEAF):
        return _by_lu(b, M, B, invert=invert)
    h = M.shape[-1] // 2
    M12, M21 = M[..., :h, h:], M[..., h:, :h]
    R1, F1, ok1 = _by_blocks(b, M[..., :h, :h], B[..., :h, :h], invert=True)
    X, Y = B[..., :h, h:] - adjoint(b, M21 @ R1), M21 @ F1
    YX = Y @ X
    B2 = B[..., h:, h:] - YX - adjoint(b, YX)
    R2, F2, ok2 = _by_blocks(b, M[..., h:, h:] - Y @ M12, B2, invert=invert)
    R = block(b, [[R1, F1 @ (X - M12 @ R2)], [b.xp.zeros_like(Y), R2]])
    if not invert:
        return _Solution(R, None, ok1 & ok2)
    right, below = F1 @ -M12, F2 @ -Y
    return _Solution(R, block(b, [[F1 + right @ below, right @ F2], [below, F2]]), ok1 & ok2)


def _by_lu(b: Backend, M: Array, B: Array, *, invert: bool) -> _Solution:
    """With M = LW unpivoted, Z = WRL⁻ᴴ is upper triangular and Z + Zᴴ = L⁻¹BL⁻ᴴ."""
    L, L_inv, W_inv = b.lu_factors(M)
    pivots, H = 1 / diagonal(b, W_inv), L_inv @ B @ adjoint(b, L_inv)
    Z = b.xp.triu(H, k=1) + eye(b, M) * (real(b, diagonal(b, H)) * _phases(b, pivots))
    inverse = W_inv @ L_inv if invert else None
    return _Solution(W_inv @ Z @ adjoint(b, L), inverse, _positive(b, pivots))


@fused
def _adjoint_by_lu(b: Backend, M: Array, G: Array) -> _Solution:
    """The steps of `_by_lu`, from last to first."""
    L, L_inv, W_inv = b.lu_factors(M)
    Z, pivots = adjoint(b, W_inv) @ G @ L, 1 / diagonal(b, W_inv)
    H = b.xp.triu(Z, k=1) + eye(b, M) * real(b, diagonal(b, Z) * conj(b, _phases(b, pivots)))
    return _Solution(adjoint(b, L_inv) @ H @ L_inv, None, _positive(b, pivots))


def _phases(b: Backend, pivots: Array) -> Array:
    """R has a real diagonal, so Z's has the phases of the pivots. These have the real part 1/2."""
    return pivots / (2 * real(b, pivots))


def _positive(b: Backend, pivots: Array) -> Array:
    return b.xp.all(real(b, pivots) > 0, axis=-1, keepdims=True)


def _for_loop(start: int, stop: int, step: Callable[[Any, Any], Any], state: Any) -> Any:
    for j in range(start, stop):
        state = step(j, state)
    return state


def lu_factors(
    b: Backend, M: Array, loop: Callable[..., Any] = _for_loop
) -> tuple[Array, Array, Array]:
    """L, L⁻¹ and W⁻¹ for M = LW without pivoting, L unit lower and W upper triangular."""
    if b.waits(M):
        return _lu_by_levels(b, M)
    xp, I = b.xp, eye(b, M)
    after = xp.triu(xp.ones_like(I), k=1)

    def eliminate(j: Any, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        M, left, right = state
        row = M[..., j, :][..., None, :]
        mask = after[j, :] / row[..., j][..., None]
        column = xp.matrix_transpose(M[..., j][..., None, :] * mask)
        return (
            M - column * row,
            left - column * left[..., j, :][..., None, :],
            right - right[..., j][..., None] * (row * mask),
        )

    start = xp.broadcast_to(I, M.shape)
    W, L_inv, unit_inv = loop(0, M.shape[-1] - 1, eliminate, (M, start, start))
    W_inv = unit_inv / diagonal(b, W)
    return xp.tril(M @ W_inv), L_inv, W_inv


def _lu_by_levels(b: Backend, M: Array) -> tuple[Array, Array, Array]:
    """`lu_factors` in O(log p) calls, at several times the arithmetic."""
    xp, p, width = b.xp, M.shape[-1], 1
    while width * RADIX < p:
        width *= RADIX
    padded = M
    if extra := -p % width:
        I = xp.eye(p + extra, dtype=M.dtype, device=b.device(M))
        padded = block(b, [[M, I[:p, p:]], [I[p:, :p], I[p:, p:]]])
    T = xp.triu(_eliminator(b, padded, width)[..., :p, :p])
    lower = xp.tril(M @ T)
    pivots = diagonal(b, lower)
    L = lower / pivots
    # With nothing below the diagonal, `inv` does not pivot.
    return L, xp.matrix_transpose(b.inv(xp.matrix_transpose(L))), T / pivots


def _eliminator(b: Backend, M: Array, width: int) -> Array:
    """The unit upper triangular T that makes MT lower triangular, by blocks of this `width`.

    Block column k of T is that of the inverse of M with its block rows from k on set to those of
    I. These inverses do not depend on each other, nor do the diagonal blocks that then remain.
    """
    xp, (*batch, p, _), count = b.xp, M.shape, M.shape[-1] // width
    index = xp.arange(p, device=b.device(M))
    starts = xp.reshape(index[::width], (count, 1, 1))
    inverses = b.inv(xp.where(index[:, None] < starts, M[..., None, :, :], eye(b, M)))
    # The axes are now k, the row, the block column and the column in it.
    inverses = xp.reshape(inverses, (*batch, count, p, count, width))
    columns = xp.moveaxis(xp.linalg.diagonal(xp.moveaxis(inverses, (-4, -2), (-2, -1))), -1, -3)
    if width > 1:
        blocks = xp.reshape(M, (*batch, count, width, p)) @ columns
        columns = columns @ _eliminator(b, blocks, width // RADIX)
    return xp.reshape(xp.moveaxis(columns, -3, -2), M.shape)


Operator = Callable[[Array], Array]


def conjugate_gradients(
    b: Backend, A: Operator, C: Array, limit: int, tol: float = 0.0, P: Operator = lambda X: X
) -> Array:
    """The X with A(X) = C, for a positive definite A and its preconditioner P.

    It is NaN if `limit` steps do not reach the relative `tol`, which by default is rounding.
    """
    scale, goal = largest(b, C), max(tol, eps(b, C)) ** 2
    C = C / b.xp.where(scale > 0, scale, 1.0)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        X, residual, direction, square = state
        image, active = A(direction), dot(b, residual, residual) > goal
        length = _ratio(b, active, square, dot(b, direction, image))
        residual = residual - length * image
        new = dot(b, residual, Z := P(residual))
        return X + length * direction, residual, Z + _ratio(b, active, new, square) * direction, new

    return scale * _solution(b, step, (0 * C, C, Z := P(C), dot(b, C, Z)), goal, limit)


def bicgstab(b: Backend, A: Operator, C: Array, limit: int = 2000) -> Array:
    """Likewise, for an A whose eigenvalues all lie on one side of zero (van der Vorst 1992)."""
    scale, goal = largest(b, C), eps(b, C) ** 1.5
    C = C / b.xp.where(scale > 0, scale, 1.0)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        X, residual, direction = state
        image, active, rho = A(direction), dot(b, residual, residual) > goal, dot(b, C, residual)
        alpha = _ratio(b, active, rho, dot(b, C, image))
        S = residual - alpha * image
        T, active = A(S), dot(b, S, S) > goal
        omega = _ratio(b, active, dot(b, T, S), dot(b, T, T))
        X, residual = X + alpha * direction + omega * S, S - omega * T
        beta = _ratio(b, active, dot(b, C, residual) * alpha, rho * omega)
        return X, residual, residual + beta * (direction - omega * image)

    return scale * _solution(b, step, (0 * C, C, C), goal, limit)


def _ratio(b: Backend, active: Array, x: Array, y: Array) -> Array:
    return b.xp.where(active, x / b.xp.where(active, y, 1.0), 0.0)


def _solution(b: Backend, step: Any, state: tuple[Array, ...], goal: float, limit: int) -> Array:
    """A state begins with X and its residual."""
    X, residual, *_ = b.search(
        step, state, lambda s: indicator(b, dot(b, s[1], s[1]) > goal), limit
    )
    return nan_unless(b, dot(b, residual, residual) <= goal, X)
