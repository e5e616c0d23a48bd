"""What crosses between host and device, and how many operations run, counted without a GPU."""

import contextlib
from functools import partial
from types import SimpleNamespace

import cupy_standin
import numpy as np
import pytest
import torch
import truth
from emulated import traffic
from libraries import Library
from truth import CLOSED_FORM, DISTINCT, H, assert_close, defect, eps, frame, sample

import stiefel_any as st
from stiefel_any import subspaces
from stiefel_any.backends import get_backend
from stiefel_any.backends._linalg import equations, polynomial
from stiefel_any.integrations.torch import constrain


@pytest.fixture(params=["torch", "cupy"])
def device(request):
    lib = Library(request.param)
    if lib.name == "cupy" and lib.module.ndarray is not cupy_standin.ndarray:
        pytest.skip("only the stand-in counts")
    return lib


@contextlib.contextmanager
def cupy_traffic(b):
    counts, before = SimpleNamespace(uploads=0, reads=0), cupy_standin.reads[0]

    def counted(field, function):
        def call(*args, **kwargs):
            setattr(counts, field, getattr(counts, field) + 1)
            return function(*args, **kwargs)

        return call

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(b.xp, "asarray", counted("uploads", b.xp.asarray))
        for name in ("eigh", "svd"):
            patch.setattr(b.xp.linalg, name, counted("reads", getattr(b.xp.linalg, name)))
        yield counts
    counts.reads += cupy_standin.reads[0] - before


def counted(lib, function, *arrays, first=None, **options):
    """The result and the traffic of a second call. The `first` may have other arguments."""
    for given in (first or arrays, arrays):
        tensors = [lib.array(X) for X in given]
        with traffic() if lib.name == "torch" else cupy_traffic(get_backend(tensors[0])) as counts:
            result = function(*tensors, **options)
    return lib.host(result), counts


def unit_steps(rng, dtype, shape):
    """A frame, and tangents of length 1. Those with all of it in one plane strain the bounds."""
    U = frame(rng, *shape, dtype=np.result_type(dtype, float))
    u, v, z = U[:, :1], U[:, 1:2], rng.standard_normal((len(U), 1))
    normal, e = z - U @ (H(U) @ z), np.eye(shape[1])
    turn = 1j * u * e[0] if np.iscomplexobj(U) else u * e[1] - v * e[0]
    steps = [truth.tangent(rng, U, 1.0), normal * e[0], turn, 0.2 * normal * e[0] + turn]
    return U.astype(dtype), [(xi / np.linalg.norm(xi)).astype(dtype) for xi in steps]


@pytest.mark.parametrize("method", DISTINCT)
@pytest.mark.parametrize("shape", [(7, 2), (30, 10), (72, 66)], ids=str)
def test_a_unit_step_reads_once_and_uploads_nothing(device, rng, dtype, method, shape):
    U, steps = unit_steps(rng, dtype, shape)
    for xi in steps:
        V = truth.retract(truth.widen(U), truth.widen(xi), method)
        found, counts = counted(device, st.retract, U, xi, first=(U, 0 * xi), method=method)
        assert (counts.reads, counts.uploads) == (1, 0)
        assert_close(found, V, 20 * eps(U))
        if method in CLOSED_FORM:
            inverse = partial(st.inverse_retract, method=method)
            found, counts = counted(device, inverse, U, V.astype(dtype), first=(U, U))
            assert (counts.reads, counts.uploads) == (1, 0)
            assert_close(found, xi, 50 * eps(U))


OTHERS = {
    **{f"transport {m}": partial(st.transport, method=m) for m in DISTINCT},
    "parallel_transport": st.parallel_transport,
    "project": lambda U, xi, eta, **mass: st.project(U + xi, **mass),
    "project_tangent": lambda U, xi, eta, **mass: st.project_tangent(U, U + xi, **mass),
    "gradient": lambda U, xi, eta, **mass: st.riemannian_gradient(U, U + xi, **mass),
    "hessian": lambda U, xi, eta, **mass: st.riemannian_hessian(U, U + eta, eta, xi, **mass),
    "inner": st.inner,
    "subspaces.project_tangent": lambda U, xi, eta, **m: subspaces.project_tangent(U, xi, **m),
}


