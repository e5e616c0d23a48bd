import pickle

import numpy as np
import pytest
import truth
from hypothesis import given
from hypothesis import strategies as some
from libraries import Library
from scipy import linalg
from truth import H, assert_close, defect, frame, gaussian

import stiefel_any as st
from stiefel_any import subspaces


def apart(rng, theta, n=7, dtype="float64", extra=0):
    """Scrambled bases at these principal angles; the first has `extra` more columns."""
    q, wide = len(theta), np.result_type(dtype, float)
    Q = frame(rng, n, 2 * q + extra, dtype=wide)
    U, V = Q[:, : q + extra], Q[:, :q] * np.cos(theta) + Q[:, q + extra :] * np.sin(theta)
    return tuple((X @ frame(rng, *[X.shape[1]] * 2, dtype=wide)).astype(dtype) for X in (U, V))


def assert_same_span(U, V, atol):
    assert_close(U @ H(U), V @ H(V), atol)


def test_angles_near_zero_and_near_a_right_angle(lib, rng, dtype):
    small = 300 * truth.eps(dtype)
    theta = np.array([small, 0.7, np.pi / 2 - small])
    U, V = apart(rng, theta, dtype=dtype)
    found, length = lib.call(subspaces.angles, U, V), lib.call(subspaces.distance, U, V)
    assert found.dtype == length.dtype == np.finfo(dtype).dtype
    assert_close(found, theta, 10 * truth.eps(dtype))
    assert_close(length, np.linalg.norm(theta), 20 * truth.eps(dtype))


ANGLE = some.one_of(
    some.sampled_from([0.0, np.pi / 2, 1e-8]),
    some.floats(-16, 0).map(lambda x: 10**x),
    some.floats(-16, 0).map(lambda x: np.pi / 2 - 10**x),
)


@given(some.lists(ANGLE, min_size=1, max_size=8), some.integers(0, 2), some.integers(0, 99))
def test_any_angles_come_back(theta, extra, seed):
    U, V = apart(np.random.default_rng(seed), theta, 20, extra=extra)
    assert_close(subspaces.angles(U, V), np.sort(theta), 5e-15)
    if not extra:
        xi = subspaces.log(U, V)
        assert_close(linalg.svdvals(xi)[::-1], np.sort(theta), 2e-14)
        assert_same_span(subspaces.exp(U, xi), V, 2e-14)


def test_angles_between_different_ranks_broadcast(lib, rng, double):
    U, V = frame(rng, 2, 1, 7, 5, dtype=double), frame(rng, 3, 7, 3, dtype=double)
    expected = [[linalg.subspace_angles(X[0], Y)[::-1] for Y in V] for X in U]
    for pair in ((U, V), (V, U)):
        found = lib.call(subspaces.angles, *pair)
        assert_close(found[..., 0], np.zeros((2, 3)), 2e-15)  # 5 + 3 dimensions meet in 7
        assert_close(found[..., 1:], np.array(expected)[..., 1:], 1e-13)


def test_exp_and_log_follow_the_projector(lib, rng, dtype):
    U, xi = truth.sample(rng, 7, 3, dtype=np.result_type(dtype, float), norm=1.5, kind="A = 0")
    V, tolerance = linalg.expm(xi @ H(U) - U @ H(xi)) @ U, 50 * truth.eps(dtype)
    U, xi, other = (X.astype(dtype) for X in (U, xi, V @ frame(rng, 3, 3, dtype=V.dtype)))
    results = lib.call(subspaces.exp, U, xi), lib.call(subspaces.log, U, other)
    for found, expected in zip(results, (V, xi), strict=True):
        assert found.dtype == dtype
        assert_close(found, expected, tolerance)
    assert_close(lib.call(subspaces.project_tangent, U, xi + U), xi, tolerance)


@pytest.mark.parametrize("theta", [[0, 0.3, np.pi / 2], [np.pi / 2] * 3])
def test_connect_turns_evenly_even_through_a_right_angle(lib, rng, theta):
    U, V = apart(rng, theta) if theta[0] == 0 else (np.eye(7, 3), np.eye(7, 3, -3))
    c = subspaces.connect(lib.array(U), lib.array(V))
    start, middle, end = (lib.host(c(t)) for t in (0, 0.5, 1))
    assert_close(start, U, 1e-14)
    assert_same_span(end, V, 1e-14)
    for X in (U, V):
        assert_close(subspaces.angles(middle, X), np.divide(theta, 2), 1e-14)


