"""Averages and interpolants of subspaces, from bases that are scrambled within their spans."""

import pickle
import re
from pathlib import Path

import numpy as np
import pytest
import truth
from libraries import Library
from scipy import linalg
from scipy.interpolate import CubicSpline, RBFInterpolator, make_interp_spline
from tilts import tilt, tilted
from truth import H, assert_close, defect, frame, gaussian

import stiefel_any as st
from stiefel_any import subspaces

pytestmark = pytest.mark.filterwarnings("error::stiefel_any.ChartWarning")
kinds = pytest.mark.parametrize("kind", ["linear", "cubic", "rbf"])


def projector(U):
    return U @ H(U)


def scrambled(rng, points):
    return points @ frame(rng, len(points), *[points.shape[-1]] * 2, dtype=points.dtype)


def path(rng, dtype="float64", n=7, speed=1.0):
    """s ↦ expm(sX) expm(s²Y) U, for several s."""
    U, (X, Y) = (
        frame(rng, n, 3, dtype=dtype),
        (truth.skew(rng, n, dtype) * speed / n**0.5 for _ in "XY"),
    )
    return lambda x: np.stack([linalg.expm(s * X) @ linalg.expm(s * s * Y) @ U for s in x])


def log(U, V):
    """As Amsallem and Farhat write it."""
    P, s, Wh = np.linalg.svd((V - U @ H(U) @ V) @ np.linalg.inv(H(U) @ V), full_matrices=False)
    return (P * np.arctan(s)[..., None, :]) @ Wh


def exp(U, xi):
    P, s, Wh = np.linalg.svd(xi, full_matrices=False)
    return U @ H(Wh) * np.cos(s) + P * np.sin(s)


@pytest.mark.parametrize("average", [subspaces.barycenter, subspaces.median])
def test_the_tangents_to_an_average_balance(lib, rng, double, average):
    U, weights = frame(rng, 7, 3, dtype=double), np.array([3.0, 5, 4])
    points = np.stack([truth.exp(U, truth.tangent(rng, U)) for _ in weights])
    mixed = scrambled(rng, points)
    found = lib.host(average(lib.array(mixed), weights=weights).point)
    xi = log(found, points)
    lengths = np.linalg.norm(xi, axis=(1, 2)) if average is subspaces.median else 1
    assert defect(found) < 1e-14
    assert np.linalg.norm(np.tensordot(weights / lengths, xi, 1)) < 1e-8
    assert_close(linalg.polar(H(found) @ mixed[1])[0], np.eye(3), 1e-13)


def test_averages_of_many_tall_or_orthogonal_spans(rng):
    points = scrambled(rng, tilted([90] + [0] * 19))  # the first is as bad a start as can be
    assert abs(tilt(subspaces.barycenter(points).point)) == pytest.approx(4.5)
    assert tilt(subspaces.median(points).point) == pytest.approx(0, abs=1e-8)
    points = path(rng, n=60)([0, 0.4, 0.9])
    means = [subspaces.barycenter(scrambled(rng, points), step=step).point for step in (None, 0.5)]
    assert_close(*map(projector, means), 1e-9)


X = np.array([0.5, 0.0, 1.0, 0.2, 0.85])  # unsorted and uneven


@kinds
def test_it_passes_through_its_spans_whatever_their_bases(lib, rng, dtype, kind):
    at, queries = path(rng, np.result_type(dtype, float), speed=0.7), [0.2, 1.0, 0.6]
    f = subspaces.interpolate(X, lib.array(scrambled(rng, at(X)).astype(dtype)), kind=kind)
    found, tolerance = lib.host(f(queries)), 100 * truth.eps(dtype)
    assert found.dtype == dtype
    assert defect(found) < tolerance
    assert_close(projector(found[:2]), projector(at(queries[:2])), tolerance)
    assert_close(projector(found), projector(at(queries)), 4e-3 if kind == "cubic" else 0.04)
    plain = subspaces.interpolate(X, at(X), kind=kind)(queries)
    assert_close(projector(found), projector(plain), tolerance)


@kinds
def test_it_owns_its_data_and_pickles(lib, rng, kind):
    points = lib.array(path(rng)(X))
    f = subspaces.interpolate(X, points, kind=kind)
    before = lib.host(f(0.7))
    if lib.name != "jax":
        points[...] = 0
    if lib.pickles:
        f = pickle.loads(pickle.dumps(f))
    assert_close(lib.host(f(0.7)), before, 1e-15)
    assert lib.host(f([])).shape == (0, 7, 3)


