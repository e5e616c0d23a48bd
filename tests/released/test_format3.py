"""What commit b6b8c06 released, besides `TangentSpace` models. Never regenerate `format3/`."""

import json
from pathlib import Path

import numpy as np
import program3
import pytest

import stiefel_any as st

FORMAT_3 = Path(__file__).parent / "format3"


def test_a_program_gives_the_same_results():
    found = program3.results()
    for name, expected in json.loads((FORMAT_3 / "results.json").read_text("utf-8")).items():
        np.testing.assert_allclose(found[name], expected, rtol=0, atol=1e-11, err_msg=name)


def test_the_fields_that_people_unpack():
    assert st.Minimum._fields == (
        *("point", "cost", "converged", "residual", "status"),
        *("iterations", "evaluations", "hessian_products", "residuals"),
    )


def test_names():
    assert isinstance(st.chart(np.eye(3, 2)), st.Chart)
    assert isinstance(st.subspaces.chart(np.eye(3, 2)), st.Chart)
    assert {"Method", "Metric"} <= set(st.__all__)


@pytest.mark.parametrize("mode", ["train", "eval"])
def test_a_schedule_free_optimiser_resumes(mode):
    torch, schedulefree = map(pytest.importorskip, ("torch", "schedulefree"))
    saved = torch.load(FORMAT_3 / "schedule_free.pt")[mode]
    W, optimizer, train = program3.schedule_free(torch, schedulefree)
    W.data.copy_(saved["weight"])
    optimizer.load_state_dict(saved["state"])
    train(5)
    torch.testing.assert_close(W.detach(), saved["later"], rtol=0, atol=1e-12)


@pytest.mark.longer
def test_a_schedule_free_state_of_optax_resumes():
    jax, optax = map(pytest.importorskip, ("jax", "optax"))
    saved = json.loads((FORMAT_3 / "schedule_free.json").read_text("utf-8"))
    *first, train = program3.optax_schedule_free(jax, optax)
    leaves, tree = jax.tree.flatten(first)
    leaves = [jax.numpy.asarray(x, y.dtype) for x, y in zip(saved["leaves"], leaves, strict=True)]
    W = train(*jax.tree.unflatten(tree, leaves), 5)[0]
    np.testing.assert_allclose(W, saved["later"], rtol=0, atol=1e-12)
