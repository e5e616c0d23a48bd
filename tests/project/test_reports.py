"""The reports behind the manual's figures reach into the package, and must keep up with it."""

import importlib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


@pytest.fixture
def load(monkeypatch):
    pytest.importorskip("pogo")
    monkeypatch.syspath_prepend(ROOT)
    return lambda name: importlib.import_module(f"asv_bench.reports.{name}")


@pytest.mark.longer
def test_every_report_loads(load):
    for path in (ROOT / "asv_bench" / "reports").glob("[a-z]*.py"):
        assert load(path.stem).__doc__
    assert all(map(callable, load("__main__").REPORTS.values()))


@pytest.mark.longer
def test_the_logarithm_report_counts_iterations(load):
    near, far = (load("logarithm")._trial(12, 3, 1.0, distance, 0) for distance in (0.1, 2.5))
    assert near[:2] == far[:2] == (True, True)
    assert 0 < near[2] < far[2]
