"""The compiled engine against the generic code. CI also runs this file under sanitizers."""

import multiprocessing
import os
import subprocess
import sys
import warnings
from functools import partial

import numpy as np
import pytest
import truth
from hypothesis import given, settings
from hypothesis import strategies as draw
from truth import DISTINCT, assert_close, defect, eps, sample

import stiefel_any as st
from stiefel_any import subspaces
from stiefel_any.backends import Backend, _native, _numpy, register_backend
from stiefel_any.backends._numpy import _BUFFERS

pytestmark = pytest.mark.skipif(not _native.engine().module, reason=_native.engine().description)


class Plain(np.ndarray):
    """Arrays of this type get the generic code."""


register_backend(Plain, Backend(np))


def along(function, **fixed):
    """A map of U, ξ and a second tangent, which is made from ξ."""

    def call(U, xi, **options):
        eta = st.project_tangent(U, 0.7 * U + xi * xi, check=False, mass=options.get("mass"))
        return function(U, xi, eta, **fixed, **options)

    return call


def horizontal(U, xi, **options):
    return subspaces.exp(U, subspaces.project_tangent(U, xi, **options), **options)


# Those whose names start with "inverse" take a second frame.
MAPS = {
    **{f"retract {m}": partial(st.retract, method=m) for m in DISTINCT},
    **{f"inverse {m}": partial(st.inverse_retract, method=m) for m in DISTINCT},
    **{f"transport {m}": along(st.transport, method=m) for m in DISTINCT},
    "retract Exponential": partial(st.exp, metric=2.0),
    "retract project": lambda U, xi, **options: st.project(U + xi, **options),
    "retract any": lambda U, xi, **options: st.retract(U, U + xi, project=True, **options),
    "retract subspaces": horizontal,
    "parallel_transport of spans": along(
        lambda U, *steps, **options: subspaces.parallel_transport(
            U, *(subspaces.project_tangent(U, X, **options) for X in steps), **options
        )
    ),
    "parallel_transport": along(st.parallel_transport),
    "parallel_transport 0.7": along(st.parallel_transport, metric=0.7),
    "gradient": lambda U, xi, **options: st.riemannian_gradient(U, U + xi, metric=0.7, **options),
    "hessian": along(lambda U, xi, Z, **more: st.riemannian_hessian(U, U + Z, Z, xi, **more)),
    "hessian 2": along(lambda U, xi, Z, **o: st.riemannian_hessian(U, U + Z, Z, xi, **o), metric=2),
    "inner": along(st.inner),
    "inner 0.7": along(st.inner, metric=0.7),
    "norm": partial(st.norm, metric=0.7),
    "inverse exp distance": st.distance,
    "inverse quasi_geodesic subspaces.log": subspaces.log,
    "inverse quasi_geodesic subspaces.distance": subspaces.distance,
}
DTYPES = ["float64", "float32", "complex128", "complex64"]


def unaligned(X):
    room = np.empty(X.nbytes + 1, np.uint8)[1:].view(X.dtype).reshape(X.shape)
    room[...] = X
    return room


LAYOUTS = {
    "contiguous": np.array,  # a block of its own, whose end the sanitizer watches
    "fortran": np.asfortranarray,
    "reversed": lambda X: np.flip(np.flip(X).copy()),
    "every other": lambda X: np.repeat(X, 2, axis=-1)[..., ::2],
    "padded rows": lambda X: np.concatenate([X, X * np.nan], axis=-1)[..., : X.shape[-1]],
    "unaligned": unaligned,
}


def forget():
    for cache in (_native.engine, _native._program, _native._plan):
        cache.cache_clear()


@pytest.fixture(scope="module", params=["best", "baseline"], autouse=True)
def instruction_set(request):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("STIEFEL_ANY_KERNELS", request.param.replace("best", ""))
        patch.setattr(_native.Engine, "share", 1.0)  # so that each is tested at every width
        forget()
        yield
    forget()


@pytest.fixture
def declined(monkeypatch):
    """The batch shapes that the generic code received."""
    shapes, run = [], _numpy.NumPyBackend._run_generic

    def spy(self, job, arrays, *rest, **options):
        shapes.append(np.broadcast_shapes(*(X.shape[:-2] for X in arrays)))
        return run(self, job, arrays, *rest, **options)

    monkeypatch.setattr(_numpy.NumPyBackend, "_run_generic", spy)
    return shapes