@pytest.mark.parametrize("name", OTHERS)
def test_so_do_the_other_closed_forms(device, rng, dtype, name):
    U, steps = unit_steps(rng, dtype, (30, 10))
    for xi in steps[1:3]:
        found, counts = counted(device, OTHERS[name], U, xi, steps[0], first=(U, 0 * xi, xi))
        assert (counts.reads, counts.uploads) == (1 + (name == "parallel_transport"), 0)
        assert_close(found, OTHERS[name](*map(truth.widen, (U, xi, steps[0]))), 30 * eps(U))


@pytest.mark.parametrize("name", [name for name in OTHERS if not name.startswith(("tr", "par"))])
def test_weights_as_mass_add_one_read(device, rng, name):
    (U, (xi, eta, *_)), w = unit_steps(rng, "float64", (30, 10)), rng.uniform(1, 4, 30)
    given = [X / np.sqrt(w)[:, None] for X in (U, xi, eta)]
    found, counts = counted(device, OTHERS[name], *given, mass=device.array(w))
    assert (counts.reads, counts.uploads) == (2, 0)
    assert_close(found, OTHERS[name](*given, mass=w), 1e-14)


def test_geodesics_of_subspaces(device, rng, dtype):
    U, (_, xi, *_) = unit_steps(rng, dtype, (30, 10))
    V = truth.exp(truth.widen(U), truth.widen(xi)).astype(dtype)
    for function, X, expected in [
        (subspaces.exp, xi, V),
        (subspaces.log, V, xi),
        (subspaces.distance, V, 1.0),
    ]:
        found, counts = counted(device, function, U, X)
        assert (counts.reads, counts.uploads) == (1, 0)
        assert_close(found, expected, 30 * eps(U))


def test_a_point_of_a_curve(device, rng):
    U, xi = sample(rng, 200, 30)  # so large that a curve is decomposed on a CPU too
    curve = st.curve(device.array(U), device.array(xi))
    found, counts = counted(device, lambda _: curve(0.5), U)
    assert (counts.reads, counts.uploads) == (0, 0)
    assert_close(found, truth.retract(U, 0.5 * xi, "polar_light"), 1e-14)


@pytest.mark.parametrize("method", ["polar_light", "cayley"])
def test_rough_frames_read_twice_at_most(device, rng, method):
    U, xi = sample(rng, 60, 20)
    for given, reads in [
        ((U.round(6), xi.round(6)), 2),
        ((U.astype("float16"), xi.astype("float16")), 1),
    ]:
        found, counts = counted(device, st.retract, *given, method=method)
        assert 1 <= counts.reads <= reads and counts.uploads == 0
        assert_close(found, st.retract(*given, method=method), 4 * np.finfo(found.dtype).eps)


def test_heavy_matrices_spend_a_read_on_the_length_of_their_series(device, rng, monkeypatch):
    monkeypatch.setattr(polynomial, "HEAVY_WORK", 70**3)
    U, steps = unit_steps(rng, "float64", (150, 70))
    for xi in (0.01 * steps[0], *steps):
        found, counts = counted(device, st.retract, U, xi, first=(U, 0 * xi))
        assert (counts.reads, counts.uploads) == (2, 0)
        assert_close(found, truth.retract(U, xi, "polar_light"), 1e-14)
    found, _ = counted(device, st.retract, U, 30 * steps[1])
    assert_close(found, truth.retract(U, 30 * steps[1], "polar_light"), 1e-13)


@pytest.mark.parametrize("method", DISTINCT)
def test_a_wrong_guess_is_never_seen(device, rng, method):
    U, xi = sample(rng, 3, 12, 4)
    for length in (1.5, 2.5, 4, 30):
        stretched = xi * np.array([0.1, length, 1])[:, None, None]
        expected = [truth.retract(*pair, method) for pair in zip(U, stretched, strict=True)]
        assert_close(counted(device, st.retract, U, stretched, method=method)[0], expected, 1e-12)
    xi[2] += 0.1 * U[2]
    with pytest.raises(ValueError, match="not tangent at U at batch index 2") as caught:
        counted(device, st.retract, U, xi, method=method)
    assert caught.value.__context__ is None


@pytest.mark.parametrize("method", ["polar_light", "polar", "qr", "quasi_geodesic"])
def test_derivatives_read_once_and_agree_with_differences(rng, method):
    U, xi = map(torch.from_numpy, sample(rng, 6, 3))
    with torch.inference_mode(), traffic():  # what this call keeps must serve autograd too
        st.retract(U, xi, method=method)

    def there_and_back(U, xi):
        V = st.retract(U, xi, method=method, check=False)
        return V, st.inverse_retract(U, V, method=method, check=False)

    with traffic():
        assert torch.autograd.gradcheck(
            there_and_back, (U.requires_grad_(), xi.requires_grad_()), fast_mode=True
        )
    with traffic() as counts:
        st.retract(U, xi, method=method).sum().backward()
    assert (counts.reads, counts.uploads) == (1, 0)


