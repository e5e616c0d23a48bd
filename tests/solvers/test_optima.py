"""Both solvers reach optima that are known independently."""

import numpy as np
import optima
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as draw
from optima import hermitian, inner, quadratic
from scipy.sparse.linalg import aslinearoperator, splu
from truth import H, assert_close, defect, eps, frame, gaussian

import stiefel_any as st
from stiefel_any import subspaces

pytestmark = pytest.mark.parametrize("solver", ["lbfgs", "trust_region"])


def check(family, seed, dtype, solver):
    task = family(np.random.default_rng(seed), dtype)
    result = st.minimize(task.cost, task.start, solver=solver, **task.options)
    # In single precision, the default tolerance leaves a few more roundings where gaps are small.
    assert abs(result.cost - task.least) <= 50 * np.finfo(dtype).eps * task.scale, seed


@pytest.mark.parametrize("family", optima.FAMILIES)
def test_each_family(family, dtype, solver):
    check(family, 1000, dtype, solver)


@pytest.mark.longer
@pytest.mark.parametrize("family", optima.FAMILIES)
def test_four_hundred_problems(family, dtype, solver):
    for seed in range(20):
        check(family, seed, dtype, solver)


@pytest.mark.parametrize(
    "method",
    [*st.METHODS, st.Exponential(0.7), (lambda U, xi: st.project(U + xi), lambda U, V: V - U)],
    ids=lambda method: "own" if isinstance(method, tuple) else str(method),
)
def test_any_method_gives_the_polar_factor(rng, double, method, solver):
    Y = gaussian(rng, (7, 3), double)
    start = frame(rng, 7, 3, dtype=double)
    found = st.minimize(
        lambda U: -inner(U, Y), start, gradient=lambda U: -Y, method=method, solver=solver
    )
    assert_close(found.point, scipy.linalg.polar(Y)[0], 1e-9)


@given(draw.integers(1, 6), draw.integers(0, 5), draw.integers(0, 99), draw.booleans())
def test_repeated_eigenvalues_from_a_symmetric_start(solver, p, more, seed, spans):
    w = np.random.default_rng(seed).integers(-2, 3, p + more).astype(float)
    cost, gradient = quadratic(np.diag(w))
    minimize = subspaces.minimize if spans else st.minimize
    found = minimize(cost, np.eye(p + more, p), gradient=gradient, solver=solver)
    assert abs(found.cost - np.sort(w)[:p].sum()) < 1e-13 and defect(found.point) < 1e-14


@pytest.mark.parametrize("tol", [None, 1e-2])
def test_it_leaves_a_saddle(dtype, tol, solver):
    cost, gradient = quadratic(np.diag(np.arange(40, 0, -1)).astype(dtype))
    options = {"gradient": gradient, "solver": solver, "tol": tol}
    start = np.eye(40, 3, dtype=dtype)
    assert abs(st.minimize(cost, start, **options).cost - 6) < 1e-3
    assert abs(st.minimize(cost, start, escape=False, **options).cost - 117) < 1e-3


def test_it_finds_the_one_way_down_among_thousands(dtype, solver):
    w = np.r_[3, 1.9, 2, np.ones(2997)][:, None].astype(dtype)
    start = np.eye(3000, 2, dtype=dtype)
    found = subspaces.minimize(
        lambda U: -inner(U, w * U), start, gradient=lambda U: -2 * w * U, solver=solver
    )
    assert abs(found.cost + 5) < 1e-4


def test_it_leaves_the_saddles_on_a_symmetric_path(solver):
    """No gradient ever mixes the odd rows with the even ones, which hold the optimum."""
    cost, gradient = quadratic(np.diag(np.arange(1.0, 21)))
    start = np.arange(20)[:, None] % 2
    assert abs(st.minimize(cost, start, gradient=gradient, solver=solver).cost - 1) < 1e-13


