"""Under PyTorch's transforms, CPU tensors reach the engine and its backward pass."""

import numpy as np
import pytest
from truth import assert_close, frame, gaussian, sample

import stiefel_any as st
from stiefel_any import subspaces
from stiefel_any.backends import Backend, _registry, register_backend
from stiefel_any.backends._native import engine

torch = pytest.importorskip("torch")
pytestmark = pytest.mark.skipif(engine().module is None, reason="the engine is not in use")
func = torch.func
MAPS = {
    "retract": st.retract,
    "project": lambda U, xi: st.project(U + xi),
    "distance": lambda U, xi: st.distance(U, st.project(U + xi))[..., None, None],
}


def backward(loss, U, xi):
    U, xi = U.clone().requires_grad_(), xi.clone().requires_grad_()
    return torch.autograd.grad(loss(U, xi), (U, xi))


def each_entry(loss, U, xi):
    by_frame, by_steps = torch.vmap(func.grad(loss, (0, 1)), (None, 0))(U, xi)
    return by_frame.sum(0), by_steps


WAYS = {
    "grad": lambda loss, *x: func.grad(loss, (0, 1))(*x),
    "vjp": lambda loss, *x: func.vjp(loss, *x)[1](torch.tensor(1.0, dtype=torch.float64)),
    "vmap of grad": each_entry,
    "grad of vmap": lambda loss, *x: func.grad(
        lambda *x: torch.vmap(loss, (None, 0))(*x).sum(), (0, 1)
    )(*x),
    "backward of vmap": lambda loss, *x: backward(
        lambda *x: torch.vmap(loss, (None, 0))(*x).sum(), *x
    ),
    "compiled": lambda loss, *x: backward(torch.compile(loss, backend="aot_eager"), *x),
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("name", MAPS)
def test_gradients_need_no_generic_code(rng, monkeypatch, double, name, way):
    U = frame(rng, 7, 3, dtype=double)
    xi = st.project_tangent(U, 0.1 * gaussian(rng, (4, 7, 3), double))
    U, xi, Z = map(torch.tensor, (U, xi, gaussian(rng, (7, 3), double)))

    def loss(U, xi):
        return (MAPS[name](U, xi) * Z).sum().real

    with monkeypatch.context() as patch:
        patch.setattr("stiefel_any.backends._native._plan", lambda *_, **__: None)
        expected = backward(loss, U, xi)
    monkeypatch.setattr("stiefel_any.backends._torch.operations.TorchOperations.run", None)
    torch.compiler.reset()
    for found, truth in zip(WAYS[way](loss, U, xi), expected, strict=True):
        assert_close(found.resolve_conj().numpy(), truth.resolve_conj().numpy(), 1e-12)


def test_higher_derivatives_agree_with_forward_mode(rng):
    U, xi = map(torch.tensor, sample(rng, 4, 2))

    def loss(xi):
        return (st.retract(U, xi, check=False) ** 3).sum()

    found, expected = func.jacrev(func.jacrev(loss))(xi), func.jacfwd(func.jacfwd(loss))(xi)
    assert_close(found.numpy(), expected.numpy(), 1e-12)


def test_a_bad_entry_under_vmap_is_nan(rng):
    U = torch.tensor(frame(rng, 5, 2))
    xi = torch.vmap(st.inverse_retract, (None, 0))(U, torch.stack([U, U * torch.tensor([1, -1])]))
    assert xi[0].abs().max() < 1e-14 and xi[1].isnan().all()


def test_the_hessian_of_a_squared_distance_that_is_all_rounding(rng):
    U, turn = frame(rng, 6, 2), frame(rng, 2, 2)
    D = subspaces.project_tangent(U, gaussian(rng, (6, 2), "float64"))
    s = torch.zeros((), dtype=torch.float64, requires_grad=True)
    moved = st.project(torch.tensor(U) + s * torch.tensor(D))
    square = subspaces.distance(moved, torch.tensor(U @ turn)) ** 2
    (second,) = torch.autograd.grad(torch.autograd.grad(square, s, create_graph=True), s)
    assert second.isnan() or float(second) == pytest.approx(2 * np.vdot(D, D))


def test_a_registered_backend_keeps_autodiff(monkeypatch):
    import array_api_compat.torch

    monkeypatch.setattr(_registry, "_registered", {})
    monkeypatch.setattr(_registry, "_found", {})
    register_backend(torch.Tensor, Backend(array_api_compat.torch, "Mine"))
    w = torch.arange(1.0, 6, dtype=torch.float64)[:, None]
    result = st.minimize(lambda U: (w * U * U).sum(), torch.ones(5, 1, dtype=torch.float64))
    assert float(result.cost) == pytest.approx(1)
