"""Input that generic draws never hit: zero and repeated angles, optima, zero weights, NaN."""

import numpy as np
import pytest
from calls import triple
from libraries import Library
from scipy import linalg, sparse
from truth import H, assert_close, defect, eps, frame, gaussian, sample, widen

import stiefel_any as st
from stiefel_any import subspaces
from stiefel_any.geometry import exponential
from stiefel_any.geometry.logarithm import shooting

DIFFERENTIATING = pytest.mark.parametrize("library", ["torch", "jax"])


def grad(lib, function):
    return lib.module.func.grad(function) if lib.name == "torch" else lib.module.grad(function)


def pair_at(rng, theta, n=9, dtype="float64"):
    q = len(theta)
    Q = frame(rng, n, 2 * q, dtype=dtype)
    V = Q[:, :q] * np.cos(theta) + Q[:, q:] * np.sin(theta)
    return Q[:, :q], V @ frame(rng, q, q, dtype=dtype)


PAIRS = {
    "10 × 8": lambda rng: tuple(frame(rng, 2, 10, 8)),
    "complex 5 × 3": lambda rng: tuple(frame(rng, 2, 5, 3, dtype="complex128")),
    "shared": lambda rng: pair_at(rng, [0, 0.4, 1.1]),
    "equal": lambda rng: pair_at(rng, [0, 0, 0]),
    "identical": lambda rng: (np.eye(9, 3), np.eye(9, 3)),
    "repeated": lambda rng: pair_at(rng, [0.4, 0.4, 1.1]),
    "close": lambda rng: pair_at(rng, [0.4, 0.4 + 1e-13, 1.1]),
    "tiny": lambda rng: pair_at(rng, [1e-9, 3e-9, 1.1]),
    "generic": lambda rng: pair_at(rng, [0.2, 0.7, 1.5]),
}
LOSSES = {
    "largest": (lambda U, V: subspaces.angles(U, V)[-1], np.max),
    "squares": (lambda U, V: (subspaces.angles(U, V) ** 2).sum(), lambda theta: theta @ theta),
    "distance": (lambda U, V: subspaces.distance(U, V) ** 2, lambda theta: theta @ theta),
}


def along_a_line(lib, rng, pair, name):
    """The loss of the frames moved by s, in the library and by SciPy."""
    (U, V), (loss, of_angles) = PAIRS[pair](rng), LOSSES[name]
    dU, dV = gaussian(rng, (2, *U.shape), U.dtype) / 3

    def ours(s):
        return loss(*(st.project(lib.array(X) + s * lib.array(d)) for X, d in ((U, dU), (V, dV))))

    def exact(s):
        P, Q = (linalg.orth(X) for X in (U + s * dU, V + s * dV))
        sines, cosines = linalg.svdvals(Q - P @ H(P) @ Q), linalg.svdvals(H(P) @ Q)
        return of_angles(np.arctan2(sines[::-1], cosines))

    return ours, exact


@pytest.mark.sampled("jax")
@DIFFERENTIATING
@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.parametrize("pair", PAIRS)
def test_derivatives_of_angles_are_right_or_nan(rng, library, pair, name):
    lib = Library(library)
    ours, exact = along_a_line(lib, rng, pair, name)
    first, second = (lib.call(f, 0.0) for f in (grad(lib, ours), grad(lib, grad(lib, ours))))
    assert first == pytest.approx((exact(1e-6) - exact(-1e-6)) / 2e-6, abs=1e-6)
    curvature = (exact(1e-4) - 2 * exact(0) + exact(-1e-4)) / 1e-8
    may_lack = ["identical", "equal"] + ["shared", "repeated", "close", "tiny"] * (
        name != "distance"
    )
    if not (pair in may_lack and np.isnan(second)):
        assert second == pytest.approx(curvature, rel=1e-4, abs=1e-5)


def test_third_derivatives_of_angles_are_right_and_fourth_are_nan(rng):
    lib = Library("torch")
    ours, _ = along_a_line(lib, rng, "10 × 8", "largest")
    second = grad(lib, grad(lib, ours))
    expected = (lib.call(second, 1e-6) - lib.call(second, -1e-6)) / 2e-6
    assert lib.call(grad(lib, second), 0.0) == pytest.approx(expected, rel=1e-5)
    assert np.isnan(lib.call(grad(lib, grad(lib, second)), 0.0))


