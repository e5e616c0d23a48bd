"""What is MLX's own: its transforms, its streams, and the gaps in its linear algebra."""

import pickle
from functools import partial

import numpy as np
import pytest
import scipy.linalg
import truth
from calls import ALL, triple
from libraries import Library
from truth import CLOSED_FORM, DISTINCT, H, assert_close, gaussian, sample

import stiefel_any as st
from stiefel_any import subspaces
from stiefel_any.backends import get_backend

mx = pytest.importorskip("mlx.core")
from stiefel_any.backends._mlx.transforms import lack_values  # noqa: E402

lib, longer = Library("mlx"), pytest.mark.longer

WEIGHTS = np.linspace(1, 2, 7)
MASS = np.diag(WEIGHTS) + 0.1


def like(U, B):
    return B if isinstance(U, np.ndarray) else lib.array(B).astype(U.dtype)


def in_mass(B):
    def call(U, xi, V):
        mass = like(U, B)
        U = st.project(U, mass=mass)
        return st.retract(U, st.riemannian_gradient(U, V, mass=mass), mass=mass)

    return call


def median_of_three(U, xi, V):
    """At the corners of a triangle that is not flat, where the descent is quick."""
    other = st.project_tangent(U, V[::-1])
    third = st.retract(U, 0.8 * other / st.norm(U, other))
    return st.median([U, V, third], method="polar_light").point


CALLS = ALL | {
    "transport": lambda U, xi, V: st.transport(U, xi, st.project_tangent(U, V)),
    "parallel": lambda U, xi, V: st.parallel_transport(U, xi, st.project_tangent(U, V)),
    "hessian": lambda U, xi, V: st.riemannian_hessian(U, V, U + V, xi),
    "median": median_of_three,
    "pairwise": lambda U, xi, V: st.pairwise_distances([U, V], [st.retract(U, -xi)]),
    "chart": lambda U, xi, V: st.chart(U).frame(st.chart(U).coordinates(V) / 2),
    "angles": lambda U, xi, V: subspaces.angles(U, V),
    "span log": lambda U, xi, V: subspaces.log(U, V),
    "span exp": lambda U, xi, V: subspaces.exp(U, subspaces.project_tangent(U, xi)),
    "span distance": lambda U, xi, V: subspaces.distance(U, V),
    "span connect": lambda U, xi, V: subspaces.connect(U, V)(0.3),
    "span pairwise": lambda U, xi, V: subspaces.pairwise_distances([U, V], [st.retract(U, -xi)]),
    "span cubic": lambda U, xi, V: subspaces.interpolate([0, 1], [U, V], kind="cubic")(0.3),
    "weights": in_mass(WEIGHTS),
    "dense mass": in_mass(MASS),
}
#: These loop until their values settle, or read them on the host.
UNTRACEABLE = {"inverse exp", "inverse exp_canonical", "distance", "parallel", "pairwise"}
UNTRACEABLE |= {"barycenter", "median"}


def of_free_matrices(name):
    """The call as a function of one unconstrained array, so that any direction may be tried."""

    def f(X):
        U = st.project(X[0])
        return CALLS[name](U, st.project_tangent(U, X[1]), st.project(X[2]))

    return f


def check_derivatives(rng, f, X, dtype="float64"):
    """Against central differences of NumPy's values, in double precision."""
    D, h = gaussian(rng, X.shape, X.dtype), 1e-5
    slope = (f(X + h * D) - f(X - h * D)) / (2 * h)
    G = gaussian(rng, np.shape(slope), slope.dtype)
    tolerance = (1e-6 if dtype == "float64" else 2e-4) * max(1, np.abs(slope).max())
    x, d = (lib.array(A.astype(dtype)) for A in (X, D))
    assert_close(lib.host(mx.jvp(f, [x], [d])[1][0]), slope, tolerance)
    g = lib.array(G.astype(dtype if np.iscomplexobj(G) else np.finfo(dtype).dtype))
    gradient = lib.host(mx.grad(lambda x: (f(x) * g.conj()).real.sum())(x))
    assert_close(np.vdot(gradient, D).real, np.vdot(G, slope).real, 5 * tolerance)


@pytest.mark.parametrize("dtype", ["float64", "complex64"])
@pytest.mark.parametrize("name", CALLS)
def test_derivatives(rng, name, dtype):
    X = np.stack(triple(rng, 7, 3, dtype=np.result_type(dtype, float)))
    check_derivatives(rng, of_free_matrices(name), X, dtype)


