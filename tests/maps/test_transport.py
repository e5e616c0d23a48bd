"""Transports and the Hessian, against differences of n × n forms and the transport equation."""

from functools import partial

import numpy as np
import pytest
import truth
from hypothesis import given
from hypothesis import strategies as draw
from libraries import Library
from scipy.integrate import solve_ivp
from truth import DISTINCT, H, assert_close, eps, gaussian, sample

import stiefel_any as st

BETAS = [1.0, 0.5, 0.8, 2.0]
KINDS = ["generic", "K = 0", "rank one", "repeated"]


def hessian(U, xi, eta, **options):
    """For tests that treat all the maps alike: any arrays serve as Euclidean derivatives."""
    return st.riemannian_hessian(U, U + eta, U - xi + eta, xi, metric=0.8, **options)


MAPS = {m: partial(st.transport, method=m) for m in DISTINCT}
MAPS |= {"parallel": partial(st.parallel_transport, metric=0.8), "hessian": hessian}
NEW = ["polar_light", "parallel", "hessian"]


def three(rng, *shape, **options):
    U, xi = sample(rng, *shape, **options)
    return U, xi, truth.tangent(rng, U)


def slope(f, h=8e-3):
    """f'(0), to eighth order, so that h can be long enough to keep the rounding of f small."""
    weights = enumerate([672, -168, 32, -3], 1)
    return sum(w * (f(k * h) - f(-k * h)) for k, w in weights) / (840 * h)


def differenced(U, xi, eta, method):
    return slope(lambda t: truth.retract(U, xi + t * eta, method))


def christoffel(Y, v, w, beta):
    """Γ(v, w): the geodesic equation Y'' = -Γ(Y', Y'), polarised."""
    outer = (v @ H(w) + w @ H(v)) @ Y
    return Y @ (H(v) @ w + H(w) @ v) / 2 + (1 - beta) * (outer - Y @ H(Y) @ outer)


def integrated(U, xi, eta, beta):
    """Integrate the geodesic and transport equations together."""

    def slopes(_, state):
        Y, v, w = state.reshape(3, *U.shape)
        return np.ravel([v, -christoffel(Y, v, v, beta), -christoffel(Y, v, w, beta)])

    path = solve_ivp(slopes, (0, 1), np.ravel([U, xi, eta]), "DOP853", rtol=1e-13, atol=1e-14)
    return path.y[:, -1].reshape(3, *U.shape)[2]


@pytest.mark.parametrize("method", st.METHODS)
def test_transport_is_the_derivative_of_the_retraction(lib, rng, double, method):
    U, xi, eta = three(rng, 7, 3, dtype=double, norm=1.3)
    carried = lib.call(st.transport, U, xi, eta, method=method)
    assert_close(carried, differenced(U, xi, eta, method), 2e-12)


@pytest.mark.parametrize("beta", [0.1, 0.8, 3.0])
def test_transport_by_any_exponential(lib, rng, double, beta):
    U, xi, eta = three(rng, 7, 3, dtype=double, norm=2.0)
    carried = lib.call(st.transport, U, xi, eta, method=st.Exponential(beta))
    assert_close(carried, slope(lambda t: truth.exp(U, xi + t * eta, beta)), 2e-12)


@pytest.mark.parametrize("method", DISTINCT)
@pytest.mark.parametrize("shape", [(7, 3), (4, 4), (5, 4), (6, 1), (80, 70)], ids=str)
def test_transport_for_any_shape_and_length(rng, method, shape):
    for norm in (0, 1e-9, 1e-3, 30)[-1 if shape[1] > 9 else 0 :]:
        U, xi, eta = three(rng, *shape, norm=norm)
        carried = st.transport(U, xi, eta, method=method)
        assert_close(carried, differenced(U, xi, eta, method), 2e-12 * max(1, norm))
        if norm == 0:
            assert_close(carried, eta, 1e-15)


