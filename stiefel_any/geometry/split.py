"""Maps of the form U C₁ + K C₂, with coefficients that depend on A and G alone."""

from collections.abc import Callable

from ..backends import Backend
from ..backends._passes import Screen
from ..backends._tall import GRAM_LIMIT
from ..backends._typing import Array, Term

#: (b, A, G) ↦ (C₁, C₂). It must commute with unitary changes of basis.
Coefficients = Callable[[Backend, Array, Array], tuple[Array, Array]]


def move(b: Backend, U: Array, xi: Array, screen: Screen, coefficients: Coefficients) -> Array:
    A, H = b.step_grams(U, xi, screen, both=True)

    def for_step(b: Backend, A: Array, H: Array) -> tuple[Array, Array]:
        C1, C2 = coefficients(b, b.skew(A), H - b.gram(A, A))
        return C1 - b.product(A, C2), C2

    def short_step(_: float) -> tuple[Array, Array]:
        C1, C2 = b.on_stack(for_step, A, H)
        return b.combine_probe((U, C1), (xi, C2))

    def far() -> tuple[Array, Array]:
        return b.combine_probe(*long_step(b, U, b.combine((U, -A), (xi, None)), A, coefficients))

    # These formulas pass on any defect of U, and some magnify it: polish, or chains would drift.
    return b.polish(*b.branch(b.norm(H), GRAM_LIMIT, short_step, far))


def long_step(b: Backend, U: Array, K: Array, A: Array, coefficients: Coefficients) -> list[Term]:
    """Rounding would bury the small eigenvalues of G under ε‖ξ‖², so turn K to its principal axes.

    There, each entry of G is accurate relative to its own columns, and products keep it so.
    K may be overwritten.
    """
    W = b.principal_axes(K)
    K, Wh = b.consume(K, W), b.adjoint(W)
    C1, C2 = coefficients(b, b.skew(Wh @ A @ W), b.gram(K, K))
    return [(U, W @ C1 @ Wh), (K, C2 @ Wh)]