def arguments(name, U, xi, **options):
    kind, method = [*name.split(), ""][:2]
    if kind != "inverse":
        return U, xi
    return U, st.retract(U.view(Plain), xi, method=method, **options).view(np.ndarray)


def generic(name, U, X, **options):
    return np.asarray(MAPS[name](U.view(Plain), X, **options))


@settings(max_examples=400)
@given(
    seed=draw.integers(0, 2**32),
    name=draw.sampled_from(list(MAPS)),
    dtype=draw.sampled_from(DTYPES),
    p=draw.integers(1, 9) | draw.integers(1, 9) | draw.integers(1, 40),
    extra=draw.integers(1, 9) | draw.sampled_from([30, 130, 700]),
    batch=draw.sampled_from([(), (), (1,), (3,), (11,), (2, 9)]),
    norm=draw.sampled_from([0, 1e-8, 1e-3, 0.3, 1, 1.4, 3, 10, 100]),
    kind=draw.sampled_from(["generic", "A = 0", "rank one"]),
    layouts=draw.tuples(*[draw.sampled_from(list(LAYOUTS))] * 3),
    shared=draw.booleans(),
    weighted=draw.booleans(),
)
def test_agrees_with_the_generic_code(
    seed, name, dtype, p, extra, batch, norm, kind, layouts, shared, weighted
):
    rng, norm = np.random.default_rng(seed), min(norm, 1.4) if "inverse exp" in name else norm
    if not name.startswith(("retract", "inverse")):  # the second tangent grows as its square
        norm = min(norm, 3)
    U = truth.frame(rng, *batch[shared:], p + extra, p, dtype=dtype)
    xi = truth.tangent(rng, np.broadcast_to(U, (*batch, p + extra, p)), norm, kind=kind)
    root = 2.0 ** rng.integers(0, 2 if weighted else 1, (p + extra, 1)).astype(U.real.dtype)
    mass = LAYOUTS[layouts[2]](root[:, 0] ** 2) if weighted else None
    U, X = arguments(name, U / root, xi / root, mass=mass)
    expected = generic(name, U, X, check=False, mass=mass)
    served = np.isfinite(expected).reshape(*batch, -1).all(axis=-1)
    U, X = LAYOUTS[layouts[0]](U), LAYOUTS[layouts[1]](X)
    result = MAPS[name](U, X, check=bool(served.all()), mass=mass)
    assert (result.dtype, result.shape) == (expected.dtype, expected.shape)
    assert np.isnan(result[~served]).all()
    size = 1 + np.linalg.norm(expected.reshape(*batch, -1)[served], axis=-1, keepdims=True)
    error = abs(result - expected).reshape(*batch, -1)[served]
    if name.startswith("retract"):
        assert_close(result, expected, 20 * eps(dtype) * max(1, norm))
        assert defect(result * root) < 100 * eps(dtype)
    else:  # an inverse's condition grows as the square of its result, or so
        assert (error <= 50 * eps(dtype) * size ** (2 if "inverse" in name else 1)).all()


@pytest.mark.parametrize("name", MAPS)
def test_serves_every_map_at_every_width(rng, dtype, declined, name):
    widest = _BUFFERS.widest[dtype.kind == "c"]
    for shape in [(5, 1), (9, 7, 3), (300, 6), (widest + 9, widest)]:
        U, X = arguments(name, *sample(rng, *shape, dtype=dtype, norm=0.9))
        assert_close(MAPS[name](U, X), generic(name, U, X), 50 * eps(dtype))
    assert not declined


@pytest.mark.parametrize("name", MAPS)
def test_serves_frames_that_were_saved_with_few_digits(rng, declined, name):
    for shape in [(9, 7, 3), (300, 12)]:
        U, X = (Y.round(6) for Y in arguments(name, *sample(rng, *shape, norm=0.9)))
        assert_close(MAPS[name](U, X), generic(name, U, X), 1e-13)
    assert not declined


@pytest.mark.parametrize("shape", [(40, 3, 3), (40, 5, 3), (30, 30), (500, 7)], ids=str)
@pytest.mark.parametrize("digits", [0.1, 0.25, 0.4])
def test_project_serves_all_that_is_not_nearly_singular(rng, dtype, declined, shape, digits):
    """The condition number takes that share of the digits."""
    wide, p = np.result_type(dtype, float), shape[-1]
    left, right = (truth.frame(rng, *shape[:-2], n, p, dtype=wide) for n in shape[-2:])
    smallest = eps(dtype) ** digits
    V = st.project((left * np.geomspace(1, smallest, p) @ right).astype(dtype))
    assert not declined
    assert defect(V) < 20 * eps(dtype)
    assert_close(V, left @ right, 10 * eps(dtype) / smallest)


