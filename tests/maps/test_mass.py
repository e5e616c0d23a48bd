"""With B = RᴴR, each function must be the plain one seen through U ↦ RU."""

import pickle
from functools import partial

import numpy as np
import pytest
import truth
from calls import triple
from libraries import Library
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from truth import DISTINCT, H, assert_close, gaussian

import stiefel_any as st
from stiefel_any import subspaces

# Every call takes (U, xi, V, mass).
CALLS = {
    **{
        f"retract {m}": lambda U, xi, V, B, m=m: st.retract(U, xi, method=m, mass=B)
        for m in DISTINCT
    },
    **{
        f"inverse {m}": lambda U, xi, V, B, m=m: st.inverse_retract(U, V, method=m, mass=B)
        for m in DISTINCT
    },
    "long polar": lambda U, xi, V, B: st.retract(U, 40 * xi, mass=B),
    "long exp": lambda U, xi, V, B: st.exp(U, 40 * xi, metric=0.7, mass=B),
    "far log": lambda U, xi, V, B: st.log(U, st.exp(U, 3.2 * xi, mass=B), mass=B),
    "curve": lambda U, xi, V, B: st.curve(U, xi, mass=B)([0.7, 20]),
    "connect": lambda U, xi, V, B: st.connect(U, V, method="cayley", mass=B)(0.7),
    "short": lambda U, xi, V, B: st.connect(U, V, method="short_quasi_geodesic", mass=B)(0.7),
    "project": lambda U, xi, V, B: st.project(V + 3 * xi, mass=B),
    "project_tangent": lambda U, xi, V, B: st.project_tangent(U, V, mass=B),
    "inner": lambda U, xi, V, B: st.inner(U, xi, xi, metric=0.7, mass=B),
    "norm": lambda U, xi, V, B: st.norm(U, xi, mass=B),
    "distance": lambda U, xi, V, B: st.distance(U, V, mass=B),
    "signs": lambda U, xi, V, B: st.align([U, -V], mass=B),
    "rotation": lambda U, xi, V, B: st.align([U, V], mode="rotation", mass=B),
    "barycenter": lambda U, xi, V, B: (
        st.barycenter([U, V], weights=[1, 2], tol=1e-12, mass=B).point
    ),
    **{
        kind: lambda U, xi, V, B, kind=kind: st.interpolate([0, 1], [U, V], kind=kind, mass=B)(0.7)
        for kind in ("linear", "cubic", "rbf")
    },
    "median": lambda U, xi, V, B: st.median(three(U, xi, B), method="qr", tol=1e-13, mass=B).point,
    "angles": lambda U, xi, V, B: subspaces.angles(U[..., :2], V, mass=B),
    "span distance": lambda U, xi, V, B: subspaces.distance(U, V, mass=B),
    "span exp": lambda U, xi, V, B: subspaces.exp(
        U, subspaces.project_tangent(U, 20 * xi, mass=B), mass=B
    ),
    "span connect": lambda U, xi, V, B: subspaces.connect(U, V, mass=B)(0.7),
    **{
        f"span {f.__name__}": lambda U, xi, V, B, f=f: f(three(U, xi, B), tol=1e-13, mass=B).point
        for f in (subspaces.barycenter, subspaces.median)
    },
    **{
        f"span {kind}": lambda U, xi, V, B, kind=kind: subspaces.interpolate(
            [0, 1, 3], three(U, xi, B), kind=kind, mass=B
        )(0.7)
        for kind in ("linear", "cubic", "rbf")
    },
}
FEW = ["retract polar_light", "inverse qr", "project", "norm", "barycenter", "angles"]


def three(U, xi, B):
    """Frames at the corners of a triangle."""
    sideways = st.backends.get_backend(U).xp.flip(xi, axis=-1)
    return [U, *(st.project(U + step, mass=B) for step in (xi, sideways))]


