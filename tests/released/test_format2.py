"""What commit ba81ee0 released, besides layers' checkpoints. Never regenerate `format2/`."""

import json
import pickle
from pathlib import Path

import numpy as np
import program2
import pytest

import stiefel_any as st
from stiefel_any._cli import main

FORMAT_2 = Path(__file__).parent / "format2"


def test_a_program_gives_the_same_results():
    found = program2.results()
    for name, expected in json.loads((FORMAT_2 / "results.json").read_text("utf-8")).items():
        np.testing.assert_allclose(found[name], expected, rtol=0, atol=1e-11, err_msg=name)


def test_names():
    assert issubclass(st.ChartWarning, UserWarning)
    U = np.eye(3, 2)
    assert isinstance(st.median([U]), st.Barycenter)
    assert isinstance(st.subspaces.connect(U, U), st.Curve)
    assert isinstance(st.subspaces.interpolate([0, 1], [U, U]), st.Interpolant)


def test_the_flags_of_check(capsys):
    flags = ["--backend", "numpy", "--device", "cpu", "--dtype", "complex64", "--size", "12", "2"]
    assert main(["check", *flags]) == 0
    assert "retract" in capsys.readouterr().out


def test_a_pickled_grassmann_parameter():
    torch, _ = map(pytest.importorskip, ("torch", "geoopt"))
    saved = pickle.loads((FORMAT_2 / "geoopt.pickle").read_bytes())
    U, xi, manifold = saved["parameter"], saved["step"], saved["parameter"].manifold
    assert type(manifold) is type(st.integrations.geoopt.Grassmann())
    torch.testing.assert_close(manifold.retr(U, xi), saved["moved"], rtol=0, atol=1e-14)
    torch.testing.assert_close(manifold.norm(U, xi), saved["norm"], rtol=0, atol=1e-14)


def test_an_exported_program():
    """Two layers, then transports, a Hessian, a norm and the maps of subspaces."""
    torch = pytest.importorskip("torch")
    pytest.importorskip("stiefel_any.integrations.torch")  # defines the operator
    saved = torch.load(FORMAT_2 / "program.pt")
    found = torch.export.load(FORMAT_2 / "program.pt2").module()(saved["input"])
    torch.testing.assert_close(list(found), saved["outputs"], rtol=0, atol=1e-12)
