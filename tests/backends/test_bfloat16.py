"""The bfloat16 of ml_dtypes, which NumPy's own questions about dtypes do not know."""

import numpy as np
import pytest
import truth
from calls import ALL, triple
from truth import H, assert_close

import stiefel_any as st
from stiefel_any import subspaces
from stiefel_any.backends import get_backend

ml_dtypes = pytest.importorskip("ml_dtypes")
bfloat16, EPS = np.dtype(ml_dtypes.bfloat16), 2.0**-7
on_numpy_dtypes = pytest.mark.parametrize("lib", ["numpy", "cupy", "dask"], indirect=True)

CALLS = ALL | {
    "transport": lambda U, xi, V: st.transport(U, xi, xi),
    "parallel_transport": lambda U, xi, V: st.parallel_transport(U, xi, xi),
    "hessian": lambda U, xi, V: st.riemannian_hessian(U, V, V, xi),
    "median": lambda U, xi, V: st.median([U, V], weights=[3, 1], method="qr").point,
    "angles": lambda U, xi, V: subspaces.angles(U, V),
    "span log": lambda U, xi, V: subspaces.log(U, V),
    "span barycenter": lambda U, xi, V: subspaces.barycenter([U, V]).point,
    "span interpolate": lambda U, xi, V: subspaces.interpolate([0, 1], [U, V])(0.3),
    "mass": lambda U, xi, V: st.project(V, mass=1 + V[:, 0].astype("float32") ** 2),
}


@on_numpy_dtypes
@pytest.mark.parametrize("name", CALLS)
def test_it_is_computed_in_single(lib, rng, name):
    given = triple(rng, 7, 3)
    result = lib.call(CALLS[name], *(X.astype(bfloat16) for X in given))
    assert result.dtype == bfloat16
    assert_close(result.astype(float), CALLS[name](*given), 2 * EPS)


@on_numpy_dtypes
def test_random_frames_and_membership(lib):
    U = st.random_point(7, 3, like=lib.array(np.ones(1, bfloat16)), rng=0)
    xi = st.random_tangent(U, rng=0)
    assert U.dtype == xi.dtype == bfloat16
    assert 1e-4 < truth.defect(lib.host(U).astype(float)) < EPS
    assert lib.host(st.is_point(U)) and lib.host(st.is_tangent(U, xi))
    assert not lib.host(st.is_point(xi))


@on_numpy_dtypes
def test_primitives(lib, rng):
    A, b = truth.skew(rng, 3).astype(bfloat16), get_backend(lib.array(0.0))
    X, wide = np.ones((100_000, 3), bfloat16), A.astype(float)  # a sum in bfloat16 stops at 256
    for result, expected in (
        (lib.call(b.expm, A), truth.exp(np.eye(3), wide)),
        (lib.call(b.gram, X, X), np.full((3, 3), 100_000)),
        (lib.call(lambda X, A: b.combine((X, A), (X, A)), X, A), 2 * X.astype(float) @ wide),
        (lib.call(lambda A: b.combine((A, A), (A, None)), A), wide - H(wide) @ wide),
    ):
        assert result.dtype == bfloat16
        assert_close(result.astype(float), expected, EPS * abs(expected).max())


@pytest.mark.parametrize(
    ("other", "result"), [("float16", "float32"), ("float32",) * 2, ("complex128",) * 2]
)
def test_it_promotes(rng, other, result):
    U, xi, V = triple(rng, 7, 3)
    found = st.retract(U.astype(bfloat16), xi.astype(other))
    assert found.dtype == result
    assert_close(found, V, EPS)


def test_as_weights_times_parameters_and_mass(rng):
    U, xi, V = triple(rng, 7, 3)
    for call, values in (
        (lambda x: st.barycenter([U, V], weights=x).point, [1, 3]),
        (st.curve(U, xi), [0.25, 0.5]),
        (lambda x: st.interpolate(x, [U, V])(x), [1, 3]),
        (lambda x: st.random_tangent(U, norm=x, rng=0), 2),
        (lambda x: st.project(V, mass=x), range(1, 8)),
        (lambda x: st.project(V, mass=list(x)), range(1, 8)),
    ):
        assert_close(call(np.array(values, bfloat16)), call(np.array(values, float)), 1e-15)


@pytest.mark.parametrize("lib", ["numpy", "torch", "cupy"], indirect=True)
def test_in_a_container_that_numpy_can_read(lib, rng):
    U, xi, V = triple(rng, 7, 3)

    class Container:
        def __array__(self, dtype=None, copy=None):
            return U.astype(bfloat16)

    assert_close(lib.host(st.retract(Container(), lib.array(xi))), V, EPS)


@pytest.mark.parametrize("name", ["float8_e5m2", "float8_e4m3fn", "int4"])
def test_narrower_dtypes_are_refused_by_name(name):
    with pytest.raises(TypeError, match=f"Y has dtype {name}; convert it"):
        st.project(np.eye(2).astype(getattr(ml_dtypes, name)))
