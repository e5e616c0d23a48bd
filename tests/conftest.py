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
    params = getattr(getattr(request.node, "callspec", None), "params", {})
    torch = "torch" in (params.get("lib"), params.get("eager"))
    name = "torch" if torch else library_of(params)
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
    parser.addoption("--longer", action="store_true", help="run only the tests marked longer")
    parser.addoption("--every-combination", action="store_true", help="run every test")


def library_of(params):
    """The name of the library that a test runs on, such as "jax" for the parameter "jax.jit"."""
    names = (value.partition(".")[0] for value in params.values() if isinstance(value, str))
    return next((name for name in names if name in NAMES), None)


def is_marked(item, params, kind):
    """Whether such a mark covers this combination; docs/contributing.md explains the marks."""
    names = {library_of(params)}
    if kind == "longer" and "mlx" in names:  # its eager calls are slow too, so it keeps JAX's pace
        names.add("jax")
    for mark in item.iter_markers(kind):
        kept = dict(mark.kwargs)
        if (not mark.args or names & set(mark.args)) and (
            not kept or any(params[name] not in kept[name] for name in kept.keys() & params)
        ):
            return True
    return False


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    kept, left = [], []
    for item in items:
        params = getattr(getattr(item, "callspec", None), "params", {})
        if library_of(params) == "jax" and params.keys() & {"lib", "eager", "library"}:
            # One process for JAX's eager tests, which then compiles each operation once.
            item.add_marker(pytest.mark.xdist_group("jax"))
        longer = is_marked(item, params, "longer") or params.get("lib") == "torch.cpu"
        in_pass = longer == config.option.longer and not (
            longer and is_marked(item, params, "sampled")
        )
        wanted = in_pass or config.option.every_combination
        (kept if wanted else left).append(item)
    config.hook.pytest_deselected(items=left)
    items[:] = kept
