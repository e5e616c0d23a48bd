"""The Riemannian logarithm: reduce to coordinates, solve there, check, and expand.

Square frames and real single columns have closed forms. For the rest, shooting is the cheapest
solver and settles most pairs. Gauss–Newton takes over where it stalls. If that fails too, or its
geodesic is not known to be shortest, path straightening supplies a new start, and the shortest
answer wins.
"""

import math
from functools import partial

from ..._checks.errors import ConvergenceError
from ..._checks.values import first_failure
from ...backends import Backend
from ...backends._frames.orthonormal import basis_around, polish
from ...backends._frames.space import Space
from ...backends._frames.tall import Tall
from ...backends._linalg.dispatch import far_routes_only, replaceable
from ...backends._linalg.dtypes import eps, is_complex
from ...backends._linalg.elementary import dot, eye, indicator, join, nan_unless, skew
from ...backends._linalg.exponential import expm_skew
from ...backends._linalg.factorisations import determinant_sign
from ...backends._linalg.polar import refined
from ...backends._typing import Array
from ..exponential import end_and_factor, halves, tangent_part
from ..metrics import project_tangent
from ..split import Split
from ..step import Pair
from .differential import Differential
from .newton import Solution, Target, gauss_newton
from .shooting import Shooting
from .straighten import straightened_start

MAX_ITER = 100
# One path settles all but the pairs beside a highly symmetric one, such as V ≈ -U.
_PATHS = 6


def default_tolerance(b: Backend, like: Array) -> float:
    return 64 * eps(b, like) * math.sqrt(like.shape[-1])


@replaceable
def logarithm(b: Backend, pair: Pair, beta: float, tol: float | None, max_iter: int) -> Tall:
    """The tangent ξ with exp(U, ξ) = V. NaN if there is none, or if failure cannot be raised."""
    space, U, V, M = pair.U.space, pair.U.evaluate(), pair.V.evaluate(), pair.M
    xp, (n, p) = b.xp, U.shape[-2:]
    tol = default_tolerance(b, U) if tol is None else tol
    brief = Space(far_routes_only(b, U), space.mass)
    given, (U, V) = (U, V), (polish(brief, U), polish(brief, V))
    constant, start, end = space.detached(), b.detach(U), b.detach(V)
    # M = UᴴV still holds unless polishing gave a new frame.
    M = b.detach(M) if U is given[0] and V is given[1] else constant.gram(start, end)
    valid = xp.isfinite(b.norm(M))
    if n == p and not is_complex(b, U):
        valid = valid & (determinant_sign(b, M) > 0)
        end = xp.where(valid, end, start)
    M = xp.where(valid, M, eye(b, M))  # else the solvers would spend all their steps in vain

    has_formula = n == p or (p == 1 and not is_complex(b, U))
    xi, residual = (_by_formula if has_formula else _solve)(
        constant, start, end, M, beta, tol, max_iter
    )
    if b.known(U, V) and (bad := first_failure(b, residual, tol)):
        raise ConvergenceError(
            f"The logarithm did not converge{bad.where}: its residual is {bad.value:.2e}, above "
            f"tol={tol:.1e}. Raise max_iter (now {max_iter}) or tol, or use closer frames; if "
            "column signs are arbitrary, fix them with st.align.",
            xi,
            float(b.read(residual) or 0.0),
            index=bad.at,
        )
    ok = valid & (residual <= tol)
    if b.tracked(U, V):
        xi = _with_derivative(space, U, V, xi, beta)
    return Tall.of(space, nan_unless(b, ok, xi))


def square_logarithm(b: Backend, M: Array) -> tuple[Array, Array]:
    """A with ξ = UA, for every β and at any distance; and the residual."""
    A = b.logm_unitary(M)
    return A, b.norm(expm_skew(b, b.detach(A)) - M)


