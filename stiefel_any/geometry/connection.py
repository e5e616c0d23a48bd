"""The Levi-Civita connection of the β-metrics: parallel transport, and its term in the Hessian."""

from ..backends import Backend
from ..backends._frames.space import Space
from ..backends._frames.tall import Tall
from ..backends._linalg.elementary import adjoint, skew, sym
from ..backends._linalg.exponential import expm_skew
from ..backends._linalg.flow import flow, normal_radius, shared_radii
from ..backends._typing import Array
from .split import Split, Variation, varied_form
from .step import Step


@varied_form
def parallel_transport(b: Backend, step: Split, change: Variation, beta: float) -> Tall:
    """expm(Ω) (Ua + r) expm((1 - 2β)A), where Ω = 2β UAUᴴ + KUᴴ - UKᴴ (Nguyen and Sommer).

    In the frame that Ω carries along, the tangent Ua + r obeys an equation with constant
    coefficients: a' = skew((4β - 1) aA + Kᴴr) and r' = β(rA - Ka). Its solution is
    r = dK expm(βtA) + Kc, so a, m = Kᴴr and c describe it. K then needs no orthonormal basis,
    which would have no derivative where K loses rank.
    """
    (U, K, A, G), (dK, dA, N) = step, change
    turn, tilt, zero = normal_radius(b, A), b.xp.sqrt(normal_radius(b, G)), b.xp.zeros_like(dA)

    def in_moving_frame(a: Array, m: Array, c: Array) -> tuple[Array, ...]:
        return skew(b, (4 * beta - 1) * (a @ A) + m), beta * (m @ A - G @ a), beta * (c @ A - a)

    def omega(x: Array, y: Array, m: Array) -> tuple[Array, ...]:
        """Ω(Ux + Ky + r), in the same form: r itself stays."""
        return 2 * beta * (A @ x) - G @ y - m, x, zero

    radius = max(abs(4 * beta - 1), beta) * turn + beta**0.5 * tilt
    first, second = shared_radii(b, radius, 2 * beta * turn + tilt)
    a, m, c = flow(b, in_moving_frame, (dA, N, zero), first)
    x, y, _ = flow(b, omega, (a, zero, m), second)
    carried: Tall = U @ x + K @ (y + c) + dK @ expm_skew(b, beta * A)
    return carried if beta == 0.5 else carried @ expm_skew(b, (1 - 2 * beta) * A)


def hessian_term(space: Space, U: Array, Z: Array, xi: Array, beta: float) -> Tall:
    """What the manifold's curvature takes from the Euclidean Hessian, for the Euclidean gradient Z.

    It is the tangent part of ξ sym(UᴴZ) + (1 - β)(ΠZUᴴ + UZᴴΠ)ξ, where Π = I - UUᴴ.
    """
    b, step, P = space.b, Step(space, U, xi), space.gram(U, Z)
    A, S = step.A, sym(b, P)
    along, normal = A @ S, step.K @ S
    if beta != 1:
        along = along + (1 - beta) * (space.gram(Z, xi) - adjoint(b, P) @ A)
        normal = normal + (Tall.of(space, Z) - step.U @ P) @ ((1 - beta) * A)
    term: Tall = step.U @ skew(b, along) + normal
    return term
