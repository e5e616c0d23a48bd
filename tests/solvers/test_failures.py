"""It arrives, or says why not."""

import pickle
import re
import tracemalloc
from collections import namedtuple

import numpy as np
import pytest
from optima import hermitian, inner, quadratic, string
from scipy.sparse.linalg import splu
from truth import assert_close, defect, frame, gaussian

import stiefel_any as st

both_solvers = pytest.mark.parametrize("solver", ["lbfgs", "trust_region"])
RNG = np.random.default_rng(1)
C, START = hermitian(RNG, 10), frame(RNG, 10, 3)
COST, GRADIENT = quadratic(C)


def minimize(cost=COST, start=START, gradient=GRADIENT, **options):
    return st.minimize(cost, start, gradient=gradient, **options)


@both_solvers
@pytest.mark.parametrize("factor", [-1, 0.5, 2, 0, 1.05])
def test_a_wrong_factor_is_named_with_both_slopes(dtype, factor, solver):
    cost, gradient = quadratic(C.astype(dtype))
    if factor == 1.05 and dtype.name in ("float32", "complex64"):
        factor = 1.5  # the cost's rounding hides less than that
    with pytest.raises(st.ConvergenceError, match="gradient does not match the cost") as caught:
        minimize(cost, START.astype(dtype), lambda U: factor * gradient(U), solver=solver)
    true, claimed = map(
        float, re.search(r"slope (\S+), .* gives (\S+)\.", str(caught.value)).groups()
    )
    assert claimed == pytest.approx(factor * true, rel=0.02)
    assert_close(caught.value.iterate, START, 1e-6)


@both_solvers
def test_a_missing_small_term_is_named(solver):
    Y = 0.05 * gaussian(np.random.default_rng(2), START.shape)
    with pytest.raises(st.ConvergenceError, match="gradient does not match") as caught:
        minimize(lambda U: COST(U) + inner(U, Y), solver=solver)
    assert COST(caught.value.iterate) < 6.1


def test_a_forgotten_conjugate_is_named(rng):
    cost, gradient = quadratic(hermitian(rng, 10, dtype=complex))
    with pytest.raises(st.ConvergenceError, match="conjugates"):
        minimize(cost, frame(rng, 10, 3, dtype=complex), lambda U: gradient(U).conj())


@both_solvers
def test_a_kink_is_neither_a_minimum_nor_a_wrong_gradient(solver):
    Y = gaussian(np.random.default_rng(3), START.shape) / 4
    result = minimize(
        lambda U: abs(U - Y).sum(),
        gradient=lambda U: np.sign(U - Y),
        solver=solver,
        strict=False,
        max_iter=300,
    )
    assert result.status in (1, 2) and result.cost < abs(START - Y).sum() / 2


@both_solvers
def test_an_impossible_tolerance_ends_soon(dtype, solver):
    cost, gradient = quadratic(C.astype(dtype))
    with pytest.raises(st.ConvergenceError, match=r"stalled .* above tol=1e-20") as caught:
        minimize(cost, START.astype(dtype), gradient, tol=1e-20, solver=solver, max_iter=300)
    result = caught.value.result
    assert result.residual < 200 * np.finfo(dtype).eps and result.evaluations < 2000


@both_solvers
def test_rounding_of_a_stiff_gradient_ends_the_search(rng, solver):
    """In single precision it is a thousandth of the gradient's terms, and rough."""
    K, B, w = string(500)
    K, B = K.astype("float32"), B.astype("float32")
    (cost, gradient), factor = quadratic(K), splu(K)
    start = factor.solve(rng.standard_normal((500, 2), dtype="float32"))
    options = {"solver": solver, "mass": B, "kinds": "subspace", "strict": False, "max_iter": 200}
    options |= {"hessian": lambda U, D: 2 * (K @ D), "preconditioner": lambda U, Z: factor.solve(Z)}
    result = minimize(cost, start, gradient, **options)
    assert result.converged and result.cost == pytest.approx(w[:2].sum(), rel=1e-3)
    assert minimize(cost, start, gradient, tol=1e-6, **options).status == 2