@pytest.mark.parametrize("method", DISTINCT)
@pytest.mark.parametrize("kind", KINDS)
def test_transport_along_long_and_rank_deficient_steps(rng, double, method, kind):
    U, xi, eta = three(rng, 7, 3, dtype=double, norm=1e3, kind=kind)
    carried = st.transport(U, xi, eta, method=method)
    assert_close(carried, differenced(U, xi, eta, method), 1e-9)
    overlap = H(st.retract(U, xi, method=method)) @ carried
    assert_close(overlap, -H(overlap), 1e4 * eps(double))


@pytest.mark.parametrize("method", truth.POLAR_AND_QR)
def test_transport_loses_only_the_rounding_of_a_huge_step(rng, method):
    # A step of rank one shrinks its own column's change to nothing, and spares the others'.
    U, xi, eta = np.eye(7, 3), np.zeros((7, 3)), np.zeros((7, 3))
    xi[3, 0], eta[4, 0], eta[5, 1] = 1e8, 1, 1
    Q = truth.frame(rng, 7, 7)
    carried = st.transport(Q @ U, Q @ xi, Q @ eta, method=method)
    assert_close(H(Q) @ carried, eta * [1e-8, 1, 1], 1e8 * eps(U))


@pytest.mark.parametrize("beta", BETAS)
def test_parallel_transport_solves_the_transport_equation(lib, rng, double, beta):
    U, xi, eta = three(rng, 7, 3, dtype=double, norm=2.5)
    carried = lib.call(st.parallel_transport, U, xi, eta, metric=beta)
    assert_close(carried, integrated(U, xi, eta, beta), 1e-12)


@pytest.mark.parametrize("beta", [0.1, 1.0])
@pytest.mark.parametrize("shape", [(7, 3), (4, 4), (5, 4), (6, 1)], ids=str)
def test_parallel_transport_for_any_shape_and_length(rng, beta, shape):
    for norm in (0, 1e-9, 1e-3, 6):
        U, xi, eta = three(rng, *shape, norm=norm)
        carried = st.parallel_transport(U, xi, eta, metric=beta)
        assert_close(carried, integrated(U, xi, eta, beta), 1e-11 * min(1, norm) + 1e-15)


@pytest.mark.longer
def test_parallel_transport_along_a_long_step_of_rank_one(rng):
    U, xi, eta = three(rng, 7, 3, norm=1e3, kind="rank one")
    V, direction = truth.exp(U, xi), xi / 1e3
    velocity, carried = st.parallel_transport(U, xi, np.stack([direction, eta]))
    assert_close(velocity, slope(lambda t: truth.exp(U, xi + t * direction)), 1e-9)
    assert_close(np.linalg.norm(carried), 1.0, 1e-11)
    assert_close(st.parallel_transport(V, -1e3 * velocity, carried), eta, 1e-9)


@given(
    seed=draw.integers(0, 2**32),
    p=draw.integers(1, 5),
    extra=draw.integers(1, 6),
    norm=draw.floats(0, 20),
    beta=draw.floats(0.1, 3),
    dtype=draw.sampled_from(["float64", "complex128"]),
)
def test_parallel_transport_keeps_inner_products(seed, p, extra, norm, beta, dtype):
    rng = np.random.default_rng(seed)
    U, xi = sample(rng, p + extra, p, dtype=dtype, norm=norm)
    etas = truth.tangent(rng, np.stack([U] * 3))
    V, carried = truth.exp(U, xi, beta), st.parallel_transport(U, xi, etas, metric=beta)

    def products(Y, X):
        weighted = X + (beta - 1) * Y @ H(Y) @ X
        return np.einsum("inp,jnp->ij", X.conj(), weighted).real

    assert_close(H(V) @ carried, -H(carried) @ V, 1e-12)
    assert_close(products(V, carried), products(U, etas), 1e-12)


