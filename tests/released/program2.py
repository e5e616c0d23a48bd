"""A user's program. `format2/results.json` holds what it gave with commit ba81ee0."""

import numpy as np

import stiefel_any as st
from stiefel_any import subspaces


def results():
    U, mass = st.random_point(5, 2, rng=0), np.arange(1.0, 6.0)
    xi, eta = (st.random_tangent(U, norm=0.5, rng=seed) for seed in (1, 2))
    V, W, Z = st.exp(U, xi), st.exp(U, eta), np.arange(10.0).reshape(5, 2) ** 0.5
    frames, heavy = [U, V, W], st.random_point(5, 2, rng=3, mass=mass)
    step = st.project_tangent(heavy, Z / 9, mass=mass)
    found = {
        "transport": st.transport(U, xi, eta),
        "transport qr": st.transport(U, xi, eta, method="qr"),
        "parallel_transport": st.parallel_transport(U, xi, eta, metric=0.7),
        "riemannian_hessian": st.riemannian_hessian(U, Z, Z[::-1], xi, metric="canonical"),
        "median": st.median(frames, tol=1e-13).point,
        "log scale": st.interpolate([1, 10, 1000], frames, scale="log")(3),
        "random_point with mass": heavy,
        "project with mass": st.project(Z, mass=mass),
        "retract with mass": st.retract(heavy, step, mass=mass),
        "norm with mass": st.norm(heavy, step, mass=np.diag(mass)),
        "angles": subspaces.angles(U, V),
        "subspace distance": subspaces.distance(U, V),
        "subspace log": subspaces.log(U, V),
        "subspace exp": subspaces.exp(U, subspaces.project_tangent(U, Z / 9)),
        "subspace connect": subspaces.connect(U, V)(0.3),
    }
    spans = {
        "barycenter": subspaces.barycenter(frames, weights=[1, 2, 3], tol=1e-13).point,
        "median": subspaces.median(frames, tol=1e-13).point,
    }
    for kind in ("linear", "cubic", "rbf"):
        spans[kind] = subspaces.interpolate([0, 1, 3], frames, kind=kind)(0.4)
    found |= {f"subspace {name}": X @ X.T for name, X in spans.items()}
    return {name: np.asarray(value, float) for name, value in found.items()}
