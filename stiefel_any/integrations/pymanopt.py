"""The Stiefel and Grassmann manifolds for pymanopt's optimisers."""

from typing import Any

import numpy as np

from .. import distance, log, project_tangent, riemannian_hessian, subspaces
from .._coordinates.chart import dimension
from .._methods import Method, resolve
from ..backends._typing import Array
from ._common import at_frames, requires, span_step, step

with requires("pymanopt"):
    import pymanopt.manifolds

__all__ = ["Grassmann", "Stiefel"]


class _Frames:
    """Replaces the methods that pymanopt writes for real frames only."""

    _n: int
    _p: int
    _k: int
    _dimension: int
    _complex = False
    projection: Any
    exp: Any
    log: Any

    def _choose_field(self, dtype: Any, spans: bool) -> None:
        if np.dtype(dtype) not in (np.float64, np.complex128):
            raise ValueError(f"dtype is {np.dtype(dtype)}; pass float or complex.")
        if np.dtype(dtype).kind == "c":
            self._complex = True
            self._dimension = self._k * dimension(self._n, self._p, True, spans)

    def inner_product(
        self, point: Array, tangent_vector_a: Array, tangent_vector_b: Array
    ) -> Array:
        return np.vdot(tangent_vector_a, tangent_vector_b).real

    def to_tangent_space(self, point: Array, vector: Array) -> Array:
        return self.projection(point, vector)

    def zero_vector(self, point: Array) -> Array:
        return np.zeros(self._shape(), complex if np.iscomplexobj(point) else float)

    def random_point(self) -> Array:
        Q, R = np.linalg.qr(_gaussian(self._shape(), self._complex))
        return Q * np.sign(np.diagonal(R, axis1=-2, axis2=-1))[..., None, :]

    def random_tangent_vector(self, point: Array) -> Array:
        xi = self.projection(point, _gaussian(point.shape, np.iscomplexobj(point)))
        return xi / np.linalg.norm(xi)

    def pair_mean(self, point_a: Array, point_b: Array) -> Array:
        return self.exp(point_a, self.log(point_a, point_b) / 2)

    def _shape(self) -> tuple[int, ...]:
        return (self._n, self._p) if self._k == 1 else (self._k, self._n, self._p)


class Stiefel(_Frames, pymanopt.manifolds.Stiefel):  # type: ignore[misc]
    """A drop-in for `pymanopt.manifolds.Stiefel`, with `log`, `dist` and `pair_mean`.

    The metric is Euclidean, and `exp`, `log`, `dist` and `pair_mean` follow its geodesics. A point
    that is not orthonormal stands for its nearest frame in steps and distances.

    Parameters
    ----------
    n, p : int
        Rows and columns.
    k : int
        The number of frames in a point, which has shape (k, n, p) if k > 1.
    method : str, Exponential or pair of functions
        The retraction, as for `stiefel_any.retract`. The default is "polar_light".
    retraction : str, optional
        pymanopt's name for `method`.
    dtype : float or complex
        The field of `random_point` and `dim`. The other methods follow their arguments.
    """

    def __init__(
        self,
        n: int,
        p: int,
        *,
        k: int = 1,
        method: Method | None = None,
        retraction: Method | None = None,
        dtype: Any = float,
    ) -> None:
        if method is not None and retraction is not None:
            raise ValueError("method and retraction both name the retraction; pass only one.")
        self.method = next(m for m in (method, retraction, "polar_light") if m is not None)
        resolve(self.method)
        super().__init__(n, p, k=k)
        self._choose_field(dtype, spans=False)

    def projection(self, point: Array, vector: Array) -> Array:
        return project_tangent(point, vector, check=False)

    def retraction(self, point: Array, tangent_vector: Array) -> Array:
        return at_frames(lambda U: step(U, tangent_vector, self.method), point)

    def exp(self, point: Array, tangent_vector: Array) -> Array:
        return at_frames(lambda U: step(U, tangent_vector, "exp"), point)

    def log(self, point_a: Array, point_b: Array) -> Array:
        return at_frames(log, point_a, point_b)

    def dist(self, point_a: Array, point_b: Array) -> float:
        return float(np.linalg.norm(at_frames(distance, point_a, point_b)))

    def euclidean_to_riemannian_hessian(
        self,
        point: Array,
        euclidean_gradient: Array,
        euclidean_hessian: Array,
        tangent_vector: Array,
    ) -> Array:
        return riemannian_hessian(
            point, euclidean_gradient, euclidean_hessian, tangent_vector, check=False
        )

    def weingarten(self, point: Array, tangent_vector: Array, normal_vector: Array) -> Array:
        # The inherited product is bracketed so that it forms an n × n matrix.
        zeros = np.zeros_like(normal_vector)
        return riemannian_hessian(point, normal_vector, zeros, tangent_vector, check=False)


class Grassmann(_Frames, pymanopt.manifolds.Grassmann):  # type: ignore[misc]
    """A drop-in for `pymanopt.manifolds.Grassmann`, and with `dtype=complex` for the complex one.

    `exp`, `log`, `dist` and `pair_mean` are those of `stiefel_any.subspaces`, accurate at tiny
    and at right angles. `n`, `p`, `k` and `dtype` are as for `Stiefel`.
    """

    def __init__(self, n: int, p: int, *, k: int = 1, dtype: Any = float) -> None:
        super().__init__(n, p, k=k)
        self._choose_field(dtype, spans=True)

    def projection(self, point: Array, vector: Array) -> Array:
        return subspaces.project_tangent(point, vector, check=False)

    def retraction(self, point: Array, tangent_vector: Array) -> Array:
        return at_frames(lambda U: span_step(U, tangent_vector, geodesic=False), point)

    def exp(self, point: Array, tangent_vector: Array) -> Array:
        return at_frames(lambda U: span_step(U, tangent_vector, geodesic=True), point)

    def log(self, point_a: Array, point_b: Array) -> Array:
        return at_frames(subspaces.log, point_a, point_b)

    def dist(self, point_a: Array, point_b: Array) -> float:
        return float(np.linalg.norm(at_frames(subspaces.distance, point_a, point_b)))

    def euclidean_to_riemannian_hessian(
        self,
        point: Array,
        euclidean_gradient: Array,
        euclidean_hessian: Array,
        tangent_vector: Array,
    ) -> Array:
        bending = tangent_vector @ (point.conj().mT @ euclidean_gradient)
        return self.projection(point, euclidean_hessian - bending)


def _gaussian(shape: tuple[int, ...], is_complex: bool) -> Array:
    """From NumPy's global generator, which is what pymanopt's users seed."""
    X = np.random.normal(size=shape)
    return X + 1j * np.random.normal(size=shape) if is_complex else X
