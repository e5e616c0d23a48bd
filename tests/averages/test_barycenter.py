import re

import numpy as np
import pytest
import truth
from truth import DISTINCT, assert_close, defect, frame, sample

import stiefel_any as st


def cloud(rng, n, count=3, radius=0.7, dtype="float64"):
    U = frame(rng, n, 3, dtype=dtype)
    return np.stack([truth.exp(U, truth.tangent(rng, U, radius)) for _ in range(count)])


def mean(lib, points, **options):
    result = st.barycenter(lib.array(points), **options)
    return lib.host(result.point), result


@pytest.mark.sampled("jax")
@pytest.mark.parametrize("method", DISTINCT)
@pytest.mark.parametrize("n", [7, 30])  # the taller frames are first reduced to their span
def test_the_gradient_vanishes_at_the_fixed_point_of_algorithm_1(lib, rng, method, n):
    points, weights = cloud(rng, n), np.array([1.0, 2, 5])
    U, result = mean(lib, points, weights=weights, method=method)
    gradient = np.tensordot(weights / 8, st.inverse_retract(U, points, method=method), 1)
    assert defect(U) < 1e-14
    assert result.residuals[-1] == pytest.approx(np.linalg.norm(gradient), abs=1e-13)
    assert result.residuals[-1] <= 1e-10
    assert len(result.residuals) - 1 == result.iterations <= 10
    assert_close(st.barycenter(points, weights=weights, method=method, step=0.5).point, U, 1e-9)


def test_an_explicit_step_is_algorithm_1(lib, rng):
    points, seen = cloud(rng, 7), []
    with pytest.raises(st.ConvergenceError, match="2 steps") as caught:
        mean(lib, points, step=0.5, max_iter=2, callback=lambda *row: seen.append(row))
    U = points[0]
    for _ in range(2):
        U = truth.retract(U, 0.5 * st.inverse_retract(U, points).mean(axis=0), "polar_light")
    assert_close(lib.host(caught.value.iterate), U, 1e-13)
    assert [k for k, _ in seen] == [1, 2]
    assert seen[-1][1] == caught.value.residual


@pytest.mark.sampled("jax")
@pytest.mark.parametrize("method", ["exp", "exp_canonical"])
def test_two_frames_average_along_their_geodesic(lib, rng, double, method):
    U, xi = sample(rng, 7, 3, dtype=double, norm=2)
    points = np.stack([U, truth.retract(U, xi, method)])
    for weights, t in (([1, 1], 0.5), ([3, 1], 0.25)):
        assert_close(
            mean(lib, points, weights=weights, method=method)[0],
            truth.retract(U, t * xi, method),
            1e-10,
        )


def test_start_single_frame_and_zero_weight(lib, rng):
    points = cloud(rng, 30)
    expected = st.barycenter(points).point
    assert_close(mean(lib, points, initial=lib.array(points[2]))[0], expected, 1e-9)
    U, result = mean(lib, points[:1])
    assert result.iterations == 0
    assert_close(U, points[0], 1e-14)
    with_outlier = np.concatenate([-points[:1], points])
    assert_close(mean(lib, with_outlier, weights=[0, 1, 1, 1])[0], expected, 1e-9)


def test_a_start_outside_the_span(lib, rng):
    points = cloud(rng, 30)
    initial = truth.exp(points[0], truth.tangent(rng, points[0], 0.3))
    _, result = mean(lib, points, initial=lib.array(initial))
    first = np.linalg.norm(st.inverse_retract(initial, points).mean(axis=0))
    assert result.residuals[0] == pytest.approx(first, rel=1e-12)


@pytest.mark.parametrize("method", ["polar_light", "cayley", "quasi_geodesic", "exp"])
@pytest.mark.parametrize("seed", range(3))
def test_widely_spread_data(method, seed):
    """Full steps overshoot here; the safeguard must still reach Algorithm 1's stable point."""
    radius = 2.0 if method in ("cayley", "exp") else 1.45  # the other charts end at 90°
    points = cloud(np.random.default_rng(seed), 5, count=8, radius=radius)
    result = st.barycenter(points, method=method)
    nearby = st.retract(result.point, st.random_tangent(result.point, norm=1e-3, rng=0))
    slow = st.barycenter(points, method=method, initial=nearby, step=0.3)
    assert_close(slow.point, result.point, 1e-8)


def test_a_gradient_that_blows_up_towards_the_edge():
    angles = np.array([-1.5, 1.4, 1.5])  # the polar gradient is the mean of tan(angle - mean)
    points = np.stack([np.cos(angles), np.sin(angles)], axis=1)[..., None]
    with pytest.warns(st.ChartWarning):
        U = st.barycenter(points, method="polar", initial=[[1.0], [0.0]]).point
    assert abs(np.tan(angles - np.arctan2(U[1, 0], U[0, 0])).mean()) < 1e-9


def test_your_own_pair(lib, rng):
    method = (
        lambda U, xi: st.project(U + xi),
        lambda U, V: st.inverse_retract(U, V, method="polar"),
    )
    points = cloud(rng, 7)
    assert_close(
        mean(lib, points, method=method)[0], st.barycenter(points, method="polar").point, 1e-9
    )


@pytest.mark.parametrize("count", [2, 3])
def test_a_flipped_column_suggests_align(lib, rng, count):
    points = cloud(rng, 7, count, radius=0.05)
    points[1, :, 0] *= -1
    with pytest.raises(st.DomainError, match=r"points\[1\].*st\.align"):
        mean(lib, points)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": [1, -1]}, r"weights\[1\] is -1"),
        ({"weights": [0, 0]}, "All weights are zero"),
        ({"weights": [1, np.nan]}, r"weights\[1\] is nan"),
        ({"weights": [1]}, "one weight for each"),
        ({"step": 0}, "step must be"),
        ({"tol": -1}, "tol must be"),
        ({"method": "mean"}, "Unknown method"),
        ({"initial": np.ones((2, 2))}, "initial is not orthonormal"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        st.barycenter([np.eye(2), np.eye(2)], **options)


@pytest.mark.sampled("jax", count=0)
def test_a_far_frame_of_little_weight_names_the_weights(lib):
    """An aligned path, whose ends lie at right angles to the middle of a Gaussian window."""
    angles = np.linspace(-np.pi / 2, np.pi / 2, 11)
    points = np.stack([np.cos(angles), np.sin(angles)], axis=1)[..., None]
    weights = np.exp(-3 * angles**2)
    with pytest.raises(st.DomainError, match=r"points\[(0|10)\].*method='exp'") as error:
        mean(lib, points, weights=weights)
    assert "align" not in str(error.value)
    cut = float(re.search(r"weights < (\S+) \* max", str(error.value))[1])
    assert_close(mean(lib, points, weights=weights, method="exp")[0], points[5], 1e-9)
    weights[weights < cut * max(weights)] = 0
    assert np.count_nonzero(weights) == 9
    assert_close(mean(lib, points, weights=weights, method="quasi_geodesic")[0], points[5], 1e-9)
    with pytest.warns(st.ChartWarning, match="stretches"):
        assert_close(mean(lib, points, weights=weights)[0], points[5], 1e-9)