@pytest.mark.parametrize("offset", [0, 1e9])
def test_a_gradient_near_rounding(rng, dtype, offset, solver):
    cost, gradient = quadratic(hermitian(rng, 30, dtype=dtype))
    start = frame(rng, 30, 4, dtype=dtype)
    tol = 200 * eps(start)  # the gradient's terms have a norm of 60
    options = {"gradient": gradient, "solver": solver, "tol": tol}
    found = st.minimize(lambda U: cost(U) + offset, start, **options)
    assert st.norm(found.point, st.project_tangent(found.point, gradient(found.point))) < 1.1 * tol


@pytest.mark.parametrize("factor", [1e-12, 1e12, 1e-25, 1e25])
def test_the_scale_of_the_cost_changes_nothing(rng, dtype, factor, solver):
    C, start = hermitian(rng, 12, dtype=dtype), frame(rng, 12, 3, dtype=dtype)
    plain, scaled = (
        subspaces.minimize(cost, start, gradient=gradient, solver=solver)
        for cost, gradient in (quadratic(C), quadratic(C * factor))
    )
    assert abs(scaled.iterations - plain.iterations) <= 2
    assert subspaces.distance(scaled.point, plain.point) < 30 * eps(C) ** (2 / 3)
    assert abs(scaled.cost / factor - 6) < 100 * eps(C)


@pytest.mark.parametrize("escape", [True, False])
def test_a_start_at_the_solution(rng, dtype, escape, solver):
    C, Y = hermitian(rng, 12, dtype=dtype), frame(rng, 12, 3, dtype=dtype)
    vectors = np.linalg.eigh(C)[1][:, :3]
    distance = lambda U: inner(U - Y, U - Y), lambda U: 2 * (U - Y)
    constant = lambda U: 0.0, np.zeros_like
    for (cost, gradient), start in [(quadratic(C), vectors), (distance, Y), (constant, Y)]:
        options = {"gradient": gradient, "escape": escape, "solver": solver}
        found = st.minimize(cost, start, **options)
        assert abs(found.cost - cost(start)) < 100 * eps(C)
        assert escape or found.evaluations < 20
        found = st.minimize(cost, start, tol=1e-3, **options)
        assert escape or (found.iterations, found.evaluations) == (0, 2 if eps(C) < 1e-10 else 4)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_a_trial_outside_the_domain_shortens_the_step(bad, solver):
    target, outside = np.array([[0.8], [0.6], [0]]), []

    def cost(U):
        outside.append(U[1, 0] > 0.61)
        return bad if outside[-1] else -np.exp(30 * inner(U, target))

    def gradient(U):
        return -30 * np.exp(30 * inner(U, target)) * target

    found = st.minimize(cost, [[1], [0], [0]], gradient=gradient, solver=solver)
    assert any(outside)
    assert_close(found.point, target, 1e-9)


def test_a_stack_with_one_cost_is_a_product(solver):
    """Twelve charges on a sphere, from almost one place, form an icosahedron."""

    def both(U):
        gaps = U[:, None] - U
        distances = np.linalg.norm(gaps, axis=2, keepdims=True) + np.eye(12)[..., None, None]
        return ((1 / distances).sum() - 12) / 2, -(gaps / distances**3).sum(1)

    start = 1 + 0.1 * np.random.default_rng(0).standard_normal((12, 3, 1))
    edge = 1 / np.sin(2 * np.pi / 5)
    least = 30 / edge + 30 / (edge * (1 + 5**0.5) / 2) + 3
    assert abs(st.minimize(both, start, gradient=True, solver=solver).cost - least) < 1e-12


def test_both_determinants_in_one_call(rng, solver):
    Y, start = gaussian(rng, (4, 4)), np.stack([np.eye(4), np.diag([-1.0, 1, 1, 1])])
    found = st.minimize(lambda U: -inner(U, Y), start, gradient=lambda U: 0 * U - Y, solver=solver)
    s = np.linalg.svd(Y, compute_uv=False)
    assert_close(np.sort(found.cost), [-s.sum(), 2 * s[-1] - s.sum()], 1e-13)


