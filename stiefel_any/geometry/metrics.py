"""The metrics ⟨ξ, η⟩ = β tr(A_ξᴴ A_η) + tr(K_ξᴴ K_η) (Hüper, Markina and Leite 2021)."""

import math

from .._checks.values import tangent_tolerance
from ..backends._frames.space import Space
from ..backends._linalg.dtypes import eps
from ..backends._linalg.elementary import adjoint, at_least, dot, indicator, real, root, safe_scale
from ..backends._linalg.guesses import peek
from ..backends._typing import Array


def inner(space: Space, U: Array, xi: Array, eta: Array, beta: float) -> Array:
    """Shaped (..., 1, 1)."""
    b, euclidean = space.b, space.dot(xi, eta)
    if beta == 1:
        # U's batch counts too.
        return euclidean + b.xp.zeros_like(real(b, U[..., :1, :1])) if U.ndim > 2 else euclidean
    return euclidean + (beta - 1) * dot(b, space.gram(U, xi), space.gram(U, eta))


def norm(space: Space, U: Array, xi: Array, beta: float) -> Array:
    """Shaped (..., 1, 1). At zero, its derivatives are those of `root`."""
    b, scale = space.b, safe_scale(space.b, xi)
    xi = xi / scale
    return scale * root(b, inner(space, U, xi, xi, beta))


def gradient(
    space: Space, U: Array, Z: Array, beta: float, defect: Array = None, rounding: float = 0.0
) -> Array:
    """The tangent whose inner product with any other, η, is Re tr(Zᴴη).

    For β = 1 this is the orthogonal projection of Z onto the tangent space, and for β = ∞ that
    onto the tangents of subspaces. Near an optimum, what rounding and U's `defect` leave of the
    normal part can exceed the result. So it is projected again; that has no derivative.
    """
    b, limit = space.b, tangent_tolerance(rounding) / 2
    share = 8 * eps(b, U) if defect is None else defect + 4 * eps(b, U)

    def against(P: Array) -> Array:
        return -P if beta == math.inf else (P + adjoint(b, P)) * -0.5

    C = against(P := space.gram(U, Z))
    xi = b.combine((U, C if beta in (1, math.inf) else (P + C) / beta - P), (Z, None))

    def remnant(P: Array, C: Array, size: Array) -> Array:
        """As the checks would measure it, at most."""
        return size / at_least(b, b.norm(P + C), 1.0)

    def again() -> Array:
        constant, frame, start = space.detached(), b.detach(U), b.detach(xi)

        def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
            C = against(P := constant.gram(frame, state[0]))
            return b.combine((frame, C), (state[0], None)), remnant(P, C, b.norm(C) * share)

        first = (start, remnant(P, C, size))
        end, _ = b.search(step, first, lambda state: indicator(b, state[1] > limit), 8)
        return end + (xi - start) if b.tracked(xi) else end

    # Where values can be read, a cheaper bound nearly always settles it.
    quick = peek(b, size := b.norm(C) * share)
    if quick is not None and quick <= limit:
        return xi
    return b.branch(remnant(P, C, size), limit, lambda _: xi, again)


def project_tangent(space: Space, U: Array, Z: Array) -> Array:
    """With no care for the remnant: for solvers, whose Z is not long."""
    b, P = space.b, space.gram(U, Z)
    return b.combine((U, (P + adjoint(b, P)) * -0.5), (Z, None))
