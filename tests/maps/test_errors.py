"""Bad input gets an error that names the argument, the entry, the defect and the remedy."""

import pickle

import numpy as np
import pytest
from libraries import Library
from scipy import sparse
from truth import CLOSED_FORM, assert_close, frame, sample

import stiefel_any as st

MAPS = [st.retract, st.inverse_retract, st.exp, st.log, st.curve, st.connect, st.project_tangent]


@pytest.mark.parametrize("function", MAPS)
@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ((5,), (5,), r"\(\.\.\., n, p\)"),
        ((5, 2), (5, 3), "same n rows and p columns"),
        ((2, 5), (2, 5), "transpose"),
        ((5, 0), (5, 0), "at least one column"),
        ((2, 5, 2), (3, 5, 2), "do not broadcast"),
    ],
)
def test_shapes(lib, function, first, second, message):
    with pytest.raises(ValueError, match=message):
        lib.call(function, np.ones(first), np.ones(second))


def test_batches_of_the_second_and_third_argument_must_broadcast():
    with pytest.raises(ValueError, match="eta.*do not broadcast"):  # noqa: RUF043
        st.inner(np.eye(3), np.zeros((2, 3, 3)), np.zeros((4, 3, 3)))


@pytest.mark.parametrize("method", ["polar-light", None, 3, (print,), "short_quasi_geodesic"])
def test_an_unknown_method_lists_the_choices(method):
    with pytest.raises(ValueError, match="'polar_light', 'polar_light_cayley'"):
        st.retract(np.eye(2), np.zeros((2, 2)), method=method)


@pytest.mark.parametrize("beta", [0, -1, np.nan, np.inf, "flat", None, True, 1j])
def test_a_bad_metric(beta):
    with pytest.raises(ValueError, match="beta"):
        st.norm(np.eye(2), np.zeros((2, 2)), metric=beta)
    with pytest.raises(ValueError, match="beta"):
        st.Exponential(beta)


@pytest.mark.parametrize("p", [3, 12])  # the screen is exact for narrow frames, a probe for wide
@pytest.mark.parametrize("precision", ["float64", "float32"])
class TestValues:
    @pytest.mark.parametrize("value", [np.nan, np.inf])
    def test_not_finite(self, lib, rng, p, precision, value):
        U, xi = sample(rng, 2, 30, p, dtype=precision)
        bad = U.copy()
        bad[1, 17, 2] = value
        for function, arguments, name in [
            (st.retract, (bad, xi), "U"),
            (st.retract, (U, xi + (bad - U)), "xi"),
            (st.inverse_retract, (U, bad), "V"),
        ]:
            with pytest.raises(ValueError, match=rf"{name}\[1\] contains NaN or infinity"):
                lib.call(function, *arguments)

    def test_not_orthonormal(self, lib, rng, p, precision):
        U = frame(rng, 2, 30, p, dtype=precision)
        for i, j in [(0, 0), (0, p - 1), (2, 1)]:
            bad = U.copy()
            bad[1, :, i] += 0.0101 / (1 + (i == j)) * U[1, :, j]
            with pytest.raises(ValueError, match=r"U\[1\] is not orth.*1\.01e-02.*st\.project"):
                lib.call(st.retract, bad, 0 * U)
            with pytest.raises(ValueError, match=r"V\[1\] is not orthonormal"):
                lib.call(st.inverse_retract, U, bad)

    def test_a_small_defect_passes(self, lib, rng, p, precision):
        U, xi = sample(rng, 2, 30, p, dtype=precision)
        rough = U @ (np.eye(p) + 5e-5).astype(precision)
        step = lib.call(st.project_tangent, rough, xi + U)
        assert_close(lib.call(st.retract, rough, step), lib.call(st.retract, U, xi), 1e-3)

    def test_not_tangent(self, lib, rng, p, precision):
        U, xi = sample(rng, 2, 30, p, dtype=precision)
        xi[1] += 0.01 * U[1]
        for scale in (1, 1e4):
            with pytest.raises(ValueError, match=r"xi is not tangent.*index 1.*project_tangent"):
                lib.call(st.retract, U, scale * xi)
        assert np.isfinite(lib.call(st.retract, U, xi, check=False)).all()


