import pickle

import numpy as np
import pytest
import truth
from hypothesis import given
from hypothesis import strategies as some
from scipy import fft, linalg, sparse
from truth import H, assert_close, eps, frame, sample, tangent

import stiefel_any as st
from stiefel_any import subspaces

pytestmark = pytest.mark.sampled("jax")
SHAPES = [(7, 3), (4, 1), (3, 3), (1, 1)]
CHARTS = {"frames": st.chart, "spans": subspaces.chart}


def degenerate_bases(n, p):
    I = np.eye(n)
    square = [I, -I, I[::-1], np.roll(I, 1, 0), -np.roll(I, 1, 0), np.roll(I, p, 0)]
    square += [fft.dct(I, k, norm="ortho") for k in (2, 4)] + [linalg.hadamard(n) / n**0.5]
    square += [fft.dst(I, 1, norm="ortho"), np.kron(np.eye(n // 2), truth.rotation(np.pi / 2))]
    return np.stack(square)[..., :p]


@pytest.mark.parametrize("shape", SHAPES)
def test_round_trip_and_inner_products(lib, rng, dtype, shape):
    (n, p), beta, real = shape, 0.7, dtype.kind == "f"
    U = frame(rng, n, p, dtype=dtype)
    around = st.chart(lib.array(U), metric=beta)
    assert around.dim == (n * p - p * (p + 1) // 2 if real else 2 * n * p - p * p)
    x = (0.2 * rng.standard_normal((4, around.dim))).astype(U.real.dtype)
    V = lib.call(around.frame, x)
    back = lib.call(around.coordinates, V)
    assert (V.dtype, back.dtype) == (U.dtype, x.dtype)
    assert_close(back, x, 100 * eps(U))
    xi = st.inverse_retract(truth.widen(U), V)
    A = H(U) @ xi
    products = np.einsum("iab,jab->ij", xi.conj(), xi)
    products += (beta - 1) * np.einsum("iab,jab->ij", A.conj(), A)
    assert_close(x @ x.T, products.real, 100 * eps(U))
    assert_close(back, st.chart(U, metric=beta).coordinates(V), 100 * eps(U))


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.sampled("jax", count=0)
def test_spans(lib, rng, dtype, shape):
    n, p = shape
    U, V = frame(rng, n, p, dtype=dtype), frame(rng, 3, n, p, dtype=dtype)
    around = subspaces.chart(lib.array(U))
    assert around.dim == (n - p) * p * (1 if dtype.kind == "f" else 2)
    x = lib.call(around.coordinates, V)
    assert_close(lib.call(around.coordinates, V @ frame(rng, p, p, dtype=dtype)), x, 500 * eps(U))
    M = H(truth.widen(U)) @ V
    angles = np.arctan2(np.linalg.svdvals(V - U @ M)[:, ::-1], np.linalg.svdvals(M))
    assert_close(np.linalg.norm(x, axis=1), np.linalg.norm(angles, axis=1), 100 * eps(U))
    Y = lib.call(around.frame, x)
    assert_close(Y @ H(Y), V @ H(V), 100 * eps(U))


@pytest.mark.parametrize("shape", [(2, 1), (8, 3), (8, 8), (64, 40), (64, 64)])
def test_rounding_does_not_change_the_basis_at_a_degenerate_base(rng, double, shape):
    U = degenerate_bases(*shape).astype(double)
    around = st.chart(U)
    x = rng.standard_normal(around.dim) / around.dim**0.5
    V = around.frame(x)
    assert_close(around.coordinates(V), np.broadcast_to(x, (len(U), len(x))), 1e-13)
    for sign in (1, -1):
        assert_close(st.chart(st.retract(U, sign * 1e-12 * tangent(rng, U))).frame(x), V, 1e-9)


@pytest.mark.sampled("jax", count=0)
def test_degenerate_bases_agree_between_libraries(lib, rng):
    U = degenerate_bases(8, 3)
    V = st.retract(U, tangent(rng, U))
    for make in CHARTS.values():
        assert_close(lib.call(make(lib.array(U)).coordinates, V), make(U).coordinates(V), 1e-13)


def test_at_the_identity_the_coordinates_are_the_entries():
    xi = np.array([[0, 0.1], [-0.1, 0], [0.2, 0.3], [0.4, 0.5]])
    U = np.eye(4, 2)
    x = st.chart(U, method="exp_canonical", metric="canonical").frame([0.1, 0.2, 0.3, 0.4, 0.5])
    assert_close(x, truth.exp(U, xi, 0.5), 1e-14)


@given(some.integers(1, 6), some.integers(0, 5), some.sampled_from(st.METHODS), some.booleans())
def test_every_method_and_shape(p, extra, method, is_complex):
    rng, dtype = np.random.default_rng(7 * p + extra), "complex128" if is_complex else "float64"
    U = frame(rng, p + extra, p, dtype=dtype)
    around = st.chart(U, method=method)
    x = rng.standard_normal(around.dim) / max(2 * around.dim, 1) ** 0.5
    V = around.frame(x)
    assert_close(around.coordinates(V), x, 1e-11)
    assert np.isclose(np.linalg.norm(st.inverse_retract(U, V, method=method)), np.linalg.norm(x))


@pytest.mark.parametrize("kind", CHARTS)
@pytest.mark.sampled("jax", count=0)
def test_weights_are_a_change_of_rows(lib, rng, double, kind):
    U, xi = sample(rng, 7, 3, dtype=double)
    V, w = st.retract(U, xi), np.geomspace(1e-4, 1e3, 7)
    root, expected = np.sqrt(w)[:, None], CHARTS[kind](U)
    around = CHARTS[kind](lib.array(U / root), mass=lib.array(w))
    x = lib.call(around.coordinates, V / root)
    assert_close(x, expected.coordinates(V), 1e-12)
    assert_close(root * lib.call(around.frame, x), expected.frame(x), 1e-12)


@pytest.mark.parametrize("kind", CHARTS)
@pytest.mark.sampled("jax", count=0)
def test_batches_broadcast_and_may_be_empty(lib, rng, kind):
    U = frame(rng, 2, 1, 5, 2)
    around = CHARTS[kind](lib.array(U))
    x = 0.2 * rng.standard_normal((3, around.dim))
    V = lib.call(around.frame, x)
    assert_close(V[1, 2], CHARTS[kind](U[1, 0]).frame(x[2]), 1e-14)
    assert_close(lib.call(around.coordinates, V), np.stack([x, x]), 1e-14)
    assert lib.call(around.frame, x[:0]).shape == (2, 0, 5, 2)
    assert lib.call(around.coordinates, V[:, :0]).shape == (2, 0, around.dim)
    assert lib.call(CHARTS[kind](lib.array(U[:0, 0])).frame, x[0]).shape == (0, 5, 2)


@pytest.mark.parametrize("kind", CHARTS)
def test_precisions_promote(rng, kind):
    U, xi = sample(rng, 7, 3, norm=0.5)
    V = st.retract(U, xi)
    exact = CHARTS[kind](U).coordinates(V)
    coarse = CHARTS[kind](U.astype("float32"))
    x = coarse.coordinates(V)
    assert_close(x, exact, 1e-5)
    assert_close(coarse.coordinates(coarse.frame(x)), x, 1e-14)
    half = CHARTS[kind](U.astype("float16"))
    x = half.coordinates(V.astype("float16"))
    assert (x.dtype, half.frame(x).dtype, half.frame(x.astype("f4")).dtype) == ("f2", "f2", "f4")
    assert_close(x, exact, 5e-3)


def test_a_chart_owns_its_data_and_can_be_pickled(rng):
    w, U = np.ones(6), frame(rng, 6, 2)
    charts = [make(U, mass=w) for make in CHARTS.values()]
    before = [c.frame(np.full(c.dim, 0.1)) for c in charts]
    U[:], w[:] = 0, 2
    for c, V in zip(pickle.loads(pickle.dumps(charts)), before, strict=True):
        assert_close(c.frame(np.full(c.dim, 0.1)), V, 0)


def test_many_rows_need_no_square_matrix(rng):
    around = st.chart(frame(rng, 200_000, 2))
    x = rng.standard_normal(around.dim) / 1000
    assert_close(around.coordinates(around.frame(x)), x, 1e-14)


@pytest.mark.parametrize("kind", CHARTS)
def test_autograd(rng, kind, double):
    torch = pytest.importorskip("torch")
    U, xi = sample(rng, 4, 2, dtype=double, norm=0.5)
    V, x = st.retract(U, xi), rng.standard_normal(CHARTS[kind](U).dim) / 5
    U, V, x, w = (torch.tensor(X, requires_grad=True) for X in (U, V, x, np.ones(4)))

    def both(U, V, x, w):
        around = CHARTS[kind](st.project(U, mass=w), mass=w)
        return around.coordinates(st.project(V, mass=w)), around.frame(x)

    assert torch.autograd.gradcheck(both, (U, V, x, w), fast_mode=True)


@pytest.mark.longer
@pytest.mark.sampled
@pytest.mark.parametrize("kind", CHARTS)
def test_jit_vmap_and_grad(rng, kind):
    jax = pytest.importorskip("jax")
    U = jax.numpy.asarray(-np.eye(5, 2))
    x = jax.numpy.asarray(rng.standard_normal((3, CHARTS[kind](U).dim)) / 5).at[0].set(0)

    def square(U, x):
        around = CHARTS[kind](U)
        return (around.coordinates(around.frame(x)) ** 2).sum() + x.sum()

    gradient = jax.jit(jax.vmap(jax.grad(square, 1), (None, 0)))(U, x)
    assert_close(np.asarray(gradient), 2 * np.asarray(x) + 1, 1e-12)
    if kind == "frames":
        assert np.isnan(jax.jit(st.chart(U).coordinates)(-U)).all()


@pytest.mark.longer
def test_one_compiled_graph(rng):
    torch = pytest.importorskip("torch")
    around = st.chart(torch.tensor(frame(rng, 5, 3)))
    x = torch.tensor(rng.standard_normal((2, around.dim)) / 5)
    options = {"backend": "aot_eager", "fullgraph": True}
    back = torch.compile(lambda x: around.coordinates(around.frame(x)), **options)(x)
    assert_close(back.numpy(), x.numpy(), 1e-14)


@pytest.mark.sampled("jax", count=0)
def test_outside_the_chart(lib):
    U = np.eye(4, 2)
    with pytest.raises(st.DomainError, match=r"batch index 1.*st\.align"):
        lib.call(st.chart(lib.array(U)).coordinates, np.stack([U, U * [1, -1]]))


@pytest.mark.parametrize("kind", CHARTS)
def test_bad_input(kind):
    make, U = CHARTS[kind], np.eye(4, 2)
    around = make(U)
    x = np.zeros((3, around.dim))
    for mass in (np.eye(4), sparse.eye_array(4), lambda X: X):
        with pytest.raises(ValueError, match=r"only as n weights.*R @ U"):
            make(U, mass=mass)
    for call, error, message in [
        (lambda: make(2 * U), ValueError, "U is not orthonormal"),
        (lambda: make(U, mass=[1, 1, 0, 1]), ValueError, r"mass\[2\] is 0"),
        (lambda: around.coordinates(2 * U), ValueError, "V is not orthonormal"),
        (lambda: around.coordinates(np.eye(5, 2)), ValueError, "V has shape"),
        (lambda: around.coordinates(1j * U), TypeError, "chart is real"),
        (lambda: around.frame(x.T), ValueError, f"{around.dim} coordinates"),
        (lambda: around.frame(0.0), ValueError, "x has shape"),
        (lambda: around.frame(1j * x), TypeError, "x is complex"),
        (lambda: around.frame(x * np.c_[[0, np.nan, 0]]), ValueError, r"x\[1\] contains NaN"),
        (lambda: make(np.stack([U, U])).frame(x), ValueError, "do not broadcast"),
    ]:
        with pytest.raises(error, match=message):
            call()


def test_a_weight_of_zero_is_refused():
    with pytest.raises(ValueError, match=r"mass\[2\] is 0, but coordinates divide"):
        st.chart(np.eye(3, 1), mass=[1, 1, 0])
