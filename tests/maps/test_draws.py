"""Random frames from each library's own source, also under its transforms."""

import warnings

import numpy as np
import pytest
import scipy.stats
from truth import assert_close, defect

import stiefel_any as st

once = pytest.warns(UserWarning, match="made once.*JAX key or a torch.Generator")


@pytest.mark.parametrize("make", ["key", "PRNGKey"])
def test_jax_keys_give_their_own_draws_however_traced(make):
    jax = pytest.importorskip("jax")
    keys = jax.random.split(getattr(jax.random, make)(0), 3)

    def draw(key):
        U = st.random_point(5, 2, rng=key)
        return U, st.random_tangent(U, rng=key)

    eager = [draw(key) for key in keys]
    assert all(isinstance(X, jax.Array) for X in eager[0])
    U, xi = map(np.stack, zip(*eager, strict=True))
    assert defect(U) < 1e-14 and st.is_tangent(U, xi).all() and abs(U[0] - U[1]).max() > 0.1
    # With the draws that made U, the tangent would lie in its span.
    assert (np.linalg.norm(xi - U @ U.mT @ xi, axis=(1, 2)) > 0.3).all()
    for found in jax.jit(jax.vmap(draw))(keys), jax.lax.scan(lambda _, k: (0, draw(k)), 0, keys)[1]:
        assert_close(np.asarray(found), [U, xi], 1e-13)


def test_a_torch_generator():
    torch = pytest.importorskip("torch")
    first, second = (torch.Generator().manual_seed(3) for _ in range(2))
    U = st.random_point(5, 2, rng=first)
    assert U.dtype == torch.float32 and U.equal(st.random_point(5, 2, rng=second))
    assert not U.equal(st.random_point(5, 2, rng=first))
    like = torch.empty(0, dtype=torch.complex128)
    V = st.random_point(3, 1, batch=2000, rng=first, like=like)
    assert scipy.stats.kstest(V[:, 0, 0].abs() ** 2, "beta", (1, 2)).pvalue > 1e-3
    frames = U.expand(3, 5, 2)
    xi = torch.vmap(lambda U: st.random_tangent(U, rng=first), randomness="different")(frames)
    assert st.is_tangent(frames, xi).all() and (xi[0] - xi[1]).abs().max() > 0.1


def test_a_source_of_another_library_is_refused():
    torch, jax = map(pytest.importorskip, ("torch", "jax"))
    with pytest.raises(TypeError, match="rng belongs to JAX, but the frames are NumPy arrays"):
        st.random_tangent(np.eye(3, 2), rng=jax.random.key(0))
    with pytest.raises(TypeError, match="rng belongs to PyTorch, but the frames are JAX arrays"):
        st.random_point(3, 2, like=jax.numpy.empty(0), rng=torch.Generator())


@pytest.mark.parametrize("rng", [None, np.random.default_rng(0)], ids=["none", "generator"])
def test_a_draw_that_jax_would_repeat_warns(rng):
    jax = pytest.importorskip("jax")
    U = jax.numpy.eye(3, 2)
    for draw in (lambda _: st.random_tangent(U, rng=rng), lambda _: st.random_point(3, 2, rng=rng)):
        for traced in (jax.jit(draw), jax.vmap(draw), lambda X, f=draw: jax.lax.map(f, X)):
            with once:
                traced(U)
    with warnings.catch_warnings(action="error"):
        jax.grad(lambda U: st.random_tangent(U, rng=rng).sum())(U)
        fixed = jax.jit(lambda U: st.random_tangent(U, rng=5))(U)
    assert_close(np.asarray(fixed), st.random_tangent(np.eye(3, 2), rng=5), 1e-14)


def test_so_do_the_other_libraries():
    torch, mx = map(pytest.importorskip, ("torch", "mlx.core"))
    with once:
        torch.vmap(st.random_tangent)(torch.eye(3, 2).expand(2, 3, 2))
    with once:
        mx.compile(st.random_tangent)(mx.eye(3, 2))
