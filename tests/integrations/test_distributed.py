import os
import subprocess
import sys
from pathlib import Path

import pytest
from networks import torch, weight_defect

import stiefel_any as st

two_ranks = pytest.importorskip("two_ranks")
pytestmark = [pytest.mark.longer, pytest.mark.xdist_group("two ranks")]


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    if not torch.distributed.is_available() or sys.platform == "win32":
        pytest.skip("needs gloo on a loopback interface")
    folder = tmp_path_factory.mktemp("ranks")
    environment = {**os.environ, "PYTHONPATH": str(Path(st.__file__).parents[1])}
    commands = ([sys.executable, two_ranks.__file__, str(rank), folder] for rank in (0, 1))
    processes = [subprocess.Popen(command, env=environment) for command in commands]
    try:
        assert [process.wait(300) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    return [torch.load(folder / f"{rank}.pt") for rank in (0, 1)]


def agreed(ranks, name):
    first, second = (results[name] for results in ranks)
    for result in (first, second):
        if isinstance(result, str):
            pytest.fail(result)
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    assert all(weight_defect(W) < 100 * torch.finfo(W.dtype).eps for W in first)
    return first


@pytest.mark.parametrize("kind", ["ddp", "fsdp"])
@pytest.mark.parametrize("name", two_ranks.COMPARED)
def test_the_ranks_agree_and_match_one_process(ranks, kind, name):
    expected = two_ranks.COMPARED[name](None)
    torch.testing.assert_close(agreed(ranks, f"{kind} {name}"), expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize("name", two_ranks.SHARDED)
def test_the_ranks_agree(ranks, name):
    assert len(agreed(ranks, name)) == 5


def test_steps_during_the_backward_pass_are_refused(ranks):
    assert "overlap_with_ddp=True" in ranks[0]["overlapped"][0]
