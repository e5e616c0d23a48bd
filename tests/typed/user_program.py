"""What a user writes. A checker reads it, and a test runs `main` to see that its types are true."""

from typing import Any, TypeVar, assert_type

import dask.array as da
import jax
import numpy as np
import torch
import xarray
from numpy.typing import NDArray
from torch import Tensor

import stiefel_any as st
from stiefel_any import subspaces

NumPy = NDArray[Any]
A = TypeVar("A", bound=st.Array)


def generic(X: A, Z: A) -> A:
    U = st.project(X)
    return st.barycenter([U, st.retract(U, 0.1 * st.project_tangent(U, Z))]).point


def step(X: Tensor) -> Tensor:
    return st.project(X)


def in_double(X: NDArray[np.int64]) -> NDArray[np.float64]:
    return st.project(X)


def every_function(U: torch.nn.Parameter, V: Tensor) -> None:
    xi = assert_type(st.inverse_retract(U, V), Tensor)
    assert_type(st.retract(U=U, xi=xi, method="qr"), Tensor)
    assert_type(st.project(U), Tensor)
    assert_type(st.project_tangent(U, V), Tensor)
    assert_type(st.is_point(U), Tensor)
    assert_type(st.is_tangent(U, xi), Tensor)
    assert_type(st.random_point(3, 2, like=U), Tensor)
    assert_type(st.random_tangent(U), Tensor)
    assert_type(st.exp(U, xi, metric="canonical"), Tensor)
    assert_type(st.log(U, V, metric=0.7), Tensor)
    assert_type(st.distance(U, V), Tensor)
    assert_type(st.inner(U, xi, xi), Tensor)
    assert_type(st.norm(U, xi), Tensor)
    assert_type(st.riemannian_gradient(U, V), Tensor)
    assert_type(st.riemannian_hessian(U, V, V, xi), Tensor)
    assert_type(st.transport(U, xi, xi), Tensor)
    assert_type(st.parallel_transport(U, xi, xi), Tensor)
    assert_type(st.curve(U, xi)(0.5), Tensor)
    assert_type(st.connect(U, V, method="short_quasi_geodesic")([0, 1]), Tensor)
    assert_type(st.align([U, V], mode="rotation"), Tensor)
    assert_type(st.barycenter([U, U]).point, Tensor)
    assert_type(st.median((V, V)).point, Tensor)
    assert_type(st.interpolate([0, 1], [U, V], kind="cubic", scale=["linear"])(0.5), Tensor)
    assert_type(st.pairwise_distances(torch.stack([U, V]), [V]), Tensor)
    x = assert_type(st.chart(U).coordinates(V), Tensor)
    assert_type(st.chart(U).frame(x), Tensor)
    assert_type(st.minimize(torch.sum, U, solver="trust_region").point, Tensor)

    xi = assert_type(subspaces.log(U, V), Tensor)
    assert_type(subspaces.exp(U, xi), Tensor)
    assert_type(subspaces.angles(U, V), Tensor)
    assert_type(subspaces.distance(U, V), Tensor)
    assert_type(subspaces.project_tangent(U, V), Tensor)
    assert_type(subspaces.parallel_transport(U, xi, xi), Tensor)
    assert_type(subspaces.connect(U, V)(0.5), Tensor)
    assert_type(subspaces.barycenter([U, V]).point, Tensor)
    assert_type(subspaces.median([V, V]).point, Tensor)
    assert_type(subspaces.interpolate([0, 1], [U, V])(0.5), Tensor)
    assert_type(subspaces.pairwise_distances([U, V]), Tensor)
    assert_type(subspaces.chart(U).coordinates(V), Tensor)
    assert_type(subspaces.minimize(lambda X: (X[0] ** 2).sum(), U, max_iter=99).cost, Tensor)


def every_library(N: NDArray[np.int64], T: Tensor, J: jax.Array, D: da.Array) -> None:
    assert_type(st.project(N), NumPy)
    assert_type(st.project([[3], [0.5]]), NumPy)
    assert_type(st.project(xarray.DataArray(N)), NumPy)
    assert_type(st.random_point(3, 2), NumPy)
    assert_type(st.align([N, N]), NumPy)
    assert_type(st.align([[[1], [0]]]), NumPy)
    assert_type(st.project(J), jax.Array)
    assert_type(st.project(D), da.Array)
    assert_type(st.align([D, D]), da.Array)
    assert_type(st.project_tangent([[1, 0], [0, 1], [0, 0]], T), Tensor)
    assert_type(st.align(X for X in (T, T)), Tensor)
    assert_type(st.align({"first": T}.values()), Tensor)


