"""The Grassmann manifold in orthonormal bases (Edelman, Arias and Smith 1998)."""

import math

from ..backends import Backend
from ..backends._frames.space import Space
from ..backends._frames.tall import Tall
from ..backends._linalg.dtypes import eps, rounding_level
from ..backends._linalg.elementary import (
    adjoint,
    at_least,
    derivatives_up_to,
    diagonal,
    eye,
    real,
    sym,
)
from ..backends._linalg.logarithm import angle_over_sine
from ..backends._linalg.polar import nearest_unitary
from ..backends._typing import Array
from ..geometry.split import split_form
from ..geometry.step import Pair
from ..retractions.quasi_geodesic import tilt

geodesic = split_form(tilt)


def logarithm(b: Backend, pair: Pair, aligned: bool = False) -> Tall:
    """(V - UM) Qᴴ Θ/sin Θ, where M = cos Θ · Q is a polar decomposition.

    For `aligned` frames Q = I. That settles which way a right angle is turned: towards V itself.
    """
    U, V, M = pair
    xi: Tall = (V - U @ M) @ (angle_over_sine(b, sym(b, M)) if aligned else log_factor(b, M))
    return xi


def log_factor(b: Backend, M: Array) -> Array:
    """Qᴴ Θ/sin Θ."""
    Qh = adjoint(b, nearest_unitary(b, M))
    return Qh @ angle_over_sine(b, sym(b, M @ Qh))


def transported(space: Space, midpoint: Array, eta: Array) -> Array:
    """Parallel transport along a geodesic: the reflection in its midpoint Y, η - 2YYᴴη."""
    return space.b.combine((midpoint, -2 * space.gram(midpoint, eta)), (eta, None))


def principal_angles(space: Space, U: Array, V: Array) -> Array:
    """Ascending, for a V that is no wider than U. Cosines come from M, and sines from V - UM."""
    b, M = space.b, space.gram(U, V)
    # Along the principal vectors, only columns shorter than √ε can be far from orthogonal.
    _, cosines, Wh = b.svd(b.detach(M))
    M = M @ adjoint(b, Wh)
    K = b.combine((V, adjoint(b, Wh)), (U, -M))
    G = space.gram(K, K)
    R, tracked = _graded_root(b, b.detach(G), U.shape[-2]), b.tracked(G)
    sines, axes = b.svd(R)[1:] if tracked else (b._singular_values(R), None)
    theta = b.xp.atan2(b.xp.flip(sines, axis=-1), cosines)
    if not tracked:
        return theta
    # Cosines cannot tell the vectors of small angles apart, nor sines those of large ones.
    W = b.eigh((adjoint(b, axes) * sines[..., None, :]) @ axes - eye(b, G) * cosines[..., None])[1]
    shared = max(U.shape[-1] + V.shape[-1] - U.shape[-2], 0)
    return theta + _change(b, theta[..., None, :], M @ W, b.gram(W, G @ W), shared)[..., 0, :]


def _change(b: Backend, theta: Array, M: Array, G: Array, shared: int) -> Array:
    """Zeros with the derivatives of the row θ, from M and G = KᴴK along the principal vectors.

    The first `shared` angles stay zero, for lack of room. The others are stationary in their
    vectors, so vectors that are right to first order make them right to the third.
    """
    xp, I, squares = b.xp, eye(b, G), b.xp.sin(theta) ** 2
    moving = xp.arange(G.shape[-1], device=b.device(G)) >= shared
    gaps, half_digits = squares - adjoint(b, squares), eps(b, G) ** 0.5
    apart = xp.abs(gaps) > half_digits * (xp.sin(theta) + adjoint(b, xp.sin(theta)))
    W = I + xp.where(apart, G - b.detach(G), 0.0) / xp.where(apart, gaps, 1.0)
    # At 0 and π/2 an angle has a kink, and rounding would choose the side.
    noise = rounding_level(b, G)
    smooth = xp.logical_and(moving, xp.logical_and(theta > noise, theta < math.pi / 2 - noise))
    sine, cosine = (
        xp.sqrt(xp.where(smooth, real(b, diagonal(b, X)), 1.0))
        for X in (b.gram(W, G @ W), b.gram(M @ W, M @ W))
    )
    angle = xp.atan2(sine, cosine)
    simple = xp.all(xp.logical_or(apart, I != 0), axis=-2, keepdims=True)
    regular = xp.logical_or(~moving, xp.logical_and(smooth, simple))
    order = xp.where(regular, 3.0, xp.ones_like(theta))
    return angle - b.detach(angle) + derivatives_up_to(b, order, real(b, diagonal(b, G)))


def _graded_root(b: Backend, G: Array, n: int) -> Array:
    """R with RᴴR = G, each column accurate to its own length, even if G is singular."""
    q, epsilon = G.shape[-1], eps(b, G)
    lengths = b.xp.sqrt(at_least(b, real(b, diagonal(b, G)), epsilon**4))
    shift = min(epsilon * q * (8 + math.sqrt(n) / 8), 0.05)  # outweighs the rounding in G
    scaled = (G / lengths / adjoint(b, lengths) + shift * eye(b, G)) / (1 + shift)
    return b.inv(b.inv_cholesky(scaled)) * lengths
