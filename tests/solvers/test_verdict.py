"""`converged` tells the truth, whatever the units, the offsets, the stiffness and the precision."""

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as draw
from optima import hermitian, inner, quadratic
from truth import H, assert_close, frame, gaussian

import stiefel_any as st
from stiefel_any import subspaces

pytestmark = pytest.mark.parametrize("solver", ["lbfgs", "trust_region"])
precisions = pytest.mark.parametrize("real", ["float32", "float64"])


def exact(U):
    return np.linalg.qr(np.asarray(U, float))[0]


@pytest.mark.parametrize(
    ("real", "stiff"), [("float64", 1e12), ("float64", 1e20), ("float32", 1e5), ("float32", 1e9)]
)
def test_one_stiff_direction_hides_no_soft_one(rng, real, stiff, solver):
    cost, gradient = quadratic(np.diag([stiff, 5, 4, 3, 2, 1]).astype(real))
    found = st.minimize(cost, frame(rng, 6, 1, dtype=real), gradient=gradient, solver=solver)
    assert abs(found.cost - 1) < 10 * np.finfo(real).eps


def test_principal_axes_of_unscaled_data_in_single_precision(rng, solver):
    """The last of them changes the cost by 30 roundings in all, and by one within 10°."""
    C = np.cov(pytest.importorskip("sklearn.datasets").load_wine().data.T)
    cost, gradient = quadratic(-C.astype("float32"))
    for start in frame(rng, 3, 13, 5, dtype="float32"):
        U = subspaces.minimize(cost, start, gradient=gradient, solver=solver).point
        assert subspaces.angles(exact(U), np.linalg.eigh(C)[1][:, -5:]).max() < np.radians(3)


@precisions
@pytest.mark.parametrize("unit", [1e-9, 1e-3, 1e6])
@pytest.mark.parametrize("escape", [True, False])
def test_a_frame_and_decay_rates(rng, real, unit, escape, solver):
    G, rates = frame(rng, 30, 3, 1)[..., 0], np.array([1.7, 0.6, 0.2])
    G, y = G.astype(real), np.exp(-(G**2) @ rates).astype(real)

    def both(x):
        P = G @ x[0]
        signal = np.exp(-(P**2) @ (x[1] / unit))
        w = -2 * (signal - y) * signal
        return ((signal - y) ** 2).sum(), (
            2 * G.T @ (w[:, None] * P) * x[1] / unit,
            w @ P**2 / unit,
        )

    start = (
        (np.eye(3) + 0.1 * gaussian(rng, (3, 3))).astype(real),
        (1.3 * unit * rates).astype(real),
    )
    options = {"kinds": ("frame", "free"), "escape": escape, "solver": solver}
    found = st.minimize(both, start, gradient=True, **options)
    assert_close(found.point[1] / unit, rates, 1000 * np.finfo(real).eps)


def plane(rng, offset, real, from_zero, solver):
    """The result, and its angle to the plane that fits points near `offset` best."""
    X = (gaussian(rng, (50, 5)) * np.linspace(3, 0.2, 5) + offset).astype(real)

    def both(x):
        D = X - x[0]
        R = D - D @ x[1] @ x[1].T
        return (R**2).sum(), (-2 * R.sum(0), -2 * R.T @ (D @ x[1]))

    start = X.mean(0) * (not from_zero), frame(rng, 5, 2, dtype=real)
    options = {"kinds": ("free", "subspace"), "solver": solver, "strict": False}
    found = st.minimize(both, start, gradient=True, **options)
    best = np.linalg.svd(X - X.mean(0, dtype=float))[2][:2].T
    return found, subspaces.angles(exact(found.point[1]), best).max()


@pytest.mark.parametrize(
    ("offset", "from_zero"), [(1e4, False), pytest.param(1e5, True, marks=pytest.mark.longer)]
)
def test_a_plane_through_distant_points(rng, offset, from_zero, solver):
    found, angle = plane(rng, offset, "float64", from_zero, solver)
    assert found.converged and angle < 1e-3


def test_a_valley_too_narrow_for_the_precision_gets_no_verdict(rng, solver):
    found, angle = plane(rng, 3e4, "float32", True, solver)
    assert angle > 0.1 and found.status == 2


@precisions
@pytest.mark.parametrize("sign", [1, -1])
def test_a_cost_that_spans_the_range_of_its_dtype(rng, real, sign, solver):
    T, start = frame(rng, 2, 6, 2, dtype=real)
    start = start - T  # about as far away as leaves the cost finite and above zero

    def both(U):
        size = np.exp(sign * 10 * inner(U - T, U - T))
        return sign * size, 20 * size * (U - T)

    found = st.minimize(both, start, gradient=True, solver=solver)
    assert_close(found.point, T, 100 * np.finfo(real).eps ** (2 / 3))


