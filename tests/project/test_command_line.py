import csv
from importlib import import_module
from types import SimpleNamespace

import numpy as np
import pytest
from libraries import Library

import stiefel_any as st
from stiefel_any._cli import experiments, hardware, main, namespaces
from stiefel_any._cli.experiments import accuracy, applications, timings
from stiefel_any._cli.experiments.setting import Setting


def rows(output):
    return [line.split() for line in output.splitlines() if line.partition(" ")[0] in st.METHODS]


def fail_to_import(monkeypatch, library, error):
    """Not by None in sys.modules, on which array-api-compat would trip unless its cache is warm."""

    def importer(name):
        if name.partition(".")[0] == library:
            raise error
        return import_module(name)

    monkeypatch.setattr(namespaces, "importlib", SimpleNamespace(import_module=importer))


def test_the_demo_covers_what_is_installed_and_names_what_is_not(capsys, monkeypatch):
    Library("cupy")
    fail_to_import(monkeypatch, "jax", ModuleNotFoundError(name="jax"))
    assert main([]) == 0
    output = capsys.readouterr().out
    expected = [
        [method, name] for name in ("numpy", "torch", "cupy", "mlx") for method in st.METHODS
    ]
    assert [row[:2] for row in rows(output)] == expected
    assert max(float(value) for row in rows(output) for value in row[3:]) < 1e-13
    assert "jax is not installed: pip install '.[jax]'" in output


@pytest.mark.parametrize("library", ["numpy", "torch", "jax"])
def test_the_demo_on_random_frames(capsys, library):
    assert (
        main(["--backend", library, "--device", "cpu", "--dtype", "float32", "--size", "7", "3"])
        == 0
    )
    errors = [float(row[4]) for row in rows(capsys.readouterr().out)]
    assert len(errors) == len(st.METHODS)
    assert 1e-9 < max(errors) < 3e-5