def _on_sphere(space: Space, U: Array, V: Array, M: Array) -> tuple[Array, Array]:
    """ξ = Kθ / sin θ. The residual is zero, unless rounding hides which way to go round."""
    b, xp = space.b, space.b.xp
    K = V - U * M
    K = K - U * space.gram(U, K)  # what the first pass left would be magnified near θ = π
    sine = xp.sqrt(space.dot(K, K))  # `norm` may lose digits on long columns
    is_lost = (M < 0) & (sine < 8 * eps(b, M))
    stretch = xp.where(sine > 0, xp.atan2(sine, M) / sine, 1.0)
    return K * stretch, xp.where(is_lost, math.inf, xp.zeros_like(sine))


def _by_formula(
    space: Space, U: Array, V: Array, M: Array, beta: float, tol: float, max_iter: int
) -> tuple[Array, Array]:
    """A half turn has many logarithms, and the formulas give none; the solvers then pick one."""
    b, where = space.b, space.b.xp.where
    if U.shape[-2] == U.shape[-1]:
        A, residual = square_logarithm(b, M)
        xi = U @ A
    else:
        xi, residual = _on_sphere(space, U, V, M)
    done = residual <= tol

    def with_solvers() -> tuple[Array, Array]:
        rest = _solve(space, U, where(done, U, V), where(done, eye(b, M), M), beta, tol, max_iter)
        return where(done, xi, rest[0]), where(done, residual, rest[1])

    return b.branch(indicator(b, ~done), 0.0, lambda _: (xi, residual), with_solvers)


def _solve(
    space: Space, U: Array, V: Array, M: Array, beta: float, tol: float, max_iter: int
) -> tuple[Array, Array]:
    b, xp, p = space.b, space.b.xp, U.shape[-1]
    shooting = Shooting(b, M, beta)
    (A, X), residual = shooting.solve(tol, max_iter)

    def with_basis() -> tuple[Array, Array]:
        # A true basis also holds the directions that a geodesic needs when K has too few.
        Q, N = _normal_basis(space, U, V)
        N = xp.where(xp.isfinite(b.norm(N)), N, 0.0)
        target = Target(refined(b, join(b, [M, N], -2)), beta, tol, max_iter)
        z = xp.where(xp.isfinite(residual), join(b, [A, N @ X], -2), 0.0)
        best = _shortest(far_routes_only(b, M), target, Solution(z, residual))
        turn, away = best.z[..., :p, :], best.z[..., p:, :]
        # Zero weights may leave fewer directions than Q has columns; a path must keep to those.
        lost = b.norm(space.gram(Q, Q) @ away - away) if space.mass else xp.zeros_like(b.norm(M))
        return b.combine((U, turn), (Q, away)), xp.where(lost > 1e-3, lost, best.residual)

    return b.branch(
        indicator(b, ~(is_trusted(shooting, A, X) & (residual <= tol))),
        0.0,
        lambda _: (b.combine((U, A - M @ X), (V, X)), residual),
        with_basis,
    )


def is_trusted(shooting: Shooting, A: Array, X: Array) -> Array:
    """Whether UA + KX has no rival, and its coordinates, with an error of ε‖X‖², are accurate."""
    b, M = shooting.b, shooting.M
    is_accurate = b.norm(X - shooting.I) < 4 + math.sqrt(M.shape[-1]) / 2
    return is_accurate & _is_shortest(b, shooting.beta, M, A, dot(b, X, shooting.G @ X))


def squared_chord(b: Backend, M: Array) -> Array:
    """‖V - U‖²."""
    return 2 * dot(b, eye(b, M) - M, eye(b, M))


def _is_shortest(b: Backend, beta: float, M: Array, A: Array, normal: Array) -> Array:
    """Whether a geodesic is too short or too direct to have a rival. `normal` is ‖K‖²."""
    # The injectivity radius where it is known, and a cautious guess elsewhere.
    radius = math.pi * (1.0 if beta == 1 else math.sqrt(0.8 * min(1.0, 2 * beta)))
    radius, turn = radius / math.sqrt(2) if is_complex(b, M) else radius, b.norm(A) ** 2
    return (beta * turn + normal < radius**2) | (turn + normal < 1.15**2 * squared_chord(b, M))