def test_tests_of_membership(rng, dtype, declined):
    U, xi = sample(rng, 9, 30, 4, dtype=dtype)
    U[2] *= 1.01
    xi[5] += 0.1 * U[5]
    assert np.flatnonzero(~st.is_point(U)).tolist() == [2]
    assert not declined
    assert np.flatnonzero(~st.is_tangent(U, xi)).tolist() == [2, 5]
    assert declined == [(1,)]  # the answer for no frame is NaN, which the generic code gives


@pytest.mark.parametrize("scale", [0, 1e-30, 1e-21, 1e-12, 1e12, 1e19, 1e30])
def test_norm_at_the_ends_of_the_range(rng, scale):
    U, xi = sample(rng, 7, 3, norm=1)
    length = st.norm(U.astype("float32"), (scale * xi).astype("float32"))
    assert length == pytest.approx(scale, rel=1e-6, abs=0)


@pytest.mark.parametrize("p", [3, 12])
@pytest.mark.parametrize("method", ["polar_light", "polar_light_cayley"])
def test_frames_beyond_the_cache(rng, dtype, declined, method, p):
    U, xi = sample(rng, 2**18 // p + 1, p, dtype=dtype, norm=2)
    U = U * (1 + 20 * eps(dtype))  # drift, which the step must repair
    V = st.retract(U, xi, method=method)
    assert not declined
    assert defect(V) < 20 * eps(dtype)
    assert_close(V, st.retract(U.view(Plain), xi, method=method), eps(dtype))


@pytest.mark.parametrize("shape", [(50, 7, 3), (5, 10, 40, 12)], ids=str)
@pytest.mark.parametrize("method", ["polar_light", "cayley", "qr", "exp"])
def test_only_the_hard_entry_is_declined(rng, declined, method, shape):
    U, xi = sample(rng, *shape, kind="rank one")
    xi.reshape(50, -1)[37] *= 1e3
    U.reshape(50, -1)[37, 0] = (
        np.nan if method in ("polar_light", "qr") else U.reshape(50, -1)[37, 0]
    )
    xi.reshape(50, -1)[11] *= 1e3 if method in ("polar_light", "qr") else 1  # a later attempt's
    expected = st.retract(U.view(Plain), xi, method=method, check=False)
    result = st.retract(U, xi, method=method, check=False)
    np.testing.assert_allclose(result, expected, rtol=0, atol=1e-11)
    assert declined == [(1,)]


@pytest.mark.parametrize("method", truth.CLOSED_FORM)
@pytest.mark.parametrize("p", [1, 2, 3, 6])
@pytest.mark.parametrize("turn", [-1, 0], ids=["opposite", "orthogonal"])
def test_rounding_noise_at_the_edge_is_no_answer(rng, dtype, method, p, turn):
    """Here I + M, or M, is noise alone: well conditioned, and so fit for a scale-free factor."""
    Q = truth.frame(rng, 200, 2 * p + 1, 2 * p, dtype=dtype)
    U, V = Q[..., :p], turn * Q[..., :p] + (1 + turn) * Q[..., p:]
    for frames in [(U, V), (U[:3], V[:3])]:
        expected = st.inverse_retract(frames[0].view(Plain), frames[1], method=method, check=False)
        result = st.inverse_retract(*frames, method=method, check=False)
        assert (np.isnan(result) == np.isnan(expected)).all()


def test_an_error_counts_the_whole_batch(rng):
    U, xi = sample(rng, 5, 10, 7, 3)
    V = st.retract(U, xi)
    V[3, 7, :, 0] *= -1
    with pytest.raises(st.DomainError) as caught:
        st.inverse_retract(U, V)
    assert caught.value.index == (3, 7)
    U[4, 2, 6, 2] = np.nan
    with pytest.raises(ValueError, match=r"U\[4, 2\] contains NaN"):
        st.retract(U, xi)


@pytest.mark.parametrize("value", [np.nan, np.inf])
@pytest.mark.parametrize(
    "name", ["retract polar", "retract exp", "inverse cayley", "gradient", "inner"]
)
def test_a_bad_entry_does_not_reach_its_neighbours(rng, name, value):
    for shape in [(9, 7, 3), (9, 300, 5)]:
        U, X = arguments(name, *sample(rng, *shape))
        expected = MAPS[name](U, X)
        X[4, 0, 0] = X[4, -1, -1] = value
        with np.errstate(all="ignore"):
            result = MAPS[name](U, X, check=False)
        assert not np.isfinite(result[4]).all()
        assert_close(np.delete(result, 4, 0), np.delete(expected, 4, 0), 1e-14)


@pytest.mark.parametrize("scale", [1e-30, 1e-21, 1e-12, 1e12, 1e19, 1e30])
def test_project_at_the_ends_of_the_range(rng, scale):
    U, xi = sample(rng, 7, 3)
    assert_close(st.project((scale * (U + xi)).astype("float32")), st.project(U + xi), 1e-6)


@pytest.mark.parametrize(
    "shape", [(200_001, 5), (3, 70_001, 7), (9001, 7, 3), (300, 40, 13)], ids=str
)
def test_threads_change_no_bit(rng, monkeypatch, shape):
    (U, xi), counts, results = sample(rng, *shape), [], []
    for limit in (1, 3):
        memory = _numpy._BUFFERS._replace(thread_limit=lambda n=limit: counts.append(n) or n)
        monkeypatch.setattr(_numpy, "_BUFFERS", memory)
        results.append(st.inverse_retract(U, st.retract(U, xi)))
    assert counts == [1, 1, 3, 3]
    assert_close(results[0], xi, 1e-14)
    assert_close(results[1], results[0], 0)


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_threads_start_again_after_a_fork(rng, monkeypatch):
    monkeypatch.setattr(_numpy, "_BUFFERS", _numpy._BUFFERS._replace(thread_limit=lambda: 2))
    U, xi = sample(rng, 9001, 7, 3)
    V = st.retract(U, xi)
    child = multiprocessing.get_context("fork").Process(
        target=lambda: os._exit(int((st.retract(U, xi) != V).any()))
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # JAX warns of any fork
        child.start()
    child.join(60)
    assert child.exitcode == 0


def test_more_batch_axes_than_the_engine_holds(rng):
    U, xi = sample(rng, 7, 3)
    assert_close(st.retract(U, xi[(None,) * 9]).squeeze(), st.retract(U, xi), 1e-15)


@pytest.mark.parametrize("layout", ["transposed", "expanded", "conjugated", "negated", "offset"])
def test_tensors_of_any_layout(rng, monkeypatch, layout):
    torch = pytest.importorskip("torch")
    st.project(torch.eye(2))
    monkeypatch.setattr("stiefel_any.backends._torch.cpu.are_small", None)
    U, xi = sample(rng, 7, 3, dtype=complex if layout == "conjugated" else float)
    view = {
        "transposed": lambda X: torch.tensor(X.T.copy()).T,
        "expanded": lambda X: torch.tensor(X).expand(5, 7, 3),
        "conjugated": lambda X: torch.tensor(X.conj()).conj(),
        "negated": lambda X: torch.tensor(-1j * X).conj().imag,
        "offset": lambda X: torch.tensor(np.pad(X, 1))[1:-1, 1:-1],
    }[layout]
    V = st.retract(view(U), view(xi)).numpy()
    assert_close(V, np.broadcast_to(truth.retract(U, xi, "polar_light"), V.shape), 1e-15)


def test_numbers_from_tensors_whose_batch_is_shaped_like_a_frame(rng):
    torch = pytest.importorskip("torch")
    U = truth.frame(rng, 3, 2, dtype=complex)
    xi = truth.tangent(rng, np.broadcast_to(U, (3, 2, 3, 2)), 0.7)
    assert_close(st.norm(torch.tensor(U), torch.tensor(xi)).numpy(), np.full((3, 2), 0.7), 1e-15)


@pytest.mark.longer
@pytest.mark.parametrize(
    ("setting", "message"), [("off", "not in use"), ("baseline", "baseline"), ("abacus", "choose")]
)
def test_the_setting(setting, message):
    command = [sys.executable, "-c", "import stiefel_any as st; st.show_config()"]
    environment = {**os.environ, "STIEFEL_ANY_KERNELS": setting}
    run = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert message in run.stdout + run.stderr