@both_solvers
def test_the_error_carries_the_best_point(solver):
    seen = []
    with pytest.raises(st.ConvergenceError, match="after 3 iterations") as caught:
        minimize(max_iter=3, solver=solver, callback=lambda result: seen.append(result.cost))
    error = pickle.loads(pickle.dumps(caught.value))
    assert COST(error.iterate) == min(seen) == error.result.cost and defect(error.iterate) < 1e-14
    norm = st.norm(error.iterate, st.project_tangent(error.iterate, GRADIENT(error.iterate)))
    assert error.residual == pytest.approx(norm)
    lenient = minimize(max_iter=3, solver=solver, strict=False)
    assert not lenient.converged and lenient.status == 1 and lenient.cost == min(seen)


def test_no_iterations_give_the_projected_start():
    result = minimize(start=3 * START, max_iter=0, strict=False)
    assert_close(result.point, START, 1e-15)
    assert (result.iterations, len(result.residuals), result.converged) == (0, 1, False)


@both_solvers
def test_a_cost_without_a_lower_bound(solver):
    with pytest.raises(st.ConvergenceError):
        minimize(np.sum, np.ones(3), np.ones_like, kinds="free", solver=solver)


@both_solvers
def test_an_indefinite_preconditioner_is_named(solver):
    with pytest.raises(st.ConvergenceError, match="preconditioner is not positive definite"):
        minimize(preconditioner=lambda U, Z: -Z, solver=solver, max_iter=200)


@pytest.mark.parametrize("hessian", [lambda U, D: -C @ D, lambda U, D: np.nan * D])
def test_a_wrong_hessian_is_only_slow(hessian):
    assert abs(minimize(hessian=hessian, solver="trust_region", tol=1e-6).cost - 6) < 1e-10


@both_solvers
def test_each_problem_has_its_own_end(eager, rng, solver):
    """Sound, not finite, with a wrong gradient, tiny, and at its solution."""
    start = frame(rng, 5, 10, 3)
    start[4] = np.linalg.eigh(C)[1][:, :3]
    scales = np.array([1, np.nan, 1, 1e-12, 1])[:, None, None]
    signs = eager.array(np.array([1.0, 1, -1, 1, 1])[:, None, None])
    cost, gradient = quadratic(eager.array(scales * C))
    options = {"solver": solver, "kinds": "subspace", "escape": False}
    result = minimize(
        cost, eager.array(start), lambda U: signs * gradient(U), strict=False, **options
    )
    assert eager.host(result.status).tolist() == [0, 4, 3, 0, 0]
    assert eager.host(result.converged).tolist() == [True, False, False, True, True]
    points = eager.host(result.point)
    assert_close(points[[1, 2, 4]], start[[1, 2, 4]], 1e-14)
    for i in (0, 3):
        assert_close(points[i], minimize(start=start[i], **options).point, 1e-7)
    assert np.isfinite(result.residuals).all()


def test_messages_name_the_problem(rng):
    start, signs = frame(rng, 2, 3, 10, 3), np.ones((2, 3, 1, 1))
    signs[1, 2] = -1
    with pytest.raises(st.ConvergenceError, match=r"cost of problem \(1, 2\).* 1 of 6") as caught:
        minimize(start=start, gradient=lambda U: signs * GRADIENT(U))
    assert caught.value.result.converged.sum() == 5
    with pytest.raises(ValueError, match="The cost of problem 1 is inf"):
        minimize(lambda U: COST(U) * [1, np.inf, 1], start[0])


@pytest.mark.sampled("jax", count=0)
@both_solvers
def test_an_empty_batch(eager, solver):
    cost, gradient = quadratic(eager.array(C))
    result = minimize(cost, eager.array(np.empty((0, 10, 3))), gradient, solver=solver)
    assert result.point.shape == (0, 10, 3) and result.converged.shape == (0,)


