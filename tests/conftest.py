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

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(params=NAMES, scope="session")
def lib(request):
    return Library(request.param)


@pytest.fixture(params=[name for name in NAMES if name != "dask"], scope="session")
def eager(request):
    return Library(request.param)


@pytest.fixture(params=["float64", "float32", "complex128", "complex64"])
def dtype(request):
    return np.dtype(request.param)


@pytest.fixture(params=["float64", "complex128"])
def double(request):
    return np.dtype(request.param)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Keep JAX's eager tests in one process, which then compiles each operation once."""
    for item in items:
        params = getattr(getattr(item, "callspec", None), "params", {})
        if "jax" in (params.get("lib"), params.get("eager"), params.get("library")):
            item.add_marker(pytest.mark.xdist_group("jax"))
