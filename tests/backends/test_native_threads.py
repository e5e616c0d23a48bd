"""The engine on PyTorch's own threads."""

import multiprocessing
import os
import subprocess
import sys
import warnings

import pytest
from test_native import instruction_set  # noqa: F401
from truth import assert_close, sample

import stiefel_any as st
from stiefel_any.backends import _native

torch = pytest.importorskip("torch")
pytestmark = pytest.mark.skipif(not _native.engine().module, reason=_native.engine().description)

from stiefel_any.backends._torch import cpu, private  # noqa: E402

lends = pytest.mark.skipif(
    sys.platform != "linux" or torch.__version__ < "2.10", reason="PyTorch may lend no threads"
)


@pytest.fixture
def threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield torch.set_num_threads
    torch.set_num_threads(before)


@lends
@pytest.mark.parametrize("shape", [(200_001, 5), (9001, 7, 3)], ids=str)
def test_lent_threads_change_no_bit(rng, monkeypatch, threads, shape):
    (U, xi), loans = sample(rng, *shape), []
    memory = cpu._BUFFERS._replace(pool=lambda: loans.append(private.pool()) or loans[-1])
    monkeypatch.setattr(cpu, "_BUFFERS", memory)
    assert_close(st.retract(torch.tensor(U), torch.tensor(xi)).numpy(), st.retract(U, xi), 0)
    assert len(loans) == 1 and loans[0]


@lends
def test_a_fork_borrows_no_threads(rng, threads):
    """OpenMP would wait for those of the parent."""
    U, xi = map(torch.tensor, sample(rng, 9001, 7, 3))
    V = st.retract(U, xi).numpy()
    child = multiprocessing.get_context("fork").Process(
        target=lambda: os._exit(int((st.retract(U, xi).numpy() != V).any())), daemon=True
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # JAX warns of any fork
        child.start()
    child.join(60)
    assert child.exitcode == 0


LATE_IMPORT = """
import multiprocessing, numpy as np, torch

def work():
    import stiefel_any as st
    np.testing.assert_allclose(st.project(Y).numpy(), Y.numpy() / 2)

torch.set_num_threads(2)
Y = 2 * torch.eye(7, 3).repeat(20_000, 1, 1)
child = multiprocessing.get_context("fork").Process(target=work, daemon=True)
child.start()
child.join(60)
assert child.exitcode == 0
"""


@lends
@pytest.mark.longer
def test_nor_does_a_fork_that_imports_the_library_first():
    subprocess.run([sys.executable, "-c", LATE_IMPORT], check=True)