def graded(n, dtype="float64"):
    """The mass matrix of linear elements whose lengths fall over four decades, and its factor."""
    h = np.geomspace(1, 1e-4, n + 1)
    beside = h[1:-1] / 6 * (np.exp(0.3j) if np.dtype(dtype).kind == "c" else 1)
    B = np.diag((h[:-1] + h[1:]) / 3) + np.diag(beside, 1) + np.diag(beside.conj(), -1)
    return B, H(np.linalg.cholesky(B))


def as_form(lib, B, form):
    """B in that form, as a user of the library would hold it."""
    if form == "weights":
        return lib.array(B.diagonal().real)
    if form == "function":
        return lambda X: lib.array(B) @ X
    if form == "operator":
        return LinearOperator(B.shape, lambda x: B @ x, dtype=B.dtype)
    if form == "dense":
        return lib.array(B)
    if lib.name == "torch":
        return lib.array(B).to_sparse()
    if lib.name == "jax":
        return pytest.importorskip("jax.experimental.sparse").BCOO.fromdense(lib.array(B))
    return sparse.dia_matrix(B)


def compare(lib, rng, name, form, shape, dtype="float64", tolerance=1e-11):
    B, R = graded(shape[-2], dtype)
    R = np.diag(B.diagonal().real ** 0.5) if form == "weights" else R
    given = triple(rng, *shape, dtype=np.result_type(dtype, float))
    arrays = (np.linalg.solve(R, X).astype(dtype) for X in given)
    result = lib.call(partial(CALLS[name], B=as_form(lib, B, form)), *arrays)
    tall = result.ndim >= len(shape)
    assert result.dtype == (dtype if tall else np.finfo(dtype).dtype)
    assert_close(R @ result if tall else result, CALLS[name](*given, None), tolerance)


@pytest.mark.parametrize("name", CALLS)
def test_agrees_with_the_plain_function(lib, rng, double, name):
    compare(lib, rng, name, "sparse" if lib.name == "dask" else "dense", (7, 3), double)


FORMS = [(name, "weights") for name in ("numpy", "torch", "jax", "strict", "cupy", "dask")]
FORMS += [(name, "sparse") for name in ("numpy", "torch", "jax", "dask")]
FORMS += [("numpy", "operator"), ("numpy", "function"), ("torch", "function"), ("cupy", "function")]


@pytest.mark.parametrize(("library", "form"), FORMS)
@pytest.mark.parametrize("name", FEW)
def test_every_form(rng, library, form, name):
    compare(Library(library), rng, name, form, (30, 3) if name == "barycenter" else (2, 7, 3))


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize("shape", [(40, 12), (4, 3), (3, 3)], ids=str)
def test_other_shapes(rng, name, shape):
    compare(Library("numpy"), rng, name, "sparse", shape)


@pytest.mark.parametrize("form", ["weights", "dense", "sparse", "operator"])
@pytest.mark.parametrize("name", FEW[:4])
def test_single_precision_frames_stay_single(rng, form, name):
    compare(Library("numpy"), rng, name, form, (7, 3), "float32", 1e-5)


@pytest.mark.parametrize("method", ["polar_light", "cayley", "qr"])
def test_tall_frames_meet_the_mass_matrix_about_once_each(rng, method):
    w, columns = np.geomspace(1, 1e-4, 30_000)[:, None], []
    U, xi = truth.sample(rng, len(w), 20)

    def mass(X):
        columns.append(X.shape[1])
        return w * X

    V = st.retract(U / w**0.5, xi / w**0.5, method=method, mass=mass)
    assert_close(V * w**0.5, st.retract(U, xi, method=method), 1e-15)
    assert sum(columns) < 2.5 * 20


@pytest.mark.parametrize("order", "CF")
def test_tall_frames_meet_a_sparse_mass_by_strips(rng, double, order):
    h = np.geomspace(1, 1e-4, 20_003)
    R = sparse.diags_array([h**0.5, h[7:] ** 0.5 / 3], offsets=[0, 7], format="csr")
    B = R.T @ R
    U = np.array(st.random_point(len(h), 20, like=np.empty(0, double), rng=0, mass=B), order=order)
    xi = np.array(st.random_tangent(U, rng=0, mass=B), order=order)
    assert_close(R @ st.retract(U, xi, mass=B), st.retract(R @ U, R @ xi), 1e-14)