@DIFFERENTIATING
def test_the_squared_norm_at_zero_has_a_gradient_and_no_wrong_hessian(rng, library):
    lib, (U, xi) = Library(library), sample(rng, 5, 2)
    modes = lib.module.func if library == "torch" else lib.module

    def square(s):
        return st.norm(lib.array(U), s * lib.array(xi)) ** 2

    for inner in (modes.jacrev, modes.jacfwd):
        assert lib.call(inner(square), 0.0) == 0
        for outer in (modes.jacrev, modes.jacfwd):
            assert np.isnan(lib.call(outer(inner(square)), 0.0))
            assert lib.call(outer(inner(square)), 1e-9) == pytest.approx(2)


@pytest.mark.sampled("jax")
@pytest.mark.parametrize("digits", [None, 4])
@pytest.mark.parametrize("variance", [4e4, 1e9])
def test_tangents_at_an_optimum_are_accepted(lib, rng, dtype, variance, digits):
    Q, variances = (
        frame(rng, 30, 30, dtype=np.result_type(dtype, float)),
        np.geomspace(variance, 1, 30),
    )
    C, U = ((Q * variances) @ H(Q)).astype(dtype), Q[:, :4].astype(dtype)
    U = lib.array(U if digits is None else U.round(digits))
    Z = lib.array(C) @ U
    for xi in (st.project_tangent(U, Z), st.riemannian_gradient(U, Z, metric="canonical")):
        assert lib.host(st.norm(U, xi)) < variance * (1e-3 if digits else 30 * eps(dtype))
    if variance < 1e5:
        assert defect(lib.host(subspaces.exp(U, subspaces.project_tangent(U, Z)))) < 100 * eps(
            dtype
        )


def test_a_hessian_at_an_optimum_is_accepted(lib, rng):
    """A turn inside the span leaves the cost of PCA as it is, so that all terms cancel."""
    Q = frame(rng, 30, 30)
    C, U = (Q * np.geomspace(4e5, 1, 30)) @ Q.T, Q[:, :4]
    xi = U @ (np.eye(4, k=1) - np.eye(4, k=-1))
    U, Z, change, xi = (lib.array(X.astype("float32")) for X in (U, C @ U, C @ xi, xi))
    assert lib.host(st.norm(U, st.riemannian_hessian(U, Z, change, xi))) < 1


@DIFFERENTIATING
def test_a_cleaned_tangent_keeps_its_derivative(rng, library):
    lib, U, weights = Library(library), frame(rng, 30, 4), gaussian(rng, (30, 4))
    U, Z, weights = (X.astype("float32") for X in (U, 1e5 * U, weights))
    loss = grad(lib, lambda Z, U, weights: (st.project_tangent(U, Z) * weights).sum())
    expected = weights - U @ (U.T @ weights + weights.T @ U) / 2
    assert_close(lib.call(loss, Z, U, weights), expected, 1e-5)


@pytest.mark.sampled("jax", count=0)
@pytest.mark.parametrize("shape", [(7, 3), (3, 3), (7, 5)], ids=str)
@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("spoilt", [0, 1])
def test_one_nan_frame_costs_the_logarithm_nothing(lib, rng, shape, bad, spoilt, monkeypatch):
    U, xi = sample(rng, 3, *shape)
    xi[2] *= 2.4  # far enough to need a basis
    frames, steps, follow = [U, st.exp(U, xi)], [], exponential.coefficients
    for module in exponential, shooting:
        monkeypatch.setattr(module, "coefficients", lambda *a: steps.append(1) or follow(*a))
    lib.call(st.log, *frames)
    healthy = len(steps)
    frames[spoilt][1, 2, 0] = bad
    found = lib.call(st.log, *frames, check=False)
    assert len(steps) - healthy <= healthy + 10
    assert np.isnan(found[1]).all()
    assert_close(found[::2], xi[::2], 1e-11)
    assert np.isnan(lib.call(st.distance, *frames, check=False)).tolist() == [False, True, False]


# Weights.

LIGHT = {"graded": 1e-8, "heavy": 1e8, "zero": 0.0, "cos(π/2)": np.cos(np.pi / 2)}