@pytest.mark.parametrize("method", CLOSED_FORM)
class TestOutsideTheChart:
    def outside(self, lib, U, V, method, message):
        with pytest.raises(st.DomainError, match=message):
            lib.call(st.inverse_retract, U, np.stack([U, V]), method=method)
        xi = lib.call(st.inverse_retract, U, np.stack([U, V]), method=method, check=False)
        assert np.isnan(xi[1]).all()
        assert_close(xi[0], 0 * U, 1e-5)

    @pytest.mark.parametrize("signs", [(1, -1, 1), (-1, -1, 1)], ids=str)
    @pytest.mark.parametrize("precision", ["float64", "float32"])
    def test_flipped_columns(self, lib, rng, method, signs, precision):
        for U in (frame(rng, 7, 3, dtype=precision), np.eye(7, 3, dtype=precision)):
            self.outside(lib, U, U * np.array(signs, precision), method, r"index 1.*st\.align")

    def test_opposite_determinants(self, lib, rng, method):
        U, V = frame(rng, 2, 3, 3)
        V[:, 0] *= -np.sign(np.linalg.det(U @ V))
        self.outside(lib, U, V, method, "opposite determinants")

    def test_orthogonal_spans(self, lib, rng, method):
        for Q in (frame(rng, 7, 6), np.eye(7, 6)):
            U, V = Q[:, :3], Q[:, 3:]
            if method == "cayley":  # its chart holds them
                assert_close(lib.call(st.inverse_retract, U, V, method=method), 2 * V, 1e-14)
            else:
                self.outside(lib, U, V, method, "90°")


@pytest.mark.parametrize("method", st.METHODS)
def test_a_step_that_overflows(eager, rng, method):
    U, xi = sample(rng, 7, 3, dtype="float32", norm=1e30)
    with pytest.raises(ValueError, match="too long"):
        eager.call(st.retract, U, xi, method=method)


def test_two_libraries(lib):
    other = Library("torch" if lib.name == "numpy" else "numpy")
    with pytest.raises(TypeError, match=r"U is a \S+ array but xi is a \S+ array"):
        st.retract(lib.array(np.eye(2)), other.array(np.zeros((2, 2))))


@pytest.mark.parametrize(
    ("value", "error", "message"),
    [
        (None, TypeError, "dense array"),
        ("frame", TypeError, "dense array"),
        (sparse.eye_array(2), TypeError, "dense array"),
        (np.eye(2).astype(object), TypeError, "dtype object"),
        (np.eye(2).astype(str), TypeError, "dtype"),
        (np.ma.masked_equal(np.eye(2), 0), TypeError, "filled"),
        ([[1, 0], [0]], ValueError, "ragged"),
    ],
)
def test_what_is_no_matrix(value, error, message):
    with pytest.raises(error, match=message):
        st.project(value)


def test_errors_survive_pickling():
    error = pickle.loads(pickle.dumps(st.ConvergenceError("stuck", np.eye(2), 0.5)))
    assert (str(error), error.residual, error.iterate.shape) == ("stuck", 0.5, (2, 2))
    assert pickle.loads(pickle.dumps(st.DomainError("far", (3,)))).index == (3,)
    assert issubclass(st.DomainError, ValueError)
    assert issubclass(st.ConvergenceError, RuntimeError)


@pytest.mark.parametrize(("seed", "error"), [(-1, ValueError), (0.5, TypeError), ("0", TypeError)])
def test_what_is_no_seed(seed, error):
    with pytest.raises(error, match=r"rng is .*numpy\.random\.Generator"):
        st.random_point(3, 2, rng=seed)
    with pytest.raises(error, match=r"rng is .*numpy\.random\.Generator"):
        st.random_tangent(np.eye(3, 2), rng=seed)


@pytest.mark.parametrize("module", [st, st.subspaces], ids=["frames", "subspaces"])
@pytest.mark.parametrize("name", ["barycenter", "median", "pairwise_distances"])
def test_a_callback_that_is_no_function(module, name):
    with pytest.raises(TypeError, match="callback must be a function, got list"):
        getattr(module, name)([np.eye(3, 2)] * 2, callback=[])