def test_a_step_so_long_that_it_needs_an_svd(rng):
    (B, R), (U, xi) = graded(7), truth.sample(rng, 7, 3, norm=1e8, kind="rank one")
    V = st.retract(*np.linalg.solve(R, [U, xi]), method="cayley", mass=B)
    assert_close(R @ V, st.retract(U, xi, method="cayley"), 1e-6)


@pytest.mark.parametrize(("library", "form"), [*FORMS, ("numpy", "dense"), ("strict", "dense")])
def test_the_gradient_represents_the_derivative(rng, library, form):
    lib, (B, _) = Library(library), graded(7)
    B = np.diag(B.diagonal()) if form == "weights" else B
    U, Z = st.random_point(7, 3, rng=0, mass=B), gaussian(rng, (2, 7, 3))
    eta = st.random_tangent(U, rng=0, mass=B)
    gradient = lib.call(st.riemannian_gradient, U, Z, metric=0.7, mass=as_form(lib, B, form))
    assert_close(st.inner(U, gradient, eta, metric=0.7, mass=B), (Z * eta).sum((1, 2)), 1e-10)


def test_an_operator_may_supply_its_inverse(rng):
    (B, _), calls = graded(7), []
    operator = aslinearoperator(B)
    operator.solve = lambda X: calls.append(X.shape) or np.linalg.solve(B, X)
    U, Z = st.random_point(7, 3, rng=0, mass=B), gaussian(rng, (7, 3))
    expected = st.riemannian_gradient(U, Z, mass=B)
    assert_close(st.riemannian_gradient(U, Z, mass=operator), expected, 1e-9)
    assert calls == [(7, 3)]


def test_random_frames_and_membership(lib):
    B = np.diag(np.geomspace(1, 1e-4, 7))
    mass = as_form(lib, B, "weights")
    point = st.random_point(7, 3, like=mass, rng=0, mass=mass)
    tangent = st.random_tangent(point, norm=2, rng=0, mass=mass)
    U, xi = lib.host(point), lib.host(tangent)
    assert_close(H(U) @ B @ U, np.eye(3), 1e-13)
    assert_close(H(U) @ B @ xi, -H(xi) @ B @ U, 1e-13)
    assert np.trace(H(xi) @ B @ xi) == pytest.approx(4)
    assert lib.host(st.is_point(point, mass=mass)) and not lib.host(st.is_point(point))
    assert lib.host(st.is_tangent(point, tangent, mass=mass))
    assert not lib.host(st.is_tangent(point, tangent + 0.01 * point, mass=mass))


def test_a_small_mass_does_not_hide_a_bad_tangent():
    w = np.full(7, 1e-8)
    U = st.random_point(7, 3, rng=0, mass=w)
    with pytest.raises(ValueError, match="not tangent"):
        st.retract(U, 0.01 * U, mass=w)


@pytest.mark.sampled("jax")
@pytest.mark.parametrize("library", ["torch", "jax"])
@pytest.mark.parametrize("form", ["weights", "dense"])
@pytest.mark.parametrize(
    "name", ["retract polar_light", "retract cayley", "inverse exp", "project"]
)
def test_derivatives_by_the_mass_matrix_and_the_frames(rng, library, form, name):
    lib, (B, R) = Library(library), graded(7)
    B, R = (B.diagonal(), np.diag(B.diagonal() ** 0.5)) if form == "weights" else (B, R)
    U, xi, V = np.linalg.solve(R, triple(rng, 7, 3))
    weights, turn = H(R) @ gaussian(rng, (7, 3)), rng.random(7)
    change = B * (turn if form == "weights" else turn + turn[:, None])

    def loss(s, array=np.asarray):
        frames = array(U), array(xi) * (1 + s), array(V)
        return (CALLS[name](*frames, array(B) + s * array(change)) * array(weights)).sum()

    f = partial(loss, array=lib.array)
    gradient = lib.module.func.grad(f) if library == "torch" else lib.module.jit(lib.module.grad(f))
    assert lib.call(gradient, 0.0) == pytest.approx((loss(1e-6) - loss(-1e-6)) / 2e-6, abs=1e-6)


