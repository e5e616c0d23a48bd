"""What averaging and interpolation need of a manifold. `subspaces` has its own subclass."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from .._checks.inputs import prepare
from .._methods import Method, Retraction, formulas, resolve
from ..backends import Backend, get_backend
from ..backends._frames.mass import Mass
from ..backends._frames.space import Space
from ..backends._kernel import KERNELS
from ..backends._linalg.dtypes import is_complex
from ..backends._linalg.elementary import dot, indicator
from ..backends._typing import Array
from ..retractions.exponential import Geodesics
from .curves import Curve, curve
from .distortion import reviewed_inverse, stretched_angles
from .nearest import oriented_kernel
from .projections import project, project_tangent
from .retraction import inverse_retract, retract
from .riemannian import norm


class Cloud(NamedTuple):
    """Sets of frames, (..., N, n, p), and their real weights, (..., N, 1, 1), which sum to 1."""

    frames: Array
    weights: Array
    #: The position of each frame in the user's set.
    labels: Array

    @property
    def heaviest(self) -> Array:
        return least_of(get_backend(self.frames), -self.weights, self.frames)

    def mean(self, stack: Array) -> Array:
        return get_backend(stack).xp.sum(self.weights * stack, axis=-3)


def beside_sets(U: Array) -> Array:
    """One frame for each set, ready to broadcast against the frames of the sets."""
    return U if U.ndim == 2 else U[..., None, :, :]


def irregular(like: Array, columns: int) -> Array:
    """Fixed columns that share no symmetry with any data; so not from a seed that users pick."""
    return get_backend(like).gaussian(2_718_281_828, (like.shape[-2], columns), like)


def least_of(b: Backend, score: Array, stack: Array) -> Array:
    """The first entry of each set with the least `score`. As a sum, which moves no sharded rows."""
    first = b.xp.argmin(b.detach(score), axis=-3, keepdims=True)
    positions = b.constant(list(range(score.shape[-3])), score, first.dtype)
    return b.xp.sum(b.xp.where(positions[:, None, None] == first, stack, 0.0), axis=-3)


@dataclass(frozen=True)
class Manifold:
    """The Stiefel manifold, seen through a retraction and its inverse."""

    method: Method
    mass: Mass | None = None

    if_stuck = (
        "Raise max_iter or tol, give a smaller step, or bring the frames closer with st.align."
    )
    #: Whether `start` is already the mean.
    is_closed = False

    @property
    def key(self) -> Any:
        return resolve(self.method)

    @property
    def is_own(self) -> bool:
        """Whether the user wrote the maps, which may then depend on more than Gram products."""
        return isinstance(self.key, Retraction)

    @property
    def stretches(self) -> bool:
        return not self.is_own and bool(stretched_angles(self.key, True))

    def exp(self, U: Array, xi: Array) -> Array:
        return retract(U, xi, method=self.method, check=False, mass=self.mass)

    def log(self, U: Array, V: Array, check: bool = True) -> Array:
        return inverse_retract(U, V, method=self.method, check=check, mass=self.mass)

    def chords(self, U: Array, V: Array, starts: Sequence[int], ends: Sequence[int]) -> Array:
        """`log` between samples, which warnings call points[start] and points[end]."""
        if self.is_own:
            return self.log(U, V)
        pairs = " ".join(f"{i}-{j}" for i, j in zip(starts, ends, strict=True))
        return get_backend(U).run(reviewed_inverse, (U, V), self.mass, key=self.key, pairs=pairs)

    def curve(self, U: Array, xi: Array) -> Curve:
        return curve(U, xi, method=self.method, mass=self.mass)

    def tangent(self, U: Array, Z: Array) -> Array:
        return project_tangent(U, Z, check=False, mass=self.mass)

    def lengths(self, U: Array, xi: Array) -> Array:
        """(..., 1, 1). In the metric of an exponential method, and else in the Euclidean one."""
        beta = 1.0 if self.is_own else getattr(formulas(self.key), "beta", 1.0)
        return norm(U, xi, metric=beta, check=False, mass=self.mass)[..., None, None]

    def orientation(self, frames: Array) -> Array | None:
        """One of the frames if they are real and square, and so share a determinant; else None."""
        b, (n, p) = get_backend(frames), frames.shape[-2:]
        return frames[..., 0, :, :] if n == p and not is_complex(b, frames) else None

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
        if type(self) is not Manifold or isinstance(key, Retraction) or b._rounds_single():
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
        b, Y, frames = get_backend(cloud.frames), cloud.mean(cloud.frames), cloud.frames
        H, U = Space(b, self.mass).gram(Y, Y), self.nearest(Y, self.orientation(frames))
        is_sound = b.eigh(H)[0][..., :1] + 0 * b.norm(U) > 0.01

        def with_heaviest() -> Array:
            if self.is_own or not isinstance(formulas(self.key), Geodesics):
                return b.xp.where(is_sound, U, cloud.heaviest)
            # Geodesics reach every frame from any, so here their order would decide the result.
            ties = cloud.weights == b.xp.max(cloud.weights, axis=-3, keepdims=True)
            score = b.xp.where(ties, dot(b, frames, irregular(U, U.shape[-1])), math.inf)
            return b.xp.where(is_sound, U, least_of(b, score, frames))

        return b.branch(indicator(b, ~is_sound), 0.0, lambda _: U, with_heaviest)

    def settle(self, U: Array, cloud: Cloud) -> Array:
        """The frame to report for the average U. Here there is no choice."""
        return U
