"""Square frames of positive determinant."""

import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from hypothesis import given
from hypothesis import strategies as draw
from libraries import Library
from scipy.spatial.transform import Rotation
from truth import assert_close, defect, eps, gaussian

import stiefel_any as st


def kabsch(Y):
    left, _, right = np.linalg.svd(np.asarray(Y, float))
    left[..., -1] *= np.linalg.det(left @ right)[..., None]
    return left @ right


def with_singular_values(rng, *values):
    """The last may be negative, and the determinant with it."""
    left, right = kabsch(gaussian(rng, (2, len(values), len(values))))
    return left * values @ right


@pytest.mark.parametrize("n", [1, 2, 3, 12])
@pytest.mark.parametrize("real", ["float32", "float64"])
def test_the_nearest_rotation(lib, rng, n, real):
    Y = gaussian(rng, (2, 4, n, n)).astype(real)
    for given_ in (Y, kabsch(Y).astype(real) + Y / 50):
        R = lib.call(st.project, given_, proper=True)
        assert R.dtype == real and defect(R) < 100 * eps(R)
        assert_close(R, kabsch(given_), 3000 * eps(R))


@given(draw.integers(2, 6), draw.integers(0, 99), draw.integers(-140, 140), draw.floats(-0.9, 1))
def test_any_scale_and_any_last_singular_value(n, seed, exponent, last):
    Y = with_singular_values(np.random.default_rng(seed), *np.linspace(3, 1, n - 1), last)
    assert_close(st.project(Y * 10.0**exponent, proper=True), kabsch(Y), 1e-13)


def test_it_agrees_with_scipy_on_kabschs_problem(rng):
    a, b = gaussian(rng, (2, 6, 3)) * [1, 1, 0]  # in a plane, so of rank 2
    assert_close(
        st.project(a.T @ b, proper=True), Rotation.align_vectors(a, b)[0].as_matrix(), 1e-14
    )


def test_with_a_mass_matrix(lib, rng):
    Y, w = gaussian(rng, (6, 3, 3)), rng.uniform(1, 9, 3)
    R = lib.call(st.project, Y, proper=True, mass=lib.array(w))
    assert_close(R, kabsch(w[:, None] ** 0.5 * Y) / w[:, None] ** 0.5, 1e-13)


@pytest.mark.parametrize("values", [(2, 1, -1), (1, 0, 0), (0, 0, 0)], ids=str)
def test_where_none_is_nearest(rng, values):
    Y = np.stack([np.eye(3), with_singular_values(rng, *values)])
    with pytest.raises(ValueError, match=r"Y\[1\] has no one nearest rotation"):
        st.project(Y, proper=True)
    assert np.isnan(st.project(Y, proper=True, check=False)).all((1, 2)).tolist() == [False, True]


def test_bad_input():
    with pytest.raises(ValueError, match=r"Y has shape \(3, 2\), but proper=True is for real"):
        st.project(np.eye(3, 2), proper=True)
    with pytest.raises(ValueError, match="Y is complex"):
        st.project(1j * np.eye(2), proper=True)
    with pytest.raises(ValueError, match="contains NaN"):
        st.project(np.nan * np.eye(2), proper=True)
    with pytest.raises(ValueError, match=r"has shape \(3, 2\)"):
        st.random_point(3, 2, proper=True)


@pytest.mark.parametrize("name", ["torch", pytest.param("jax", marks=pytest.mark.longer), "mlx"])
@pytest.mark.parametrize("values", [(1, 1, 1), (2, 2, -1), (3, 2, 0), (3, 2, 1e-9)], ids=str)
def test_derivatives_match_differences(rng, name, values):
    lib, (D, G), h = Library(name), gaussian(rng, (2, 3, 3)), 1e-6
    Y, weights = with_singular_values(rng, *values), lib.array(G)

    def f(Y):
        return (st.project(Y, proper=True) * weights).sum()

    grad = lib.module.func.grad if name == "torch" else lib.module.grad
    ways = [grad(f), lib.module.jit(grad(f))] if name == "jax" else [grad(f)]
    expected = np.vdot(kabsch(Y + h * D) - kabsch(Y - h * D), G) / (2 * h)
    for way in ways:
        assert np.vdot(lib.call(way, Y), D) == pytest.approx(expected, abs=1e-8)


def test_second_derivatives_and_forward_mode(rng):
    torch = pytest.importorskip("torch")
    project = lambda Y: st.project(Y, proper=True)  # noqa: E731
    rotation, reflection = (
        torch.tensor(with_singular_values(rng, 1, 1, last), requires_grad=True)
        for last in (1, -0.5)
    )
    assert torch.autograd.gradcheck(project, rotation, check_forward_ad=True)
    assert torch.autograd.gradcheck(project, reflection, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(project, rotation)
    assert torch.func.hessian(lambda Y: project(Y)[0, 1])(reflection).isnan().all()


def test_random_rotations_are_uniform():
    R = st.random_point(3, 3, batch=4000, rng=0, proper=True)
    assert_close(np.linalg.det(R), np.ones(4000), 1e-14)
    angles = Rotation.from_matrix(R).magnitude()
    assert scipy.stats.kstest(angles, lambda t: (t - np.sin(t)) / np.pi).pvalue > 1e-3
    assert scipy.stats.kstest(R[:, 1, 2], "uniform", (-1, 2)).pvalue > 1e-3
