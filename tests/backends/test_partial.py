"""Libraries with parts missing give the right value, or one TypeError that names what they lack."""

import contextlib
from types import SimpleNamespace

import numpy as np
import pytest
import truth
from calls import ALL, triple
from truth import H, assert_close, defect, sample

import stiefel_any as st
from stiefel_any import subspaces
from stiefel_any.backends import Backend, _registry, get_backend, register_backend

strict = pytest.importorskip("array_api_strict")
longer = pytest.mark.longer

CALLS = ALL | {
    "angles": lambda U, xi, V: subspaces.angles(U, V),
    "pairwise": lambda U, xi, V: subspaces.pairwise_distances([U, V]),
    "random": lambda U, xi, V: st.random_tangent(U, rng=0),
}
#: For short steps these need products alone.
FREE = {"retract polar_light", "inverse polar_light", "retract exp", "project", "norm", "cubic"}
LACKS = r"needs linalg\.\w+, which .* lacks.*Convert the arrays .* NumPy"


@pytest.fixture(autouse=True)
def fresh_registry(monkeypatch):
    monkeypatch.setattr(_registry, "_registered", {})
    monkeypatch.setattr(_registry, "_found", {})


@pytest.fixture
def partial(request):
    """Its functions to and from NumPy."""
    with contextlib.ExitStack() as stack:
        if request.param == "bare strict":
            stack.enter_context(strict.ArrayAPIStrictFlags(enabled_extensions=()))
            yield strict.asarray, np.asarray
            return
        module = pytest.importorskip(request.param)
        if request.param == "marray":
            yield module.masked_namespace(np).asarray, lambda x: np.asarray(x.data)
        else:
            yield (
                module.asarray,
                np.asarray if request.param == "cubed" else module.Array.unwrap_numpy,
            )


def on(*names):
    return pytest.mark.parametrize("partial", names, indirect=True)


@on("bare strict", "marray")
@pytest.mark.parametrize("name", CALLS)
def test_the_value_or_what_is_missing(rng, partial, name):
    (array, host), given = partial, triple(rng, 7, 3)
    arrays = [array(X) for X in given]
    try:
        result = CALLS[name](*arrays)
    except TypeError:
        assert name not in FREE
        with pytest.raises(TypeError, match=LACKS):
            CALLS[name](*arrays)
    else:
        assert type(result) is type(arrays[0])
        assert_close(host(result), CALLS[name](*given), 1e-13)


@on("bare strict", "marray", "ndonnx", "cubed")
def test_a_step_and_a_missing_solver(rng, partial):
    (array, host), (U, xi) = partial, sample(rng, 5, 2, norm=0.3)
    assert_close(host(st.retract(array(U), array(xi))), truth.retract(U, xi, "polar_light"), 1e-14)
    with pytest.raises(TypeError, match=r"needs linalg\.cholesky.* no eigh, inv, .* either"):
        st.retract(array(U), array(xi), method="qr")


@pytest.mark.sampled
@on("bare strict", "marray", "ndonnx", "cubed")
def test_bad_input_is_named(rng, partial):
    U, xi = map(partial[0], sample(rng, 5, 2))
    with pytest.raises(ValueError, match="U is not orthonormal"):
        st.retract(2 * U, xi)


@longer
def test_an_onnx_graph_without_values():
    ndonnx = pytest.importorskip("ndonnx")
    U = ndonnx.argument(shape=(5, 2), dtype=ndonnx.float64)
    assert st.inner(U, U, U).shape == ()
    with pytest.raises(TypeError, match=LACKS):
        st.project(U)


@longer
@on("cubed")
def test_a_solver_that_takes_no_stack(partial):
    M = partial[0](np.ones((2, 3, 2)))
    with pytest.raises(TypeError, match=r"needs linalg\.svd of a stack, which cubed lacks"):
        get_backend(M).svd(M)


def test_masked_entries_are_refused():
    xp, U = pytest.importorskip("marray").masked_namespace(np), np.eye(3, 2)
    with pytest.raises(TypeError, match="Masked entries have no value"):
        st.project(xp.asarray(U, mask=U == 0))
    with pytest.raises(TypeError, match="Masked entries have no value"):
        st.barycenter([U, U], weights=xp.asarray([1.0, 2.0], mask=[False, True]))


@pytest.fixture
def real_only():
    """array-api-strict, with `linalg` but no complex dtypes."""
    names = {name: getattr(strict, name) for name in dir(strict) if "complex" not in name}
    xp = SimpleNamespace(**names | {"linalg": strict.linalg})
    register_backend(type(strict.zeros(0)), Backend(xp))
    return strict.asarray


@pytest.mark.parametrize("name", CALLS)
def test_real_frames_need_no_complex_dtype(rng, real_only, name):
    given = triple(rng, 7, 3)
    assert_close(np.asarray(CALLS[name](*map(real_only, given))), CALLS[name](*given), 1e-9)


@longer
def test_a_far_logarithm_needs_none(rng, real_only):
    U = truth.frame(rng, 4, 2)
    V = U * [-1, 1]
    assert_close(truth.exp(U, np.asarray(st.log(real_only(U), real_only(V)))), V, 1e-12)


@pytest.mark.parametrize("p", [1, 2, 3, 6, 7])
def test_nor_does_the_schur_form(rng, real_only, p):
    turns = np.kron(np.eye(4), [[0, 1], [-1, 0]])[:p, :p]
    W = truth.frame(rng, p, p)
    A = np.stack([truth.skew(rng, p), 0 * W, turns, W @ turns @ H(W)])
    T, W = map(np.asarray, get_backend(real_only(A)).schur_skew(real_only(A)))
    assert defect(W) < 1e-14
    assert_close(W @ T @ H(W), A, 1e-14)
    angles = np.abs(T.diagonal(1, -2, -1)[:, ::2])
    assert_close(angles, np.linalg.svd(A, compute_uv=False)[:, : p - 1 : 2], 1e-14)


def test_a_complex_list_is_refused(real_only):
    with pytest.raises(TypeError, match=r"xi is complex, but .* has no complex dtypes"):
        st.retract(real_only(np.eye(2)), [[1j, 0], [0, 0]])
