import numpy as np
import pytest
import truth
from hypothesis import given
from hypothesis import strategies as draw
from scipy import linalg
from truth import H, assert_close, eps, frame, gaussian, sample

import stiefel_any as st

pytestmark = pytest.mark.sampled("jax")

BETAS = [1.0, 0.5, 0.75, 1.5]


@pytest.mark.parametrize("beta", BETAS)
def test_metric_matches_its_n_by_n_form(lib, rng, double, beta):
    U, xi = sample(rng, 7, 3, dtype=double)
    eta, Z = truth.tangent(rng, U), gaussian(rng, (7, 3), double)
    weight = np.eye(7) + (beta - 1) * U @ H(U)
    assert_close(lib.call(st.inner, U, xi, eta, metric=beta), np.vdot(xi, weight @ eta).real, 1e-14)
    assert_close(lib.call(st.norm, U, xi, metric=beta), np.vdot(xi, weight @ xi).real ** 0.5, 1e-14)
    gradient = lib.call(st.riemannian_gradient, U, Z, metric=beta)
    assert_close(H(U) @ gradient, -H(gradient) @ U, 1e-14)
    assert np.vdot(gradient, weight @ eta).real == pytest.approx(np.vdot(Z, eta).real, abs=1e-14)


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_norm_where_squares_leave_the_range(eager, rng, scale):
    U, xi = sample(rng, 7, 3, dtype="float32", norm=scale)
    assert eager.call(st.norm, U, xi) / scale == pytest.approx(1, rel=1e-6)


@pytest.mark.parametrize("beta", [0.1, 0.75, 4.0])
@pytest.mark.parametrize("norm", [0.3, 3, 40])
def test_exp_matches_its_n_by_n_form(lib, rng, double, beta, norm):
    U, xi = sample(rng, 7, 3, dtype=double, norm=norm)
    V = lib.call(st.exp, U, xi, metric=beta)
    assert_close(V, truth.exp(U, xi, beta), 2e-14 * max(1, norm * beta))
    assert_close(lib.call(st.retract, U, xi, method=st.Exponential(beta)), V, 0)


@pytest.mark.parametrize("beta", BETAS)
def test_exp_satisfies_the_geodesic_equation(lib, rng, beta):
    (U, xi), h = sample(rng, 7, 3), 1e-4
    steps = np.array([0.8 - h, 0.8, 0.8 + h])[:, None, None] * xi
    before, Y, after = lib.call(st.exp, U, steps, metric=beta)
    v, a = (after - before) / (2 * h), (after - 2 * Y + before) / h**2
    force = Y @ v.T @ v + 2 * (1 - beta) * (np.eye(7) - Y @ Y.T) @ v @ v.T @ Y
    assert_close(a, -force, 1e-6)


@pytest.mark.parametrize("shape", [(12, 3), (4, 4), (5, 4)], ids=str)
@pytest.mark.parametrize("beta", [1.0, 0.5, 0.6, 0.75, 1.5])
def test_log_finds_the_generating_tangent(lib, rng, shape, beta):
    lengths = np.array(
        [0, 1e-8, 1e-3, 1, 2, 0.8 * np.pi, 0.95 * np.pi if beta in (1, 0.5) else 2.5]
    )
    U, xi = sample(rng, 7, *shape, beta=beta)
    xi *= lengths[:, None, None]
    V = np.stack([truth.exp(*pair, beta) for pair in zip(U, xi, strict=True)])
    found = lib.call(st.log, U, V, metric=beta)
    assert_close(
        np.stack([truth.exp(*pair, beta) for pair in zip(U, found, strict=True)]), V, 1e-13
    )
    inside = lengths < (np.pi if beta == 1 else 0.89 * np.pi)
    assert_close(found[inside], xi[inside], 1e-12)
    assert (truth.length(U, found, beta) < lengths + 1e-11).all()


@pytest.mark.parametrize("beta", [1.0, 0.5])
def test_log_of_a_wide_frame(rng, beta):
    U, xi = sample(rng, 120, 30, beta=beta, norm=0.88 * np.pi, kind="rank one")
    assert_close(st.log(U, truth.exp(U, xi, beta), metric=beta), xi, 1e-11)


@pytest.mark.sampled("jax")
@pytest.mark.parametrize("metric", ["euclidean", "canonical"])
@pytest.mark.parametrize("angle", [1e-8, 1.0, np.pi / 2, 2.0, 3.0, np.pi - 1e-7, np.pi])
def test_distance_on_the_sphere(lib, rng, metric, angle):
    Q = frame(rng, 5, 2)
    U, V = Q[:, :1], Q @ [[np.cos(angle)], [np.sin(angle)]]
    assert_close(lib.call(st.distance, U, V, metric=metric), angle, 1e-13)
    assert_close(truth.exp(U, lib.call(st.log, U, V, metric=metric)), V, 1e-13)


@pytest.mark.sampled("jax")
@pytest.mark.parametrize("metric", [1.0, 0.5, 0.75])
def test_log_between_unrelated_frames(lib, rng, dtype, metric):
    U, V = frame(rng, 2, 5, 7, 3, dtype=dtype)
    xi = lib.call(st.log, U, V, metric=metric)
    assert xi.dtype == dtype
    ends = [truth.exp(truth.widen(u), truth.widen(x), metric) for u, x in zip(U, xi, strict=True)]
    assert_close(np.stack(ends), V, 200 * eps(dtype))