PAIR = {"start": {"U": START, "x": np.ones(2)}, "cost": lambda x: COST(x["U"])}
KINDS = {"U": "frame", "x": "free"}
BAD = [
    ({"cost": lambda U: COST(U) + 0j}, TypeError, "must be real"),
    ({"cost": lambda U: 1j}, TypeError, "must be real"),
    ({"cost": lambda U: U}, ValueError, r"cost returned shape \(10, 3\)"),
    ({"cost": lambda U: U[:, 0]}, ValueError, r"cost returned shape \(10,\)"),
    ({"cost": lambda U: None}, TypeError, "got NoneType"),
    ({"cost": lambda U: (COST(U), GRADIENT(U))}, TypeError, "pass gradient=True"),
    ({"cost": lambda U: np.nan}, ValueError, "The cost is nan"),
    ({"cost": 3}, TypeError, "cost must be a function"),
    ({"gradient": None}, TypeError, "NumPy has no automatic differentiation"),
    ({"gradient": True}, TypeError, r"must return \(value, gradient\)"),
    ({"gradient": C}, TypeError, "gradient must be a function"),
    ({"gradient": lambda U: U.T}, ValueError, r"gradient returned shape \(3, 10\)"),
    ({"gradient": lambda U: 1j * U}, TypeError, "complex array, but start is real"),
    ({"gradient": lambda U: np.inf * U}, ValueError, "The gradient holds NaN or infinity"),
    ({"gradient": lambda U: None}, TypeError, "gradient returned NoneType"),
    ({"hessian": lambda U, D: D[1:], "solver": "trust_region"}, ValueError, "hessian returned"),
    ({"preconditioner": C}, TypeError, "preconditioner must be a function"),
    ({"preconditioner": lambda U, Z: Z[0]}, ValueError, "preconditioner returned shape"),
    ({"start": START.T}, ValueError, "start has shape .* transpose"),
    ({"start": np.ones((10, 3))}, ValueError, "start is rank deficient"),
    ({"start": START * np.nan}, ValueError, "start contains NaN"),
    ({"start": np.nan, "kinds": "free"}, ValueError, "start contains NaN"),
    ({"start": ()}, ValueError, "start is empty"),
    ({"solver": "newton"}, ValueError, "'lbfgs', 'trust_region'"),
    ({"method": "svd"}, ValueError, "Unknown method"),
    ({"kinds": "sphere"}, ValueError, "'frame', 'subspace', 'rotation', 'free'"),
    ({"tol": -1}, ValueError, "tol must be"),
    ({"ftol": -1}, ValueError, "ftol must be"),
    ({"start": [[1, 0], [0]]}, ValueError, "start is ragged"),
    ({"max_iter": 1.5}, ValueError, "max_iter must be"),
    ({"callback": 1}, TypeError, "callback must be a function"),
    ({"mass": -np.ones(10)}, ValueError, "mass is not positive definite"),
    ({"mass": np.ones(10), "kinds": "free"}, ValueError, "no mass matrix"),
    (PAIR, ValueError, r"start\['x'\] has shape \(2,\).*'free'"),
    (PAIR | {"kinds": ("frame", "free")}, ValueError, "kinds must be a dict with the keys"),
    (PAIR | {"kinds": KINDS, "gradient": lambda x: {"U": START}}, ValueError, "keys of start"),
    ({"start": (START, START), "kinds": ["frame"]}, ValueError, "kinds must be a tuple of 2"),
]


@pytest.mark.parametrize(("options", "error", "message"), BAD, ids=[row[2] for row in BAD])
def test_bad_input(options, error, message):
    with pytest.raises(error, match=message):
        minimize(**options)


@both_solvers
def test_the_counts_are_true(solver):
    calls = {"gradient": 0, "hessian": 0}

    def counted(name, function):
        return lambda *x: calls.update({name: calls[name] + 1}) or function(*x)

    for hessian in (None, counted("hessian", lambda U, D: 2 * C @ D)):
        calls["gradient"] = 0
        result = minimize(gradient=counted("gradient", GRADIENT), hessian=hessian, solver=solver)
        assert result.evaluations == calls["gradient"]
        assert len(result.residuals) == result.iterations + 1
        assert result.residuals[-1] == result.residual
    assert result.hessian_products == calls["hessian"]


def test_a_callback_stops_it():
    seen = []
    result = minimize(callback=lambda result: seen.append(result) or result.iterations == 4)
    assert [r.iterations for r in seen] == [1, 2, 3, 4] and not result.converged
    assert all(r.cost == COST(r.point) for r in seen) and result.cost == seen[-1].cost
    assert minimize(callback=lambda result: next(iter([]))).iterations == 1


def test_only_verbose_prints(capsys, monkeypatch):
    minimize()
    assert capsys.readouterr().out == ""
    monkeypatch.setattr("stiefel_any._solvers.run._SECONDS_PER_LINE", 0)
    result = minimize(verbose=True)
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) == result.iterations + 1
    assert re.fullmatch(r"iteration \d+: cost 6, gradient norm \S+, 1 of 1 converged", lines[-1])