@longer
@pytest.mark.parametrize("method", DISTINCT)
@pytest.mark.parametrize(
    "step",
    [{"norm": 0}, {"norm": 1.2, "kind": "repeated"}, {"norm": 30, "kind": "rank one"}],
    ids=str,
)
def test_derivatives_at_degenerate_steps(rng, method, step):
    def f(X):
        V = st.retract(X[0], X[1], method=method, check=False)
        return (
            V if step["norm"] > 2 else V + st.inverse_retract(X[0], V, method=method, check=False)
        )

    def on_manifold(X):
        U = st.project(X[0])
        return f((U, st.project_tangent(U, X[1])))

    check_derivatives(rng, on_manifold, np.stack(sample(rng, 7, 3, **step)))


@pytest.mark.parametrize("method", CLOSED_FORM)
def test_second_derivatives(rng, method):
    U, xi = sample(rng, 5, 2)

    def gradient(Z):
        def cost(Z):
            base = lib.array(U)
            V = st.retract(base, st.project_tangent(base, Z), method=method)
            return (st.inverse_retract(base, st.project(V + 0.1), method=method) ** 3).sum()

        return lib.call(mx.grad(cost), Z) if isinstance(Z, np.ndarray) else mx.grad(cost)(Z)

    check_derivatives(rng, gradient, xi)


def test_a_derivative_by_the_mass_and_by_the_time(rng):
    U, xi = sample(rng, 7, 3)
    check_derivatives(rng, lambda w: st.project(like(w, U), mass=w), WEIGHTS)
    check_derivatives(rng, lambda w: st.project(like(w, U), mass=lambda X: w[:, None] * X), WEIGHTS)
    curve = lambda t: st.curve(like(t, U), like(t, xi))(t)  # noqa: E731
    check_derivatives(rng, curve, np.array([0.0, 0.4]))


def test_what_has_no_derivative_says_so(rng):
    U, _, V = map(lib.array, triple(rng, 4, 1))
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        mx.grad(lambda V: mx.grad(lambda V: st.log(U, V).sum())(V).sum())(V)
    with pytest.raises(NotImplementedError, match="no derivative of eigh, svd or qr"):
        mx.grad(lambda V: get_backend(V).svd(V)[1].sum())(V)
    with pytest.raises(TypeError, match="parameters is read on the host"):
        mx.grad(lambda t: st.interpolate(t, [U, V])(0.5).sum())(mx.arange(2.0))
    with pytest.raises(ValueError, match="not tangent"):
        mx.grad(lambda xi: st.retract(U, xi).sum())(U)


@pytest.mark.parametrize("name", CALLS)
def test_tracing_gives_the_value_or_a_clear_error(rng, name):
    stacks = triple(rng, 2, 7, 3)
    mapped, compiled = (how(lambda *X: CALLS[name](*X)) for how in (mx.vmap, mx.compile))
    first = [lib.array(X[0]) for X in stacks]
    if name in UNTRACEABLE:
        for f, arrays in ((mapped, map(lib.array, stacks)), (compiled, first)):
            with pytest.raises(TypeError, match="outside"):
                f(*arrays)
        return
    expected = [CALLS[name](*arrays) for arrays in zip(*stacks, strict=True)]
    assert_close(lib.call(mapped, *stacks), expected, 1e-12)
    # Only traced: to evaluate it on a CPU, MLX runs g++ for seconds on each fused kernel.
    assert compiled(*first).shape == expected[0].shape


@pytest.mark.parametrize("method", ["polar_light", "qr", "cayley"])
@pytest.mark.parametrize("order", ["vmap of grad", "grad of vmap"])
def test_gradients_under_vmap(rng, order, method):
    U, xi = sample(rng, 2, 7, 3)
    xi[0], weights = 0, truth.tangent(rng, U)

    def loss(Z, U, weights):
        V = st.retract(U, st.project_tangent(U, Z), method=method)
        return (st.inverse_retract(U, V, method=method) * weights).sum()

    gradient = {
        "vmap of grad": mx.vmap(mx.grad(loss)),
        "grad of vmap": mx.grad(lambda *X: mx.vmap(loss)(*X).sum()),
    }[order]
    assert_close(lib.call(gradient, xi, U, weights), weights, 1e-12)


@longer
def test_a_traced_failure_is_nan_in_its_entry_alone(rng):
    U, xi = sample(rng, 2, 7, 3, dtype="complex64")
    V = np.stack([st.retract(U[0], xi[0]), U[1] * np.float32([1, -1, 1])])
    found = lib.call(mx.vmap(st.inverse_retract), U, V)
    assert_close(found[0], xi[0], 1e-5)
    assert np.isnan(found[1]).all()
    with pytest.raises(TypeError, match="no complex QR"):
        lib.call(mx.vmap(st.exp), U, xi)