@pytest.mark.sampled("jax")
@pytest.mark.parametrize("metric", [1.0, 0.5])
@pytest.mark.parametrize("shape", [(12, 3), (4, 4), (5, 4)], ids=str)
@pytest.mark.sampled("jax", count=1)
def test_log_of_flipped_swapped_and_orthogonal_columns(lib, rng, metric, shape):
    n, p = shape
    moves = [np.diag([-1, -1, 1]), np.roll(np.eye(3), 1, 0), np.diag([1, -1, 1]), -np.eye(3)]
    moves += [linalg.block_diag(truth.rotation(3.1), 1), np.eye(3)[[1, 0, 2]]]
    moves = [linalg.block_diag(T, np.eye(n - 3)) for T in moves] + [np.roll(np.eye(n), p, 0)]
    moves = np.stack(moves)
    moves[:, :, -1] *= np.linalg.det(moves)[:, None]  # square frames need rotations
    for Q in (np.eye(n), frame(rng, n, n)):
        U, V = np.stack([Q[:, :p]] * 7), Q @ moves[:, :, :p]
        ends = [truth.exp(U[0], xi, metric) for xi in lib.call(st.log, U, V, metric=metric)]
        assert_close(np.stack(ends), V, 1e-13)


def assert_maps_back(U, xi, V, beta, atol=1e-13):
    assert_close(np.stack([truth.exp(U, x, beta) for x in truth.widen(xi)]), V, atol)


def test_log_where_gauss_newton_alone_stalls():
    U, seeds = np.eye(10, 5), (8, 37, 60, 80, 100)
    steps = [st.project_tangent(U, gaussian(np.random.default_rng(k), U.shape)) for k in seeds]
    V = np.stack([truth.exp(U, xi) for xi in steps])
    found = st.log(U, V)
    assert_maps_back(U, found, V, 1.0)
    assert (truth.length(U, found) < truth.length(U, np.stack(steps)) + 1e-11).all()


@pytest.mark.parametrize("beta", [0.1, 3.0, 8.0])
@pytest.mark.parametrize("dtype", ["float64", "complex64"])
def test_log_between_unrelated_frames_in_any_metric(rng, dtype, beta):
    U, V = np.eye(10, 5), frame(rng, 8, 10, 5, dtype=dtype)
    assert_maps_back(U, st.log(U.astype(dtype), V, metric=beta), V, beta, 200 * eps(dtype))


@pytest.mark.parametrize("signs", [(-1, 1, 1), (-1, -1, 1), (-1, -1, -1)], ids=str)
@pytest.mark.parametrize("beta", [1.0, 0.5])
def test_log_beside_a_point_that_many_geodesics_reach(rng, signs, beta):
    U, noise = frame(rng, 7, 3), np.array([1e-4, 1e-7, 1e-10])[:, None, None]
    V = st.project(U * signs + noise * gaussian(rng, (3, 7, 3)))
    found = st.log(U, V, metric=beta)
    assert_maps_back(U, found, V, beta)
    # Turning each flipped column by itself is one way there.
    assert (truth.length(U, found, beta) < np.pi * signs.count(-1) ** 0.5 + 1e-3).all()


def test_log_of_square_frames_with_opposite_determinants(lib, rng):
    U = frame(rng, 3, 3)
    V = np.stack([U, U * [1, 1, -1]])
    with pytest.raises(st.DomainError, match=r"index 1.*opposite determinants"):
        lib.call(st.log, U, V)
    assert np.isnan(lib.call(st.distance, U, V, check=False)).tolist() == [False, True]


def test_log_reports_its_last_iterate(eager, rng):
    U, xi = sample(rng, 7, 3, norm=2.5)
    V = truth.exp(U, xi)
    with pytest.raises(st.ConvergenceError, match="max_iter") as caught:
        eager.call(st.log, U, V, max_iter=1)
    gap = np.linalg.norm(truth.exp(U, eager.host(caught.value.iterate)) - V)
    assert caught.value.residual == pytest.approx(gap, rel=1e-6)


def test_a_failed_log_reports_its_best_attempt(eager, rng):
    U, xi = sample(rng, 30, 3, norm=0.6)
    with pytest.raises(st.ConvergenceError) as caught:
        eager.call(st.log, U, truth.exp(U, xi), max_iter=0)
    assert np.linalg.norm(eager.host(caught.value.iterate) - xi) < 0.05


def test_log_honours_its_tolerance(lib, rng):
    U, xi = sample(rng, 7, 3, norm=1.5)
    V = truth.exp(U, xi)
    assert 1e-12 < np.linalg.norm(truth.exp(U, lib.call(st.log, U, V, tol=1e-4)) - V) < 1e-4
    for options in ({"tol": 0}, {"tol": np.nan}, {"max_iter": -1}, {"max_iter": 2.5}):
        with pytest.raises(ValueError, match=next(iter(options))):
            lib.call(st.log, U, V, **options)


@given(
    seed=draw.integers(0, 2**32),
    p=draw.integers(1, 5),
    extra=draw.integers(1, 6),
    norm=draw.floats(0, 2.5),
    beta=draw.floats(0.5, 1.5),
)
def test_distance_is_symmetric_and_the_length_of_the_step(seed, p, extra, norm, beta):
    U, xi = sample(np.random.default_rng(seed), p + extra, p, norm=norm, beta=beta)
    V = truth.exp(U, xi, beta)
    assert_close(st.distance(np.stack([U, V]), np.stack([V, U]), metric=beta), [norm] * 2, 1e-11)