def test_a_function_as_mass_under_vmap(rng):
    lib, (B, R) = Library("torch"), graded(7)
    Y, mass = gaussian(rng, (2, 2, 7, 3)), as_form(lib, B, "function")
    found = lib.call(lib.module.vmap(partial(st.project, mass=mass)), Y)
    assert_close(R @ found, st.project(R @ Y), 1e-12)


def test_a_curve_pickles_with_its_mass(rng):
    B = sparse.csr_array(graded(7)[0])
    U = st.random_point(7, 3, rng=0, mass=B)
    c = st.curve(U, st.random_tangent(U, rng=0, mass=B), mass=B)
    assert_close(pickle.loads(pickle.dumps(c))(30), c(30), 0)


LOPSIDED = np.eye(7) + 0.3 * np.eye(7, k=1)
INDEFINITE = np.eye(7) - 1.5 * (np.eye(7, k=1) + np.eye(7, k=-1))


@pytest.mark.parametrize(
    "function", [st.project, st.is_point, lambda U, mass: st.retract(U, 0 * U, mass=mass)]
)
@pytest.mark.parametrize(
    ("mass", "error", "message"),
    [
        (np.ones(6), ValueError, r"shape \(6,\) but the frames have 7 rows"),
        (np.ones((7, 1)), ValueError, "7 weights"),
        (sparse.eye_array(8), ValueError, r"shape \(8, 8\)"),
        (lambda X: X[1:], ValueError, "same shape"),
        (2.0, TypeError, "7 weights"),
        ([1, 1, -1, 1, 1, 1, 1], ValueError, r"not positive definite: mass\[2\] is -1"),
        (np.diag([1, 1, 0, 1, 1, 1, 1]), ValueError, r"not positive definite: mass\[2, 2\] is 0"),
        (np.full(7, np.nan), ValueError, r"mass\[0\] is nan"),
        (np.eye(7) + np.diag([np.nan] * 6, 1), ValueError, "NaN"),
        (-sparse.eye_array(7), ValueError, r"mass\[0, 0\] is -1"),
        (lambda X: -X, ValueError, "not positive definite"),
        (INDEFINITE, ValueError, "not positive definite"),
        (LOPSIDED, ValueError, "not Hermitian"),
        (aslinearoperator(LOPSIDED), ValueError, "not Hermitian"),
        (np.eye(7, dtype=complex), TypeError, "frames are real"),
        (lambda X: X + 0j, TypeError, "frames are real"),
        (np.ma.masked_equal(np.arange(7.0), 0), TypeError, "filled"),
    ],
)
def test_a_bad_mass_matrix(function, mass, error, message):
    with pytest.raises(error, match=message):
        function(np.eye(7, 3), mass=mass)


def test_a_bad_mass_matrix_on_every_library(lib):
    for B, message in [(LOPSIDED, "not Hermitian"), (INDEFINITE, "positive definite")]:
        with pytest.raises(ValueError, match=message):
            lib.call(st.project, np.eye(7, 3), mass=as_form(lib, B, "dense"))


def test_a_mass_matrix_of_another_library():
    U = Library("torch").array(np.eye(7, 3))
    for mass in (np.ones(7), sparse.eye_array(7), aslinearoperator(np.eye(7))):
        with pytest.raises(TypeError, match="PyTorch arrays but mass"):
            st.project(U, mass=mass)


def test_a_frame_that_is_not_orthonormal_is_told_about_mass():
    with pytest.raises(ValueError, match=r"st\.project.*mass=B"):
        st.random_tangent(10 * np.eye(7, 3))
