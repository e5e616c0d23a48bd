"""Routes that only some sizes take: long and wide frames, stacks, small tensors."""

import numpy as np
import pytest
import truth
from calls import ALL, triple
from libraries import Library
from truth import CLOSED_FORM, DISTINCT, H, assert_close, defect, eps, frame, sample

import stiefel_any as st
from stiefel_any.backends._torch import cpu

every_method = pytest.mark.parametrize("method", DISTINCT)


@pytest.fixture(params=["numpy", "torch"])
def tuned(request, without_engine):
    """The libraries that choose a route by size. The engine would take most of these sizes."""
    return Library(request.param)


@every_method
@pytest.mark.parametrize("shape", [(50_001, 3), (9001, 30), (230, 200)], ids=str)
def test_a_first_pass_finds_bad_input(tuned, rng, method, shape):
    U, xi = sample(rng, *shape)
    skewed, hole = U.copy(), np.zeros(shape)
    skewed[:, -1] += 0.01 * U[:, 0]
    hole[-1, 1] = np.nan
    for function, arguments, message in [
        (st.retract, (skewed, 0 * xi), "U is not orthonormal"),
        (st.retract, (U, xi + (skewed - U)), "xi is not tangent"),
        (st.retract, (U + hole, xi), "U contains NaN"),
        (st.retract, (U, xi + hole), "xi contains NaN"),
        (st.inverse_retract, (skewed, U), "U is not orthonormal"),
        (st.inverse_retract, (U, skewed), "V is not orthonormal"),
        (st.inverse_retract, (U, U + hole), "V contains NaN"),
    ]:
        with pytest.raises(ValueError, match=message):
            tuned.call(function, *arguments, method=method)


@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize("shape", [(9001, 3), (210, 200)], ids=str)
def test_work_in_place_spares_the_arguments(tuned, rng, name, shape):
    given = [X.round(9) for X in triple(rng, *shape)]  # inexact, so that frames get polished
    arrays = [tuned.array(X) for X in given]
    ALL[name](*arrays)
    assert all((tuned.host(X) == before).all() for X, before in zip(arrays, given, strict=True))


@every_method
def test_a_last_pass_repairs_drift(without_engine, rng, method):
    U, xi = sample(rng, 9001, 30)
    assert defect(st.retract(U.round(7), xi, method=method)) < 100 * eps(U)


@pytest.mark.parametrize("check", [True, False])
@pytest.mark.parametrize("error", [0, 1e-12, 1e-5])
def test_a_wide_step_that_is_not_quite_tangent(tuned, rng, double, error, check):
    U, xi = sample(rng, 230, 200, dtype=double)
    xi[:, -1] += error * U[:, 0]
    A = H(U) @ xi
    turn = truth.linalg.expm((A - H(A)) / 2)
    expected = truth.linalg.polar(U @ (turn - A) + xi)[0]
    assert_close(tuned.call(st.retract, U, xi, check=check), expected, 5e-15)


@every_method
def test_wide_frames_at_every_length(tuned, rng, method):
    U = frame(rng, 260, 200)
    for norm, kind in [(1e-9, "generic"), (0.05, "generic"), (3, "rank one"), (200, "K = 0")]:
        xi = truth.tangent(rng, U, norm, kind=kind)
        V = tuned.call(st.retract, U, xi, method=method)
        assert defect(V) < 100 * eps(U)
        assert_close(V, truth.retract(U, xi, method), 20 * eps(U) * max(1, norm))


@pytest.mark.parametrize("beta", [0.5, 1.0, 2.0])
def test_the_companion_recurrence_at_every_degree(tuned, rng, dtype, beta):
    U, xi = sample(rng, 110, 48, dtype=dtype)
    for norm in (0, 1e-9, 1e-5, 1e-3, 0.03, 0.3, 1, 2, 4):
        V = tuned.call(st.exp, U, norm * xi, metric=beta)
        expected = truth.exp(truth.widen(U), truth.widen(norm * xi), beta)
        assert_close(V, expected, 10 * eps(dtype))