@pytest.mark.longer
def test_an_exact_fit_with_a_flat_minimum(rng, solver):
    """A two-qubit channel of rank 2, fitted with 16 Kraus operators."""
    single = np.array([[1, 0], [0, 1], [1, 1], [1, -1], [1, 1j], [1, -1j]]).T
    single = single / np.linalg.norm(single, axis=0)
    P = np.kron(single, single)
    target = (abs(H(P) @ frame(rng, 8, 4, dtype=complex).reshape(2, 4, 4) @ P) ** 2).sum(0)

    def both(U):
        M = H(P) @ U.reshape(16, 4, 4) @ P
        R = (abs(M) ** 2).sum(0) - target
        return (R**2).sum(), (4 * P @ (R * M) @ H(P)).reshape(64, 4)

    assert (
        st.minimize(both, frame(rng, 64, 4, dtype=complex), gradient=True, solver=solver).cost
        < 1e-16
    )


@precisions
@pytest.mark.parametrize("power", [2, 4])
@pytest.mark.parametrize("at", [0, 1])
def test_a_cost_that_vanishes_with_all_its_digits(real, power, at, solver):
    found = st.minimize(
        lambda x: (((x - at) ** power).sum(), power * (x - at) ** (power - 1)),
        np.array([2, 3, 4], real),
        gradient=True,
        kinds="free",
        solver=solver,
    )
    assert abs(found.point - at).max() < np.finfo(real).eps ** 0.5


@precisions
@settings(max_examples=10)
@given(draw.integers(0, 999), draw.integers(0, 6), draw.sampled_from([0, 1, 1e-15]))
def test_free_entries_of_any_sizes_in_one_array(real, solver, seed, orders, start):
    rng = np.random.default_rng(seed)
    A, y, units = gaussian(rng, (40, 6)), gaussian(rng, 40), 10 ** rng.uniform(-orders, orders, 6)
    best, (A, y) = np.linalg.lstsq(A, y)[0], ((A / units).astype(real), y.astype(real))
    found = st.minimize(
        lambda x: ((A @ x - y) @ (A @ x - y), 2 * (A @ x - y) @ A),
        np.full(6, start, real),
        gradient=True,
        kinds="free",
        solver=solver,
    )
    assert_close(found.point / units, best, 3 * np.finfo(real).eps ** 0.5)


def test_a_certified_kind_of_regression(solver):
    """Saturation, with an amplitude near 240 and a rate near 5e-4."""
    t = np.linspace(80, 760, 14)
    y = 240 * (1 - np.exp(-5.5e-4 * t)) + 0.1 * np.sin(t)

    def both(b):
        r = b[0] * (1 - (decay := np.exp(-b[1] * t))) - y
        return r @ r, 2 * np.array([r @ (1 - decay), r @ (b[0] * t * decay)])

    fit = scipy.optimize.least_squares(
        lambda b: 240 * b[0] * (1 - np.exp(-5.5e-4 * b[1] * t)) - y, [1, 1], xtol=1e-15, ftol=1e-15
    )
    found = st.minimize(both, [500, 1e-4], gradient=True, kinds="free", solver=solver)
    assert_close(found.point / [240, 5.5e-4], fit.x, 1e-6)


def varied(seed, real, count=4):
    """Matrices with a stiff eigenvalue, costs with any unit and constant, and free targets."""
    rng, digits = np.random.default_rng(seed), 4 if real == "float32" else 11
    stiff, unit = 10 ** rng.uniform(0, digits, count), 10 ** rng.uniform(-12, 12, count)
    Q, w = frame(rng, count, 7, 7), np.c_[np.arange(1.0, 7) + np.zeros((count, 1)), 6 + stiff]
    constant, target = (
        unit * stiff * rng.uniform(-1, 1, count),
        10 ** rng.uniform(-8, 8, (count, 2)),
    )
    data = Q * (w * unit[:, None])[:, None] @ H(Q), unit, constant, target
    start = frame(rng, count, 7, 2), target * rng.uniform(0, 2, (count, 2))
    return [X.astype(real) for X in data], [X.astype(real) for X in start], stiff


def solve_varied(data, start, solver):
    C, unit, constant, target = data

    def both(x):
        error = x[1] / target - 1
        value = inner(x[0], C @ x[0]) + unit * (error**2).sum(-1) + constant
        return value, (2 * (C @ x[0]), 2 * unit[..., None] * error / target)

    options = {"kinds": ("subspace", "free"), "solver": solver, "strict": False}
    return st.minimize(both, tuple(start), gradient=True, **options)


def check_varied(data, found, stiff):
    (C, unit, _, target), (U, z) = (np.asarray(X, float) for X in data), found.point
    least = np.linalg.eigvalsh(C)[:, :2].sum(-1)
    excess = (inner(exact(U), C @ exact(U)) - least) / unit + ((z / target - 1) ** 2).sum(-1)
    assert np.all(found.converged) and np.all(excess < 10 * np.finfo(U.dtype).eps * (6 + stiff))


