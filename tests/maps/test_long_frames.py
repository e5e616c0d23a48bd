"""Sums over many like terms, as in a constant column, must not lose digits with their number."""

import numpy as np
import pytest
from libraries import Library
from truth import assert_close, defect, eps, gaussian, widen

import stiefel_any as st
from stiefel_any import subspaces

EPS = eps("float32")


def long_pair(rng, n, p=3, dtype="float32"):
    """A frame whose first column is constant, and a tangent that leaves it so."""
    Y = gaussian(rng, (n, 2 * p), dtype)
    Y[:, 0] = 1
    Q = np.linalg.qr(Y)[0]
    return Q[:, :p].astype(dtype), (Q[:, p:] * np.linspace(0, 0.5, p)).astype(dtype)


def transformed(how, function):
    lib = Library(how.partition(".")[0])
    if how == "torch.autograd":
        return lambda *X: lib.host(function(*(lib.array(x).requires_grad_() for x in X)))
    if how == "jax.jit":
        return lambda *X: lib.call(lib.module.jit(function), *X)
    if how == "torch.vmap":
        return lambda *X: lib.call(lib.module.vmap(function), *(np.stack([x, x]) for x in X))[1]
    return lambda *X: lib.call(function, *(np.stack([x, x]) for x in X))[1]


@pytest.mark.sampled("jax")
@pytest.mark.parametrize(
    ("n", "p", "dtype"),
    [(4000, 3, "float32"), (50_001, 3, "float32"), (10**6, 3, "float32"), (30_000, 9, "complex64")],
)
@pytest.mark.parametrize("how", ["torch.autograd", "torch.vmap", "torch", "jax.jit", "numpy"])
def test_a_constant_column_stays_orthonormal(rng, how, n, p, dtype):
    U, xi = long_pair(rng, n, p, dtype)
    assert defect(transformed(how, st.project)(3 * U + xi)) < 100 * EPS
    assert defect(transformed(how, st.retract)(U, xi)) < 100 * EPS


@pytest.mark.parametrize(("n", "p"), [(10**6, 3), (1_234_566, 2), (3 * 10**6, 1)])
def test_inverses_and_distances_keep_their_digits(rng, without_engine, n, p):
    U = long_pair(rng, n, p)[0]
    xi = 0 * U
    xi[:, 0] = (-1.0) ** np.arange(n) / (2 * n**0.5)
    xi = st.project_tangent(widen(U), widen(xi))
    V, W = (f(widen(U), xi).astype("float32") for f in (st.retract, st.exp))
    assert np.linalg.norm(st.inverse_retract(U, V) - xi) < 25 * EPS
    assert abs(st.distance(np.stack([U, U]), W) - np.linalg.norm(xi)).max() < 25 * EPS


@pytest.mark.parametrize("n", [60_000, 10**6])
def test_a_stack_of_them_is_accepted(lib, rng, n):
    U = np.stack([long_pair(rng, n)[0]] * 2)
    assert lib.call(st.is_point, U, tol=100 * EPS).all()
    assert_close(lib.call(st.project_tangent, U, U), 0 * U, 100 * EPS / n**0.5)


@pytest.mark.sampled("jax", count=0)
@pytest.mark.parametrize("library", ["numpy", "torch", "jax"])
def test_maps_that_factorise_or_take_one_column(rng, library):
    lib, (U, xi) = Library(library), long_pair(rng, 60_000)
    assert lib.call(subspaces.angles, U, U[:, :1]) < 100 * EPS
    V = st.exp(widen(U), 3 * widen(xi)).astype("float32")
    middle = subspaces.interpolate([0, 1], lib.array(np.stack([U, V])), kind="rbf")(0.5)
    assert defect(lib.host(middle)) < 100 * EPS


@pytest.mark.parametrize("library", ["torch", "jax"])
def test_gradients_keep_their_digits(rng, library):
    lib, (U, xi) = Library(library), long_pair(rng, 100_000)
    grad = (
        lib.module.func.grad if library == "torch" else lambda f: lib.module.jit(lib.module.grad(f))
    )
    # The polar factor of a frame changes by the tangent part of a change.
    found = lib.call(grad(lambda Y, Z: (st.project(Y) * Z).sum()), U, U + xi)
    assert np.linalg.norm(found - xi) < 100 * EPS


def test_torch_differentiates_long_products_in_every_mode(rng, monkeypatch):
    monkeypatch.setattr("stiefel_any.backends._torch.tall.gradient_is_long", lambda *_: True)
    torch = Library("torch").module
    U, xi = (torch.from_numpy(X) for X in long_pair(rng, 1000, 2, "complex128"))

    def loss(s):  # a stack that broadcasts against one frame
        V = st.retract(st.project(U + s[0] * xi), 0 * xi.expand(2, -1, -1)) + s[1] * 1j * U
        return (st.project_tangent(st.project(V), U.roll(1, 1) + xi) * xi.conj()).real.sum()

    s = torch.tensor([0.3, 0.2], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(loss, s, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(loss, s)
    expected = torch.autograd.functional.hessian(loss, s)
    for hessian in (torch.func.hessian(loss), torch.func.jacrev(torch.func.jacrev(loss))):
        torch.testing.assert_close(hessian(s), expected)


@pytest.mark.longer
def test_jax_on_one_device_sums_wider_frames_by_blocks(rng, monkeypatch):
    monkeypatch.setattr(Library("jax").module, "device_count", lambda: 1)
    U, xi = long_pair(rng, 10**6 + 1, 5)
    assert defect(transformed("jax.jit", st.project)(3 * U + xi)) < 100 * EPS