@longer
@pytest.mark.sampled  # the others take g++ minutes
@pytest.mark.parametrize("name", ["inner", "retract polar_light", "gradient of retract"])
def test_compiled_values(rng, name):
    f = CALLS.get(name) or mx.grad(lambda U, xi, V: (st.retract(U, xi) * V).sum(), argnums=1)
    given = triple(rng, 7, 3, dtype="float32")
    assert_close(lib.call(mx.compile(f), *given), lib.call(f, *given), 1e-5)


def test_a_curve_of_singles_pickles(rng):
    U, xi = map(lib.array, triple(rng, 7, 3, dtype="float32")[:2])
    c = st.curve(U, xi)
    assert_close(lib.host(pickle.loads(pickle.dumps(c))(0.4)), lib.host(c(0.4)), 0)


@pytest.mark.parametrize("dtype", ["float32", "float64", "complex64"])
@pytest.mark.parametrize("solver", ["lbfgs", "trust_region"])
def test_minimize_by_autodiff(rng, solver, dtype):
    W = truth.frame(rng, 6, 6, dtype=np.result_type(dtype, float))
    A = lib.array((W * [1, 2, 5, 6, 7, 8] @ H(W)).astype(dtype))
    start = lib.array(truth.frame(rng, 6, 2, dtype=dtype))
    result = subspaces.minimize(lambda U: (U.conj() * (A @ U)).real.sum(), start, solver=solver)
    U = lib.host(result.point)
    assert U.dtype == dtype
    assert_close(U @ H(U), W[:, :2] @ H(W[:, :2]), 30 * truth.eps(U) ** (2 / 3))


def test_a_minimum_inside_a_gradient(rng):
    A, start = (lib.array(X) for X in (gaussian(rng, (6, 2)), truth.frame(rng, 6, 2)))

    def nearest(A, given):
        B = 2 * A
        options = {"gradient": (lambda U: 2 * (U - B)) if given else None, "differentiable": True}
        return st.minimize(lambda U: ((U - B) ** 2).sum(), start, **options).point.sum()

    expected = mx.grad(lambda A: st.project(A).sum())(A)
    assert_close(lib.host(mx.grad(nearest)(A, True)), lib.host(expected), 1e-8)
    with pytest.warns(RuntimeWarning, match="Pass gradient"):
        mx.grad(nearest)(A, False)


def test_minimize_says_what_it_cannot_follow(rng):
    U = lib.array(truth.frame(rng, 4, 2))
    with pytest.raises(TypeError, match="no path from the point"):
        st.minimize(lambda U: mx.array(U.sum().item()), U)
    with pytest.raises(TypeError, match=r"mx\.compile and mx\.vmap"):
        mx.vmap(lambda U: st.minimize(lambda U: U.sum(), U).point)(U[None])


@pytest.mark.parametrize("dtype", ["float32", "float64", "complex64"])
@pytest.mark.parametrize("p", [1, 2, 5])
def test_a_singular_or_indefinite_entry_is_not_finite(rng, dtype, p):
    M = (gaussian(rng, (p, p), dtype) + 4 * np.eye(p)[::-1]).astype(dtype)
    b, S = get_backend(mx.zeros(0)), H(M) @ M
    F = lib.call(b.inv, np.stack([M, 0 * M]))
    R = lib.call(b.inv_cholesky, np.stack([S, -S, 0 * S]))
    assert_close(F[0], np.linalg.inv(M), 50 * truth.eps(M))
    assert_close(R[0], np.linalg.inv(scipy.linalg.cholesky(S)), 200 * truth.eps(M))
    assert not np.isfinite(F[1]).any() and np.isnan(R[1:]).all()


@pytest.mark.parametrize("shape", [(3000, 2), (2, 3000)], ids=str)
def test_the_svd_forms_no_large_square(rng, shape):
    M = gaussian(rng, shape)
    mx.reset_peak_memory()
    before = mx.get_active_memory()
    left, s, right = lib.call(get_backend(mx.zeros(0)).svd, M)
    assert_close(left * s @ right, M, 1e-13)
    assert mx.get_peak_memory() - before < 50 * M.nbytes


@pytest.mark.parametrize("dtype", ["float32", "complex64"])
@pytest.mark.parametrize("name", CALLS)
def test_the_route_for_a_gpu(rng, monkeypatch, name, dtype):
    """It guesses ahead, and names the CPU stream for each factorisation."""

    def on_the_cpu(function, *args, stream=None, **options):
        assert stream == mx.cpu
        return function(*args, **options)

    monkeypatch.setattr("stiefel_any.backends._mlx.cpu.uses_gpu", lambda _: True)
    for solver in (solver for solver in dir(mx.linalg) if not solver.startswith("_")):
        monkeypatch.setattr(mx.linalg, solver, partial(on_the_cpu, getattr(mx.linalg, solver)))
    given = triple(rng, 7, 3, dtype=dtype)
    assert_close(lib.call(CALLS[name], *given), CALLS[name](*map(truth.widen, given)), 1e-4)


