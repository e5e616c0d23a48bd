"""PyTorch's DTensor on two processes, against one process with ordinary tensors."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import sharded_calls as calls
import truth
from truth import assert_close

import stiefel_any as st

torch = pytest.importorskip("torch")
if not torch.distributed.is_available() or sys.platform == "win32":
    pytest.skip("needs gloo on a loopback interface", allow_module_level=True)
script = pytest.importorskip("dtensor_ranks")
pytestmark = [pytest.mark.longer, pytest.mark.xdist_group("two ranks")]
# These do move frames: see docs/sharding.md.
MOVING = {"samples", "columns", "dense mass", "square"}


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dtensor")
    environment = {**os.environ, "PYTHONPATH": str(Path(st.__file__).parents[1])}
    commands = ([sys.executable, script.__file__, str(rank), folder] for rank in (0, 1))
    processes = [subprocess.Popen(command, env=environment) for command in commands]
    try:
        assert [process.wait(600) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    saved = [torch.load(folder / f"{rank}.pt") for rank in (0, 1)]

    def outcomes(key):
        for results in saved:
            if isinstance(results[key], str):
                pytest.fail(results[key], pytrace=False)
        return [results[key] for results in saved]

    return outcomes


def assert_nothing_tall_moved(setting, name, sizes):
    # The coordinates of 14 frames have as many entries as the half of four.
    if setting not in MOVING and not name.startswith(("random", "barycenter of many")):
        entries = max(X[..., 0, 0].size for X in script.arrays_of(setting).values())
        # Less than one rank's half of the frames. Coordinates grow with the arguments' width.
        assert max(sizes, default=0) < entries * script.ODD_ROWS * calls.COLUMNS // 2


@pytest.mark.parametrize(("setting", "name"), script.CASES)
def test_results_match_and_keep_their_placement(ranks, setting, name):
    mass = {"mass": script.MASSES[setting]} if setting in script.MASSES else {}
    expected = calls.ALL[name](calls.given(script.arrays_of(setting)), **mass)
    axis, rows = script.SETTINGS[setting][1], script.arrays_of(setting)["U"].shape[-2]
    if expected.shape[-2:] != (rows, calls.COLUMNS):  # numbers for each entry of the batch
        axis = -expected.ndim if axis == -3 else None
    elif setting == "samples" and name != "align":
        axis = None
    for (result,), places, sizes in ranks((setting, name, False)):
        assert result.numpy().dtype == expected.dtype
        assert_close(result.numpy() * 1.0, expected, 1e-11)
        assert places == [str(script.placement(expected.ndim, axis))]
        assert_nothing_tall_moved(setting, name, sizes)


def test_a_map_of_rows_sends_one_small_matrix(ranks):
    for name in ("retract polar_light", "log"):
        for _, _, sizes in ranks(("rows", name, False)):
            assert sizes == [(2 * calls.COLUMNS) ** 2]


@pytest.mark.parametrize(("setting", "name"), script.GRADIENTS)
def test_gradients_match(ranks, setting, name):
    expected, _ = script.call(setting, name, lambda X, _: torch.tensor(X), gradient=True)
    assert expected
    for gradients, _, sizes in ranks((setting, name, True)):
        for G, truth_G in zip(gradients, expected, strict=True):
            assert_close(G.numpy(), truth_G.numpy(force=True), 1e-9)
        assert_nothing_tall_moved(setting, name, sizes)


@pytest.mark.parametrize(
    ("name", "kind", "text"),
    [
        *(
            (f"scaled {axis}", "NotOrthonormalError", "U[2] is not orthonormal")
            for axis in (-2, -3)
        ),
        *((f"nan {axis}", "ValueError", "xi[2] contains NaN") for axis in (-2, -3)),
        *((f"flipped {axis}", "DomainError", "V at batch index 2") for axis in (-2, -3)),
        *((f"stuck {axis}", "ConvergenceError", "did not converge") for axis in (-2, -3)),
        ("mixed", "TypeError", "U is a PyTorch array but xi is a DTensor"),
        ("weight", "ValueError", "mass[209] is -0.0008"),
        ("far query", "ValueError", "too long"),
    ],
)
def test_every_rank_raises(ranks, name, kind, text):
    for raised, message, iterate in ranks(name):
        assert raised == kind
        assert text in message
        if kind == "ConvergenceError":
            assert_close(iterate.numpy(), script.arrays_of("batch")["xi"], 0.05)


def test_arguments_broadcast_and_promote(ranks):
    for U, xi, V, place in ranks("unlike"):
        assert_close(V.numpy(), [truth.exp(np.array(U), step) for step in np.array(xi)], 1e-6)
        assert (V.dtype, place) == (torch.float64, str(script.Shard(1)))


def test_replicas_agree_without_a_seed(ranks):
    first, second = ranks("unseeded")
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    assert truth.defect(first[0].numpy()) < 1e-14
