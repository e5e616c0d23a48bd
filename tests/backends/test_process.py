"""Being a good guest in someone else's process."""

import subprocess
import sys

import pytest

from stiefel_any.backends._threads import thread_limit


def output(script):
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    return run.stdout.strip() + run.stderr


@pytest.mark.parametrize("library", ["OMP", "OPENBLAS", "MKL", "BLIS", "VECLIB"])
def test_threads_obey_the_limits_set_for_blas(monkeypatch, library):
    monkeypatch.setattr("os.environ", {})
    monkeypatch.setattr("os.cpu_count", lambda: 6)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(6), raising=False)
    monkeypatch.delitem(sys.modules, "threadpoolctl", raising=False)
    assert thread_limit() == 6
    name = "VECLIB_MAXIMUM_THREADS" if library == "VECLIB" else f"{library}_NUM_THREADS"
    monkeypatch.setattr("os.environ", {name: "3"})
    assert thread_limit() == 3


def test_tall_frames_in_a_thread_that_outlives_the_main_one():
    script = """
import threading, stiefel_any as st
U = st.random_point(30_000, 40, rng=0)
st.backends._numpy._BUFFERS = st.backends._numpy._BUFFERS._replace(thread_limit=lambda: 2)
def late():
    threading.main_thread().join()
    print(st.is_point(st.retract(U, 0 * U)))
threading.Thread(target=late).start()
"""
    assert output(script) == "True"


def test_only_wide_frames_touch_the_allocator():
    script = """
import numpy as np, stiefel_any as st
for p in (3, 40, 200):
    st.project(np.eye(p))
    print(st.backends._heap._free_one_block.cache_info().currsize)
"""
    assert output(script).split() == ["0", "0", "1"]
