import gc
import os

# One BLAS thread to a test process: the matrices are small, and the processes share the cores.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
os.environ.setdefault("JAX_ENABLE_X64", "1")
# JAX's tests spend their time compiling, not running.
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
os.environ.setdefault(
    "XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
)

import numpy as np  # noqa: E402
import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402
from libraries import NAMES, Library  # noqa: E402

from stiefel_any.backends import get_backend  # noqa: E402

# JAX and PyTorch keep millions of objects alive, which makes each collection slow.
gc.set_threshold(200_000, 100, 100)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(params=NAMES, scope="session")
def lib(request):
    return Library(request.param)


@pytest.fixture(params=[name for name in NAMES if name != "dask"], scope="session")
def eager(request):
    return Library(request.param)


@pytest.fixture(autouse=True)
def torch_computes_for_itself(request, monkeypatch):
    """Small CPU tensors would run on NumPy, and leave untested the code that a GPU runs."""
    params = getattr(getattr(request.node, "callspec", None), "params", {})
    if "torch" in (params.get("lib"), params.get("eager")):
        backend = get_backend(pytest.importorskip("torch").empty(0))
        monkeypatch.setattr(backend, "lends", False)


@pytest.fixture(params=["float64", "float32", "complex128", "complex64"])
def dtype(request):
    return np.dtype(request.param)


@pytest.fixture(params=["float64", "complex128"])
def double(request):
    return np.dtype(request.param)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def pytest_addoption(parser):
    parser.addoption("--every-combination", action="store_true", help="do not thin out the tests")


def is_thinned_out(params, on_jax):
    """Combinations that cost much time and that a neighbouring one nearly repeats.

    JAX compiles anew for each dtype, shape and method. Every test still runs on every library.
    """
    if params.get("lib") in ("numpy", "torch") or params.get("eager") in ("numpy", "torch"):
        return False
    if params.get("dtype") in ("float32", "complex128") or params.get("beta") in (0.6, 1.5):
        return True
    if not on_jax:
        return False
    return (
        params.get("method") in ("exp_canonical", "cholesky_qr", "short_quasi_geodesic_cayley")
        or params.get("metric") == 0.75
        or params.get("shape") in ((4, 4), (5, 4))
        or ("auto" in params and params.get("method") == "polar_light_cayley")
        or ("auto" in params and params.get("kind") == "linear")
        or ("auto" in params and params.get("name") == "square" and "method" in params)
        or (params.get("double") == "complex128" and params.get("name") in ("square", "generic"))
        or (params.get("method") == "exp" and params.get("name") == "jax.vmap")
        or params.get("outer", 0) != params.get("inner", 0)
    )


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    kept = []
    for item in items:
        params = getattr(getattr(item, "callspec", None), "params", {})
        on_jax = any(isinstance(v, str) and v.startswith("jax") for v in params.values())
        if on_jax and params.keys() & {"lib", "eager", "library"}:
            # One process for JAX's eager tests, which then compiles each operation once.
            item.add_marker(pytest.mark.xdist_group("jax"))
        on_a_library = on_jax or params.keys() & {"lib", "eager"}
        if config.option.every_combination or not (on_a_library and is_thinned_out(params, on_jax)):
            kept.append(item)
    items[:] = kept