def weighted_frames(rng, light, count=5, n=400, shared=False):
    """Frames in weights of 1 but for four. Graded rows are large in return; the poles are not."""
    w = np.ones(n)
    w[[0, 1, 200, -1]] = LIGHT[light]
    Y = gaussian(rng, (n, 3)) + 0.2 * gaussian(rng, (count, n, 3))
    if shared:
        Y[..., 0] = 1
    Y = Y / np.sqrt(w)[:, None] if light in ("graded", "heavy") else Y
    R = np.linalg.cholesky(Y.mT @ (w[:, None] * Y), upper=True)
    return Y @ np.linalg.inv(R), w


SETS = {
    "barycenter": lambda X, **B: st.barycenter(X, **B).point,
    "median": lambda X, **B: st.median(X, **B).point,
    "subspace mean": lambda X, **B: subspaces.barycenter(X, **B).point,
    "subspace rbf": lambda X, **B: subspaces.interpolate(range(5), X, kind="rbf", **B)(1.4),
    "rbf": lambda X, **B: st.interpolate(range(5), X, kind="rbf", **B)(1.4),
    "far log": lambda X, **B: (
        st.log(X[0, ...], st.exp(X[0, ...], 7 * st.log(X[0, ...], X[1, ...], **B), **B), **B) / 7
    ),
}


@pytest.mark.sampled("jax", count=0)
@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("light", LIGHT)
@pytest.mark.parametrize("name", SETS)
def test_sets_in_graded_or_zero_weights(lib, rng, name, light, shared):
    X, w = weighted_frames(rng, light, shared=shared)
    root = np.sqrt(w)[:, None]
    plain = SETS[name](root * X)
    found = widen(lib.call(SETS[name], X.astype("float32"), mass=lib.array(w.astype("float32"))))
    assert_close(root * found, plain, 100 * eps("float32"))
    if light in ("zero", "cos(π/2)"):  # the poles are the same combination of the frames
        Z = np.hstack(X)
        carried = Z @ np.linalg.lstsq(root * Z, plain, rcond=1e-9)[0]
        assert_close(found, carried, 1e-3 if lib.name == "dask" else 1e-5)


@pytest.mark.parametrize("form", [np.diag, sparse.diags_array, lambda w: lambda X: w[:, None] * X])
def test_every_form_of_a_graded_mass(rng, form):
    X, w = weighted_frames(rng, "graded")
    found = st.barycenter(X.astype("float32"), mass=form(w.astype("float32"))).point
    assert defect(np.sqrt(w)[:, None] * found) < 100 * eps(found)


@pytest.mark.sampled("jax", count=0)
@pytest.mark.parametrize("n", [6, 12])
def test_zero_weights_drop_their_rows(lib, rng, n):
    arrays, w = triple(rng, n - 2, 3), np.r_[0, np.linspace(1, 2, n - 2), 0]
    root = np.sqrt(w[1:-1, None])
    U, xi, V = (np.vstack([X[:1], X / root, X[-1:]]) for X in arrays)
    mass = lib.array(w)
    for method in st.METHODS:
        for function, X, i in ((st.retract, xi, 1), (st.inverse_retract, V, 2)):
            found = lib.call(function, U, X, method=method, mass=mass)
            assert_close(root * found[1:-1], function(arrays[0], arrays[i], method=method), 1e-12)
    for function in (st.project_tangent, subspaces.log):
        found = lib.call(function, U, V, mass=mass)
        assert_close(root * found[1:-1], function(*arrays[::2]), 1e-12)
    assert_close(lib.call(subspaces.angles, U, V, mass=mass), subspaces.angles(*arrays[::2]), 1e-12)
    drawn = st.random_point(n, 3, rng=0, like=lib.array(U), mass=mass)
    assert defect(root * lib.host(drawn)[1:-1]) < 1e-13


def test_zero_weights_have_no_inverse(eager):
    U, mass = np.eye(4, 2), eager.array([1.0, 1, 0, 1])
    for function, count in ((st.riemannian_gradient, 1), (st.riemannian_hessian, 3)):
        with pytest.raises(ValueError, match=r"mass\[2\] is 0, but gradients.*Drop the rows"):
            eager.call(function, U, *[0 * U] * count, mass=mass)


@pytest.mark.sampled("jax", count=0)
def test_zero_weights_give_a_geodesic_no_room(eager):
    U, V = np.eye(3, 2), np.eye(3, 2) * [1, -1]
    assert eager.call(st.distance, U, V, mass=eager.array([1.0, 1, 2])) == pytest.approx(np.pi)
    with pytest.raises((st.ConvergenceError, st.DomainError)):
        eager.call(st.log, U, V, mass=eager.array([1.0, 1, 0]))
