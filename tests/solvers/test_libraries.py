"""It runs where the arrays are."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import torch
from libraries import Library
from optima import hermitian, inner, quadratic
from truth import H, assert_close, defect, eps, frame, gaussian

import stiefel_any as st
from stiefel_any import subspaces

longer, sampled = pytest.mark.longer, pytest.mark.sampled
both_solvers = pytest.mark.parametrize("solver", ["lbfgs", "trust_region"])


@pytest.fixture(params=["torch", "jax"])
def autodiff(request):
    return Library(request.param)


@sampled("jax", "dask", count=1)
@both_solvers
def test_same_in_same_out(lib, rng, dtype, solver):
    Y, start = gaussian(rng, (6, 2), dtype).astype(dtype), frame(rng, 6, 2, dtype=dtype)
    target, given = lib.array(Y), lib.array(start)
    result = st.minimize(
        lambda U: -inner(U, target), given, gradient=lambda U: -target, solver=solver
    )
    assert {type(result.point), type(given)} == {type(given)}
    U, cost, converged = lib.host(tuple(result[:3]))
    assert (U.dtype, cost.dtype, converged.dtype) == (dtype, start.real.dtype, bool)
    assert_close(U, scipy.linalg.polar(Y)[0], 10 * eps(U) ** (2 / 3))
    assert converged and defect(U) < 100 * eps(U) and np.array_equal(lib.host(given), start)


@sampled("jax", "dask", count=1)
@both_solvers
def test_a_batch_of_trees_with_weights(lib, rng, solver):
    w, Y = rng.uniform(1, 3, 6), gaussian(rng, (2, 6, 2), complex)
    target, mean = lib.array(Y), lib.array(Y.real[:, :3, :1])

    def both(x):
        U, z = x["U"], x["z"] - mean
        return inner(z, z) - inner(U, target), {"U": -target, "z": 2 * z}

    start = {"U": lib.array(Y + 0.3), "z": lib.array(np.zeros((2, 3, 1)))}
    options = {"kinds": {"U": "frame", "z": "free"}, "mass": lib.array(w), "solver": solver}
    result = st.minimize(both, start, gradient=True, tol=1e-5, **options)
    root = np.sqrt(w)[:, None]
    assert_close(
        lib.host(result.point["U"]), [scipy.linalg.polar(X / root)[0] for X in Y] / root, 1e-4
    )
    assert_close(lib.host(result.point["z"]), Y.real[:, :3, :1], 1e-4)
    assert lib.host(result.converged).tolist() == [True, True]


@sampled("jax", count=1)
def test_a_dense_or_sparse_mass(lib, rng):
    C, B = hermitian(rng, 6), np.eye(6) + 0.2 * (np.eye(6, k=1) + np.eye(6, k=-1))
    cost, gradient = quadratic(lib.array(C))
    masses = [scipy.sparse.csr_array(B) if lib.name == "dask" else lib.array(B)]
    masses += [masses[0].to_sparse()] if lib.name == "torch" else []
    w, W = scipy.linalg.eigh(C, B)
    for mass in masses:
        start = lib.array(W[:, :2] + 0.1)
        result = subspaces.minimize(cost, start, gradient=gradient, mass=mass, tol=1e-3)
        assert abs(lib.host(result.cost) - w[:2].sum()) < 1e-6


@pytest.mark.parametrize("name", ["numpy", "torch"])
def test_half_precision_is_computed_in_single(rng, name):
    lib, Y = Library(name), frame(rng, 6, 2).astype("float16")
    target = lib.array(Y)
    result = st.minimize(
        lambda U: -(U * target).sum(), lib.array(Y + 0.25), gradient=lambda U: -target
    )
    assert result.point.dtype == result.cost.dtype == target.dtype
    assert_close(lib.host(result.point), Y, 2e-3)


def test_two_libraries_are_refused(rng):
    U = frame(rng, 4, 2)
    with pytest.raises(TypeError, match=r"start\[0\] is a NumPy array but start\[1\] is a PyTorch"):
        st.minimize(sum, (U, torch.tensor(U)))
    with pytest.raises(TypeError, match="gradient returned ndarray for start; return a PyTorch"):
        st.minimize(torch.sum, torch.tensor(U), gradient=lambda _: U)


@sampled("jax", count=1)
@both_solvers
def test_autodiff_takes_the_steps_of_the_true_derivatives(autodiff, rng, dtype, solver):
    C, start = hermitian(rng, 6, dtype=dtype), frame(rng, 6, 2, dtype=dtype)
    cost, gradient = quadratic(C)
    options = {"solver": solver, "tol": 1e-2}
    expected = subspaces.minimize(
        cost, start, gradient=gradient, hessian=lambda U, D: 2 * C @ D, **options
    )
    result = subspaces.minimize(quadratic(autodiff.array(C))[0], autodiff.array(start), **options)
    assert (result.iterations, result.hessian_products) == expected[5:8:2]
    assert_close(autodiff.host(result.point), expected.point, 1000 * eps(C))
    assert abs(expected.cost - 3) < 1e-4


def test_a_cost_without_second_derivatives(rng):
    autodiff, U = Library("torch"), frame(rng, 4, 2)
    V = st.exp(U, st.random_tangent(U, norm=0.5, rng=0))
    ends = autodiff.array(np.stack([U, V]))
    result = st.minimize(
        lambda X: (st.distance(X, ends) ** 2).sum(), ends[0], solver="trust_region", tol=1e-6
    )
    assert_close(autodiff.host(result.point), st.exp(U, st.log(U, V) / 2), 1e-6)


@both_solvers
@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_autograd_is_left_as_it_was(rng, mode, solver):
    weights = torch.tensor(gaussian(rng, (5, 2)), requires_grad=True)
    Y, start = weights.exp(), torch.nn.Parameter(torch.eye(5, 2, dtype=torch.float64))
    with mode():
        result = st.minimize(
            lambda x: -(x[0] * Y).sum(),
            (start, torch.ones(2)),
            kinds=("frame", "free"),
            solver=solver,
        )
    assert weights.grad is None and start.grad is None
    assert not result.point[0].requires_grad and not result.cost.requires_grad
    assert_close(result.point[0].numpy(), scipy.linalg.polar(Y.detach().numpy())[0], 1e-9)
    Y.sum().backward()


@pytest.mark.parametrize("cost", [lambda U: U.detach().sum(), lambda U: U.sum().item()])
def test_a_cost_that_autograd_cannot_follow(cost):
    with pytest.raises(TypeError, match="or pass gradient"):
        st.minimize(cost, torch.eye(3, 2))


@longer
@both_solvers
def test_torch_vmap(rng, solver):
    C, start = torch.tensor(hermitian(rng, 3, 6)), torch.tensor(frame(rng, 6, 2))
    costs, converged = torch.vmap(
        lambda C: subspaces.minimize(quadratic(C)[0], start, solver=solver)[1:3]
    )(C)
    assert converged.all() and (costs - 3).abs().max() < 1e-13


@longer
def test_torch_compile_steps_around_it(rng):
    cost = quadratic(torch.tensor(hermitian(rng, 6)))[0]
    solve = torch.compile(lambda U: 2 * st.minimize(cost, U + 1).cost, backend="eager")
    assert abs(solve(torch.tensor(frame(rng, 6, 2))) - 6) < 1e-13


@longer
@both_solvers
def test_whole_under_jit_and_vmap(rng, solver):
    jax = pytest.importorskip("jax")
    C, start = hermitian(rng, 3, 6, dtype=complex), frame(rng, 6, 2, dtype=complex)
    C[1, 0, 0] = np.nan

    def solve(C):
        return subspaces.minimize(quadratic(C)[0], jax.numpy.asarray(start), solver=solver)

    program = jax.jit(jax.vmap(solve)).lower(C)
    assert "callback" not in program.as_text()
    result = program.compile()(C)
    assert result.converged.tolist() == [True, False, True]
    for i in (0, 2):
        cost, gradient = quadratic(C[i])
        expected = subspaces.minimize(cost, start, gradient=gradient, solver=solver)
        assert_close(np.asarray(result.point[i]), expected.point, 1e-8)
        assert expected.iterations - 1 <= result.iterations[i] < 2 * expected.iterations
        assert result.residuals[-1][i] == result.residual[i]


@longer
@sampled(count=1)
@both_solvers
def test_jit_with_a_tree_a_mass_and_a_wrong_gradient(rng, solver):
    jax = pytest.importorskip("jax")
    C, B = hermitian(rng, 2, 6, dtype="float32")

    @jax.jit
    def solve(C, B, signs, start):
        cost, gradient = quadratic(C)
        return st.minimize(
            lambda x: cost(x[0]) + (x[1] - 1) ** 2,
            start,
            gradient=lambda x: (signs * gradient(x[0]), 2 * (x[1] - 1)),
            kinds=("frame", "free"),
            mass=B,
            solver=solver,
        )

    start = frame(rng, 2, 6, 2, dtype="float32"), np.zeros(2, "float32")
    result = solve(C, B, np.float32([1, -1])[:, None, None], start)
    assert result.status.tolist() == [0, 3] and result.cost.dtype == "float32"
    assert abs(result.cost[0] - scipy.linalg.eigvalsh(C, B)[:2].sum()) < 1e-5


@longer
@sampled(count=1)
@pytest.mark.parametrize("compiled", [False, True])
def test_to_jax_the_result_is_a_constant(rng, compiled):
    """So the derivative of the cost at that point is the derivative of the least cost."""
    jax = pytest.importorskip("jax")
    C, start = hermitian(rng, 6), jax.numpy.asarray(frame(rng, 6, 2))

    def least(C):
        cost = quadratic(C)[0]
        result = subspaces.minimize(cost, start + 0.01 * C[:, :2])
        return cost(result.point) + result.cost + result.point.sum()

    W = np.linalg.eigh(C)[1][:, :2]
    derivative = jax.jit(jax.grad(least)) if compiled else jax.grad(least)
    assert_close(np.asarray(derivative(C)), W @ H(W), 1e-9)


def test_a_callback_is_refused_under_jit():
    jax = pytest.importorskip("jax")
    with pytest.raises(TypeError, match="callback needs values"):
        jax.jit(lambda U: st.minimize(jax.numpy.sum, U, callback=print))(np.eye(3, 2))


@longer
def test_the_dask_graph_does_not_grow(rng):
    lib, sizes = Library("dask"), []
    w, start = lib.array(np.arange(1.0, 13)[:, None]), lib.array(frame(rng, 12, 2))

    def cost(U):
        sizes.append(len(U.dask))
        return inner(U, w * U)

    result = st.minimize(cost, start, gradient=lambda U: 2 * w * U, max_iter=4, strict=False)
    assert set(sizes) == {start.npartitions} and result.point.chunks == start.chunks


@both_solvers
@pytest.mark.parametrize("tol", [None, 1e-4])
def test_a_part_that_is_cut_off_from_autograd_is_named(rng, tol, solver):
    layer, C = torch.nn.Linear(2, 6).double(), torch.tensor(hermitian(rng, 6))

    def cost(x):
        layer.weight.data = x["W"]
        return inner(x["U"], C @ x["U"]) + 1e-3 * inner(layer.weight, C @ layer.weight)

    start = dict(zip("UW", torch.tensor(frame(rng, 2, 6, 2)), strict=True))
    with pytest.raises(st.ConvergenceError, match=r"in start\['W'\] .* autodiff gives 0"):
        st.minimize(cost, start, tol=tol, solver=solver)


def test_a_list_of_vectors_is_several_parts():
    cost = lambda x: sum((z - 1).square().sum() for z in x)  # noqa: E731
    found = st.minimize(cost, [torch.zeros(2), torch.zeros(2)], kinds="free")
    assert type(found.point) is list and found.cost < 1e-12


@both_solvers
@pytest.mark.parametrize("data", [torch.bfloat16, torch.float32])
def test_a_bfloat16_start_meets_data_of_either_precision(rng, data, solver):
    for _ in range(3):
        C = torch.tensor(hermitian(rng, 8)).to(data)
        start = torch.tensor(frame(rng, 8, 2)).bfloat16()
        found = subspaces.minimize(lambda U: (U * (C @ U)).sum(), start, solver=solver)  # noqa: B023
        U = st.project(found.point.double())
        assert found.point.dtype == torch.bfloat16 and inner(U, C.double() @ U) < 3.1


@both_solvers
def test_the_cost_runs_as_it_was_written(rng, monkeypatch, solver):
    """Under autocast, and while single-precision products may round their factors."""
    monkeypatch.setattr("stiefel_any.backends._torch.precision._rounding", lambda _: "tf32")
    C, seen = torch.tensor(hermitian(rng, 8, dtype="float32")), set()

    def cost(U):
        seen.add((U.dtype, (C @ U).dtype, torch.overrides.has_torch_function([U])))
        return (U * (C @ U)).sum()

    with torch.autocast("cpu"):
        U = subspaces.minimize(cost, torch.eye(8, 2), solver=solver).point
    assert seen == {(torch.float32, torch.bfloat16, False)}
    assert inner(U, C @ U) < 3.1 and defect(U.numpy()) < 1e-6


def test_a_cost_gets_single_precision_where_the_solver_needs_double(rng, monkeypatch):
    lib, seen = Library("cupy"), set()
    C, start = lib.array(hermitian(rng, 6, dtype="float32")), lib.array(np.eye(6, 2, dtype="f"))
    monkeypatch.setattr(type(st.backends.get_backend(C)), "_rounds_single", lambda _: True)
    cost, gradient = quadratic(C)
    found = st.minimize(lambda U: seen.add(U.dtype) or cost(U), start, gradient=gradient)
    assert seen == {np.dtype("float32")} and abs(lib.host(found.cost) - 3) < 1e-5


@longer
def test_jax_keeps_the_precision_that_the_user_chose(rng):
    jax, seen = pytest.importorskip("jax"), set()
    with jax.default_matmul_precision("bfloat16"):
        st.minimize(
            lambda U: seen.add(jax.config.jax_default_matmul_precision) or U.sum(),
            jax.numpy.eye(3, 1),
            max_iter=0,
            strict=False,
        )
    assert seen == {"bfloat16"}
