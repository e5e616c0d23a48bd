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
# Four CPU devices, for sharded arrays.
os.environ["XLA_FLAGS"] += " --xla_force_host_platform_device_count=4"

import numpy as np  # noqa: E402
import pytest  # noqa: E402
import sampling  # noqa: E402
from hypothesis import settings  # noqa: E402
from libraries import NAMES, Library  # noqa: E402

# JAX and PyTorch keep millions of objects alive, which makes each collection slow.
gc.set_threshold(200_000, 100, 100)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(params=NAMES + ["torch.cpu"] * ("torch" in NAMES), scope="session")
def lib(request):
    """Plain "torch" takes a device's route, and "torch.cpu" the one that CPU tensors take."""
    return Library(request.param.partition(".")[0])


@pytest.fixture(params=[name for name in NAMES if name != "dask"], scope="session")
def eager(request):
    return Library(request.param)


@pytest.fixture(autouse=True)
def libraries_compute_for_themselves(request, monkeypatch):
    """CPU arrays would run on NumPy, and leave untested the code that a GPU runs."""
    params = sampling.parameters(request.node)
    torch = "torch" in (params.get("lib"), params.get("eager"))
    name = "torch" if torch else sampling.library_of(params)
    if torch or name in ("jax", "mlx"):
        pytest.importorskip(name)
        monkeypatch.setattr(f"stiefel_any.backends._{name}.cpu.are_plain", lambda _: False)
    if torch:
        monkeypatch.setattr("stiefel_any.backends._torch.cpu.wrap_plain", lambda _: False)


@pytest.fixture
def without_engine(monkeypatch):
    """For the generic code's routes, at sizes that the compiled engine would serve."""
    monkeypatch.setattr("stiefel_any.backends._native._plan", lambda *_, **__: None)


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
    parser.addoption("--longer", action="store_true", help="run the longer pass")
    parser.addoption("--every-combination", action="store_true", help="run every test")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    for item in items:
        params = sampling.parameters(item)
        if sampling.library_of(params) == "jax" and params.keys() & {"lib", "eager", "library"}:
            # One process for JAX's eager tests, which then compiles each operation once.
            item.add_marker(pytest.mark.xdist_group("jax"))
    if not config.option.every_combination:
        kept = sampling.chosen(items, config.option.longer)
        config.hook.pytest_deselected(items=[item for item in items if item not in kept])
        items[:] = [item for item in items if item in kept]
