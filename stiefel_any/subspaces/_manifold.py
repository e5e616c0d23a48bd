"""Subspaces as a `Manifold`, for the iterations and schemes that frames have."""

from collections.abc import Sequence
from dataclasses import dataclass

from .._maps.manifold import Cloud, Manifold, beside_sets, irregular
from .._maps.projections import project
from .._methods import Method
from ..backends import get_backend
from ..backends._frames.mass import Mass
from ..backends._frames.space import Space
from ..backends._linalg.elementary import adjoint
from ..backends._linalg.factorisations import Spectrum
from ..backends._linalg.polar import nearest_unitary
from ..backends._typing import Array
from ._maps import exp, log, log_kernel, project_tangent

# Beyond this order, and this many times p, the chordal mean is too dear to serve as a start.
_ORDER, _ORDER_PER_COLUMN = 256, 16
_POWER_STEPS = 6


@dataclass(frozen=True)
class Grassmann(Manifold):
    #: Along a tangent with Uᴴξ = 0, this is the geodesic of subspaces.
    method: Method = "quasi_geodesic"
    mass: Mass | None = None

    if_stuck = "Raise max_iter or tol, or give `initial`."

    def exp(self, U: Array, xi: Array) -> Array:
        return exp(U, xi, check=False, mass=self.mass)

    def log(self, U: Array, V: Array, check: bool = True) -> Array:
        return log(U, V, check=False, mass=self.mass)

    def chords(self, U: Array, V: Array, starts: Sequence[int], ends: Sequence[int]) -> Array:
        """Between aligned bases. Nothing is stretched or mixed, so there is no warning to give."""
        options = {"aligned": True, "check": False, "rounding": 0.0}
        return get_backend(U).run(log_kernel, (U, V), self.mass, **options)

    def tangent(self, U: Array, Z: Array) -> Array:
        return project_tangent(U, Z, check=False, mass=self.mass)

    def between(self, U: Array, V: Array, s: Array) -> Array:
        return self.exp(U, s * self.log(U, V))

    def squared_chords(self, U: Array, V: Array) -> Array:
        return Space(get_backend(U), self.mass).norm(self.tangent(U, V)) ** 2

    def start(self, cloud: Cloud) -> Array:
        """The chordal mean, or steps towards it. Neither depends on the order or the bases."""
        b, frames, (count, n, p) = get_backend(cloud.frames), cloud.frames, cloud.frames.shape[-3:]
        space = Space(b, self.mass)
        if self.is_closed or min(n, count * p) <= max(_ORDER, _ORDER_PER_COLUMN * p):
            return _dominant_eigenspace(space, cloud)
        U = irregular(frames, p)
        for _ in range(_POWER_STEPS):
            U = self.nearest(cloud.mean(frames @ space.gram(frames, beside_sets(U))), None)
        return U

    def settle(self, U: Array, cloud: Cloud) -> Array:
        """The basis nearest to the heaviest frame, so that the route to it leaves no trace."""
        b = get_backend(U)
        return U @ nearest_unitary(b, Space(b, self.mass).gram(U, cloud.heaviest))


class ChordalGrassmann(Grassmann):
    is_closed = True

    def log(self, U: Array, V: Array, check: bool = True) -> Array:
        """Down the gradient of half the squared chordal distance."""
        return self.tangent(U, V @ Space(get_backend(U), self.mass).gram(V, U))


def _dominant_eigenspace(space: Space, cloud: Cloud) -> Array:
    """That of Σ wᵢUᵢUᵢᴴ = ZZᴴ, through a matrix of the order min(n, Np)."""
    b, xp, Z = space.b, space.b.xp, cloud.frames * space.b.xp.sqrt(cloud.weights)
    *batch, count, n, p = Z.shape
    Z = xp.matrix_transpose(xp.reshape(xp.matrix_transpose(Z), (*batch, count * p, n)))
    if count * p > n:
        sigma, W = Spectrum.of(b, Z @ adjoint(b, Z))
        Z = W * sigma
    sigma, W = Spectrum.of(b, space.gram(Z, Z))
    return project(Z @ (W[..., -p:] / sigma[..., -p:]), check=False, mass=space.mass)
