"""The floors: one set in the metadata, the messages and the docs."""

import importlib
import re
import subprocess
import sys
import tomllib
from importlib import metadata
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import stiefel_any as st
from stiefel_any.backends import _registry
from stiefel_any.backends._versions import FLOORS, require_recent

ROOT = Path(__file__).parents[2]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
EXTRAS = PROJECT["optional-dependencies"]


def test_the_floors_agree():
    requirements = [r for group in (PROJECT["dependencies"], *EXTRAS.values()) for r in group]
    declared = dict(re.findall(r"^([\w-]+)(?:\[.*\])?>=(.*)$", "\n".join(requirements), re.M))
    page = (ROOT / "docs" / "installing.md").read_text("utf-8").lower()
    for package, floor in FLOORS.items():
        name = "scikit-learn" if package == "sklearn" else package.replace("_", "-")
        assert declared["cupy-cuda12x" if name == "cupy" else name] == floor
        assert f"{name} | {floor} |" in page


def test_each_cuda_version_has_an_extra_that_brings_its_libraries():
    for cuda in (12, 13):
        (requirement,) = EXTRAS[f"cupy-cuda{cuda}"]
        assert requirement.startswith(f"cupy-cuda{cuda}x[ctk]")
    assert EXTRAS["cupy"] == ["stiefel-any[cupy-cuda12]"]


@pytest.mark.parametrize(
    "version", ["2.7.0", "2.7.0a0+git1234", "2.10.0+cpu", "3", "0+unknown", ""]
)
def test_versions_that_pass(monkeypatch, version):
    monkeypatch.setitem(sys.modules, "torch", SimpleNamespace(__version__=version))
    assert require_recent("torch") is None


@pytest.mark.parametrize(
    ("lib", "version"),
    [("torch", "2.6.0+cu124"), ("jax", "0.4.9"), ("cupy", "12.3.0"), ("dask", "2024.12.0rc1")],
    indirect=["lib"],
)
def test_an_array_of_an_old_library(monkeypatch, lib, version):
    X = lib.array(np.eye(2))
    monkeypatch.setattr(sys.modules[lib.name], "__version__", version)
    monkeypatch.setattr(_registry, "_found", {})
    message = f"needs {lib.name} {FLOORS[lib.name]} or later, but {version} is installed"
    with pytest.raises(ImportError, match=re.escape(message)):
        st.project(X)


@pytest.mark.parametrize(
    ("adapter", "package"),
    [("pymor",) * 2, ("pymanopt",) * 2, ("torch",) * 2, ("geoopt", "torch"), ("optax", "jax")],
)
def test_an_adapter_for_an_old_library(monkeypatch, adapter, package):
    name = f"stiefel_any.integrations.{adapter}"
    monkeypatch.setitem(sys.modules, package, SimpleNamespace(__version__="0.1"))
    monkeypatch.delitem(sys.modules, name, raising=False)
    with pytest.raises(ImportError, match=f"needs {package} .* but 0.1 is installed"):
        importlib.import_module(name)


def test_an_old_mlx(monkeypatch):
    """Its version is on `mlx.core` alone."""
    monkeypatch.setitem(sys.modules, "mlx.core", SimpleNamespace(__version__="0.29.4"))
    with pytest.raises(ImportError, match=r"needs mlx .* but 0\.29\.4 is installed"):
        require_recent("mlx")


def test_an_old_requirement_is_named_before_it_is_used():
    old = "import array_api_compat as c; c.__version__ = '1.9.1'; del c.is_lazy_array"
    command = [sys.executable, "-c", f"{old}; import stiefel_any"]
    last = subprocess.run(command, capture_output=True, text=True).stderr.splitlines()[-1]
    assert last.startswith("ImportError: stiefel-any needs array_api_compat")


def test_show_config_names_conflicting_builds_of_cupy(capsys, monkeypatch):
    names = ("cupy-cuda12x", "cupy_cuda13x", "cupy-xarray")
    found = [SimpleNamespace(metadata={"Name": name}) for name in names]
    monkeypatch.setattr(metadata, "distributions", lambda: found)
    monkeypatch.setattr(metadata, "version", lambda name: "14.0.0")
    st.show_config()
    assert capsys.readouterr().out.splitlines()[-3:] == [
        "cupy-cuda12x 14.0.0",
        "cupy_cuda13x 14.0.0",
        "These builds of CuPy conflict; keep one",
    ]