@kinds
@pytest.mark.parametrize("shape", [(5, 1), (3, 3), (4, 3)], ids=str)
def test_edge_shapes_and_half_precision(rng, kind, shape):
    U, xi = truth.sample(rng, *shape, norm=0.6)
    points = np.stack([truth.exp(U, t * xi) for t in X])
    found = subspaces.interpolate(X, points.astype("float16"), kind=kind)(0.7)
    assert found.dtype == "float16"
    assert_close(projector(truth.widen(found)), projector(truth.exp(U, 0.7 * xi)), 5e-3)


@kinds
def test_the_basis_is_continuous_on_a_path_that_turns_far(rng, kind):
    x = np.linspace(0, 1, 13)
    points = scrambled(rng, path(rng, speed=2.5)(x))
    f = subspaces.interpolate(x, points, kind=kind)
    bases = f(np.linspace(0, 1, 1201))
    assert_close(bases[0], points[0], 1e-13)
    # A jump, which no refinement shrinks, would stand out among the second differences.
    assert abs(np.diff(bases, 2, axis=0)).max() < (2e-3 if kind == "linear" else 5e-4)


@pytest.mark.parametrize("kind", ["linear", "cubic"])
def test_neighbours_at_a_right_angle(kind):
    points = np.stack([np.eye(4)[:, columns] for columns in ([0, 1], [2, 0], [0, 3])])
    bases = subspaces.interpolate([0, 1, 2], points, kind=kind)(np.linspace(0, 2, 201))
    assert_close(projector(bases[::100]), projector(points), 1e-14)
    assert abs(np.diff(bases, axis=0)).max() < 0.04
    with pytest.warns(st.ChartWarning, match="right angles"):
        subspaces.interpolate([0, 1], points[:2], kind="rbf")(0.5)


def test_cubics_along_a_geodesic_are_exact_past_any_angle(rng):
    x, queries = np.array([0, 1, 1.8, 3, 4, 4.5, 5]), np.linspace(-0.2, 5, 14)
    f = subspaces.interpolate(
        x, scrambled(rng, tilted(20 * x + x**3)), kind="cubic", extrapolate=True
    )
    assert_close(projector(f(queries)), projector(tilted(20 * queries + queries**3)), 1e-13)


@pytest.mark.parametrize(("kind", "order"), [("linear", 2), ("cubic", 4)])
def test_order(rng, kind, order):
    at, queries, errors = path(rng), np.linspace(0, 1, 129), []
    for x in (np.linspace(0, 1, count) for count in (17, 33)):
        f = subspaces.interpolate(x, scrambled(rng, at(x)), kind=kind)
        errors.append(abs(projector(f(queries)) - projector(at(queries))).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.3)


def test_several_parameters_against_the_dense_formula(rng, monkeypatch):
    monkeypatch.setattr("stiefel_any.subspaces._interpolation._ENTRIES", 1500)  # groups of two
    x, U = np.r_[[[0, 0], [1, 1]], rng.random((6, 2))], frame(rng, 40, 3)
    xi, eta, queries = truth.tangent(rng, U, 0.6), truth.tangent(rng, U, 0.6), rng.random((5, 2))
    points = np.stack([truth.exp(U, a * xi + b * b * eta) for a, b in x])
    found = subspaces.interpolate(x, scrambled(rng, points), kind="rbf")(queries)
    for V, w in zip(found, RBFInterpolator(x, np.eye(8))(queries), strict=True):
        C = np.linalg.eigh(np.tensordot(w, projector(points), 1))[1][:, -3:]
        assert_close(projector(V), projector(exp(C, np.tensordot(w, log(C, points), 1))), 1e-13)


