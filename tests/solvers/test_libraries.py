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


@longer("jax", "dask")
@longer("torch", "strict", "cupy", dtype=["float32", "complex128"])
@sampled("jax", "dask", dtype=["complex64"])
@sampled("dask", solver=["lbfgs"])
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


@longer("jax", "dask")
@sampled("jax")
@sampled("dask", solver=["lbfgs"])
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


@longer("jax", "dask")
@sampled("jax")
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


@longer("jax")
@longer("torch", dtype=["complex128"])
@sampled("jax", dtype=["complex128"])
@both_solvers
def test_autodiff_takes_the_steps_of_the_true_derivatives(autodiff, rng, dtype, solver):
    C, start = hermitian(rng, 6, dtype=dtype), frame(rng, 6, 2, dtype=dtype)
    cost, gradient = quadratic(C)
    options = {"solver": solver, "tol": 1e-2}
    expected = subspaces.minimize(
        cost, start, gradient=gradient, hessian=lambda U, D: 2 * C @ D, **options
    )
    result = subspaces.minimize(quadratic(autodiff.array(C))[0], autodiff.array(start), **options)
    assert result[5:8] == expected[5:8]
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
@sampled(solver=["lbfgs"])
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
@sampled(compiled=[True])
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
