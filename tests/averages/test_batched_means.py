"""Averages as building blocks: batches, tracing, derivatives, and widely spread data."""

from functools import partial

import numpy as np
import pytest
from libraries import Library
from scipy.linalg import eigh, subspace_angles
from truth import H, assert_close, frame, gaussian

import stiefel_any as st
from stiefel_any import subspaces

AVERAGES = {
    "mean": st.barycenter,
    "exp mean": partial(st.barycenter, method="exp"),
    "median": partial(st.median, method="polar_light"),
    "span mean": subspaces.barycenter,
    "span median": subspaces.median,
    "chordal mean": partial(subspaces.barycenter, metric="chordal"),
}
every_average = pytest.mark.parametrize("name", AVERAGES)


def sets(rng, *shape, dtype="float64"):
    *batch, _, n, p = shape
    U = np.broadcast_to(frame(rng, *batch, 1, n, p, dtype=dtype), shape)
    return st.exp(U, st.random_tangent(U, norm=0.6, rng=rng))


@pytest.mark.sampled("jax")
@every_average
def test_batches_equal_loops(lib, rng, name):
    points, w = sets(rng, 3, 4, 7, 2), rng.uniform(0.5, 1, (2, 1, 4))
    points[1, 2], w[..., 2] = -points[1, 0], 0  # outside the chart, but of no weight
    found = lib.host(AVERAGES[name](lib.array(points), weights=w).point)
    assert found.shape == (2, 3, 7, 2)
    for i, j in np.ndindex(2, 3):
        assert_close(found[i, j], AVERAGES[name](points[j], weights=w[i, 0]).point, 1e-8)


def test_the_shapes_of_batches(rng):
    points, w = sets(rng, 3, 4, 7, 2), np.arange(1.0, 5)
    one = st.barycenter(points[0], weights=w).point
    for vector in (w[:, None], w[None, :]):
        assert_close(st.barycenter(points[0], weights=vector).point, one, 0)
    assert_close(st.barycenter(points, weights=w, initial=points[:, 1]).point[0], one, 1e-9)
    assert_close(st.barycenter(points, weights=w, step=0.7).point[0], one, 1e-9)
    assert st.barycenter(points[:0]).point.shape == (0, 7, 2)
    with pytest.raises(ValueError, match="batch axes that broadcast"):
        st.barycenter(points, weights=np.ones((2, 4)))
    with pytest.raises(ValueError, match=r"All weights\[1\] are zero"):
        st.barycenter(points, weights=np.outer([1, 0, 1], w))
    with pytest.raises(st.ConvergenceError, match="at batch index 0"):
        st.barycenter(points, max_iter=1)
    points[2, 1, :, 0] *= -1
    with pytest.raises(st.DomainError, match=r"points\[2, 1\].*st\.align"):
        st.barycenter(points)


@pytest.mark.parametrize("mode", ["sign", "rotation"])
def test_align_takes_batches(lib, rng, mode):
    points = sets(rng, 3, 4, 7, 2) * rng.choice([-1, 1], (3, 4, 1, 2))
    chained = lib.call(partial(st.align, mode=mode), points)
    held = lib.call(lambda X, U: st.align(X, mode=mode, reference=U), points, points[:, 2])
    for i, one in enumerate(points):
        assert_close(chained[i], st.align(one, mode=mode), 1e-13)
        assert_close(held[i], st.align(one, mode=mode, reference=one[2]), 1e-13)


@pytest.mark.longer
@pytest.mark.sampled("jax")
@pytest.mark.parametrize("library", ["torch", "jax"])
@every_average
def test_traced_averages_are_right_or_nan(rng, library, name):
    lib, points, w = Library(library), sets(rng, 3, 4, 7, 2), rng.uniform(0.5, 1, (3, 4))
    expected, w[1, 0] = AVERAGES[name](points, weights=w).point, -1
    mapped = lib.module.vmap(lambda X, w: AVERAGES[name](X, weights=w).point)
    found = lib.call(lib.module.jit(mapped) if library == "jax" else mapped, points, w)
    assert_close(found[::2], expected[::2], 1e-8)
    assert np.isnan(found[1]).all()


