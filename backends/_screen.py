"""O(np) estimates of how far U is from a frame and ξ from a tangent, and the repair of a frame."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from ._typing import Array

if TYPE_CHECKING:
    from ._generic import Backend

# Up to this width, the exact Gram matrix costs no more than probing it.
_NARROW = 8


def probe(b: Backend, U: Array, xi: Array | None = None) -> tuple[Array, ...]:
    """Sums over the rows, for `estimate`: UᴴUz; and given ξ, also (Uᴴξ + ξᴴU)z and ‖ξz‖².

    z has very few columns, or is the identity for narrow frames.
    """
    U, xi = b.detach(U), None if xi is None else b.detach(xi)
    if U.shape[-1] <= _NARROW:
        if xi is None:
            return (b.gram(U, U),)
        A = b.gram(U, xi)
        return b.gram(U, U), A + b.adjoint(A), b.norm(xi) ** 2
    z = b.probes(U)
    Uz = U @ z
    point = b.thin_gram(U, Uz)
    if xi is None:
        return (point,)
    xi_z = xi @ z
    return point, b.thin_gram(xi, Uz) + b.thin_gram(U, xi_z), b.dot(xi_z, xi_z)


def probe_gram(b: Backend, A: Array) -> tuple[Array, Array]:
    """What `probe` adds for ξ, from A = Uᴴξ at O(p²). ‖A‖ ≤ ‖ξ‖ errs on the strict side."""
    A = b.detach(A)
    if A.shape[-1] <= _NARROW:
        return A + b.adjoint(A), b.norm(A) ** 2
    z = b.probes(A)
    Az = A @ z
    return Az + b.thin_gram(A, z), b.dot(Az, Az)


def estimate(b: Backend, point: Array, *step: Array) -> Array:
    """The largest entry of UᴴU - I and of 2 sym(Uᴴξ) / max(1, ‖ξ‖), roughly, from `probe`'s sums.

    The result's maximum is the estimate; its shape means nothing.
    """
    xp, p = b.xp, point.shape[-2]
    defect = xp.abs(point - (b.eye(point) if p <= _NARROW else b.probes(b.adjoint(point))))
    if not step:
        return defect
    tangent, square = step
    return xp.maximum(defect, xp.abs(tangent) / xp.sqrt(b.at_least(square, 1.0)))


def defects(b: Backend, U: Array, xi: Array | None = None) -> Array:
    """`estimate`, in a pass of its own."""
    return b.estimate(*b.probe(U, xi))


def rounding_level(b: Backend, U: Array) -> float:
    """What `estimate` gives for a frame that is orthonormal to working accuracy."""
    return b.eps(U) * (32 + 4 * math.sqrt(U.shape[-1]))


def polish(b: Backend, U: Array, defect: Array = None) -> Array:
    """The nearest frame to U, at O(np) if U is one already. Leaves U untouched.

    `defect` is U's `estimate`, if that is at hand.
    """
    if b.tracked(U):  # the value may need nothing, but a perturbation would
        return b.polar_factor(U)
    defect = b.defects(U) if defect is None else defect
    return b.branch(defect, rounding_level(b, U), lambda _: U, lambda: b.polar_factor(b.copy(U)))
