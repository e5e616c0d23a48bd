"""The Levi-Civita connection of the β-metrics: parallel transport, and its term in the Hessian."""

from ..backends import Backend
from ..backends._frames.space import Space
from ..backends._frames.tall import Tall
from ..backends._linalg.elementary import adjoint, join, skew, sym
from ..backends._linalg.exponential import expm_skew
from ..backends._linalg.flow import flow, normal_radius, shared_radii
from ..backends._typing import Array
from .split import Split
from .step import Step
from .variation import Variation, varied_form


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

    def in_moving_frame(state: Array) -> Array:
        (a, m, _), (aA, mA, cA) = _thirds(state), _thirds(state @ A)
        slopes = [skew(b, (4 * beta - 1) * aA + m), beta * (mA - G @ a), beta * (cA - a)]
        return join(b, slopes, -2)

    def omega(state: Array) -> Array:
        """Ω(Ux + Ky + r), in the same form: r itself stays."""
        x, y, m = _thirds(state)
        return join(b, [2 * beta * (A @ x) - G @ y - m, x, 0 * m], -2)

    radius = max(abs(4 * beta - 1), beta) * turn + beta**0.5 * tilt
    first, second = shared_radii(b, radius, 2 * beta * turn + tilt)
    a, m, c = _thirds(flow(b, in_moving_frame, join(b, [dA, N, zero], -2), first))
    x, y, _ = _thirds(flow(b, omega, join(b, [a, zero, m], -2), second))
    carried: Tall = U @ x + K @ (y + c) + dK @ expm_skew(b, beta * A)
    return carried if beta == 0.5 else carried @ expm_skew(b, (1 - 2 * beta) * A)


def _thirds(X: Array) -> tuple[Array, Array, Array]:
    p = X.shape[-1]
    return X[..., :p, :], X[..., p : 2 * p, :], X[..., 2 * p :, :]


def hessian_term(space: Space, U: Array, Z: Array, xi: Array, beta: float) -> Tall:
    """What the manifold's bending takes from the Euclidean Hessian, for the Euclidean gradient Z.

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
