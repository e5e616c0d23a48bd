"""What the engine adds to PyTorch's own routes: one triangle of a product, on PyTorch's threads."""

import multiprocessing
import os
import subprocess
import sys
import warnings

import numpy as np
import pytest
import truth
from hypothesis import given, settings
from hypothesis import strategies as draw
from test_native import LAYOUTS, instruction_set  # noqa: F401
from truth import DISTINCT, assert_close, eps, gaussian, sample

import stiefel_any as st
from stiefel_any.backends import _native

torch = pytest.importorskip("torch")
pytestmark = pytest.mark.skipif(not _native.engine().module, reason=_native.engine().description)

from stiefel_any.backends._torch import cpu, plain, private  # noqa: E402

lends = pytest.mark.skipif(
    sys.platform != "linux" or torch.__version__ < "2.10", reason="PyTorch may lend no threads"
)


@pytest.fixture
def threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield torch.set_num_threads
    torch.set_num_threads(before)


@settings(max_examples=150)
@given(
    seed=draw.integers(0, 2**32),
    dtype=draw.sampled_from(["float32", "float64"]),
    n=draw.integers(1, 9) | draw.sampled_from([255, 256, 257, 600]),
    p=draw.integers(1, 80),
    layouts=draw.tuples(*[draw.sampled_from(sorted(LAYOUTS.keys() - {"unaligned"}))] * 2),
)
def test_one_triangle_gives_the_whole_product(seed, dtype, n, p, layouts):
    """With X = [A; B] and Y = [B; A], XᵀY = AᵀB + BᵀA."""
    A, B = gaussian(np.random.default_rng(seed), (2, n, p)).astype(dtype)
    X, Y = np.concatenate([A, B]), np.concatenate([B, A])
    arrays, results = (LAYOUTS[layouts[0]](X), LAYOUTS[layouts[1]](Y)), []
    program = _native.gram_program(p, dtype == "float64")
    for workers in (1, 0), (3, 0), (3, private.pool()):
        results.append(np.full((p, p), np.nan, dtype))
        assert program.run((results[-1], *arrays), None, X.shape, *workers, bytearray([1]))
        assert_close(results[-1], results[0], 0)
    assert (abs(results[0] - truth.widen(X).T @ Y) <= 8 * eps(X) * (abs(X).T @ abs(Y))).all()


@lends
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("transposed", [False, True])
def test_maps_of_a_width_beyond_the_engine(rng, monkeypatch, threads, dtype, transposed):
    widths, program = set(), plain.gram_program
    monkeypatch.setattr(plain, "_rivals_blas", lambda: True)
    monkeypatch.setattr(plain, "gram_program", lambda *key: widths.add(key[0]) or program(*key))
    U, xi = sample(rng, 260, 197, dtype=dtype)
    u, step = (torch.tensor(X.T.copy()).T if transposed else torch.tensor(X) for X in (U, xi))
    for method in DISTINCT:
        V = st.retract(u, step, method=method)
        assert_close(V.numpy(), truth.retract(U, xi, method), 30 * eps(U))
        assert_close(st.inverse_retract(u, V, method=method).numpy(), xi, 30 * eps(U))
    assert 197 in widths


@lends
def test_products_that_the_engine_must_leave_to_pytorch(rng, monkeypatch, threads):
    monkeypatch.setattr(plain, "_rivals_blas", lambda: True)
    Z = torch.tensor(gaussian(rng, (2, 210, 200), "complex128"))
    for X in Z[0], Z.real, Z[0].conj().imag, Z[0, :0].real:
        assert_close(cpu._PLAIN.gram(X, X).numpy(), (X.mH @ X).numpy(force=True), 1e-12)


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
