"""The engine's backward passes, against finite differences. CI also runs this under sanitizers."""

import numpy as np
import pytest
import truth
from hypothesis import given, settings
from hypothesis import strategies as draw
from test_native import DTYPES, MAPS, Plain, arguments, instruction_set  # noqa: F401
from truth import assert_close, eps, gaussian, sample

import stiefel_any as st
from stiefel_any.backends import _native

torch = pytest.importorskip("torch")
pytestmark = pytest.mark.skipif(not _native.engine().module, reason=_native.engine().description)

# Their backward passes need the second derivative of a matrix function.
BY_AUTOGRAD = [f"transport {m}" for m in ("polar_light", "quasi_geodesic", "exp", "exp_canonical")]


@pytest.fixture
def by_autograd(monkeypatch):
    """The names of the kernels that ran on PyTorch's own operations."""
    st.project(torch.eye(2))
    from stiefel_any.backends._torch import TorchBackend

    names, run = [], TorchBackend._run_generic
    monkeypatch.setattr(
        TorchBackend,
        "_run_generic",
        lambda self, job, *rest, **more: names.append(job.name) or run(self, job, *rest, **more),
    )
    return names


def slopes(name, arrays, rng, wanted=(True, True), mass=None):
    """That of a random linear function of the result, by autograd and by differences in double."""
    tensors = [torch.tensor(X, requires_grad=w) for X, w in zip(arrays, wanted, strict=True)]
    result = MAPS[name](*tensors, mass=None if mass is None else torch.tensor(mass))
    G = gaussian(rng, tuple(result.shape), result.detach().numpy().dtype)
    result.backward(torch.tensor(G))
    wide = [truth.widen(X) for X in arrays]
    moves = [w * gaussian(rng, X.shape, X.dtype) for X, w in zip(wide, wanted, strict=True)]
    moves = [D / max(1, np.linalg.norm(D)) for D in moves]
    found = sum(
        np.vdot(X.grad.numpy(), D).real for X, D in zip(tensors, moves, strict=True) if D.any()
    )

    def value(t):
        U, X = (X + t * D for X, D in zip(wide, moves, strict=True))
        return np.vdot(G, MAPS[name](U.view(Plain), X, check=False, mass=mass)).real

    h = 3e-4
    return found, (8 * (value(h) - value(-h)) - value(2 * h) + value(-2 * h)) / (12 * h)


@pytest.mark.parametrize("name", MAPS)
def test_every_map_has_its_backward_pass(rng, dtype, by_autograd, name):
    for shape in [(5, 1), (9, 7, 3), (300, 10)]:
        found, expected = slopes(
            name, arguments(name, *sample(rng, *shape, dtype=dtype, norm=0.9)), rng
        )
        assert found == pytest.approx(expected, abs=max(1e-9, 300 * eps(dtype)))
    assert set(by_autograd) == ({"transport"} if name in BY_AUTOGRAD else set())


@settings(max_examples=60)
@given(
    seed=draw.integers(0, 2**32),
    name=draw.sampled_from(list(MAPS)),
    dtype=draw.sampled_from(DTYPES),
    p=draw.integers(1, 9) | draw.integers(1, 36),
    extra=draw.integers(1, 9) | draw.sampled_from([130, 700]),
    batch=draw.sampled_from([(), (), (3,), (2, 5)]),
    norm=draw.sampled_from([0, 1e-8, 0.3, 1.4]),
    kind=draw.sampled_from(["generic", "A = 0", "rank one"]),
    wanted=draw.sampled_from([(True, True), (True, False), (False, True)]),
    shared=draw.booleans(),
    weighted=draw.booleans(),
)
def test_agrees_with_differences(
    seed, name, dtype, p, extra, batch, norm, kind, wanted, shared, weighted
):
    rng = np.random.default_rng(seed)
    if name.endswith(("norm", "distance")):  # which have a kink at zero
        norm, kind = max(norm, 0.3), "rank one"
    U = truth.frame(rng, *batch[shared:], p + extra, p, dtype=dtype)
    xi = truth.tangent(rng, np.broadcast_to(U, (*batch, p + extra, p)), norm, kind=kind)
    root = 2.0 ** rng.integers(0, 2 if weighted else 1, (p + extra, 1)).astype(U.real.dtype)
    mass = root[:, 0] ** 2 if weighted else None
    found, expected = slopes(
        name, arguments(name, U / root, xi / root, mass=mass), rng, wanted, mass
    )
    tolerance = max(1e-8, 300 * eps(dtype))
    assert found == pytest.approx(expected, abs=tolerance, rel=tolerance)


@pytest.mark.parametrize("shape", [(50, 3, 3), (40, 40), (60, 40)], ids=str)
def test_project_of_gaussian_matrices(rng, double, by_autograd, shape):
    Y, G = (torch.tensor(gaussian(rng, shape, double)) for _ in range(2))
    (found,) = torch.autograd.grad(st.project(Y.requires_grad_()), Y, G)
    left, _, right = torch.linalg.svd(Y, full_matrices=False)
    assert not by_autograd
    assert_close(found.numpy(), torch.autograd.grad(left @ right, Y, G)[0].numpy(), 1e-9)


@pytest.mark.parametrize("method", ["polar_light", "quasi_geodesic"])
def test_wide_turns(rng, by_autograd, method):
    name, (U, xi) = f"inverse {method}", sample(rng, 7, 3, norm=2.2 * 2**0.5, kind="K = 0")
    found, expected = slopes(name, arguments(name, U, xi + truth.tangent(rng, U, 0.1)), rng)
    assert found == pytest.approx(expected, abs=1e-9)
    assert not by_autograd


@pytest.mark.parametrize("columns", [3, 150])
@pytest.mark.parametrize("name", ["project", "qr"])
def test_tensors_may_change_before_the_backward_pass(rng, name, columns):
    arrays = sample(rng, 160, columns)

    def gradient(change):
        U, xi = torch.tensor(arrays[0]), torch.tensor(arrays[1], requires_grad=True)
        step = xi.clone()
        V = st.project(step) if name == "project" else st.retract(U, step, method=name)
        total = V.sum()
        for X in (U, step, V) if change else ():
            X.mul_(2)
        return torch.autograd.grad(total, xi)[0].numpy()

    assert_close(gradient(True), gradient(False), 0)


@pytest.mark.parametrize("create_graph", [False, True])
def test_weights_may_change_before_the_backward_pass(rng, create_graph):
    Y, G = torch.tensor(gaussian(rng, (2, 7, 3)))
    w, found = torch.tensor(rng.uniform(1, 2, 7)), []
    for factor in (1, 5):
        V = st.project(X := Y.clone().requires_grad_(), mass=(mass := w.clone()))
        mass[0] *= factor
        found += torch.autograd.grad(V, X, G, create_graph=create_graph)
    torch.testing.assert_close(*found, rtol=0, atol=1e-14)
