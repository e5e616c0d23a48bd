"""Subspaces as a `Chart`, for the iterations and schemes that frames have."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._applications.charts import Chart, Cloud
from .._applications.procrustes import nearest_unitary
from .._maps.projections import project
from .._methods import Method
from ..backends import get_backend
from ..backends._frames.mass import Mass
from ..backends._frames.space import Space
from ..backends._linalg.elementary import dot
from ..backends._typing import Array
from ._maps import exp, log, log_kernel, project_tangent

# So many frames are tried as the start of an average.
_CANDIDATES = 5


@dataclass(frozen=True)
class SubspaceChart(Chart):
    #: Along a tangent with Uᴴξ = 0, this is the geodesic of subspaces.
    method: Method = "quasi_geodesic"
    mass: Mass | None = None

    if_stuck = "Raise max_iter or tol, or give `initial`."

    def exp(self, U: Array, xi: Array) -> Array:
        return exp(U, xi, check=False, mass=self.mass)

    def log(self, U: Array, V: Array) -> Array:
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
        """Two steps towards the dominant eigenspace of Σ wᵢUᵢUᵢᴴ, from a typical frame."""
        b, frames = get_backend(cloud.frames), cloud.frames
        space, quantiles = Space(b, self.mass), (np.arange(_CANDIDATES) + 0.5) / _CANDIDATES
        candidates = np.unique(np.searchsorted(np.cumsum(cloud.shares), quantiles))
        overlaps = [space.gram(frames, frames[int(i), ...]) for i in candidates]
        scores = [cloud.shares @ b.to_host(dot(b, M, M))[:, 0, 0] for M in overlaps]
        U = project(cloud.mean(frames @ overlaps[int(np.argmax(scores))]), mass=self.mass)
        return project(cloud.mean(frames @ space.gram(frames, U)), mass=self.mass)

    def settle(self, U: Array, cloud: Cloud) -> Array:
        """The basis nearest to the heaviest frame, so that the route to it leaves no trace."""
        b = get_backend(U)
        return U @ nearest_unitary(b, Space(b, self.mass).gram(U, cloud.heaviest))
