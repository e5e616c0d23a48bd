"""An orthonormal basis of the complement of a frame, applied in O(np²) and never formed.

Stored models hold coordinates in this basis, so its definition must stay.
"""

from typing import NamedTuple

import numpy as np

from ..backends import Backend
from ..backends._frames.mass import Mass
from ..backends._linalg.elementary import adjoint, eye, join, real
from ..backends._linalg.polar import nearest_unitary
from ..backends._typing import Array


class Reflector(NamedTuple):
    """The unitary H = I - WFWᴴ, with W = U + [D; 0] and F = (I + U₁ᴴD)⁻¹. U₁ is the top of U.

    It takes [D; 0] to -U, so its last n - p columns are the basis. D is the unitary that stands for
    the sign in Householder's reflection. With weights, `U` has its rows scaled by their `root`.
    """

    U: Array
    D: Array
    F: Array
    root: Array | None

    @classmethod
    def of(cls, b: Backend, U: Array, weights: Mass | None) -> "Reflector":
        root = None if weights is None else b.xp.sqrt(real(b, weights.B))[:, None]
        U, p = U if root is None else root * U, U.shape[-1]
        # The sign of U₁ itself is rounding noise where that is singular, as for sparse frames.
        D = nearest_unitary(b, U[..., :p, :] + b.constant(_offset(p), U))
        N = eye(b, D) + b.gram(U[..., :p, :], D)
        S = b.inv_sqrtm(b.gram(N, N))  # the one inverse that row blocks have too
        return cls(U, D, S @ S @ adjoint(b, N), root)

    def split(self, b: Backend, xi: Array) -> tuple[Array, Array]:
        """A = Uᴴξ, and the (n - p) × p coordinates C of the rest of ξ."""
        (U, D, F, root), p = self, self.U.shape[-1]
        xi = xi if root is None else root * xi
        A = b.gram(U, xi)
        G = b.gram(F, A + b.gram(D, xi[..., :p, :]))
        return A, b.combine((U, -G), (xi, None))[..., p:, :]

    def join(self, b: Backend, A: Array | None, C: Array) -> Array:
        """The inverse of `split`. None stands for A = 0."""
        (U, D, F, root), p = self, self.U.shape[-1]
        G = F @ b.gram(U[..., p:, :], C)
        xi = b.combine((U, -G if A is None else A - G), (join(b, [-D @ G, C], -2), None))
        return xi if root is None else xi / root


def _offset(p: int) -> Array:
    """A matrix that no frame has a reason to cancel: a cosine transform with irregular scales.

    Its norm is below 0.4, so I + U₁ᴴD has its singular values between 0.6 and 2, for every U.
    """
    k = np.arange(p) + 0.5
    wave = np.sin(7 * k**2)
    scales = np.sign(wave) * (0.3 + 0.1 * wave)
    return np.sqrt(2 / p) * np.cos(np.pi * np.outer(k, k) / p) * scales