@pytest.mark.parametrize("beta", BETAS)
def test_hessian_is_the_covariant_derivative_of_the_gradient(lib, rng, double, beta):
    (U, xi), C = sample(rng, 7, 3, dtype=double), gaussian(rng, (7, 3), double)

    def euclidean(Y):  # of f = Σ |Y|⁴ / 4 + Re tr(CᴴY)
        return abs(Y) ** 2 * Y + C

    def gradient(t):
        Y = truth.exp(U, t * xi, beta)
        P = H(Y) @ euclidean(Y)
        return euclidean(Y) + Y @ ((P - H(P)) / (2 * beta) - P)

    product = 2 * (U.conj() * xi).real * U + abs(U) ** 2 * xi
    result = lib.call(st.riemannian_hessian, U, euclidean(U), product, xi, metric=beta)
    assert_close(result, slope(gradient) + christoffel(U, xi, gradient(0), beta), 1e-11)


def test_hessian_agrees_with_pymanopt(rng):
    manifold = pytest.importorskip("pymanopt").manifolds.Stiefel(7, 3)
    (U, xi), (Z, product) = sample(rng, 7, 3), gaussian(rng, (2, 7, 3))
    expected = manifold.euclidean_to_riemannian_hessian(U, Z, product, xi)
    assert_close(st.riemannian_hessian(U, Z, product, xi), expected, 1e-14)


@pytest.mark.parametrize("lib", ["numpy", "torch", "strict", "cupy", "dask"], indirect=True)
@pytest.mark.parametrize("name", MAPS)
def test_batches_broadcast_in_single_precision(lib, rng, name):
    U = truth.frame(rng, 7, 3, dtype="complex64")
    xi = truth.tangent(rng, np.stack([U] * 3)) * np.float32([0, 0.1, 12])[:, None, None]
    eta = truth.tangent(rng, np.stack([[U]] * 2))
    result = lib.call(MAPS[name], U, xi, eta)
    expected = [[MAPS[name](*map(truth.widen, (U, x, e[0]))) for x in xi] for e in eta]
    assert result.dtype == U.dtype
    assert_close(result, expected, 200 * eps(U))
    assert lib.call(MAPS[name], U, xi[:0], eta).shape == (2, 0, 7, 3)


@pytest.mark.parametrize("name", MAPS)
@pytest.mark.parametrize("form", ["weights", "dense"])
def test_a_mass_matrix_is_a_change_of_variables(lib, rng, name, form):
    if lib.name == "jax" and name not in NEW:
        pytest.skip("JAX would compile for long, and run what PyTorch has run")
    dense = form == "dense" and (lib.name, name) != ("dask", "hessian")  # Dask cannot solve with it
    R = np.diag(rng.uniform(0.5, 2, 7)) + dense * np.triu(gaussian(rng, (7, 7)), 1) / 4
    B = lib.array(H(R) @ R if dense else R.diagonal() ** 2)
    for norm in (0.5, 12):
        U, xi, eta = three(rng, 7, 3, norm=norm)
        arrays, function = [np.linalg.solve(R, X) for X in (U, xi, eta)], MAPS[name]
        if name == "hessian":  # derivatives change the other way
            arrays[1:] = H(R) @ (U + eta), H(R) @ (U - xi + eta), arrays[1]
            function = partial(st.riemannian_hessian, metric=0.8)
        assert_close(R @ lib.call(function, *arrays, mass=B), MAPS[name](U, xi, eta), 1e-12)


@pytest.mark.parametrize(
    ("name", "place"),
    [(name, "zero") for name in [*NEW, "qr", "exp"]]
    + [(name, "repeated") for name in ["cayley", "quasi_geodesic", "parallel"]]
    + [(name, "long") for name in ["polar_light_cayley", "exp_canonical"]],
)
def test_derivatives(rng, name, place):
    lib, norm = Library("torch"), {"zero": 0, "repeated": 1.2, "long": 7}[place]
    kind, dtype = ("rank one", "float64") if place == "long" else ("repeated", "complex128")
    arrays = [
        lib.array(X).requires_grad_() for X in three(rng, 7, 3, norm=norm, kind=kind, dtype=dtype)
    ]
    options = {"fast_mode": True, "atol": 1e-7, "rtol": 1e-6}
    assert lib.module.autograd.gradcheck(MAPS[name], arrays, check_forward_ad=True, **options)
    if place == "zero" and name != "parallel":  # its many small steps make that slow
        assert lib.module.autograd.gradgradcheck(MAPS[name], arrays, **options)