def _normal_basis(space: Space, U: Array, X: Array) -> tuple[Array, Array]:
    """min(p, n - p) orthonormal columns Q, normal to U, and N with X - UUᴴX = QN."""
    b, p = space.b, U.shape[-1]
    Q = basis_around(space, join(b, [U, X], -1))[..., p:]
    return Q, space.gram(Q, X)


def _length(b: Backend, z: Array, beta: float) -> Array:
    A, B = halves(z)
    return b.xp.sqrt(beta * b.norm(A) ** 2 + b.norm(B) ** 2)


def _settled(b: Backend, target: Target, found: Solution) -> Array:
    (A, B), M = halves(found.z), halves(target.v)[0]
    return (found.residual <= target.tol) & _is_shortest(b, target.beta, M, A, b.norm(B) ** 2)


def _shortest(b: Backend, target: Target, shot: Solution) -> Solution:
    """Gauss–Newton from the shot if it came near, then from straightened paths; the shortest."""
    xp, beta, tol = b.xp, target.beta, target.tol

    def wanted(state: tuple[Solution, Array]) -> Array:
        # The first straightened path may also find a shorter geodesic; later ones only rescue.
        best, attempt = state
        return xp.where(attempt < 2, ~_settled(b, target, best), best.residual > tol)

    def step(state: tuple[Solution, Array]) -> tuple[Solution, Array]:
        best, attempt = state
        active = wanted(state) & ((attempt > 0) | (shot.residual < 1e-2))
        # A loop of one step at most, and no branch, whose far route must serve every case.
        start = b.search(
            lambda _: straightened_start(b, target, active, attempt - 1),
            shot.z,
            lambda _: attempt,
            1,
        )
        new = gauss_newton(b, target, start, active)
        shorter = _length(b, new.z, beta) < (1 - 1e-5) * _length(b, best.z, beta)
        better = wanted(state) & xp.where(
            best.residual <= tol, (new.residual <= tol) & shorter, new.residual < best.residual
        )
        return Solution(*(xp.where(better, *x) for x in zip(new, best, strict=True))), attempt + 1

    zero = xp.zeros_like(shot.residual)
    state = (Solution(shot.z, zero + math.inf), zero)
    return b.search(step, state, lambda state: indicator(b, wanted(state)), 1 + _PATHS)[0]


def _with_derivative(space: Space, U: Array, V: Array, solution: Array, beta: float) -> Array:
    """One Newton step from the constant `solution`, as `implicit.py` explains."""
    b, (n, p) = space.b, U.shape[-2:]
    xi = project_tangent(space, U, solution)
    A = space.gram(U, xi)
    K = b.combine((U, -A), (xi, None))
    step = Split(Tall.of(space, U), Tall.of(space, K), skew(b, A), space.gram(K, K))
    end, E2 = end_and_factor(b, step, beta)
    gap = V - end.evaluate()
    space, gap, U = space.detached(), gap - b.detach(gap), b.detach(U)

    Q, B = _normal_basis(space, U, solution)
    z = tangent_part(b, join(b, [space.gram(U, solution), B], -2))
    basis, J = join(b, [U, Q], -1), Differential.at(b, z, beta)
    inside = space.gram(basis, gap)
    d = b.solve_at_zero(partial(_normal_equations, b, beta), J.adjoint(b, inside, beta), J)
    if n <= 2 * p:
        change = basis @ d
    else:  # outside the basis, exp multiplies a change by E₂
        F = b.inv(b.detach(E2))
        change = b.combine((basis, d - inside @ F), (gap, F))
    # Told that this is zero, a compiler drops all of it unless a derivative is taken.
    return xi + b.solve_at_zero(lambda change, _: change, change, ())


def _normal_equations(b: Backend, beta: float, rhs: Array, _: bool, *differential: Array) -> Array:
    """They are their own adjoint."""
    with b.context(rhs):
        return Differential(*differential).solve(b, rhs, beta)
