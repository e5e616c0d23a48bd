"""Many threads at once. CI also runs this file on a Python without the GIL."""

import sys
import sysconfig
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from calls import ALL, triple
from truth import assert_close

import stiefel_any as st
from stiefel_any.backends import _native


@pytest.mark.skipif(not sysconfig.get_config_var("Py_GIL_DISABLED"), reason="this Python has a GIL")
def test_a_map_leaves_the_gil_off():
    st.project([[2.0]])
    assert _native.engine().module
    assert not sys._is_gil_enabled()


@pytest.mark.parametrize("shape", [(7, 3), (300, 20)], ids=str)
def test_threads_record_and_run_the_same_maps_together(rng, shape):
    given, start = triple(rng, *shape), threading.Barrier(4)
    for cache in (_native._program, _native._plan):
        cache.cache_clear()

    def work(_):
        start.wait()
        return [function(*given) for function in ALL.values()]

    with ThreadPoolExecutor(start.parties) as pool:
        results = list(pool.map(work, range(start.parties)))
    for function, *found in zip(ALL.values(), *results, strict=True):
        for result in found:
            assert_close(result, function(*given), 0)