def test_doubles_and_rounded_products_stay_off_the_gpu(monkeypatch):
    from stiefel_any.backends._mlx import cpu

    single, double = mx.zeros(1), mx.zeros(1, mx.float64)
    assert cpu._keeps_digits()
    monkeypatch.setattr(mx, "default_device", lambda: mx.Device(mx.gpu))
    assert cpu.uses_gpu(single) and not cpu.uses_gpu(double)
    monkeypatch.setattr(cpu, "_keeps_digits", lambda: False)
    assert not cpu.uses_gpu(single)
    assert isinstance(get_backend(single).context(single), mx.StreamContext)


@pytest.mark.parametrize("dtype", ["float64", "complex64", "bfloat16"])
def test_plain_arrays_on_the_cpu(rng, dtype):
    """These run on NumPy's backend, which the `lib` fixture turns off."""
    given = triple(rng, 7, 3, dtype="float32" if dtype == "bfloat16" else dtype)
    arrays = [lib.array(X).astype(getattr(mx, dtype)) for X in given]
    tolerance = {"float64": 1e-13, "complex64": 1e-4, "bfloat16": 5e-2}[dtype]
    for name, call in CALLS.items():
        result, expected = call(*arrays), call(*given)
        real = dtype == "complex64" and not np.iscomplexobj(expected)
        assert result.dtype == (mx.float32 if real else arrays[0].dtype), name
        assert_close(np.array(result.tolist()), expected, tolerance)


def test_an_error_holds_an_array_of_mlx(rng):
    U, xi = sample(rng, 7, 3, norm=2.5)
    with pytest.raises(st.ConvergenceError) as caught:
        lib.call(st.log, U, truth.exp(U, xi), max_iter=1, tol=1e-18)
    assert caught.value.iterate.dtype == mx.float64


@pytest.mark.parametrize("name", sorted(CALLS.keys() - UNTRACEABLE))
def test_no_bitwise_operator_meets_a_mapped_and_an_unmapped_array(rng, monkeypatch, name):
    """Under `mx.vmap` those give wrong values, or write out of bounds."""

    def guarded(operator):
        def call(x, y):
            assert lack_values(x) == lack_values(y), "use logical_and or logical_or"
            return operator(x, y)

        return call

    for operator in ("__and__", "__or__", "__xor__", "__iand__", "__ior__"):
        monkeypatch.setattr(mx.array, operator, guarded(getattr(mx.array, operator)))
    arrays = [lib.array(X) for X in triple(rng, 7, 3)]
    for i in range(3):
        mx.vmap(lambda X, i=i: CALLS[name](*arrays[:i], X, *arrays[i + 1 :]))(arrays[i][None])


def test_angles_of_many_frames_under_vmap(rng):
    U, V = truth.frame(rng, 2, 50, 30, 3)
    expected = [scipy.linalg.subspace_angles(*pair)[::-1] for pair in zip(U, V, strict=True)]
    assert_close(lib.call(mx.vmap(subspaces.angles), U, V), expected, 1e-13)


@pytest.mark.parametrize("name", CALLS)
def test_no_complex_identity(rng, monkeypatch, name):
    """MLX makes one by a scatter, and Apple's GPU has no complex scatter."""

    def eye(n, dtype, eye=mx.eye):
        assert dtype != mx.complex64
        return eye(n, dtype=dtype)

    monkeypatch.setattr(mx, "eye", eye)
    monkeypatch.setattr("stiefel_any.backends._mlx.cpu.are_plain", lambda _: False)
    arrays = triple(rng, 7, 3, dtype="complex64")
    assert_close(lib.call(CALLS[name], *arrays), CALLS[name](*arrays), 1e-3)


def test_no_complex_scatter_in_the_gradient_of_a_gather(rng):
    X, dtypes = lib.array(gaussian(rng, (2, 3, 3), "complex64").astype("complex64")), set()

    def note(record):
        if "Scatter" in record.get("name", ""):
            dtypes.update(dtype for *_, dtype in record["outputs"])

    b = get_backend(X)
    gathers = mx.grad(lambda X: abs(b.xp.linalg.diagonal(b.take(X, np.array([1, 1])))).sum())
    mx.export_function(note, gathers, X)
    assert dtypes == {mx.float32}
