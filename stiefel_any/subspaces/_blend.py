"""A weighted combination of subspaces, in a chart that moves with the weights."""

from .._checks.errors import warn
from ..backends import Backend
from ..backends._frames.orthonormal import nearest_frame
from ..backends._frames.space import Space
from ..backends._linalg.dtypes import eps
from ..backends._linalg.elementary import adjoint, at_least, eye
from ..backends._linalg.polar import nearest_unitary
from ..backends._typing import Array
from ..geometry.step import Step
from ._formulas import geodesic, log_factor

# Eigenvalues are near 1 and 0 where the samples agree. Two spans 89.4° apart leave this gap.
_LEAST_GAP = 0.01


def blend(space: Space, Z: Array, Q: Array, w: Array) -> Array:
    """exp(C, Σ wᵢ log(C, Uᵢ)) for each row of w, in the basis nearest to Σ wᵢUᵢ.

    Z = [U₁ U₂ …] holds the frames side by side, and Q is a constant orthonormal basis around them.
    C is the dominant eigenspace of Σ wᵢUᵢUᵢᴴ, which needs no alignment and follows the query.
    """
    b, xp = space.b, space.b.xp
    (T, N), p = w.shape, Z.shape[-1] // w.shape[-1]
    w = w[:, :, None, None]

    def overlaps(Y: Array) -> Array:
        """YᴴUᵢ, of shape (T, N, p, p)."""
        return adjoint(b, xp.reshape(space.gram(Z, Y), (T, N, p, p)))

    C = _centre(space, Z, Q, xp.reshape(xp.broadcast_to(w, (T, N, p, 1)), (T, N * p, 1)), p)
    M = overlaps(C)
    X = w * (log_factor(b, M) @ _taper(b, M))
    xi = Z @ xp.reshape(X, (T, N * p, p)) - C @ xp.sum(M @ X, axis=1)
    Y = geodesic(b, Step(space, C, xi)).evaluate()
    return Y @ nearest_unitary(b, xp.sum(w * overlaps(Y), axis=1))


def _taper(b: Backend, M: Array) -> Array:
    """I - sin¹²⁸Θ, which is 1 to rounding up to 49°, 0.99 at 75°, and 0 at 90°.

    A logarithm changes sign as an angle passes 90°. Without this, a far sample would make the
    interpolant jump there.
    """
    power = eye(b, M) - M @ adjoint(b, M)
    for _ in range(6):
        power = power @ power
    return eye(b, M) - power


def _centre(space: Space, Z: Array, Q: Array, w: Array, p: int) -> Array:
    """The p leading eigenvectors of P = Z diag(w) Zᴴ, for w of shape (T, Np, 1)."""
    b, R = space.b, space.b.detach(space.gram(Q, Z))
    values, vectors = b.eigh(R @ (b.detach(w) * adjoint(b, R)))
    top, rest, others = values[..., -p:], adjoint(b, values[..., :-p]), vectors[..., :-p]
    C = Q @ vectors[..., -p:]
    if Q.shape[-1] > p and b.known(values):
        overlap = b.read(rest[..., -1:, :] - top[..., :1] + _LEAST_GAP)
        if overlap is not None and 0 < overlap < 1:
            warn(
                "The samples around a query lie at nearly right angles, so the interpolant may "
                "jump there. Add samples, or choose a rank that parts no close singular values."
            )
    if not b.tracked(Z, w):
        return C
    # Eigenvectors have no derivative where eigenvalues repeat, but their span has. Each of these
    # Newton steps leaves its value as it is, and makes one more order of derivative right.
    top = at_least(b, top, eps(b, Z) ** 0.5)
    inverse_gaps = rest / (top * at_least(b, top - rest, eps(b, Z) ** 0.5))
    for _ in range(2):
        image = Z @ (w * space.gram(Z, C))
        residual = image - C @ space.gram(C, image)
        inside = Q @ (others @ (inverse_gaps * b.gram(others, space.gram(Q, residual))))
        C = nearest_frame(space, C + residual / top + inside)
    return C
