"""What only CuPy needs: a second device, and solvers that fail in silence."""

import cupy_standin
import numpy as np
import pytest
import truth
from calls import triple
from libraries import Library
from scipy import sparse
from truth import H, assert_close, gaussian, sample

import stiefel_any as st
from stiefel_any import subspaces
from stiefel_any.backends import get_backend


@pytest.fixture(scope="module")
def cupy():
    return Library("cupy").module


@pytest.fixture
def second(cupy):
    """Puts host arrays on a device that is not the current one."""
    if cupy.cuda.runtime.getDeviceCount() < 2:
        pytest.skip("needs two GPUs")

    def place(X, convert=cupy.asarray):
        with cupy.cuda.Device(1):
            return convert(X)

    return place


@pytest.fixture
def standin(cupy):
    if cupy.ndarray is not cupy_standin.ndarray:
        pytest.skip("only the stand-in fails on demand")
    return cupy


OWN = st.Retraction(lambda U, xi: st.project(U + xi), lambda U, V: st.project_tangent(U, V - U))
# Every call takes (U, xi, V). Those of calls.py are tested with the other promises.
CALLS = {
    "is_point": lambda U, xi, V: st.is_point(U),
    "is_tangent": lambda U, xi, V: st.is_tangent(U, xi),
    "own retract": lambda U, xi, V: st.retract(U, xi, method=OWN),
    "own inverse": lambda U, xi, V: st.inverse_retract(U, V, method=OWN),
    "own curve": lambda U, xi, V: st.connect(U, V, method=OWN)([0.2, 0.7]),
    "own barycenter": lambda U, xi, V: st.barycenter([U, V], method=OWN, initial=V).point,
    "own interpolant": lambda U, xi, V: st.interpolate([0, 1], [U, V], method=OWN)(0.3),
    "slopes": lambda U, xi, V: st.interpolate(
        [0, 1], [U, V], kind="hermite", derivatives=[xi, st.project_tangent(V, xi)]
    )(0.3),
    "reference": lambda U, xi, V: st.align([U, V], reference=V),
    "gram": lambda U, xi, V: get_backend(U).gram(U, V),
    "combine": lambda U, xi, V: get_backend(U).combine((U, get_backend(U).gram(U, V)), (xi, None)),
    "transport": lambda U, xi, V: st.transport(U, xi, xi),
    "parallel_transport": lambda U, xi, V: st.parallel_transport(U, xi, xi),
    "hessian": lambda U, xi, V: st.riemannian_hessian(U, V, V, xi),
    "list": lambda U, xi, V: st.project_tangent(U, np.ones((7, 3)).tolist()),
    "time on the device": lambda U, xi, V: st.curve(U, xi)(st.norm(U, xi)),
}


@pytest.mark.parametrize("name", CALLS)
def test_on_a_device_that_is_not_current(second, rng, name):
    given = triple(rng, 7, 3)
    result = CALLS[name](*map(second, given))
    assert result.device.id == 1
    assert_close(result.get().astype(float), CALLS[name](*given), 1e-9)


# Every call takes (U, xi, points, mass).
WITH_MASS = {
    "is_point": lambda U, xi, points, B: st.is_point(U, mass=B),
    "is_tangent": lambda U, xi, points, B: st.is_tangent(U, xi, mass=B),
    "random_point": lambda U, xi, points, B: st.random_point(7, 2, like=U, rng=0, mass=B),
    "random_tangent": lambda U, xi, points, B: st.random_tangent(U, rng=0, mass=B),
    "curve": lambda U, xi, points, B: st.curve(U, xi, mass=B)(0.7),
    "gradient": lambda U, xi, points, B: st.riemannian_gradient(U, xi, mass=B),
    "hessian": lambda U, xi, points, B: st.riemannian_hessian(U, xi, xi, xi, mass=B),
    "transport": lambda U, xi, points, B: st.transport(U, xi, xi, mass=B),
    "align": lambda U, xi, points, B: st.align(points, mass=B),
    "median": lambda U, xi, points, B: st.median(points, method="qr", mass=B).point,
    "interpolate": lambda U, xi, points, B: st.interpolate([0, 1, 2], points, mass=B)(0.7),
    "angles": lambda U, xi, points, B: subspaces.angles(U, points, mass=B),
    "span connect": lambda U, xi, points, B: subspaces.connect(U, points, mass=B)(0.7),
    "span median": lambda U, xi, points, B: subspaces.median(points, mass=B).point,
    "span interpolate": lambda U, xi, points, B: subspaces.interpolate([0, 1, 2], points, mass=B)(
        1
    ),
}


@pytest.mark.parametrize("form", ["weights", "list", "dense", "coo", "function"])
@pytest.mark.parametrize("name", WITH_MASS)
def test_mass_on_a_device_that_is_not_current(second, rng, name, form):
    from cupyx.scipy.sparse import coo_matrix

    weights = rng.uniform(0.5, 2, 7)
    U, xi = sample(rng, 7, 2, norm=0.5)
    points = np.stack([U, truth.exp(U, xi), truth.exp(U, truth.tangent(rng, U, 0.5))])
    given = [X / weights[:, None] ** 0.5 for X in (U, xi, points)]
    dense = second(np.diag(weights))
    mass = {
        "weights": second(weights),
        "list": weights.tolist(),
        "dense": dense,
        "coo": second(sparse.diags(weights).tocoo(), coo_matrix),
        "function": lambda X: dense @ X,
    }[form]
    result = WITH_MASS[name](*map(second, given), mass)
    assert result.device.id == 1
    assert_close(result.get().astype(float), WITH_MASS[name](*given, weights), 1e-8)


