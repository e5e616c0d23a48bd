"""Every kind of call on a real device library. `.ci/dpnp` runs these, by both routes."""

import sys
from functools import partial

import numpy as np
import pytest
from libraries import Library
from truth import CLOSED_FORM, assert_close

import stiefel_any as st
from stiefel_any._cli import main
from stiefel_any._cli.check.cases import CASES, samples

dpnp = pytest.importorskip("dpnp")
dpctl = pytest.importorskip("dpctl")
ROWS = 23
HOST = samples(ROWS, 3, "float64")


@pytest.fixture(params=["dpnp"])
def lib(request):
    """Its arrays have a queue of their own, and dpnp refuses to mix them with any other's."""
    lib = Library(request.param)
    lib.array = partial(dpnp.asarray, sycl_queue=dpctl.SyclQueue())
    return lib


@pytest.fixture
def fetched(monkeypatch):
    """The shapes of all that goes to the host. dpnp refuses NumPy's implicit conversion."""
    shapes = []

    def watch(owner, name):
        function = getattr(owner, name)

        def watched(x, *args, **options):
            shapes.append(x.shape)
            return function(x, *args, **options)

        monkeypatch.setattr(owner, name, watched)

    watch(dpnp, "asnumpy")
    for name in ("asnumpy", "__dlpack__", "tolist", "item", "__bool__", "__float__", "__int__"):
        watch(dpnp.ndarray, name)
    return shapes


@pytest.mark.parametrize("case", [c for c in CASES if not c.raises], ids=lambda case: case.name)
def test_a_call_agrees_with_numpy_and_no_frame_leaves_the_device(lib, fetched, case):
    given = [HOST[name] for name in case.arguments.split()]
    arrays = [lib.array(X) for X in given]
    result = case.function(*arrays)
    rows = {ROWS, HOST["Us"].shape[-2]}
    assert [shape for shape in fetched if len(shape) > 1 and rows & set(shape)] == []
    assert result.sycl_queue == arrays[0].sycl_queue
    found, expected = lib.host(result), np.asarray(case.function(*given))
    assert fetched[-1] == found.shape == expected.shape and found.dtype == expected.dtype
    assert_close(1.0 * found, 1.0 * expected, 1e-8 if case.iterative else 1e-13)


@pytest.mark.parametrize("method", CLOSED_FORM)
def test_a_short_step_reads_once_on_any_queue(lib, fetched, sycl_route, method):
    if sycl_route != "device_route":
        pytest.skip("the other route reads at each branch")
    expected = st.retract(HOST["U"], HOST["xi"], method=method)
    for place in (dpnp.asarray, lib.array):
        U, xi = place(HOST["U"]), place(HOST["xi"])
        st.retract(U, xi, method=method)  # this uploads the tables
        fetched.clear()
        V = st.retract(U, xi, method=method)
        (shape,) = fetched  # one number for each guess
        assert np.prod(shape) < 10 and ROWS not in shape
        assert_close(lib.host(V), expected, 1e-14)


def test_the_check_takes_it_by_name(lib, capsys, monkeypatch):
    few = [case for case in CASES if case.raises or case.name == "retract, polar_light"]
    monkeypatch.setattr(sys.modules["stiefel_any._cli.check"], "CASES", few)
    assert main(["check", "--backend", lib.name, "--device", "cpu", "--size", "9", "3"]) == 0
    output = capsys.readouterr().out
    assert "dpnp on opencl:cpu" in output and "3 of 3 passed" in output
    assert main(["check", "--backend", lib.name, "--device", "abacus"]) == 1
    assert "cannot use abacus" in capsys.readouterr().err
    monkeypatch.setattr(st.backends.Backend, "constant", lambda *_: dpnp.ones(2**50))
    assert main(["check", "--backend", lib.name, "--size", "9", "3"]) == 1
    assert "Out of memory" in capsys.readouterr().err
