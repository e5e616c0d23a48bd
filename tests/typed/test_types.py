import inspect
import os
import shutil
import subprocess
import sys
import typing
import zipfile
from pathlib import Path

import numpy as np
import pytest

import stiefel_any as st
from stiefel_any import _methods
from stiefel_any._solvers.minimize import Options

PROGRAM = Path(__file__).with_name("user_program.py")
ROOT = PROGRAM.parents[2]


@pytest.mark.longer
def test_mypy_accepts_a_program_and_finds_its_mistakes():
    pytest.importorskip("mypy")
    command = [sys.executable, "-m", "mypy", "--strict", str(PROGRAM)]
    checked = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert checked.returncode == 0, checked.stdout + checked.stderr


@pytest.mark.longer
def test_the_types_are_true(monkeypatch):
    import user_program

    def exactly(value, kind):
        if kind is user_program.jax.Array:  # which is abstract
            assert isinstance(value, kind)
        else:
            assert type(value) is (np.ndarray if kind is user_program.NumPy else kind)
        return value

    monkeypatch.setattr(user_program, "assert_type", exactly)
    user_program.main()


def test_annotations_can_be_read_and_written_at_run_time():
    for module in (st, st.subspaces):
        for function in filter(inspect.isfunction, map(vars(module).get, module.__all__)):
            assert "return" in typing.get_type_hints(function)
    for kind in (st.Curve, st.Interpolant, st.Chart, st.Barycenter):
        assert typing.get_origin(kind[np.ndarray]) is kind
    assert typing.get_origin(st.Minimum[dict, np.ndarray]) is st.Minimum


def test_the_literals_and_overloads_are_complete():
    assert tuple(_methods._TABLE) == st.METHODS
    assert Options.__annotations__ == {
        name: st.minimize.__annotations__[name] for name in st.minimize.__kwdefaults__
    }


@pytest.mark.longer
@pytest.mark.skipif(not (ROOT / "stiefel_any" / "backends").is_symlink(), reason="no links")
def test_an_editable_install_puts_only_the_package_on_the_path(tmp_path):
    source, skip = tmp_path / "source", shutil.ignore_patterns("__pycache__", "*.so", "*.pyd")
    for folder in ("stiefel_any", "backends"):
        shutil.copytree(ROOT / folder, source / folder, symlinks=True, ignore=skip)
    for file in ("pyproject.toml", "setup.py", "README.md"):
        shutil.copy(ROOT / file, source)
    script = f"from setuptools.build_meta import build_editable; build_editable({str(tmp_path)!r})"
    environment = os.environ | dict.fromkeys(("CC", "CXX"), "no-such-compiler")
    subprocess.run([sys.executable, "-c", script], cwd=source, env=environment, check=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        (name,) = (name for name in wheel.namelist() if name.endswith(".pth"))
        folder = Path(wheel.read(name).decode().strip())
    assert [path.name for path in folder.glob("[!.]*")] == ["stiefel_any"]
    assert (folder / "stiefel_any" / "py.typed").samefile(source / "stiefel_any" / "py.typed")
    assert (folder / "stiefel_any" / "backends").samefile(source / "backends")