def test_the_form_of_the_start_comes_back(rng):
    Parts, Y = namedtuple("Parts", "U rest"), frame(rng, 10, 3, dtype=complex)
    start = Parts(START + 0j, {"shift": 0, "more": [START.astype("float32")]})
    start.U.setflags(write=False)

    def both(x):
        shift, (V,) = x.rest["shift"], x.rest["more"]
        value = -inner(x.U, Y) + (shift - 2) ** 2 + COST(V)
        return value, (-Y, {"shift": 2 * (shift - 2), "more": [GRADIENT(V)]})

    kinds = ("frame", {"shift": "free", "more": "subspace"})
    result = minimize(both, start, True, kinds=kinds)
    U, rest = result.point
    assert type(result.point) is Parts and type(rest["more"]) is list
    assert (U.dtype, rest["shift"].dtype, rest["more"][0].dtype) == (complex, float, float)
    assert abs(result.cost - 3) < 1e-13 and abs(rest["shift"] - 2) < 1e-9


def test_a_gradient_may_reuse_its_buffer():
    buffer = np.empty_like(START)
    for solver in ("lbfgs", "trust_region"):
        gradient = lambda U: np.matmul(C / 2**7, U, out=buffer)  # noqa: E731
        result = minimize(lambda U: COST(U) / 2**8, gradient=gradient, solver=solver)
        assert result.iterations == minimize(solver=solver).iterations


def test_a_cost_in_fewer_digits_than_the_point():
    assert abs(COST(minimize(lambda U: np.float32(COST(U))).point) - 6) < 1e-13


@pytest.mark.parametrize(("solver", "frames"), [("lbfgs", 20 + 16), ("trust_region", 20)])
def test_memory_is_the_history_and_a_few_frames(rng, solver, frames):
    w, start = np.linspace(1, 2, 5000)[:, None] ** 4, frame(rng, 5000, 4)
    tracemalloc.start()
    minimize(
        lambda U: np.vdot(U, w * U),
        start,
        lambda U: 2 * w * U,
        solver=solver,
        strict=False,
        max_iter=14,
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < frames * start.nbytes, peak / start.nbytes


def test_a_weight_of_zero_is_refused():
    with pytest.raises(ValueError, match=r"mass\[2\] is 0"):
        st.minimize(np.sum, np.eye(3, 1), gradient=np.ones_like, mass=[1, 1, 0])


@pytest.mark.parametrize("factor", [1e9, 1e-3])
def test_a_wrong_hessian_is_named_if_the_search_fails(factor):
    options = {"solver": "trust_region", "tol": 1e-10, "max_iter": 20}
    with pytest.raises(st.ConvergenceError, match="hessian does not match the gradient"):
        minimize(hessian=lambda U, D: factor * np.diag(C)[:, None] * D, **options)
    with pytest.raises(st.ConvergenceError, match="after 2 iterations"):
        minimize(hessian=lambda U, D: 2 * C @ D, **options | {"max_iter": 2})


def test_lists_of_layers_with_gaps(rng):
    Y, b = frame(rng, 10, 3), np.arange(3.0)

    def both(x):
        (W, bias), (V, none), last = x
        assert none is None and last["bias"] is None
        value = COST(W) + COST(V) - inner(last["w"], Y) + (bias - b) @ (bias - b)
        return value, [(GRADIENT(W), 2 * (bias - b)), [GRADIENT(V), None], {"w": -Y, "bias": None}]

    start = [(START, np.zeros(3)), [START, None], {"w": START, "bias": None}]
    result = minimize(both, start, True, kinds=[("frame", "free"), "subspace", "frame"])
    assert [type(layer) for layer in result.point] == [tuple, list, dict]
    assert abs(result.cost - 9) < 1e-13 and result.point[1][1] is None


def test_which_lists_are_one_array():
    def shapes(start):
        seen = []
        with pytest.raises(ZeroDivisionError):
            minimize(lambda x: seen.append(x) or 1 / 0, start, kinds="free")
        return [X.shape for X in seen[0]] if isinstance(seen[0], list) else seen[0].shape

    assert shapes([[1, 2], [3, 4]]) == shapes([(1, 2), (3, 4)]) == shapes([*np.eye(2)]) == (2, 2)
    assert shapes([np.ones(2), np.ones(3)]) == [(2,), (3,)]
    assert shapes([np.eye(2), np.eye(2)]) == [(2, 2), (2, 2)]


@pytest.mark.parametrize("batch", [(), (2,)], ids=str)
def test_a_cost_with_axes_of_length_one(rng, batch):
    result = minimize(lambda u: u.mT @ C @ u, frame(rng, *batch, 10, 1))
    assert result.cost.shape == batch and abs(result.cost - 1).max() < 1e-13