@pytest.mark.sampled("jax")
@pytest.mark.parametrize("library", ["torch", "jax"])
@pytest.mark.parametrize("name", ["linear", "cubic", "rbf", "barycenter"])
def test_derivatives_by_the_frames_and_the_query(rng, library, name):
    lib, x = Library(library), [0, 0.4, 1]
    points = scrambled(rng, path(rng, n=12, speed=0.6)(x))  # their joint span leaves room
    direction, weights = gaussian(rng, points.shape), gaussian(rng, (12, 3))

    def loss(s, array=np.asarray):
        frames = st.project(array(points) + s * array(direction))
        if name == "barycenter":
            return (subspaces.barycenter(frames, tol=1e-14).point * array(weights)).sum()
        moving, fixed = (subspaces.interpolate(x, U, kind=name) for U in (frames, array(points)))
        return ((moving(0.7) + fixed(0.2 + s)) * array(weights)).sum()

    grad = lib.module.func.grad if library == "torch" else lib.module.grad
    found = lib.call(grad(lambda s: loss(s, lib.array)), 0.0)
    assert found == pytest.approx((loss(1e-6) - loss(-1e-6)) / 2e-6, abs=1e-7)


@pytest.mark.sampled("jax")
@kinds
@pytest.mark.parametrize("how", ["torch.vmap", "jax.jit"])
def test_built_and_queried_under_tracing(rng, how, kind):
    lib, points = Library(how.partition(".")[0]), scrambled(rng, path(rng)(X))

    def f(points, query):
        return subspaces.interpolate(X, points, kind=kind)(query)

    arrays = (points[None], [0.7]) if how == "torch.vmap" else (points, [0.7])
    found = lib.call(getattr(lib.module, how.partition(".")[2])(f), *arrays)
    assert_close(found, f(points, [0.7]), 1e-13)


def test_dask_computes_nothing_until_asked_and_then_checks(rng):
    dask, lib, points = pytest.importorskip("dask"), Library("dask"), path(rng)(X)
    points[2] *= 2
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        result = subspaces.interpolate(X, lib.array(points), kind="rbf")(0.3)
    with pytest.raises(ValueError, match=r"points\[2\] is not orthonormal"):
        lib.host(result)


@pytest.fixture(scope="module")
def tutorial():
    """The names that the tutorial defines before it draws."""
    pytest.importorskip("skfem")
    page = (Path(__file__).parents[2] / "docs" / "interpolation.md").read_text("utf-8")
    exec("\n".join(re.findall(r"^```python\n(.*?)^```", page, re.S | re.M)[:4]), names := {})
    return names


@pytest.mark.parametrize("kind", ["linear", "cubic", "rbf", "two parameters"])
def test_model_errors_beside_amsallem_and_farhat(rng, tutorial, kind):
    """Their method: the same scalar weights, in the chart at the nearest sample."""
    B, samples, bases = tutorial["B"], tutorial["samples"], np.array(tutorial["bases"])
    R = np.linalg.cholesky(B.toarray()).T
    low, size = np.array([np.log(samples[0, 0]), 0]), np.array([np.log(10), 90])
    if kind == "two parameters":
        queries = np.c_[np.exp(low[0] + size[0] * rng.random(12)), 90 * rng.random(12)]
        x, q = ((np.c_[np.log(mu[:, 0]), mu[:, 1]] - low) / size for mu in (samples, queries))
        options = {"kind": "rbf", "scale": ["log", "linear"], "mass": B}
        ours = subspaces.interpolate(samples, scrambled(rng, bases), **options)(queries)
    else:
        line = samples[:, 0] == np.median(samples[:, 0])
        bases, queries = bases[line], np.c_[[np.median(samples[:, 0])] * 12, np.linspace(3, 87, 12)]
        x, q = samples[line, 1:], queries[:, 1:]
        ours = subspaces.interpolate(x[:, 0], scrambled(rng, bases), kind=kind, mass=B)(q[:, 0])
    if kind in ("linear", "cubic"):
        spline = CubicSpline if kind == "cubic" else lambda *data: make_interp_spline(*data, k=1)
        weights = spline(x[:, 0], np.eye(len(x)))(q[:, 0])
    else:
        weights = RBFInterpolator(x, np.eye(len(x)))(q)
    plain, errors = R @ bases, []
    for mu, at, w, U in zip(queries, q, weights, ours, strict=True):
        C = plain[np.linalg.norm(x - at, axis=1).argmin()]
        theirs = linalg.solve_triangular(R, exp(C, np.tensordot(w, log(C, plain), 1)))
        errors.append(tutorial["model_errors"](mu, [U, theirs]))
    for summary in (np.mean(errors, axis=0), np.max(errors, axis=0)):
        print(kind, summary)
        assert summary[0] < 1.1 * summary[1]