@pytest.mark.parametrize("how", ["jax.jit", "torch.vmap", "torch.compile"])
@pytest.mark.parametrize("name", NEW)
def test_under_transforms(rng, how, name):
    lib = Library(how.partition(".")[0])
    if how == "jax.jit":
        f = lib.module.jit(lib.module.vmap(MAPS[name]))
    elif how == "torch.vmap":
        f = lib.module.func.vmap(MAPS[name])
    else:
        lib.module.compiler.reset()
        f = lib.module.compile(MAPS[name], fullgraph=True, backend="aot_eager")
    for norms in ([0, 0.1], [1, 40]):  # each takes other branches
        U, xi, eta = three(rng, 2, 7, 3, kind="rank one")
        xi *= np.array(norms)[:, None, None]
        assert_close(lib.call(f, U, xi, eta), MAPS[name](U, xi, eta), 1e-12)


@pytest.mark.sampled
@pytest.mark.longer
@pytest.mark.parametrize("name", ["polar_light", "parallel"])
def test_jit_of_grad(rng, name):
    lib, (U, xi, eta), weights = Library("jax"), three(rng, 7, 3), gaussian(rng, (7, 3))

    def loss(step):
        return (MAPS[name](lib.array(U), step, lib.array(eta)) * weights).sum()

    gradient, direction = lib.module.jit(lib.module.grad(loss)), truth.tangent(rng, U)
    for step in (0 * xi, 9 * xi):
        expected = slope(lambda t, step=step: MAPS[name](U, step + t * direction, eta))
        assert_close(
            np.vdot(lib.call(gradient, step), direction), np.vdot(expected, weights), 1e-10
        )


@pytest.mark.parametrize("function", [st.transport, st.parallel_transport])
def test_transports_name_the_bad_argument(lib, rng, function):
    U, xi, eta = three(rng, 7, 3)
    for arrays, message in [
        ((2 * U, xi, eta), "U is not orthonormal"),
        ((U, xi + U, eta), "xi is not tangent"),
        ((U, xi, eta + U), "eta is not tangent"),
        ((U, xi, np.nan * eta), "eta contains NaN"),
        ((U, xi, eta[:, :2]), "eta has shape"),
    ]:
        with pytest.raises(ValueError, match=message):
            lib.call(function, *arrays)


def test_hessian_names_the_bad_argument(lib, rng):
    U, xi, Z = three(rng, 7, 3)
    for arrays, message in [
        ((2 * U, Z, Z, xi), "U is not orthonormal"),
        ((U, np.nan * Z, Z, xi), "euclidean_gradient contains NaN"),
        ((U, Z, np.nan * Z, xi), "euclidean_hessian contains NaN"),
        ((U, Z, Z, xi + U), "xi is not tangent"),
    ]:
        with pytest.raises(ValueError, match=message):
            lib.call(st.riemannian_hessian, *arrays)


@pytest.mark.parametrize("name", ["polar_light", "exp", "quasi_geodesic", "parallel"])
def test_a_step_that_is_too_long(rng, name):
    U, xi, eta = three(rng, 2, 7, 3, dtype="float32")
    xi[1] *= 1e12
    with pytest.raises(ValueError, match="index 1 is too long"):
        MAPS[name](U, xi, eta)
    result = MAPS[name](U, xi, eta, check=False)
    assert np.isnan(result[1]).all()
    assert_close(result[0], MAPS[name](U[0], xi[0], eta[0]), 20 * eps(U))


def test_transport_refuses_a_pair_of_functions(rng):
    with pytest.raises(ValueError, match="project_tangent"):
        st.transport(*three(rng, 7, 3), method=(st.retract, st.inverse_retract))