@pytest.mark.parametrize("size", [1e-6, 1, 1e6])
def test_parts_may_have_any_units(rng, size, solver):
    counts = []
    for task in (optima.tucker(rng, "float64", size) for _ in range(5)):
        found = st.minimize(task.cost, task.start, solver=solver, **task.options)
        assert found.cost < 1e-16 * task.scale
        counts.append(found.evaluations)
    assert np.median(counts) < 300  # rounding moves a single count by a tenth


def test_parts_that_do_not_matter(rng, solver):
    cost, gradient = quadratic(C := hermitian(rng, 8))
    start = frame(rng, 8, 2), frame(rng, 8, 8), frame(rng, 4, 2), np.ones(3), np.ones((1, 1))

    def both(x):
        parts = gradient(x[0]), gradient(x[1]), 0 * x[2], 0 * x[3], 0 * x[4]
        return cost(x[0]) + cost(x[1]), parts

    kinds = ("frame", "frame", "subspace", "free", "frame")
    found = st.minimize(both, start, gradient=True, kinds=kinds, solver=solver)
    assert abs(found.cost - 3 - np.trace(C)) < 1e-12 and found.evaluations < 200


def test_free_unknowns_alone(solver):
    found = st.minimize(
        scipy.optimize.rosen,
        [-1.2, 1, -1.2],
        gradient=scipy.optimize.rosen_der,
        hessian=scipy.optimize.rosen_hess_prod,
        kinds="free",
        solver=solver,
    )
    assert_close(found.point, np.ones(3), 1e-8)


@pytest.mark.parametrize("kinds", ["frame", "subspace"])
@pytest.mark.parametrize("seed", [0, 3, 7])
def test_steps_do_not_grow_with_the_mesh(seed, kinds, solver):
    counts, rng = [], np.random.default_rng(seed)
    for n in (100, 5000):
        K, B, w = optima.string(n)
        (cost, gradient), factor = quadratic(K), splu(K)
        found = st.minimize(
            cost,
            factor.solve(rng.standard_normal((n, 4))),
            gradient=gradient,
            hessian=lambda U, D, K=K: 2 * (K @ D),
            preconditioner=lambda U, Z, factor=factor: factor.solve(Z),
            kinds=kinds,
            mass=B,
            solver=solver,
        )
        U = found.point
        assert_close(U.T @ (B @ U), np.eye(4), 1e-13)
        assert_close(np.linalg.eigvalsh(U.T @ (K @ U)) / w[:4], np.ones(4), 1e-9)
        counts.append(found.evaluations + found.hessian_products)
    assert counts[1] < min(100, 1.5 * counts[0])


FORMS = {
    "dense": lambda B: B,
    "sparse": scipy.sparse.csr_array,
    "operator": aslinearoperator,
    "function": lambda B: lambda X: B @ X,
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_of_mass(rng, double, form, solver):
    C, B = hermitian(rng, 2, 7, dtype=double)
    cost, gradient = quadratic(C)
    start, mass = gaussian(rng, (2, 7, 2), double), FORMS[form](B)
    found = st.minimize(cost, start, gradient=gradient, mass=mass, solver=solver, tol=1e-5)
    U = found.point
    assert_close(found.cost, [scipy.linalg.eigvalsh(C, B)[:2].sum()] * 2, 1e-9)
    assert_close(H(U) @ B @ U, [np.eye(2)] * 2, 1e-14)
    norm = st.norm(U, st.riemannian_gradient(U, gradient(U), mass=B), mass=B)
    assert_close(found.residual, norm, 1e-13)


def test_a_mass_for_each_part_gives_canonical_correlations(rng, solver):
    X, Y = gaussian(rng, (50, 6)), gaussian(rng, (50, 4))
    C = X.T @ Y
    found = st.minimize(
        lambda x: (-inner(x[0], C @ x[1]), (-C @ x[1], -C.T @ x[0])),
        (np.eye(6, 2), np.eye(4, 2)),
        gradient=True,
        mass=(X.T @ X, Y.T @ Y),
        solver=solver,
    )
    assert abs(found.cost + np.cos(scipy.linalg.subspace_angles(X, Y))[-2:].sum()) < 1e-14