@pytest.mark.longer
def test_a_traced_mean_that_does_not_converge_is_nan(rng):
    lib = Library("torch")
    mapped = lib.module.vmap(lambda X: st.barycenter(X, max_iter=1).point)
    points = sets(rng, 2, 4, 7, 2)
    points[1] = points[1, 0]
    found = lib.call(mapped, points)
    assert np.isnan(found[0]).all()
    assert_close(found[1], points[1, 0], 1e-14)


@pytest.mark.sampled("jax")
@pytest.mark.parametrize("library", ["torch", "jax"])
@every_average
def test_derivatives_by_frames_weights_and_mass(rng, library, double, name):
    lib, Z = Library(library), gaussian(rng, (2, 6, 2), double)
    given = sets(rng, 2, 4, 6, 2, dtype=double), rng.uniform(0.5, 1, (2, 4)), rng.uniform(1, 2, 6)
    moves = [gaussian(rng, X.shape, X.dtype) for X in given]

    def loss(X, w, B, Z):
        U = AVERAGES[name](st.project(X, mass=B), weights=w, mass=B, tol=1e-13).point
        return (U * Z).sum().real

    def along(s, convert=np.asarray):
        return loss(
            *(convert(X) + s * convert(D) for X, D in zip(given, moves, strict=True)), convert(Z)
        )

    expected = (along(1e-5) - along(-1e-5)) / 2e-5
    modes, f = (
        lib.module.func if library == "torch" else lib.module,
        partial(along, convert=lib.array),
    )
    gradient = modes.jit(modes.grad(f)) if library == "jax" else modes.grad(f)
    assert lib.call(gradient, 0.0) == pytest.approx(expected, abs=1e-6)
    if library == "torch":
        change = modes.jvp(f, (lib.array(0.0),), (lib.array(1.0),))[1]
        assert float(change) == pytest.approx(expected, abs=1e-6)


def test_the_derivative_by_a_weight_of_zero(rng):
    torch, points = pytest.importorskip("torch"), sets(rng, 4, 6, 2)
    points[3] = points[0] * [1, -1]
    w = torch.tensor([1.0, 1, 0, 0], dtype=torch.float64, requires_grad=True)
    st.barycenter(torch.tensor(points), weights=w).point.sum().backward()
    ends = [st.barycenter(points, weights=[1, 1, s, 0], tol=1e-14).point.sum() for s in (0, 1e-7)]
    assert float(w.grad[2]) == pytest.approx((ends[1] - ends[0]) / 1e-7, abs=1e-5)
    assert w.grad.isfinite().all()


@pytest.mark.longer
@pytest.mark.parametrize("library", ["torch", "jax"])
def test_the_derivative_by_what_a_mass_function_holds(rng, library):
    lib, points, B = Library(library), sets(rng, 3, 6, 2), rng.uniform(1, 2, (6, 1))

    def loss(s, convert=np.asarray):
        def mass(X):
            return convert(B) ** s * X

        return st.barycenter(st.project(convert(points) + 0 * s, mass=mass), mass=mass).point.sum()

    modes = lib.module.func if library == "torch" else lib.module
    found = lib.call(modes.grad(partial(loss, convert=lib.array)), 1.0)
    assert found == pytest.approx((loss(1 + 1e-4) - loss(1 - 1e-4)) / 2e-4, abs=1e-5)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("n", [3, 40])
@pytest.mark.parametrize("turn", [120, 115])
def test_the_mean_of_points_around_an_equator_is_no_saddle(n, turn, dtype):
    angles, points = np.radians([0, turn, -turn]), np.zeros((3, n, 1), dtype)
    points[:, 0, 0], points[:, 1, 0] = np.cos(angles), np.sin(angles)
    U = st.barycenter(points, method="exp").point
    assert np.linalg.norm(U[2:]) > (0.999 if turn == 120 else 0.9)
    assert_close(st.barycenter(points[::-1], method="exp").point, U, 1e-3)


