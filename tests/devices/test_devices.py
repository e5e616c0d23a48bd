"""TF32 and Apple's MPS, emulated on the CPU. NumPy in double precision is the truth."""

import threading
from functools import partial

import cupy_standin
import numpy as np
import pytest
import torch
import truth
from calls import ALL, triple
from emulated import TensorCores, mps, tf32
from libraries import Library
from truth import DISTINCT, assert_close, defect, eps, frame, sample

import stiefel_any as st
from stiefel_any import subspaces
from stiefel_any.backends import get_backend
from stiefel_any.integrations.torch import constrain

MAPS = ALL | {
    "long exp": lambda U, xi, V: st.exp(U, 10 * xi),
    "transport": lambda U, xi, V: st.transport(U, xi, xi),
    "long transport": lambda U, xi, V: st.transport(U, 10 * xi, xi, method="cayley"),
    "parallel_transport": lambda U, xi, V: st.parallel_transport(U, xi, xi),
    "hessian": lambda U, xi, V: st.riemannian_hessian(U, V, V, xi),
    "median": lambda U, xi, V: st.median([U, V, V], weights=[1, 2, 2]).point,
    "equal samples": lambda U, xi, V: st.barycenter([U, U, V]).point,
    "random_point": lambda U, xi, V: st.random_point(*U.shape, like=U, rng=0),
    "angles": lambda U, xi, V: subspaces.angles(U, V),
    "subspaces.log": lambda U, xi, V: subspaces.log(U, V),
    "subspaces.barycenter": lambda U, xi, V: subspaces.barycenter([U, V]).point,
    "subspaces.interpolate": lambda U, xi, V: subspaces.interpolate([0, 1], [U, V])(0.3),
    "expm": lambda U, xi, V: get_backend(U).expm(xi[: U.shape[1]]),
}
EMULATED = {"tf32": tf32, "mps": mps}
emulated = pytest.mark.parametrize("emulation", EMULATED)
single = pytest.mark.parametrize("dtype", ["float32", "complex64"])


def on(emulation, function, *arrays):
    tensors = [torch.tensor(X) for X in arrays]
    with EMULATED[emulation]():
        result = function(*tensors)
    assert result.dtype in (torch.float32, torch.complex64)
    return result.numpy(force=True)


def test_the_emulations_bite(rng):
    U = frame(rng, 60, 12).astype("float32")
    assert abs(on("tf32", lambda U: U.T @ U, U) - np.eye(12)).max() > 1e-4
    with pytest.raises(NotImplementedError):
        on("mps", torch.linalg.qr, U)


@emulated
@single
@pytest.mark.parametrize("name", MAPS)
def test_every_map_keeps_its_digits(rng, emulation, dtype, name):
    given = triple(rng, 100, 12, dtype=dtype)
    found = on(emulation, MAPS[name], *given)
    assert_close(found, MAPS[name](*map(truth.widen, given)), 100 * eps(dtype))


@pytest.mark.longer
@emulated
@pytest.mark.parametrize(("n", "dtype"), [(3, "float32"), (4, "float32"), (4, "complex64")])
def test_the_logarithm_of_far_frames(rng, emulation, n, dtype):
    U = frame(rng, n, 3, dtype=dtype)
    V = U * np.array([-1, -1, 1], dtype)
    xi = on(emulation, st.log, U, V)
    assert_close(truth.exp(truth.widen(U), truth.widen(xi)), V, 100 * eps(dtype))


@emulated
@single
def test_a_dense_mass_matrix(rng, emulation, dtype):
    (U, xi), root = sample(rng, 30, 5, dtype=dtype), np.eye(30) + np.tri(30) / 30
    given = [X.astype(dtype) for X in (*np.linalg.solve(root, [U, xi]), root.T @ root)]
    for function in (st.retract, st.riemannian_gradient):
        found = on(emulation, lambda U, X, B, f=function: f(U, X, mass=B), *given)
        U, X, B = map(truth.widen, given)
        assert_close(found, function(U, X, mass=B), 50 * eps(dtype))


@emulated
@pytest.mark.parametrize("method", ["qr", "polar_light"])
def test_wide_frames(rng, emulation, method):
    U, xi = sample(rng, 210, 200, dtype="float32")
    expected = st.retract(truth.widen(U), truth.widen(xi), method=method)
    found = on(emulation, partial(st.retract, method=method), *map(np.asfortranarray, (U, xi)))
    assert_close(found, expected, 20 * eps(U))


