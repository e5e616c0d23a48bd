import ast
import graphlib
import importlib.util
import os
import shutil
import subprocess
import sys
import tarfile
import tomllib
import zipfile
from pathlib import Path

import numpy as np
import pytest

from stiefel_any.backends import Backend

ROOT = Path(__file__).parents[2]
# From the bottom up. Those on one line stand side by side.
LAYERS = [
    "backends._typing backends._versions backends._random",
    "backends._linalg",
    "backends._frames",
    "backends._kernel backends._backend backends._heap backends._threads backends._partial",
    "backends._registry",
    "backends._native",
    "backends._numpy backends._torch backends._jax backends._cupy backends._dask backends._mlx",
    "backends._libraries",
    "backends",
    "_checks",
    "geometry",
    "retractions",
    "_methods _maps _config",
    "_averages _coordinates _distances _interpolation _solvers examples",
    "subspaces",
    "integrations",
    "_cli __main__",
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names.split()}
LEVEL[""] = LEVEL["integrations"]  # they use the public functions, and load lazily
FILES = [p for name in ("backends", "stiefel_any") for p in (ROOT / name).rglob("*.py")]
FILES = [p for p in FILES if not p.is_relative_to(ROOT / "stiefel_any" / "backends")]


def dotted(path):
    parts = path.relative_to(ROOT).with_suffix("").parts
    return ".".join(parts if parts[0] == "stiefel_any" else ("stiefel_any", *parts))


MODULES = {dotted(path).removesuffix(".__init__"): path for path in FILES}


def run_time_nodes(node):
    for child in ast.iter_child_nodes(node):
        if not (isinstance(child, ast.If) and ast.unparse(child.test) == "TYPE_CHECKING"):
            yield child
            yield from run_time_nodes(child)


def imports(module):
    """The modules that it imports at run time, inside functions too."""
    package = dotted(MODULES[module]).rpartition(".")[0]
    for node in run_time_nodes(ast.parse(MODULES[module].read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            for alias in node.names:
                yield f"{base}.{alias.name}" if f"{base}.{alias.name}" in MODULES else base


def layer(module):
    parts = module.split(".")[1:]
    return ".".join(parts[:2] if parts[:1] == ["backends"] else parts[:1])


def test_imports_point_one_way():
    for module in MODULES:
        for name in MODULES.keys() & imports(module):
            assert LEVEL[layer(name)] <= LEVEL[layer(module)], f"{module} imports {name}"


def test_no_import_cycle():
    graph = {module: MODULES.keys() & imports(module) for module in MODULES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)


def test_only_backends_and_integrations_name_an_array_library():
    for module in MODULES:
        libraries = {name.partition(".")[0] for name in imports(module)}
        if not layer(module).startswith(("backends", "integrations")):
            others = {"torch", "jax", "cupy", "cupyx", "dask", "mlx", "array_api_compat"}
            assert not libraries & others, module
        if layer(module) in ("retractions", "geometry"):
            assert not libraries & {"numpy", "scipy"}, module


def test_no_folder_has_more_than_15_files():
    for folder in {path.parent for path in FILES}:
        assert sum(path.parent == folder for path in FILES) <= 15, folder


def test_the_contract_fits_on_a_page():
    """All that a backend can replace counts: private members, registered functions, its driver."""
    members = [name for name in dir(Backend(np)) if not name.startswith("__")]
    marked = sum(path.read_text("utf-8").count("@replaceable\n") for path in FILES)
    assert 0 < marked <= 26
    driver = [name for name in dir(Backend.driver(Backend(np))) if not name.startswith("__")]
    assert len(members) + marked + len(driver) <= 95
    assert Backend.__bases__ == (object,)


def test_every_package_is_listed_for_the_build():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["tool"]["setuptools"]
    assert set(listed["packages"]) == {dotted(path).rpartition(".")[0] for path in FILES}


@pytest.fixture
def checkout(tmp_path):
    """A copy in which the symbolic link is a plain file, as Git leaves it on Windows."""
    skip = shutil.ignore_patterns("backends", "__pycache__", "*.so", "*.pyd")
    for folder in ("stiefel_any", "backends"):
        shutil.copytree(ROOT / folder, tmp_path / "source" / folder, ignore=skip)
    for file in ("pyproject.toml", "setup.py", "MANIFEST.in", "README.md"):
        shutil.copy(ROOT / file, tmp_path / "source")
    (tmp_path / "source" / "stiefel_any" / "backends").write_text("../backends")
    return tmp_path / "source"


def where_backends_load(folder):
    """And what it says of the compiled kernels."""
    script = "import stiefel_any as st; st.project([[2.0]]); print(st.backends.__file__)"
    environment = {**os.environ, "PYTHONPATH": str(folder), "STIEFEL_ANY_KERNELS": ""}
    # An editable install would supply the extension of the real checkout.
    alone = "import sys; sys.meta_path[:] = [f for f in sys.meta_path if 'editable' not in repr(f)]"
    command = [sys.executable, "-c", f"{alone}; {script}; st.show_config()"]
    lines = subprocess.check_output(command, cwd=folder, env=environment, text=True).splitlines()
    return Path(lines[0]), lines[1]


def test_a_checkout_without_links_runs(checkout):
    assert where_backends_load(checkout)[0] == checkout / "backends" / "__init__.py"


def build(kind, source, out, **variables):
    script = f"from setuptools.build_meta import build_{kind}; build_{kind}({str(out)!r})"
    environment = {**os.environ, **variables}
    subprocess.run(
        [sys.executable, "-c", script], cwd=source, env=environment, check=True, capture_output=True
    )
    return next(out.iterdir())


@pytest.mark.parametrize("compiler", ["missing", pytest.param("present", marks=pytest.mark.longer)])
def test_the_wheel_from_the_sdist_holds_one_typed_package(checkout, tmp_path, compiler):
    with tarfile.open(build("sdist", checkout, tmp_path / "sdist")) as sdist:
        sdist.extractall(tmp_path / "unpacked", filter="data")
    missing = dict.fromkeys(("CC", "CXX"), "no-such-compiler")
    # Only that it builds is at stake, so spare the optimiser's time.
    variables = missing if compiler == "missing" else {"STIEFEL_ANY_CXXFLAGS": "-O0"}
    source = next((tmp_path / "unpacked").iterdir())
    with zipfile.ZipFile(build("wheel", source, tmp_path / "wheel", **variables)) as wheel:
        wheel.extractall(site := tmp_path / "site")
    assert [path.name for path in site.iterdir() if path.suffix != ".dist-info"] == ["stiefel_any"]
    assert (site / "stiefel_any" / "py.typed").exists()
    path, kernels = where_backends_load(site)
    assert path == site / "stiefel_any" / "backends" / "__init__.py"
    assert ("not built" if compiler == "missing" else ": in use") in kernels