@pytest.mark.parametrize("shape", [(5, 1), (4, 4), (4, 3), (0, 5, 2), (2, 3, 5, 2)], ids=str)
def test_edge_shapes(lib, rng, shape):
    U, V = frame(rng, 2, *shape)
    xi = lib.call(subspaces.log, U, V)
    assert_same_span(lib.call(subspaces.exp, U, xi), V, 1e-14)
    lengths = np.linalg.norm(lib.call(subspaces.angles, U, V), axis=-1)
    assert_close(lib.call(subspaces.distance, U, V), lengths, 1e-14)


def test_a_long_step_stays_orthonormal(rng, dtype):
    U, xi = truth.sample(rng, 9, 3, dtype=dtype, norm=1e3, kind="A = 0")
    assert defect(subspaces.exp(U, xi)) < 100 * truth.eps(dtype)


def test_a_basis_saved_with_few_digits_has_its_own_span(rng):
    U = frame(rng, 7, 3).round(4)
    for check in (True, False):
        assert subspaces.angles(U, U[:, ::-1], check=check).max() < 1e-14
        assert subspaces.distance(U, U[:, ::-1], check=check) < 1e-14


@pytest.mark.parametrize("second", ["float16", "float32"])
def test_half_precision(rng, second):
    U, V = apart(rng, [0.1, 0.5, 1.0])
    U, V = U.astype("float16"), V.astype(second)
    middle = pickle.loads(pickle.dumps(subspaces.connect(U, V)))(0.5)
    found = subspaces.angles(U, middle)
    assert middle.dtype == found.dtype == second
    assert_close(found, [0.05, 0.25, 0.5], 3e-3)


@pytest.mark.parametrize("function", [subspaces.distance, subspaces.log, subspaces.connect])
def test_unequal_ranks_are_told_to_truncate(function):
    with pytest.raises(ValueError, match=r"Truncate.*:2\].*subspaces\.angles"):
        function(np.eye(5, 3), np.eye(5, 2))


def test_bad_input(lib):
    U = np.eye(7, 3)
    turn = U @ (np.eye(3, k=1) - np.eye(3, k=-1))
    for function, second, message in [
        (subspaces.exp, turn, r"not tangent.*subspaces\.project_tangent"),
        (subspaces.exp, U * np.nan, "xi contains NaN"),
        (subspaces.angles, 2 * U[:, :2], r"V is not orthonormal.*mass=B"),
        (subspaces.angles, np.eye(6, 3), "same n rows"),
        (subspaces.angles, np.eye(7, 8), "V has shape.*transpose"),
        (subspaces.log, U * np.nan, "V contains NaN"),
    ]:
        with pytest.raises(ValueError, match=message):
            lib.call(function, U, second)


def everything(U, V):
    W = subspaces.exp(U, subspaces.log(U, V) / 2)
    return W * subspaces.distance(U, V) + U * subspaces.angles(U, V[..., :2]).sum()


@pytest.mark.parametrize("library", ["torch", "jax"])
def test_derivatives(rng, library):
    lib, (U, V) = Library(library), apart(rng, [0.4, 0.4, 1.2])
    dU, dV, weights = gaussian(rng, (3, 7, 3))

    def loss(s, array=np.asarray):
        frames = (st.project(array(X) + s * array(d)) for X, d in ((U, dU), (V, dV)))
        return (everything(*frames) * array(weights)).sum()

    grad = lib.module.func.grad if library == "torch" else lib.module.grad
    found = lib.call(grad(lambda s: loss(s, lib.array)), 0.0)
    assert found == pytest.approx((loss(1e-6) - loss(-1e-6)) / 2e-6, abs=1e-7)


@pytest.mark.parametrize("how", ["torch.vmap", "torch.compile", "jax.jit"])
def test_under_tracing_even_at_a_right_angle(rng, how):
    lib, (U, V) = Library(how.partition(".")[0]), apart(rng, [0.1, 0.4, 1.2])
    options = {"fullgraph": True, "backend": "aot_eager"} if how == "torch.compile" else {}
    transform = getattr(lib.module, how.partition(".")[2])
    found = lib.call(transform(everything, **options), U[None], V[None])
    assert_close(found[0], everything(U, V), 1e-13)
    orthogonal = np.eye(7, 3)[None], np.eye(7, 3, -3)[None]
    right = lib.call(transform(subspaces.distance, **options), *orthogonal)
    assert_close(right, [3**0.5 * np.pi / 2], 1e-14)
