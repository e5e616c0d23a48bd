"""JAX as it would run on a GPU, played on the CPU."""

import numpy as np
import pytest
import truth
from truth import assert_close, sample

import stiefel_any as st
from stiefel_any.backends import get_backend

jax = pytest.importorskip("jax")
jnp = jax.numpy


@pytest.fixture
def reads(monkeypatch):
    """A list that grows at each read, while arrays count as being on a device."""
    b, found = type(get_backend(jnp.ones(1))), []
    monkeypatch.setattr("stiefel_any.backends._jax.cpu._is_cpu", lambda _: False)
    monkeypatch.setattr("stiefel_any.backends._jax.cpu.are_plain", lambda _: False)
    for name in "_read", "to_host":
        read = getattr(b, name)
        monkeypatch.setattr(b, name, lambda *given, read=read: found.append(0) or read(*given))
    return found


@pytest.mark.parametrize("method", truth.CLOSED_FORM)
def test_an_eager_call_reads_once_and_compiles_once(reads, rng, method):
    U, xi = sample(rng, 9, 3, norm=0.9)
    V, client = truth.retract(U, xi, method), jax.devices()[0].client
    for function, X, expected in (st.retract, xi, V), (st.inverse_retract, V, xi):
        function(jnp.asarray(U), jnp.asarray(X), method=method)
        reads.clear()
        programs = len(client.live_executables())
        found = function(jnp.asarray(U), jnp.asarray(X), method=method)
        assert len(reads) == 1 and len(client.live_executables()) <= programs
        assert_close(np.asarray(found), expected, 1e-14)


@pytest.mark.longer
def test_no_guess_goes_untested(reads, rng):
    U, xi = map(jnp.asarray, sample(rng, 9, 3, norm=30))
    expected = truth.retract(np.asarray(U), np.asarray(xi), "polar_light")
    assert_close(np.asarray(st.retract(U, xi)), expected, 1e-12)
    assert_close(np.asarray(jax.jit(lambda: st.retract(U, xi))()), expected, 1e-12)
    with pytest.raises(ValueError, match="not tangent"):
        st.retract(U, U)


def test_the_primitives_ask_for_full_precision():
    X = jnp.ones((4, 2), "float32")
    b = get_backend(X)
    for product in (lambda X: b.gram(X, X), lambda X: b.combine((X, X[:2]))):
        assert "HIGHEST" in jax.jit(product).lower(X).as_text()