def several_unknowns(U: torch.nn.Parameter, N: NDArray[np.int64]) -> None:
    pair = st.minimize(lambda x: x[0].sum() + x[1].sum(), (U, U))
    assert_type(pair.point[1], Tensor)
    named = st.minimize(lambda x: x["U"].sum(), {"U": U}, kinds={"U": "frame"})
    assert_type(named.point["U"], Tensor)
    assert_type(st.minimize(np.sum, N, gradient=np.ones_like).point, NumPy)


class Geodesics:
    def retract(self, U: Tensor, xi: Tensor) -> Tensor:
        return st.exp(U, xi)

    def inverse(self, U: Tensor, V: Tensor) -> Tensor:
        return st.log(U, V)


def every_kind_of_method(U: Tensor) -> None:
    own = st.Retraction(st.retract, st.inverse_retract)
    methods: list[st.Method] = [*st.METHODS, st.Exponential(0.7), own, (st.exp, st.log)]
    methods.append(Geodesics())
    for method in methods:
        assert_type(st.retract(U, 0 * U, method=method), Tensor)


def main() -> None:
    N, T = np.eye(3, 2, dtype=np.int64), torch.eye(3, 2, dtype=torch.float64)
    U = torch.nn.Parameter(T)
    every_function(U, step(T + 0.1))
    assert_type(generic(T, T + 1), Tensor)
    assert_type(generic(jax.numpy.eye(3, 2), jax.numpy.ones((3, 2))), jax.Array)
    every_library(N, T, jax.numpy.asarray(N), da.Array.rechunk(da.asarray(in_double(N))))
    several_unknowns(U, N)
    every_kind_of_method(T)


def open_types(unknown: Any, frames: list[Any], U: Tensor) -> tuple[st.Curve, st.Minimum]:
    assert_type(st.project(unknown), Any)
    assert_type(st.align(frames), Any)
    assert_type(st.minimize(sum, {"pair": (U, U)}).point, Any)
    assert_type(st.minimize(sum, [U, U]).point, Any)
    return st.connect(U, U), st.minimize(sum, U)


def passed_on(T: Tensor, J: jax.Array) -> tuple[list[Tensor], jax.Array]:
    return list(map(st.project, [T, T])), jax.vmap(st.project)(J)


def mistakes(U: torch.nn.Parameter, J: jax.Array, N: NDArray[np.float64], name: str) -> None:
    """Each comment must be needed."""
    U = st.project(U)  # type: ignore[assignment]
    step(st.project(N))  # type: ignore[arg-type]
    step(st.connect(J, J)(0.5))  # type: ignore[arg-type]
    st.project([U, U])  # type: ignore[list-item]
    st.project(None)  # type: ignore[arg-type]
    st.retract(U, U, metod="qr")  # type: ignore[call-arg]
    st.retract(U, U, method="QR")  # type: ignore[arg-type]
    st.retract(U, U, method=name)  # type: ignore[arg-type]
    st.retract(U, U, method="short_quasi_geodesic")  # type: ignore[arg-type]
    st.log(U, U, metric="euclid")  # type: ignore[arg-type]
    st.align([U], mode="signs")  # type: ignore[arg-type]
    st.interpolate([0], [U], kind="spline")  # type: ignore[arg-type]
    st.interpolate([0], [U], smoothing="gcv")  # type: ignore[arg-type]
    st.interpolate([0], [U], scale="ln")  # type: ignore[arg-type]
    subspaces.interpolate([0], [U], kind="hermite")  # type: ignore[arg-type]
    st.minimize(sum, U, solver="bfgs")  # type: ignore[call-overload]
    subspaces.minimize(sum, U, kinds="span")  # type: ignore[call-overload]


class Standard:
    """An array of some other library that follows the standard, as MLX does."""

    def __array_namespace__(self, /, *, api_version: str | None = None) -> Any: ...


def other_library(X: Standard) -> None:
    assert_type(st.project(X), Standard)
    assert_type(st.barycenter([X, X]).point, Standard)