@pytest.mark.parametrize("column", [0, 70, 149])
def test_inverse_qr_sees_a_bad_pivot_in_any_block(tuned, rng, column):
    U, xi = sample(rng, 160, 150, norm=8)
    V = st.retract(U, xi, method="qr")
    assert_close(tuned.call(st.inverse_retract, U, V, method="qr"), xi, 1e-14)
    V[:, column] *= -1
    with pytest.raises(st.DomainError):
        tuned.call(st.inverse_retract, U, V, method="qr")


@every_method
@pytest.mark.parametrize("shape", [(260, 5, 1), (2, 130, 7, 3), (260, 9, 7)], ids=str)
def test_stacks_of_tiny_tensors(rng, dtype, method, shape):
    lib, (U, xi) = Library("torch"), sample(rng, *shape, dtype=dtype)
    flat = [X.reshape(-1, *shape[-2:])[::37] for X in (U, xi)]
    for norm in (0.4, 1.2, 2.5):  # beyond that, the reference loses digits
        V = st.retract(lib.array(U), lib.array(norm * xi), method=method)
        assert V.is_contiguous()
        expected = [truth.retract(u, norm * x, method) for u, x in zip(*flat, strict=True)]
        assert_close(lib.host(V).reshape(-1, *shape[-2:])[::37], expected, 80 * eps(dtype))
        if norm < 2 and method in CLOSED_FORM:
            back = lib.call(st.inverse_retract, U, lib.host(V), method=method)
            assert_close(back, norm * xi, 500 * eps(dtype))


@pytest.fixture
def loans(monkeypatch):
    """The kernels that ran on the engine or on NumPy."""
    names, run = [], cpu.run
    spy = lambda job, *rest: names.append(job.name) or run(job, *rest)  # noqa: E731
    monkeypatch.setattr(cpu, "run", spy)
    return names


@pytest.mark.parametrize("name", ALL)
def test_small_tensors_come_back_as_plain_tensors(rng, dtype, loans, name):
    lib, given = Library("torch"), triple(rng, 7, 3, dtype=dtype)
    tensors = [lib.array(X.conj()).conj() for X in given]  # lazily conjugated
    result = ALL[name](*tensors)
    assert loans or name in ("curve", "short")
    assert type(result) is lib.module.Tensor
    value = lib.host(result.clone())
    assert value.dtype == ALL[name](*given).dtype
    assert_close(value, ALL[name](*map(truth.widen, given)), 200 * eps(dtype))
    result.zero_().resize_(1000)
    assert all((lib.host(X) == before).all() for X, before in zip(tensors, given, strict=True))


def test_arguments_can_still_be_resized(rng):
    torch = Library("torch").module
    U, xi, t = map(torch.tensor, (*sample(rng, 7, 3), [0.5, 1.0]))
    st.retract(U, xi)
    st.curve(U, xi)(t)
    assert all(x.untyped_storage().resizable() for x in (U, xi, t))


def test_small_tensors_stay_on_torch_when_it_is_watching(rng, loans):
    torch = Library("torch").module
    U, xi, V = map(torch.from_numpy, triple(rng, 7, 3))
    scale = torch.ones((), dtype=torch.float64)
    assert torch.func.grad(lambda s: (s * st.retract(U, xi)).sum())(scale) == pytest.approx(V.sum())
    with torch.overrides.BaseTorchFunctionMode():
        st.retract(U, xi)
    assert not loans
    assert st.retract(U, xi.clone().requires_grad_()).requires_grad
    with torch.no_grad():
        assert_close(st.retract(torch.nn.Parameter(U), xi).numpy(), V.numpy(), 1e-15)
    assert loans == ["retract", "retract"]


def test_the_last_iterate_of_a_small_tensor_is_a_tensor(rng, loans):
    lib, (U, _, V) = Library("torch"), triple(rng, 7, 3)
    with pytest.raises(st.ConvergenceError) as caught:
        lib.call(st.log, U, V, max_iter=0)
    assert loans == ["log"]
    assert type(caught.value.iterate) is lib.module.Tensor
