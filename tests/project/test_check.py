"""`stiefel-any check`: that it passes what is right, and finds what is not."""

import inspect
import subprocess
import sys

import pytest
from libraries import Library

import stiefel_any as st
from stiefel_any._cli import main
from stiefel_any._cli.check.cases import CASES
from stiefel_any.backends import get_backend


def run(capsys, arguments):
    """The exit status, the cells of the table by function, and all that was printed."""
    status, output = main(arguments.split()), capsys.readouterr().out
    lines = [line.split("|")[1:-1] for line in output.splitlines() if line.startswith("|")][2:]
    return status, {name.strip(): [*map(str.strip, cells)] for name, *cells in lines}, output


@pytest.fixture
def only(monkeypatch):
    """Keeps the cases of these names."""
    return lambda *names: monkeypatch.setattr(
        sys.modules["stiefel_any._cli.check"], "CASES", [c for c in CASES if c.name in names]
    )


def test_every_public_function_has_a_case():
    functions = {
        prefix + name
        for prefix, module in (("", st), ("subspaces.", st.subspaces))
        for name in module.__all__
        if inspect.isfunction(getattr(module, name))
    }
    functions |= {"expm", "logm_unitary", "inv_sqrtm", "schur_skew", "svd", "gram", "combine"}
    assert {case.name.partition(",")[0] for case in CASES} == functions - {"show_config"}


@pytest.mark.parametrize(
    ("library", "options"),
    [
        ("cupy", "--device cuda:1 --dtype float32 --size 9 3"),
        pytest.param("torch", "--device cpu --dtype complex64", marks=pytest.mark.longer),
        pytest.param("numpy", "--size 2 2", marks=pytest.mark.longer),
        pytest.param("numpy", "--size 3 1", marks=pytest.mark.longer),
        pytest.param("mlx", "--dtype float32 --size 9 3", marks=pytest.mark.longer),
    ],
)
def test_a_sound_library_passes(capsys, library, options):
    module = Library(library).module
    if library == "cupy" and module.cuda.runtime.getDeviceCount() < 2:
        pytest.skip("needs two GPUs")
    status, table, output = run(capsys, f"check --backend {library} {options}")
    assert status == 0, output
    assert list(table) == [case.name for case in CASES]
    skipped = {name for name, row in table.items() if row[-1] != "ok"}
    assert skipped == ({"project, proper"} if "complex" in options else set())
    error, limit, time, _ = table["retract, polar_light"]
    assert ("--dtype" in options) == (1e-9 < float(error) < float(limit))
    assert float(time) > 0


def test_a_standard_namespace_on_a_device_by_name(capsys, only):
    only("retract, polar_light", "is_point")
    status, _, output = run(capsys, "check --backend array_api_strict --device device1")
    assert status == 0
    assert "Device('device1')" in output and "2 of 2 passed." in output


def test_dask_computes_its_results_and_skips_what_it_does_not_promise(capsys, only):
    only("project", "random_point", "retract, refuses a non-frame")
    status, table, output = run(capsys, "check --backend dask --size 7 3")
    assert status == 0
    assert [row[-1] for row in table.values()] == ["ok", "skipped", "ok"]
    assert "2 of 2 passed. Skipped: 1." in output


def test_flags_may_come_before_the_command(capsys, only):
    Library("jax")
    only("gram")
    status, _, output = run(capsys, "--backend jax --dtype float32 --size 5 2 check --device cpu")
    assert status == 0
    assert "JAX on" in output and "float32, 5 x 2" in output


@pytest.mark.parametrize(
    ("duration", "shown"), [(4.2e-6, "0.0042"), (3e-5, "0.030"), (1.2345, "1234.50")]
)
def test_short_times_keep_two_digits(capsys, monkeypatch, only, duration, shown):
    for module in ("check", "demo"):
        monkeypatch.setattr(
            sys.modules[f"stiefel_any._cli.{module}"], "seconds", lambda *_: duration
        )
    only("gram")
    assert run(capsys, "check --backend numpy --size 5 2")[1]["gram"][2] == shown
    assert f" {shown} " in run(capsys, "--backend numpy --size 5 2")[2]


def refuse(G):
    raise RuntimeError("no kernel image\nand pages of detail")


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda G: G.astype("float16").astype(G.dtype), "it differs from NumPy by"),
        (lambda G: G * float("nan"), "it differs from NumPy by nan"),
        (lambda G: G.astype("float64"), "it returned float64"),
        (lambda G: G[None], "it returned shape (1, 3, 3)"),
        (lambda G: G.get(), "it returned a NumPy array"),
        (refuse, "RuntimeError: no kernel image\n"),
    ],
)
def test_a_fault_fails_its_row_and_the_run(capsys, monkeypatch, only, spoil, message):
    backend = type(get_backend(Library("cupy").array(0.0)))
    gram = backend.gram
    monkeypatch.setattr(backend, "gram", lambda *args: spoil(gram(*args)))
    only("gram", "combine")
    status, table, output = run(capsys, "check --backend cupy --dtype float32 --size 7 3")
    assert status == 1
    assert (table["gram"][-1], table["combine"][-1]) == ("FAILED", "ok")
    assert f"- gram: {message}" in output


def test_a_missing_error_is_a_fault(capsys, monkeypatch, only):
    backend = type(get_backend(Library("cupy").array(0.0)))
    monkeypatch.setattr(backend, "known", lambda *_: False)
    only("retract, refuses a non-frame")
    status, _, output = run(capsys, "check --backend cupy --size 7 3")
    assert status == 1
    assert "should raise ValueError" in output


@pytest.mark.parametrize("command", ["", "check"])
@pytest.mark.parametrize("size", ["10000000000 100000", f"{10**30} 2"])
def test_a_size_beyond_the_host_is_one_line(capsys, command, size):
    assert main(f"{command} --backend numpy --size {size}".split()) == 1
    output = capsys.readouterr()
    (line,) = (output.out + output.err).splitlines()
    assert "Out of memory" in line and "smaller --size" in line


@pytest.mark.parametrize("command", ["", "check"])
@pytest.mark.parametrize("library", ["numpy", "torch", "jax"])
def test_a_size_beyond_the_device_is_one_line(capsys, monkeypatch, command, library):
    """With the error that the library itself gives."""
    b = get_backend(Library(library).array(0.0))
    monkeypatch.setattr(type(b), "run", lambda *_, **__: b.xp.ones(2**50))
    assert main(f"{command} --backend {library} --size 7 3".split()) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "Out of memory" in line


@pytest.mark.longer
def test_it_needs_no_extras():
    script = """
import sys
from stiefel_any._cli import main
status = main("check --backend numpy --size 5 2".split())
assert not {"pytest", "hypothesis", "mpmath", "matplotlib", "torch", "jax"} & set(sys.modules)
sys.exit(status)
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (run.returncode, run.stderr) == (0, "")
