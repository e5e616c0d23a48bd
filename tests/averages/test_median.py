import numpy as np
import pytest
import truth
from hypothesis import given
from hypothesis import strategies as some
from libraries import Library
from tilts import tilt, tilted
from truth import BETA, assert_close, defect, frame

import stiefel_any as st
from stiefel_any import subspaces


def cloud(rng, n=7, count=3, dtype="float64"):
    U = frame(rng, n, 3, dtype=dtype)
    return np.stack([truth.exp(U, truth.tangent(rng, U, 0.6)) for _ in range(count)])


@pytest.mark.parametrize("method", ["polar_light", "exp", "exp_canonical"])
def test_the_unit_tangents_balance(lib, rng, double, method):
    points, weights = cloud(rng, dtype=double), np.array([3.0, 4, 5])
    result = st.median(lib.array(points), weights=weights, method=method)
    U = lib.host(result.point)
    xi = st.inverse_retract(U, points, method=method)
    assert defect(U) < 1e-14
    assert len(result.residuals) - 1 == result.iterations < 25
    pull = np.tensordot(weights / truth.length(U, xi, BETA.get(method, 1)), xi, 1)
    assert np.linalg.norm(pull) < 1e-8


def test_no_nearby_frame_is_closer_in_sum(rng):
    points = cloud(rng, 40, 6)  # tall enough to be reduced to their span
    U = st.median(points).point
    nearby = np.stack([truth.exp(U, truth.tangent(rng, U, 1e-3)) for _ in range(10)])
    assert (st.distance(nearby[:, None], points).sum(axis=1) > st.distance(U, points).sum()).all()


@given(
    some.lists(some.tuples(some.integers(-40, 40), some.integers(1, 9)), min_size=1, max_size=9),
    some.sampled_from([st.median, subspaces.median]),
)
def test_along_a_geodesic_it_is_the_weighted_median_of_numbers(data, median):
    angles, weights = np.array(data, float).T
    found = tilt(median(tilted(angles), weights=weights).point)
    least = (abs(angles[:, None] - angles) @ weights).min()
    assert abs(found - angles) @ weights == pytest.approx(least, abs=1e-6)


@pytest.mark.parametrize("median", [st.median, subspaces.median])
def test_it_lands_on_a_data_frame_and_leaves_a_wrong_one(lib, rng, median):
    points = cloud(rng)
    result = median(lib.array(points), weights=[1, 2.001, 1], initial=lib.array(points[0]))
    assert_close(lib.host(result.point), points[1], 1e-12)
    assert result.iterations < 10


@pytest.mark.parametrize("median", [st.median, subspaces.median])
def test_outliers_and_single_precision(rng, median):
    points = tilted([0] * 99 + [89])
    assert abs(tilt(median(points).point)) < 1e-8
    points = cloud(rng, count=5)
    found = median(points.astype("float32")).point
    assert found.dtype == "float32"
    assert_close(found, median(points).point, 2e-4)


@pytest.mark.parametrize("noise", [1e-3, 1e-5])
def test_an_even_number_of_frames_near_one_geodesic(lib, rng, noise):
    """The sum of distances is nearly flat between the middle two."""
    U, xi = truth.sample(rng, 7, 3, kind="A = 0")
    points = np.stack([truth.exp(U, t * xi) for t in (0, 0.1, 0.3, 0.6, 0.7, 1)])
    points = st.exp(points, truth.tangent(rng, points, noise))
    result = st.median(lib.array(points), method="quasi_geodesic")
    U = lib.host(result.point)
    xi = st.inverse_retract(U, points, method="quasi_geodesic")
    assert result.iterations < 60
    assert np.linalg.norm((xi / truth.length(U, xi)[:, None, None]).mean(axis=0)) < 1e-8


@pytest.mark.parametrize("spread", [1e-12, 1e-9, 1e-6])
def test_a_tight_cluster_does_not_hold_it_back(rng, spread):
    U, V, _ = cloud(rng)
    twins = [truth.exp(U, truth.tangent(rng, U, spread)) for _ in range(2)]
    found = st.median([U, *twins, V], weights=[1, 1, 1, 4], initial=U).point
    assert_close(found, V, 1e-9)


@pytest.mark.sampled("jax")
@pytest.mark.longer
@pytest.mark.parametrize("library", ["torch", "jax"])
@pytest.mark.parametrize("weights", [(1, 1, 1), (1, 3, 1)])
def test_the_derivative_by_the_frames(rng, library, weights):
    lib, points = Library(library), cloud(rng)
    direction = truth.tangent(rng, points)

    def f(points):
        return st.median(points, weights=weights, method="polar_light", tol=1e-13).point

    jvp = lib.module.func.jvp if library == "torch" else lib.module.jvp
    change = lib.host(jvp(f, (lib.array(points),), (lib.array(direction),))[1])
    assert_close(change, (f(points + 1e-5 * direction) - f(points - 1e-5 * direction)) / 2e-5, 1e-7)


def test_errors_name_the_median(rng):
    with pytest.raises(st.ConvergenceError, match="median did not converge in 1 steps"):
        st.median(cloud(rng), max_iter=1)
    with pytest.raises(st.DomainError, match=r"points\[[01]\].*estimate of the median"):
        st.median([np.eye(2), np.diag([1, -1])])