@emulated
@single
def test_gradients_keep_their_digits(rng, emulation, dtype):
    def gradient(function, U, V):
        return torch.autograd.grad(function(U, V.requires_grad_()).sum(), V)[0]

    U, _, V = triple(rng, 20, 4, dtype=dtype)
    # The emulation cannot tell which parts of a backward pass are on the host.
    on_host = (emulation, dtype) == ("mps", "complex64")
    for function in [st.distance] if on_host else [st.distance, subspaces.angles]:
        expected = gradient(function, *(torch.tensor(truth.widen(X)) for X in (U, V))).numpy()
        assert_close(on(emulation, partial(gradient, function), U, V), expected, 2e-5)


@emulated
@pytest.mark.parametrize("method", [m for m in DISTINCT if m != "exp_canonical"])
@pytest.mark.parametrize("wide", [False, True])
def test_constrain_with_a_large_normal_part(rng, emulation, method, wide):
    U, xi = sample(rng, 80, 40)
    turned = lambda X: np.ascontiguousarray(X.T if wide else X, "float32")  # noqa: E731

    def step(W, G):
        optimizer = constrain(torch.optim.SGD([W], 1.0), [W], method=method)
        W.grad = G
        optimizer.step()
        return W

    found = on(emulation, step, turned(U), turned(10 * U - xi))
    assert_close(found, turned(truth.retract(U, xi, method)), 1e-5)
    assert defect(found.T if wide else found) < 100 * eps(found)


def test_constrain_leaves_an_orthonormal_start_as_it_is_under_tf32(rng):
    U = frame(rng, 80, 40).astype("float32")

    def start(W):
        constrain(torch.optim.SGD([W], 1.0), [W])
        return W

    assert np.array_equal(on("tf32", start, U), U)


def test_tf32_leaves_a_projected_tangent_tangent(rng):
    U, xi = sample(rng, 60, 12, dtype="float32")
    found = on("tf32", lambda U, Z: st.retract(U, st.project_tangent(U, Z)), U, xi + 100 * U)
    assert_close(found, truth.retract(truth.widen(U), truth.widen(xi), "polar_light"), 1e-4)


def test_tf32_stays_in_force_for_all_others(rng):
    U, xi = map(torch.tensor, sample(rng, 60, 12, dtype="float32"))
    defects = []

    def multiply():
        with tf32():
            defects.append(defect_of(U))

    def defect_of(U):
        return float((U.T @ U - torch.eye(12)).abs().max())

    def identity_mass(X):
        """Runs another thread in the middle of a map."""
        thread = threading.Thread(target=multiply)
        thread.start()
        thread.join()
        return X

    with tf32():
        V = st.retract(U, xi, mass=identity_mass)
        with pytest.raises(ValueError, match="not orthonormal"):
            st.retract(2 * U, xi)
        defects.append(defect_of(U))
    assert len(defects) > 1 and min(defects) > 1e-4
    assert defect(V.numpy()) < 100 * eps("float32")


def test_tf32_set_through_the_newer_attribute(rng):
    if not hasattr(torch.backends, "fp32_precision"):
        pytest.skip("this PyTorch has only the older one")
    U, xi = map(torch.tensor, sample(rng, 60, 12, dtype="float32"))

    torch.backends.cuda.matmul.fp32_precision = "tf32"
    try:
        with TensorCores(lambda: torch.backends.cuda.matmul.fp32_precision == "tf32") as cores:
            V = st.retract(U, xi)
    finally:
        torch.backends.cuda.matmul.fp32_precision = "none"
    assert cores.settings == {True} and defect(V.numpy()) < 100 * eps("float32")


@single
@pytest.mark.parametrize("name", MAPS)
def test_cupy_keeps_its_digits_under_tf32(rng, monkeypatch, dtype, name):
    lib, given = Library("cupy"), triple(rng, 100, 12, dtype=dtype)
    if lib.module.ndarray is not cupy_standin.ndarray:
        pytest.skip("run `stiefel-any check` with CUPY_TF32=1 instead")
    monkeypatch.setitem(cupy_standin.products, "compute_type", cupy_standin.TF32)
    assert (
        abs(lib.call(get_backend(lib.array(0)).gram, given[0], given[0]) - np.eye(12)).max() > 1e-4
    )
    found = lib.call(MAPS[name], *given)
    assert found.dtype == MAPS[name](*given).dtype
    assert_close(found, MAPS[name](*map(truth.widen, given)), 100 * eps(dtype))