@pytest.mark.parametrize("library", ["numpy", "torch", "jax", "mlx", "array_api_strict"])
def test_a_missing_device_is_one_line(capsys, library):
    assert main(["--backend", library, "--device", "abacus"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "cannot use abacus" in line


@pytest.mark.parametrize("command", ["", "check", "paper"])
@pytest.mark.parametrize(
    ("name", "complaint"),
    [
        *((name, "there is no module") for name in ("abacus", "numpy.abacus", ".numpy", "a b", "")),
        *((name, "is not an array namespace") for name in ("os", "numpy.linalg")),
    ],
)
def test_a_name_that_is_no_library_is_one_line(capsys, command, name, complaint):
    assert main([*command.split(), "--backend", name]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert complaint in line and "--backend takes numpy, torch" in line


@pytest.mark.parametrize("name", ["array_api_strict", "jax.numpy", "mlx", "mlx.core"])
def test_a_library_by_its_module(name):
    pytest.importorskip(name)
    like = hardware.empty(name)
    assert like.__array_namespace__().__name__.startswith(name)
    assert like.shape == (0,) and str(like.dtype).endswith("float64")


def test_a_dtype_that_one_library_lacks_is_skipped_visibly(capsys, monkeypatch):
    pytest.importorskip("mlx.core")
    monkeypatch.setattr(hardware, "LIBRARIES", ("mlx", "numpy"))
    arguments = ["--dtype", "complex128", "--size", "5", "2"]
    assert main(arguments) == 0
    output = capsys.readouterr().out
    assert {row[1] for row in rows(output)} == {"numpy"}
    assert "Skipped: mlx has no complex128" in output
    assert main([*arguments, "--backend", "mlx"]) == 1  # nothing would be left to run


def test_a_dtype_that_the_device_lacks_is_one_line(capsys):
    assert main(["--backend", "array_api_strict", "--device", "no_float64"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "cannot use no_float64 in float64" in line and "--dtype" in line


def complaint_about_cupy(capsys):
    assert main(["--backend", "cupy"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    return line


def test_without_cupy_both_extras_are_offered(capsys, monkeypatch):
    fail_to_import(monkeypatch, "cupy", ModuleNotFoundError(name="cupy"))
    assert "'.[cupy-cuda12]' or '.[cupy-cuda13]'" in complaint_about_cupy(capsys)


@pytest.mark.parametrize(
    "error",
    [ImportError("\nno libcudart\nmore"), ModuleNotFoundError("no libcudart", name="cuda")],
    ids=["shared library", "dependency"],
)
def test_a_cupy_that_fails_to_load_gets_no_extra(capsys, monkeypatch, error):
    fail_to_import(monkeypatch, "cupy", error)
    line = complaint_about_cupy(capsys)
    assert "installed but fails to load (no libcudart)" in line and "pip" not in line


def test_a_cupy_without_cuda_libraries_gets_no_extra(capsys, monkeypatch):
    def cholesky(a):
        raise ImportError("libcusolver.so.11: cannot open shared object file")

    monkeypatch.setattr(Library("cupy").module.linalg, "cholesky", cholesky)
    line = complaint_about_cupy(capsys)
    assert "libcusolver" in line and "pip" not in line


def test_an_old_cupy_gets_no_extra(capsys, monkeypatch):
    monkeypatch.setattr(Library("cupy").module, "__version__", "12.3.0")
    line = complaint_about_cupy(capsys)
    assert "but 12.3.0 is installed" in line and "pip" not in line


@pytest.mark.parametrize(
    "arguments", ["--size 3 7", "check --size 3 7", "--dtype float32 paper", "paper table9"]
)
def test_bad_arguments(capsys, arguments):
    with pytest.raises(SystemExit):
        main(arguments.split())
    assert "error:" in capsys.readouterr().err


@pytest.mark.longer
def test_pod_errors_match_to_four_digits(tmp_path, capsys):
    assert main(["paper", "pod", "--out", str(tmp_path), "--backend", "torch"]) == 0
    with (tmp_path / "pod_summary.csv").open() as file:
        records = list(csv.DictReader(file))
    assert len(records) == 6
    for record in records:
        assert float(record["largest relative error"]) == pytest.approx(
            float(record["reference"]), abs=1e-5
        )
    assert (tmp_path / "pod.png").read_bytes().startswith(b"\x89PNG")
    assert "9/9" in capsys.readouterr().err


@pytest.fixture(params=["numpy", "torch", "cupy"])
def setting(request):
    return Setting(Library(request.param).array(np.empty(0)))


def test_tables_1_and_2(setting):
    tables = accuracy.curves(setting, [100, 50])[0], accuracy.inverses(setting, [50])[0]
    assert [len(table.rows) for table in tables] == [4, 4]
    for _, method, ours, published in tables[0].rows + tables[1].rows:
        assert ours < published if method == "exp" else ours == pytest.approx(published, rel=0.05)


@pytest.mark.parametrize(
    "experiment",
    [
        lambda setting: accuracy.curves(setting, [50]),
        lambda setting: accuracy.inverses(setting, [50]),
        lambda setting: [timings.growth(setting, 20, [3]), timings.queries(setting, 20, [3])],
        lambda setting: applications.triangles(setting, [(12, 3)]),
    ],
    ids=["curves", "inverses", "timings", "barycenter"],
)
@pytest.mark.longer
def test_experiments_on_a_device_that_is_not_current(monkeypatch, tmp_path, experiment):
    monkeypatch.setitem(applications.TABLE_4, (12, 3), [(None, None)] * 5)
    near = st.project(np.eye(12, 3) + 0.02 * np.random.default_rng(0).random((3, 12, 3)))
    monkeypatch.setattr(Setting, "triangle", lambda self, *_: hardware.place(near, self.like))
    cupy, tables = Library("cupy").module, []
    if cupy.cuda.runtime.getDeviceCount() < 2:
        pytest.skip("needs two GPUs")
    monkeypatch.setitem(
        experiments.EXPERIMENTS, "own", lambda s: tables.extend(experiment(s)) or []
    )
    experiments.reproduce("own", hardware.empty("cupy", "cuda:1"), False, tmp_path)
    assert tables[0].rows
    assert all(np.isfinite(x) for row in tables[0].rows for x in row if isinstance(x, float))


@pytest.mark.longer
@pytest.mark.filterwarnings("error::stiefel_any.ChartWarning")
def test_table_4():
    records = applications.triangles(Setting(np.empty(0)), [(200, 30)])[0].records()
    assert all(r["default steps"] <= 10 and r["default offset"] < 1e-9 for r in records)
    euclidean, canonical = records[1:5], records[6:]
    ranking = [r["method"] for r in sorted(euclidean, key=lambda r: r["distance"])]
    assert ranking == ["polar_light", "polar_light_cayley", "polar", "cayley"]
    assert all(0.5 < r["distance"] / r["published distance"] < 2 for r in euclidean)
    assert min(canonical, key=lambda r: r["distance"])["method"] == "cayley"


@pytest.mark.sampled
@pytest.mark.longer
def test_the_timing_experiments_run(setting):
    assert len(timings.growth(setting, 40, [3, 5]).rows) == 2 * 4 * 2
    assert len(timings.queries(setting, 40, [3]).rows) == 8 * 2
    assert all(r["error"] < r["published error"] for r in timings.single(setting).records())
