"""What averaging and interpolation need of a manifold. `subspaces` has its own subclass."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._checks.inputs import prepare
from .._maps.curves import Curve, curve
from .._maps.nearest import oriented_kernel
from .._maps.projections import project, project_tangent
from .._maps.retraction import inverse_retract, retract
from .._maps.riemannian import norm
from .._methods import Method, Retraction, formulas, resolve
from ..backends import Backend, get_backend
from ..backends._frames.mass import Mass
from ..backends._frames.space import Space
from ..backends._kernel import KERNELS
from ..backends._linalg.dtypes import is_complex
from ..backends._linalg.elementary import may_hold_nan
from ..backends._typing import Array
from .distortion import reviewed_inverse


class Cloud(NamedTuple):
    """Frames of positive weight: (N, n, p), and (N,) in their dtype with sum 1."""

    frames: Array
    weights: Array
    #: The position of each frame in the user's list, and its weight on the host.
    labels: Array
    shares: Array

    @property
    def heaviest(self) -> Array:
        b, index = get_backend(self.frames), int(self.shares.argmax())
        if not b.tracked(self.frames):
            return self.frames[index, ...]
        # As a sum, because the backward pass of indexing moves the rows of a sharded stack.
        chosen = b.constant(np.eye(1, len(self.shares), index)[0], self.frames)
        return b.xp.tensordot(chosen, self.frames, axes=1)

    def mean(self, stack: Array) -> Array:
        return get_backend(stack).xp.tensordot(self.weights, stack, axes=1)


@dataclass(frozen=True)
class Chart:
    """The Stiefel manifold, seen through a retraction and its inverse."""

    method: Method
    mass: Mass | None = None

    if_stuck = (
        "Raise max_iter or tol, give a smaller step, or bring the frames closer with st.align."
    )

    @property
    def is_own(self) -> bool:
        """Whether the user wrote the maps, which may then depend on more than Gram products."""
        return isinstance(resolve(self.method), Retraction)

    def exp(self, U: Array, xi: Array) -> Array:
        return retract(U, xi, method=self.method, check=False, mass=self.mass)

    def log(self, U: Array, V: Array) -> Array:
        return inverse_retract(U, V, method=self.method, mass=self.mass)

    def chords(self, U: Array, V: Array, starts: Sequence[int], ends: Sequence[int]) -> Array:
        """`log` between samples, which warnings call points[start] and points[end]."""
        key = resolve(self.method)
        if isinstance(key, Retraction):
            return self.log(U, V)
        pairs = " ".join(f"{i}-{j}" for i, j in zip(starts, ends, strict=True))
        return get_backend(U).run(reviewed_inverse, (U, V), self.mass, key=key, pairs=pairs)

    def curve(self, U: Array, xi: Array) -> Curve:
        return curve(U, xi, method=self.method, mass=self.mass)

    def tangent(self, U: Array, Z: Array) -> Array:
        return project_tangent(U, Z, check=False, mass=self.mass)

    def lengths(self, U: Array, xi: Array) -> Array:
        """In the metric of an exponential method, and otherwise in the Euclidean one."""
        key = resolve(self.method)
        beta = 1.0 if isinstance(key, Retraction) else getattr(formulas(key), "beta", 1.0)
        return norm(U, xi, metric=beta, check=False, mass=self.mass)

    def orientation(self, frames: Array) -> Array | None:
        """One of the frames if they are real and square, and so share a determinant; else None."""
        b, (n, p) = get_backend(frames), frames.shape[-2:]
        return frames[0, ...] if n == p and not is_complex(b, frames) else None

    def nearest(self, Y: Array, orientation: Array | None) -> Array:
        """The nearest frame of that orientation, or NaN."""
        if orientation is None:
            return project(Y, check=False, mass=self.mass)
        return prepare(self.mass, False, Y=Y, W=orientation).run(oriented_kernel, check=False)

    def between(self, U: Array, V: Array, s: Array) -> Array:
        """The point a fraction `s` of the way between two frames that are near each other."""
        return project((1 - s) * U + s * V, mass=self.mass)

    def between_steps(self, b: Backend, U: Array, xi: Array, s: float) -> Array:
        """`between` the two frames of ``exp(U, xi)``, for arrays that are ready to compute with.

        To read its arguments costs a public function as much as a small frame's arithmetic.
        """
        key = resolve(self.method)
        if type(self) is not Chart or isinstance(key, Retraction) or b._rounds_single():
            V = self.exp(U, xi)
            return self.between(V[0, ...], V[1, ...], s)
        V = b.run(KERNELS["retract"], (U, xi), self.mass, key=key, check=False, rounding=0.0)
        Y = (1 - s) * V[0, ...] + s * V[1, ...]
        return b.run(KERNELS["project"], (Y,), self.mass, check=True, rounding=0.0)

    def squared_chords(self, U: Array, V: Array) -> Array:
        """A cheap squared distance, shaped (..., 1, 1)."""
        return Space(get_backend(U), self.mass).norm(V - U) ** 2

    def start(self, cloud: Cloud) -> Array:
        """The projected Euclidean mean, unless the frames cancel in it, as flipped columns do."""
        b, Y = get_backend(cloud.frames), cloud.mean(cloud.frames)
        cancels = float(b.read(-b.eigh(Space(b, self.mass).gram(Y, Y))[0]) or 0.0) > -0.01
        U = None if cancels else self.nearest(Y, self.orientation(cloud.frames))
        return cloud.heaviest if U is None or may_hold_nan(b, U) else U

    def settle(self, U: Array, cloud: Cloud) -> Array:
        """The frame to report for the average U. Here there is no choice."""
        return U