def test_a_sparse_mass_on_another_device(cupy, second):
    from cupyx.scipy.sparse import csr_matrix

    with pytest.raises(ValueError, match="move both"):
        st.project(second(np.eye(3)), mass=csr_matrix(sparse.eye(3, format="csr")))


def test_errors_keep_their_kind_on_another_device(second, rng):
    U, xi = sample(rng, 2, 7, 3)
    with pytest.raises(st.DomainError, match="align"):
        st.inverse_retract(second(U), second(-U))
    with pytest.raises(ValueError, match="project_tangent"):
        st.curve(second(U), second(xi + U))


def test_the_users_error_state_does_not_reach_the_solvers(cupy, rng):
    import cupyx

    U, xi = sample(rng, 7, 3, norm=1e9, kind="rank one")
    with cupyx.errstate(linalg="raise"):
        V = st.retract(cupy.asarray(U), cupy.asarray(xi), method="qr").get()
        with pytest.raises(np.linalg.LinAlgError):
            cupy.linalg.cholesky(-cupy.eye(2))
    assert truth.defect(V) < 1e-13


@pytest.mark.parametrize("stuck", [(0,), (2, 5), range(6)], ids=str)
@pytest.mark.parametrize("scale", [1, 1e-25, 1e25])
def test_entries_on_which_jacobi_stops_early_are_solved_again(
    standin, monkeypatch, rng, dtype, stuck, scale
):
    monkeypatch.setitem(cupy_standin.jacobi, "stuck", stuck)
    M = gaussian(rng, (2, 3, 5, 4), dtype)
    S, b, tolerance = H(M) @ M, get_backend(standin.eye(1)), 500 * truth.eps(M)
    w, W = (x.get() for x in b.eigh(standin.asarray(scale * S)))
    assert_close(w[..., 0, :] / scale, np.linalg.eigvalsh(S), tolerance)
    assert_close((W * (w / scale)) @ H(W), S, tolerance)
    left, s, right = (x.get() for x in b.svd(standin.asarray(scale * M)))
    assert_close((left * (s / scale)[..., None, :]) @ right, M, tolerance)


def test_a_curve_through_a_solver_that_stops_early(standin, monkeypatch, rng):
    monkeypatch.setitem(cupy_standin.jacobi, "stuck", (1,))
    U, xi = sample(rng, 3, 7, 3)
    V = st.curve(standin.asarray(U), standin.asarray(xi), method="exp")(1.0)
    assert_close(V.get(), list(map(truth.exp, U, xi)), 1e-13)


def test_sound_stacks_are_solved_once(standin, monkeypatch, rng, dtype):
    shapes, eigh = [], standin.linalg.eigh
    monkeypatch.setattr(standin.linalg, "eigh", lambda S: shapes.append(S.shape) or eigh(S))
    M = gaussian(rng, (20, 30, 30), dtype)
    M[0], M[1], M[2, 0, 0] = 0, 1, np.nan
    S = standin.asarray(H(M) @ M)
    w = get_backend(S).eigh(S)[0].get()
    assert shapes == [S.shape]
    assert np.isnan(w).any(axis=(1, 2)).tolist() == [i == 2 for i in range(20)]


def test_stacks_too_large_for_jacobi_are_split(standin, monkeypatch, rng):
    monkeypatch.setitem(cupy_standin.jacobi, "workspace", 2**26)  # 65,000 matrices, not 2 million
    M = rng.standard_normal((2, 35_000, 2, 2))
    S, b = M + H(M), get_backend(standin.eye(1))
    with pytest.raises(RuntimeError, match="INVALID_VALUE"):
        standin.linalg.eigh(standin.asarray(S))
    w, W = (x.get() for x in b.eigh(standin.asarray(S)))
    assert_close((W * w) @ H(W), S, 1e-13)
    left, s, right = (x.get() for x in b.svd(standin.asarray(M)))
    assert_close((left * s[..., None, :]) @ right, M, 1e-13)


@pytest.mark.parametrize("version", ["13.3.0", "14.0.0"])
def test_a_failed_cholesky_factor_is_nan_however_plausible(standin, monkeypatch, dtype, version):
    monkeypatch.setattr(standin, "__version__", version)
    e, unit = 8 * np.finfo(dtype).eps, 1j if dtype.kind == "c" else 1
    S = np.array(
        [
            [[4, 2e-9 * unit], [2e-9 * np.conj(unit), 2e-18]],  # definite, though graded
            [[1, 1], [1, 1 - e]],  # indefinite by a hair
            [[1, 2e-9], [2e-9, 1e-18]],  # indefinite in a tiny column
            [[1, 1], [1, 1]],
            [[0, 0], [0, 1]],
        ],
        dtype,
    )
    inverse = get_backend(standin.eye(1)).inv_cholesky(standin.asarray(S)).get()
    assert inverse.dtype == dtype
    assert_close(inverse[0] @ H(np.linalg.cholesky(truth.widen(S[0]))), np.eye(2), 4 * e)
    assert np.isnan(inverse[1:]).all()


def test_the_standin_leaves_a_partial_cholesky_factor(standin):
    L = standin.linalg.cholesky(standin.asarray([[4.0, 2, 2], [2, 0, 7], [2, 7, 9]])).get()
    assert L[:, 0].tolist() == [2, 1, 1]
    assert np.isfinite(L).all()