def test_one_long_step_under_vmap_is_noticed(rng):
    U, xi = sample(rng, 3, 12, 4)
    xi[1] *= 40
    with traffic():
        V = torch.vmap(st.retract)(torch.from_numpy(U), torch.from_numpy(xi))
    assert_close(V.numpy(), st.retract(U, xi), 1e-13)


@pytest.mark.parametrize("stored", [torch.float32, torch.bfloat16], ids=str)
@pytest.mark.parametrize("method", DISTINCT)
@pytest.mark.parametrize("columns", [4, 40])
def test_a_step_of_constrain(rng, method, stored, columns):
    U, steps = unit_steps(rng, "float64", (80, columns))
    weights = [torch.nn.Parameter(torch.tensor(U, dtype=stored)) for _ in steps]
    optimizer = constrain(torch.optim.SGD(weights, 1.0), weights, method=method)
    for length in (0, 1):
        for W, xi in zip(weights, steps, strict=True):
            W.grad = torch.tensor(-length * xi, dtype=stored)
        with traffic() as counts:
            optimizer.step()
    assert counts.uploads == 0 and counts.reads <= 2
    for W, xi in zip(weights, steps, strict=True):
        tolerance = max(5e-6, torch.finfo(stored).eps)
        assert_close(W.detach().double().numpy(), truth.retract(U, xi, method), tolerance)
    weights[2].grad[0, 0] = torch.nan
    with pytest.raises(ValueError, match=r"NaN or infinity in weights\[2\] of"), traffic():
        optimizer.step()


@pytest.mark.parametrize("batch", [(), (2,)], ids=str)
def test_inverse_qr_takes_few_operations(rng, batch):
    U = frame(rng, *batch, 460, 450).astype("float32")
    xi = truth.tangent(rng, truth.widen(U), 8.0)
    V = st.retract(U, xi.astype("float32"), method="qr")
    found, counts = counted(Library("torch"), st.inverse_retract, U, V, method="qr")
    assert counts.operations < 300
    assert_close(found, xi, 20 * eps(U))
    blank = torch.empty(U.shape, dtype=torch.complex64, device="meta")
    with traffic() as counts:
        st.inverse_retract(blank, blank, method="qr")
    assert counts.operations < 300


@pytest.mark.parametrize("p", [1, 2, 8, 9, 63, 64, 65, 130])
def test_inverse_qr_by_levels_holds_on_the_whole_chart(device, rng, double, monkeypatch, p):
    monkeypatch.setattr(equations, "DEVICE_LEAF", 100)
    U = frame(rng, p + 5, p, dtype=double)
    for length in (1, 30):  # a pivoting LU would exchange rows at the second
        xi = truth.tangent(rng, U, length)
        V = truth.retract(U, xi, "qr")
        assert defect(V) < 1e-14
        found, _ = counted(device, st.inverse_retract, U, V, method="qr")
        assert_close(found, xi, 1e-14 * length**2)
    V[:, p // 2] *= -1
    with pytest.raises(st.DomainError):
        counted(device, st.inverse_retract, U, V, method="qr")


def test_a_large_stack_goes_to_the_solvers_in_pieces(device, rng, monkeypatch):
    """cuSOLVER's batched ones are reported to crash near 40,000 matrices."""
    X, sizes = truth.gaussian(rng, (2, 20_000, 2, 2)), []
    S, b = X @ H(X), get_backend(device.array(X))
    linalg = torch.linalg if device.name == "torch" else device.module.linalg

    def noted(solver):
        return lambda X, **options: sizes.append(np.prod(X.shape[:-2])) or solver(X, **options)

    for name in ("eigh", "svd"):
        monkeypatch.setattr(linalg, name, noted(getattr(linalg, name)))
    (w, W), _ = counted(device, b.eigh, S)
    assert_close(W * w @ H(W), S, 1e-13)
    (left, s, right), _ = counted(device, b.svd, X)
    assert_close(left * s[..., None, :] @ right, X, 1e-13)
    assert 1 < max(sizes) <= 16_000
