"""O(np) estimates of how far U is from a frame, and ξ from a tangent.

A probe is a sum over the rows: a defect's product with a few fixed columns z. For narrow frames
z is the identity, and the estimates are bounds.
"""

from .._linalg.dispatch import replaceable
from .._linalg.elementary import adjoint, at_least, eye, largest, probe_vectors
from .._typing import Array, Backend
from .space import Space

#: Up to this width, the exact Gram matrix of a frame costs no more than probing it. On a device
#: it also takes fewer calls.
EXACT_WIDTH, DEVICE_EXACT_WIDTH = 8, 64


@replaceable
def probes_exactly(b: Backend, X: Array) -> bool:
    """Whether z is the identity, for matrices as wide as X."""
    return bool(X.shape[-1] <= EXACT_WIDTH or (X.shape[-1] <= DEVICE_EXACT_WIDTH and b.waits(X)))


def point_probe(space: Space, U: Array) -> Array:
    """UᴴUz."""
    U = space.b.detach(U)
    if probes_exactly(space.b, U):
        return space.gram(U, U)
    return space.thin_gram(U, U @ probe_vectors(space.b, U))


def step_probes(space: Space, U: Array, xi: Array) -> list[Array]:
    """UᴴUz, (Uᴴξ + ξᴴU)z and ‖ξz‖²; or if z is the identity, UᴴU and Uᴴξ."""
    b = space.b
    U, xi = b.detach(U), b.detach(xi)
    if probes_exactly(space.b, U):
        return [space.gram(U, U), space.gram(U, xi)]
    z = probe_vectors(b, U)
    Uz, xi_z = U @ z, xi @ z
    tangent = space.thin_gram(xi, Uz) + space.thin_gram(U, xi_z)
    return [space.thin_gram(U, Uz), tangent, space.dot(xi_z, xi_z)]


def point_estimate(b: Backend, point: Array) -> Array:
    """About the largest entry of UᴴU - I, from `point_probe`; shaped (..., 1, 1)."""
    row = adjoint(b, point)
    return largest(b, point - (eye if probes_exactly(b, row) else probe_vectors)(b, row))


def step_estimate(b: Backend, point: Array, tangent: Array, square: Array = None) -> Array:
    """That, or 2 sym(Uᴴξ) / max(1, ‖ξ‖) if it is larger.

    It takes `step_probes`, or `point_probe` and A = Uᴴξ. Then ‖A‖ ≤ ‖ξ‖ errs on the strict side.
    A bound is held to a far wider limit than an estimate is, and so needs no divisor.
    """
    if square is None:
        A = b.detach(tangent)
        tangent = A + adjoint(b, A)
        if probes_exactly(b, A):
            return b.xp.maximum(point_estimate(b, point), b.norm(tangent))
        square = b.norm(A) ** 2
    size = largest(b, tangent) / b.xp.sqrt(at_least(b, square, 1.0))
    return b.xp.maximum(point_estimate(b, point), size)


def estimate_defect(space: Space, U: Array, xi: Array = None) -> Array:
    """The estimate for a frame, or for a step."""
    if xi is None:
        return point_estimate(space.b, point_probe(space, U))
    return step_estimate(space.b, *step_probes(space, U, xi))
