import numpy as np
import pytest
from libraries import Library
from scipy import linalg, stats
from truth import H, assert_close, defect, eps, frame, gaussian, sample

import stiefel_any as st


@pytest.mark.parametrize("power", [0, 0.1, 0.45, 0.7])
def test_project_is_the_polar_factor_at_any_condition_and_scale(lib, rng, dtype, power):
    wide, condition = np.result_type(dtype, float), eps(dtype) ** -power
    left, right = frame(rng, 7, 3, dtype=wide), frame(rng, 3, 3, dtype=wide)
    scales = np.array([1e-25, 1, 1e25] if lib.name != "dask" else [1e-9, 1, 1e9])[:, None, None]
    Y = scales * (left * np.geomspace(1, 1 / condition, 3) @ right)
    U = lib.call(st.project, Y.astype(dtype))
    assert defect(U) < 100 * eps(dtype)
    assert_close(U, [left @ right] * 3, 20 * eps(dtype) * condition)


@pytest.mark.parametrize("library", ["numpy", "torch"])  # JAX takes subnormal numbers for zero
def test_project_of_subnormal_entries(rng, library, dtype):
    Y = (64 * gaussian(rng, (7, 3), dtype)).round() + 256 * np.eye(7, 3)
    tiny = (Y * 2**10).astype(dtype) * np.finfo(dtype).smallest_subnormal
    assert_close(Library(library).call(st.project, tiny), linalg.polar(Y)[0], 20 * eps(dtype))


@pytest.mark.parametrize("library", ["numpy", "torch"])
@pytest.mark.parametrize("columns", [3, 200])
def test_project_refuses_one_flaw_in_a_frame(rng, without_engine, library, columns):
    """Near a frame, the generic code does not look at its result."""
    U = frame(rng, 210, columns)
    for value in np.nan, np.inf:
        Y = U.copy()
        Y[-1, -1] = value
        with pytest.raises(ValueError, match="NaN or infinity"):
            Library(library).call(st.project, Y)
    U[:, -1] = U[:, 0]
    with pytest.raises(ValueError, match="rank deficient"):
        Library(library).call(st.project, U)


@pytest.mark.parametrize("column", [0.0, 1.0, 1 / 3])
def test_project_refuses_dependent_columns(lib, rng, column):
    Y = rng.standard_normal((2, 7, 3))
    Y[1, :, 2] = column * (Y[1, :, 0] + Y[1, :, 1])
    with pytest.raises(ValueError, match=r"Y\[1\] is rank deficient"):
        lib.call(st.project, Y)
    U = lib.call(st.project, Y, check=False)
    assert np.isnan(U[1]).all()
    assert_close(U[0], linalg.polar(Y[0])[0], 1e-14)


def test_project_tangent_is_orthogonal(lib, rng, dtype):
    (U, eta), Z = sample(rng, 7, 3, dtype=dtype), gaussian(rng, (7, 3), dtype).astype(dtype)
    xi = lib.call(st.project_tangent, U, Z)
    assert_close(H(U) @ xi, -H(xi) @ U, 20 * eps(dtype))
    assert abs(np.vdot(Z - xi, eta).real) < 20 * eps(dtype)


def test_membership_is_one_boolean_per_entry(lib, rng):
    U, xi = sample(rng, 7, 3)
    points = np.stack([U, U.round(5), 1.01 * U, U * np.nan])
    assert lib.call(st.is_point, points).tolist() == [True, True, False, False]
    assert lib.call(st.is_point, points, tol=1e-12).tolist() == [True, False, False, False]
    steps = np.stack([xi, 1e12 * xi, xi + 0.01 * U, xi * np.nan])
    assert lib.call(st.is_tangent, U, steps).tolist() == [True, True, False, False]
    assert not lib.call(st.is_tangent, 2 * U, xi)
    assert lib.call(st.is_point, U).shape == ()


def test_random_points_and_tangents(lib, dtype):
    like = lib.array(np.zeros(1, dtype))
    points = st.random_point(7, 3, batch=(2,), like=like, rng=1)
    U, xi = lib.host(points), lib.host(st.random_tangent(points, norm=2.5, rng=1))
    assert (type(points), U.dtype, xi.dtype, U.shape) == (type(like), dtype, dtype, (2, 7, 3))
    assert defect(U) < 100 * eps(dtype)
    assert_close(H(U) @ xi, -H(xi) @ U, 50 * eps(dtype))
    assert_close(np.linalg.norm(xi, axis=(1, 2)), [2.5, 2.5], 20 * eps(dtype))
    assert np.linalg.norm(xi - U @ H(U) @ xi) > 1  # the same seed did not repeat the draw
    assert_close(lib.host(st.random_point(7, 3, batch=2, like=like, rng=1)), U, 0)


def test_like_takes_an_array_not_a_dtype():
    with pytest.raises(TypeError, match="like must be a dense array"):
        st.random_point(4, 2, like=np.float32)


def test_random_points_are_uniform():
    U = st.random_point(3, 3, batch=4000, rng=0)
    # Archimedes: a coordinate of a uniform point on the 2-sphere is uniform.
    for entry in U.reshape(-1, 9).T:
        assert stats.kstest(entry, "uniform", (-1, 2)).pvalue > 1e-3
    assert abs(np.linalg.det(U).mean()) < 0.06


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: st.random_point(2, 3), "transpose"),
        (lambda: st.random_point(3, 0), "p must be an integer"),
        (lambda: st.random_point(3.5, 1), "n must be an integer"),
        (lambda: st.random_point(3, 1, batch=(-1,)), "batch"),
        (lambda: st.random_tangent(np.eye(3), norm=-1), "norm must be"),
        (lambda: st.random_tangent(np.eye(1)), "zero tangent"),
        (lambda: st.random_tangent(2 * np.eye(3)), "st.project"),
        (lambda: st.project_tangent(np.eye(2), np.full((2, 2), np.inf)), "Z contains NaN"),
        (lambda: st.project(np.full((2, 2), np.nan)), "Y contains NaN"),
        (lambda: st.project(np.zeros((2, 2))), "rank deficient"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
