"""Same in, same out; batches; light to embed. Each is checked for every public map."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import cupy_standin
import numpy as np
import pytest
import truth
from calls import ALL, CALLS, triple
from libraries import Library
from truth import CLOSED_FORM, DISTINCT, assert_close, frame, sample

import stiefel_any as st


@pytest.mark.parametrize("name", ALL)
def test_same_library_dtype_and_device_and_inputs_untouched(lib, rng, dtype, name):
    given = triple(rng, 7, 3, dtype=dtype)
    arrays = [lib.array(X) for X in given]
    result = ALL[name](*arrays)
    assert type(result) is type(arrays[0])
    assert getattr(result, "device", None) == getattr(arrays[0], "device", None)
    value = lib.host(result)
    assert value.dtype == (dtype if value.ndim else np.finfo(dtype).dtype)
    assert_close(value, ALL[name](*map(truth.widen, given)), 200 * truth.eps(dtype))
    for X, before in zip(arrays, given, strict=True):
        assert (lib.host(X) == before).all()
        assert result is not X


@pytest.mark.parametrize("name", ALL)
def test_half_precision_is_computed_in_single(lib, rng, name):
    if lib.name == "strict":
        pytest.skip("the standard has no half precision")
    given = triple(rng, 7, 3)
    result = lib.call(ALL[name], *(X.astype("float16") for X in given))
    assert result.dtype == "float16"
    assert_close(result, ALL[name](*given), 3e-3)


@pytest.mark.parametrize("library", ["torch", "jax"])
@pytest.mark.parametrize("name", ALL)
def test_bfloat16(rng, library, name):
    lib, given = Library(library), triple(rng, 7, 3)
    arrays = [lib.array(X) for X in given]
    arrays = [X.bfloat16() if library == "torch" else X.astype("bfloat16") for X in arrays]
    result = ALL[name](*arrays)
    assert result.dtype == arrays[0].dtype
    assert_close(np.array(result.tolist()), ALL[name](*given), 2e-2)


def test_integers_and_lists_become_the_default_float(lib):
    U, xi = np.eye(3, 2, dtype=int), [[0, 0], [0, 0], [1, 0]]
    expected = [[0.5**0.5, 0], [0, 1], [0.5**0.5, 0]]
    for V in (lib.call(st.retract, U, xi), lib.host(st.retract(lib.array(U), xi))):
        assert V.dtype == ("float32" if lib.name in ("torch", "mlx") else "float64")
        assert_close(V, expected, 1e-6)


def test_a_list_keeps_its_digits_beside_a_double_array(lib, rng):
    U, xi, V = triple(rng, 7, 3)
    assert_close(lib.host(st.retract(lib.array(U), xi.tolist())), V, 1e-14)


@pytest.mark.parametrize(
    ("first", "second", "promoted"),
    [("float32", "float64", "float64"), ("float64", "complex64", "complex128")],
)
def test_precisions_promote(lib, rng, first, second, promoted):
    U, xi, V = triple(rng, 7, 3)
    result = lib.call(st.retract, U.astype(first), xi.astype(second))
    lib.require(promoted)
    assert result.dtype == promoted
    assert_close(result, V, 1e-6)


@pytest.mark.longer
def test_jax_without_double_precision(rng):
    jax, given = pytest.importorskip("jax"), triple(rng, 7, 3, dtype="float32")
    with jax.enable_x64(False):
        for call in ALL.values():
            assert_close(Library("jax").call(call, *given), call(*given), 3e-5)


def test_torch_autocast_does_not_lower_the_precision(rng):
    lib, (U, xi, V) = Library("torch"), triple(rng, 7, 3, dtype="float32")
    with lib.module.autocast("cpu", dtype=lib.module.bfloat16):
        assert_close(lib.call(st.retract, U, xi), V, 1e-6)


@pytest.mark.parametrize("name", [name for name in ALL if name != "barycenter"])
def test_torch_meta_device_is_never_read(name):
    torch = pytest.importorskip("torch")
    U = torch.empty(7, 3, dtype=torch.float64, device="meta")
    result = ALL[name](U, U, U)
    assert (result.device, result.dtype) == (U.device, U.dtype)


@pytest.mark.parametrize("name", ALL)
def test_cupy_array_on_a_device_that_is_not_current(rng, name):
    lib, given = Library("cupy"), triple(rng, 7, 3)
    if (
        lib.module.ndarray is not cupy_standin.ndarray
        and lib.module.cuda.runtime.getDeviceCount() < 2
    ):
        pytest.skip("needs two GPUs")
    with lib.module.cuda.Device(1):
        arrays = [lib.array(X) for X in given]
    result = ALL[name](*arrays)
    assert result.device.id == 1
    assert_close(result.get(), ALL[name](*given), 1e-13)


def test_two_devices():
    xp = pytest.importorskip("array_api_strict")
    with pytest.raises(ValueError, match="move both"):
        st.retract(xp.eye(2), xp.zeros((2, 2), device=xp.Device("device1")))


@pytest.mark.parametrize("n", [7, 50_000])
@pytest.mark.parametrize("name", ALL)
def test_memory_layouts(rng, tmp_path, name, n):
    given = triple(rng, n, 3)

    def mapped(X):
        np.save(path := tmp_path / f"{id(X)}.npy", X)
        return np.load(path, mmap_mode="r")

    def strided(X):
        return np.repeat(X[::-1], 2, axis=1)[::-1, ::2]

    for layout in (mapped, strided, np.asfortranarray, partial(np.asarray, dtype=">f8")):
        result = ALL[name](*map(layout, given))
        assert not isinstance(result, np.memmap)
        assert_close(result, ALL[name](*given), 1e-13)


@pytest.mark.parametrize("name", CALLS)
def test_batches_broadcast(lib, rng, name):
    U = frame(rng, 2, 1, 7, 3)
    xi = (
        truth.tangent(rng, np.broadcast_to(U, (2, 3, 7, 3)))
        * np.array([1e-9, 0.2, 1.2])[:, None, None]
    )
    V = st.retract(U, xi)
    expected = [[CALLS[name](U[i, 0], xi[i, j], V[i, j]) for j in range(3)] for i in range(2)]
    assert_close(lib.call(CALLS[name], U, xi, V), expected, 1e-13)


@pytest.mark.parametrize("name", CALLS)
def test_many_frames_and_one_step(eager, rng, name):
    U, xi, V = triple(rng, 7, 3)
    result = eager.call(
        CALLS[name], np.stack([U, U]), xi, np.stack([V, V]) if name == "project" else V
    )
    assert_close(result, [CALLS[name](U, xi, V)] * 2, 1e-13)


@pytest.mark.parametrize("name", CALLS)
def test_empty_batches(lib, name):
    none = np.empty((0, 7, 3))
    result = lib.call(CALLS[name], np.eye(7, 3), none, none)
    assert result.shape == ((0,) if name in ("inner", "norm", "distance") else (0, 7, 3))


def count_reads(lib, monkeypatch, call):
    if lib.name == "cupy":
        before = cupy_standin.reads[0]
        call()
        return cupy_standin.reads[0] - before
    from torch.utils._python_dispatch import TorchDispatchMode

    class Counter(TorchDispatchMode):
        reads = 0

        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            self.reads += "_local_scalar_dense" in str(func) or "check_errors" in str(func)
            return func(*args, **(kwargs or {}))

    monkeypatch.setattr(lib.module.Tensor, "numpy", None)
    copies, export = [], np.from_dlpack
    monkeypatch.setattr(np, "from_dlpack", lambda x: copies.append(x) or export(x))
    with Counter() as counter:
        call()
    return counter.reads + len(copies)


@pytest.mark.parametrize("library", ["torch", "cupy"])
@pytest.mark.parametrize("method", CLOSED_FORM)
@pytest.mark.parametrize("shape", [(7, 3), (5, 200, 60)], ids=str)
def test_few_scalars_reach_the_host(rng, monkeypatch, library, method, shape):
    lib = Library(library)
    if library == "cupy" and lib.module.ndarray is not cupy_standin.ndarray:
        pytest.skip("only the stand-in counts reads")
    U, xi = map(lib.array, sample(rng, *shape))
    V = st.retract(U, xi, method=method)
    for function, X in ((st.retract, xi), (st.inverse_retract, V)):
        function(U, X, method=method)  # a first call also waits for its tables to arrive
        with_checks, without = (
            count_reads(lib, monkeypatch, partial(function, U, X, method=method, check=check))
            for check in (True, False)
        )
        assert without <= with_checks == 1


def test_import_is_light_and_silent():
    script = """
import sys, warnings, numpy as np
before = np.geterr(), np.get_printoptions(), list(warnings.filters), np.random.get_state()[2]
import stiefel_any as st, stiefel_any.integrations
U = st.random_point(5, 2)
st.inverse_retract(U, st.retract(U, st.random_tangent(U)))
assert before == (np.geterr(), np.get_printoptions(), warnings.filters, np.random.get_state()[2])
optional = {"torch", "jax", "cupy", "dask", "pymanopt", "geoopt", "matplotlib", "tqdm", "backends"}
assert not optional & set(sys.modules), optional & set(sys.modules)
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (run.returncode, run.stdout, run.stderr) == (0, "", "")


def test_calls_from_many_threads(eager, rng):
    U, xi = sample(rng, 32, 7, 3)
    methods = DISTINCT * 4
    with ThreadPoolExecutor(4) as pool:
        results = pool.map(lambda u, x, m: eager.call(st.retract, u, x, method=m), U, xi, methods)
    assert_close(np.stack(list(results)), list(map(truth.retract, U, xi, methods)), 1e-14)