@pytest.mark.parametrize("median", [st.median, subspaces.median])
def test_medians_on_one_geodesic_do_not_cycle(rng, median):
    angles, w = rng.integers(-40, 41, (500, 4)), rng.integers(1, 10, (500, 4))
    angles[0], w[0] = (0, -14, 33, 34), (1, 5, 1, 4)
    t = np.radians(angles)[..., None, None]
    U = median(np.concatenate([np.cos(t), np.sin(t)], axis=-2), weights=w).point
    found = np.degrees(np.arctan(U[:, 1] / U[:, 0]))
    least = (abs(angles[..., None] - angles[:, None]) * w[:, None]).sum(-1).min(-1)
    assert_close((abs(found - angles) * w).sum(-1), least, 1e-6)


@pytest.mark.parametrize("average", [subspaces.barycenter, subspaces.median])
def test_spread_spans_give_one_minimum_in_any_order_and_bases(rng, average):
    points = frame(rng, 14, 24, 4)
    U, power = average(points).point, 2 if average is subspaces.barycenter else 1
    for _ in range(3):
        V = average(rng.permutation(points) @ frame(rng, 14, 4, 4)).point
        assert subspace_angles(U, V).max() < 1e-6
    nearby = st.project(U + 1e-4 * gaussian(rng, (200, 24, 4)))
    costs = (subspaces.distance(nearby[:, None], points) ** power).sum(axis=1)
    assert costs.min() > (subspaces.distance(U, points) ** power).sum()


@pytest.mark.longer
@pytest.mark.parametrize("count", [12, 20])
def test_random_spans_of_many_dimensions_converge(count):
    points = st.random_point(*((384, 32) if count == 12 else (300, 16)), batch=count, rng=1)
    result = subspaces.barycenter(points)
    assert np.linalg.norm(subspaces.log(result.point, points).mean(axis=0)) < 1e-10


@pytest.mark.parametrize("count", [3, 20])
def test_the_chordal_mean_is_the_dominant_eigenspace(lib, rng, double, count):
    B, w = rng.uniform(1, 3, 12), rng.uniform(0.5, 1, count)
    points = frame(rng, count, 12, 2, dtype=double)
    expected = eigh(np.tensordot(w, points @ H(points), 1))[1][:, -2:]
    weighted = lib.array(points / np.sqrt(B)[:, None])
    result = subspaces.barycenter(weighted, weights=w, metric="chordal", mass=B.tolist())
    assert subspace_angles(np.sqrt(B)[:, None] * lib.host(result.point), expected).max() < 1e-12
    assert result.iterations == 0


def test_chordal_distances_keep_their_digits(lib, rng, double):
    U = frame(rng, 8, 3, dtype=double)
    steps = subspaces.project_tangent(U, gaussian(rng, (8, 3), double))
    sizes = np.array([0, 1e-11, 1e-6, 1e-2, 0.3, 5])[:, None, None]
    points = subspaces.exp(U, sizes * steps) @ frame(rng, 6, 3, 3, dtype=double)
    expected = np.linalg.norm(np.sin(sizes[:, 0] * np.linalg.svdvals(steps)), axis=1)
    assert_close(lib.call(subspaces.distance, U, points, metric="chordal"), expected, 1e-14)
    table = lib.call(subspaces.pairwise_distances, points, metric="chordal")
    assert_close(table[0], expected, 1e-13)
    with pytest.raises(ValueError, match="'geodesic', 'chordal'"):
        subspaces.distance(U, U, metric="euclidean")


def test_the_chordal_gaussian_kernel_is_positive_definite(rng):
    points = frame(rng, 150, 3, 1)
    least = [
        np.linalg.eigvalsh(np.exp(-(subspaces.pairwise_distances(points, metric=metric) ** 2)))[0]
        for metric in ("chordal", "geodesic")
    ]
    assert least[0] > -1e-12 and least[1] < -1e-3
