import pickle

import numpy as np
import pytest
import truth
from truth import DISTINCT, assert_close, defect, eps, sample

import stiefel_any as st

SHORT = ["short_quasi_geodesic", "short_quasi_geodesic_cayley"]
TIMES = [0, 1, 0.3, -1.5, 2.5]


@pytest.mark.parametrize("method", DISTINCT)
def test_curve_is_the_retraction_of_the_scaled_step(lib, rng, dtype, method):
    U = truth.frame(rng, 7, 3, dtype=dtype)
    kinds = ["generic", "A = 0", "K = 0", "rank one", "repeated"]
    steps = np.stack([truth.tangent(rng, U, kind=kind) for kind in kinds])
    steps[1] *= 1e-9
    c = st.curve(lib.array(U), lib.array(steps), method=method)
    for times in (TIMES, [5.6, -5.6, 3, 4, 0], [1e3, 40, 1, 0, -7]):
        frames = lib.host(c(times))
        assert frames.dtype == dtype
        assert defect(frames) < 100 * eps(dtype)
        for V, t in zip(frames, times, strict=True):
            expected = [truth.retract(U, t * xi, method) for xi in steps]
            assert_close(V, expected, 100 * eps(dtype) * max(1, abs(t)))


@pytest.mark.parametrize("beta", [0.2, 3.0])
def test_geodesics_of_any_metric(lib, rng, beta):
    U, xi = sample(rng, 7, 3)
    frames = lib.call(lambda U, xi: st.curve(U, xi, method=st.Exponential(beta))([1, -1.8]), U, xi)
    assert_close(frames, [truth.exp(U, t * xi, beta) for t in (1, -1.8)], 2e-14)


@pytest.mark.sampled("jax")
@pytest.mark.parametrize("method", DISTINCT + SHORT)
@pytest.mark.parametrize("shape", [(7, 3), (4, 3), (3, 3), (5, 1)], ids=str)
def test_connect_meets_both_ends(lib, rng, method, shape):
    U, xi = sample(rng, *shape)
    for V in (truth.exp(U, xi), truth.exp(U, 1e-9 * xi), U):
        frames = lib.call(lambda U, V: st.connect(U, V, method=method)(TIMES), U, V)
        assert_close(frames[:2], [U, V], 5e-14)
        assert defect(frames) < 100 * eps(U)


@pytest.mark.parametrize("method", SHORT)
def test_short_quasi_geodesic_matches_its_definition(lib, rng, dtype, method):
    U, xi = sample(rng, 7, 3, dtype=np.result_type(dtype, float), norm=1.5)
    V = truth.exp(U, xi)
    c = st.connect(lib.array(U.astype(dtype)), lib.array(V.astype(dtype)), method=method)
    expected = [truth.short_quasi_geodesic(U, V, t, "cayley" in method) for t in TIMES]
    assert_close(lib.host(c(TIMES)), expected, 200 * eps(dtype))


@pytest.mark.parametrize("method", ["polar_light", *SHORT])
def test_connect_outside_the_chart(lib, rng, method):
    U = truth.frame(rng, 7, 3)
    with pytest.raises(st.DomainError, match="align"):
        lib.call(lambda U, V: st.connect(U, V, method=method)(0.5), U, U * [1, -1, 1])
    unchecked = lambda U, V: st.connect(U, V, method=method, check=False)(0.5)  # noqa: E731
    assert np.isnan(lib.call(unchecked, U, U * [1, -1, 1])).all()


def test_kinds_of_time(lib, rng):
    U, xi = sample(rng, 7, 3)
    c, expected = st.curve(lib.array(U), lib.array(xi)), truth.retract(U, 2 * xi, "polar_light")
    for t in (2, 2.0, np.float32(2), np.array(2), lib.array(2.0)):
        assert_close(lib.host(c(t)), expected, 1e-14)
    for t in ([2], (2.0,), range(2, 3), np.array([2]), lib.array([2.0])):
        assert_close(lib.host(c(t)), [expected], 1e-14)
    assert lib.host(c([])).shape == (0, 7, 3)
    for t, error in [([[1.0]], ValueError), ([0, np.nan], ValueError), (1j, TypeError)]:
        with pytest.raises(error, match=r"^t"):
            c(t)


def test_a_time_that_overflows(eager, rng):
    c = st.curve(*map(eager.array, sample(rng, 7, 3)))
    with pytest.raises(ValueError, match="too long"):
        c(1e200)


@pytest.mark.parametrize("method", DISTINCT + SHORT)
def test_a_curve_owns_its_data_and_pickles(lib, rng, method):
    U, xi = sample(rng, 7, 3)
    arrays = [lib.array(U), lib.array(truth.exp(U, xi))]
    c = st.connect(*arrays, method=method)
    before = lib.host(c([0.4, 30]))
    if lib.name != "jax":
        for X in arrays:
            X[...] = 0
    assert_close(lib.host(c([0.4, 30])), before, 0)
    if lib.pickles:
        assert_close(lib.host(pickle.loads(pickle.dumps(c))([0.4, 30])), before, 0)


def test_curve_of_rough_frames_is_still_the_retraction(lib, rng):
    U, xi = (X.round(6) for X in sample(rng, 7, 3))
    V = lib.call(lambda U, xi: st.curve(U, xi)(0.5), U, xi)
    assert_close(V, st.retract(U, 0.5 * xi), 1e-14)


def test_curve_of_your_own_pair(lib, rng):
    method = (
        lambda U, xi: st.project(U + xi),
        lambda U, V: st.inverse_retract(U, V, method="polar"),
    )
    U, xi = sample(rng, 7, 3)
    V = truth.retract(U, xi, "polar")
    frames = lib.call(lambda U, V: st.connect(U, V, method=method)(TIMES), U, V)
    assert_close(frames, [truth.retract(U, t * xi, "polar") for t in TIMES], 1e-14)