@precisions
@settings(max_examples=5)
@given(draw.integers(0, 9999))
def test_a_batch_of_any_units_offsets_and_stiffness(real, solver, seed):
    data, start, stiff = varied(seed, real)
    check_varied(data, solve_varied(data, start, solver), stiff)


@pytest.mark.longer
@precisions
def test_the_same_under_jit(real, solver):
    jax = pytest.importorskip("jax")
    solve = jax.jit(solve_varied, static_argnums=2)

    @settings(max_examples=10)
    @given(draw.integers(0, 9999))
    def check(seed):
        data, start, stiff = varied(seed, real)
        check_varied(data, jax.tree.map(np.asarray, solve(data, start, solver)), stiff)

    check()


@pytest.mark.parametrize("max_iter", [1, 3, 10_000])
@pytest.mark.parametrize("tol", [None, 1e-3])
def test_the_result_is_never_worse_than_the_start(max_iter, tol, solver):
    """A narrow well, from which even the first small step could lead away."""
    start = np.eye(4, 1)

    def both(U):
        well = np.exp(-1e9 * inner(U - start, U - start))
        return U[1, 0] - 2 * well, np.eye(4, 1, -1) + 4e9 * well * (U - start)

    options = {"max_iter": max_iter, "tol": tol, "solver": solver, "strict": False}
    found = st.minimize(both, start, gradient=True, **options)
    assert found.cost <= -2 and found.cost == both(found.point)[0]


def test_ftol_ends_a_slow_search_as_converged(rng, solver):
    cost, gradient = quadratic(np.diag(np.geomspace(1, 1e4, 40)))
    start, costs = frame(rng, 40, 3), []
    # A Hessian that is too large makes the trust region slow as well.
    options = {"gradient": gradient, "hessian": lambda U, D: 1e5 * D, "solver": solver}
    found = st.minimize(cost, start, ftol=0.5, callback=lambda r: costs.append(r.cost), **options)
    gains = np.subtract(costs[:-10], costs[10:]) / costs[10:]
    assert found.converged and gains[-1] < 0.5 <= gains[:-1].min()
    assert st.minimize(cost, start, max_iter=found.iterations, strict=False, **options).status == 1


def test_a_cost_that_depends_on_the_basis_of_a_subspace(rng, dtype, solver):
    C, N = hermitian(rng, 8, dtype=dtype), np.arange(3, 0, -1).astype(dtype)
    both = lambda U: (inner(U, C @ U * N), 2 * C @ U * N)  # noqa: E731
    options = {"gradient": True, "solver": solver}
    for tol in (None, 1e-2):
        with pytest.raises(st.ConvergenceError, match=r"depends on the basis.*'frame'") as caught:
            subspaces.minimize(both, start := frame(rng, 8, 3, dtype=dtype), tol=tol, **options)
        assert caught.value.result.status == 5
    assert abs(st.minimize(both, start, **options).cost - 10) < 100 * np.finfo(dtype).eps


@precisions
@pytest.mark.parametrize("tol", [None, 1e-4])
def test_a_slightly_wrong_gradient(rng, real, tol, solver):
    cost, gradient = quadratic(hermitian(rng, 20, 10, dtype=real))
    T, start = frame(rng, 2, 20, 10, 3, dtype=real)
    options = {"tol": tol, "solver": solver, "max_iter": 300, "strict": False}
    found = st.minimize(cost, start, gradient=lambda U: gradient(U) + 0.1 * T, **options)
    assert found.status.tolist() == [3] * 20


def test_a_cost_that_changes_its_argument(rng, solver):
    cost, gradient = quadratic(hermitian(rng, 6))

    def scaling(U):
        U *= 2
        return cost(U) / 4

    with pytest.raises(ValueError, match="changed its argument, the point for start"):
        st.minimize(scaling, frame(rng, 6, 2), gradient=gradient, solver=solver)


def test_a_preconditioner_may_work_in_place_and_is_applied_once(rng, solver):
    d, calls = np.geomspace(1, 1e6, 50)[:, None], []

    def divide(U, Z):
        calls.append(None)
        Z /= d
        return Z

    cost, gradient = quadratic(np.diag(d[:, 0]))
    options = {"gradient": gradient, "preconditioner": divide, "solver": solver}
    found = subspaces.minimize(cost, frame(rng, 50, 2), **options)
    assert found.cost == pytest.approx(d[:2].sum(), rel=1e-13)
    assert len(calls) <= found.evaluations + 4


def test_a_preconditioner_that_hides_a_direction_fakes_no_minimum(rng, solver):
    cost, gradient = quadratic(np.diag(np.arange(1.0, 7)))
    options = {"gradient": gradient, "solver": solver, "strict": False, "max_iter": 300}
    hiding = np.r_[1e-30, np.ones(5)][:, None]
    start = np.r_[1e-3, np.ones(5)][:, None]
    found = st.minimize(cost, start, preconditioner=lambda U, Z: hiding * Z, **options)
    assert found.converged == (found.cost < 1 + 1e-9)
