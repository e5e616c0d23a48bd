"""optax's wrappers and JAX's strict modes, on the cost -⟨A, W⟩."""

import numpy as np
import pytest
from scipy import linalg
from truth import assert_close, defect, frame, gaussian

import stiefel_any as st

jax, optax = map(pytest.importorskip, ("jax", "optax"))
jnp, contrib = jax.numpy, optax.contrib
constrain, orthonormalize = st.integrations.optax.constrain, st.integrations.optax.orthonormalize
MASK = {"W": True, "free": False}


@pytest.fixture
def task(rng):
    """The start, the gradient and the minimiser."""
    A = gaussian(rng, (12, 3))
    params = {"W": jnp.asarray(frame(rng, 12, 3)), "free": jnp.ones((2, 2))}
    return params, {"W": -jnp.asarray(A), "free": jnp.zeros((2, 2))}, linalg.polar(A)[0]


def history(optimizer, params, gradients, steps, seen=lambda params, state: params, **extra):
    def step(carry, _):
        updates, state = optimizer.update(gradients, carry[1], carry[0], **extra)
        carry = optax.apply_updates(carry[0], updates), state
        return carry, seen(*carry)

    found = jax.lax.scan(step, (params, optimizer.init(params)), length=steps)[1]
    return jax.tree.map(np.asarray, found)


def assert_solved(frames, best):
    assert defect(frames) < 1e-13
    assert_close(frames[-1], best, 1e-3)


@pytest.mark.longer
def test_lookahead_inside(task):
    params, gradients, best = task
    pair = optax.LookaheadParams.init_synced(jax.tree.map(lambda X: 2 * X, params))
    pair = orthonormalize(pair, MASK)
    optimizer = constrain(optax.lookahead(optax.adam(0.1), 5, 0.5), MASK)
    for found in history(optimizer, pair, gradients, 300):
        assert_solved(found["W"], best)
        assert (found["free"] == 2).all()


@pytest.mark.parametrize("name", ["lookahead", "schedule_free"])
def test_averaging_outside_is_reported(task, name):
    inner = constrain(optax.adam(0.1), MASK)
    with pytest.warns(UserWarning, match=rf"write constrain\({name}\("):
        if name == "lookahead":
            optax.lookahead(inner, 5, 0.5).init(optax.LookaheadParams.init_synced(task[0]))
        else:
            contrib.schedule_free(inner, 0.1).init(task[0])


@pytest.mark.longer
@pytest.mark.parametrize("nested", [False, True])
def test_schedule_free(task, nested):
    params, gradients, best = task
    inner = contrib.schedule_free_adamw(0.1)
    if nested:
        inner = optax.chain(optax.clip(10), optax.masked(inner, MASK))

    def seen(params, state):
        state = state[1].inner_state if nested else state
        state = state._replace(z=state.z["W"])
        return params["W"], contrib.schedule_free_eval_params(state, params["W"])

    params["W"] *= 30  # the optimiser copies the start, which is no frame yet
    for frames in history(constrain(inner, MASK), params, gradients, 400, seen):
        assert_solved(frames, best)


@pytest.mark.longer
@pytest.mark.parametrize("inside", [True, False])
def test_multisteps_with_extra_arguments(task, inside):
    params, gradients, best = task
    inner = optax.chain(optax.adam(0.1), contrib.reduce_on_plateau(patience=1000))
    if inside:
        optimizer = constrain(optax.MultiSteps(inner, 2), MASK)
    else:
        optimizer = optax.MultiSteps(constrain(inner, MASK), 2)
    # MultiSteps accumulates in single precision.
    params, gradients = jax.tree.map(lambda X: X.astype("float32"), (params, gradients))
    frames = history(optimizer, params, gradients, 400, value=jnp.float32(1))["W"]
    assert defect(frames) < 1e-5
    assert_close(frames[-1], best, 1e-3)
    assert (frames[1:-1:2] == frames[2::2]).all()  # while it accumulates


@pytest.mark.longer
@pytest.mark.parametrize("shape", [(12, 3), (2, 2, 3, 3)])
def test_a_gradient_for_each_example(rng, shape):
    W, A = frame(rng, 12, 3), gaussian(rng, (5, 12, 3))
    params = [jnp.asarray(W.reshape(shape))] * 2
    gradients = [jnp.asarray(sign * A.reshape(5, *shape)) for sign in (-1, 1)]
    optimizer = constrain(contrib.dpsgd(0.3, 100.0, 0.0, 0), out_axis=-1)
    best = linalg.polar(A.mean(0))[0]
    for sign, frames in zip((1, -1), history(optimizer, params, gradients, 200), strict=True):
        assert_solved(frames.reshape(-1, 12, 3), sign * best)


@pytest.mark.longer
@pytest.mark.parametrize(
    ("dtype", "method"), [("float32", "cayley"), ("bfloat16", "polar"), ("complex64", "polar")]
)
def test_strict_promotion(rng, dtype, method):
    W, G = jnp.asarray(gaussian(rng, (2, 2, 7, 3))).astype(dtype)
    optimizer = constrain(optax.sgd(0.1), method=method)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        found = history(optimizer, orthonormalize(W), G, 2)
    assert found.dtype == W.dtype
    assert defect(found.astype(complex)) < (2e-2 if dtype == "bfloat16" else 1e-5)


@pytest.mark.longer
def test_a_line_search_under_strict_promotion(rng):
    A, W = jnp.asarray(gaussian(rng, (2, 7, 3))), jnp.asarray(frame(rng, 2, 7, 3))
    optimizer = constrain(
        optax.chain(optax.sgd(1.0), optax.scale_by_backtracking_linesearch(9, store_grad=True))
    )

    def loss(W):
        return -jnp.sum(A * W)

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        extra = {"value": loss(W), "grad": -A, "value_fn": loss}
        found = history(optimizer, W, -A, 1, **extra)[0]
    assert loss(found) < loss(W) and defect(found) < 1e-13


def test_sam_that_takes_its_own_gradients(rng):
    """Most of the gradient is normal to the frame, and Adam would scale that entry by entry."""
    target = 5 * jnp.asarray(rng.standard_normal((6, 2)))
    ascent = optax.chain(contrib.normalize(), optax.sgd(1e-3))
    rate = optax.cosine_decay_schedule(0.1, 400)
    optimizer = constrain(contrib.sam(optax.adam(rate), ascent, opaque_mode=True))

    def step(carry, _):
        W, state = carry
        updates, state = optimizer.update(W - target, state, W, grad_fn=lambda X, _: X - target)
        return (optax.apply_updates(W, updates), state), None

    start = jnp.eye(6, 2)
    (W, _), _ = jax.lax.scan(step, (start, optimizer.init(start)), length=400)
    left, _, right = np.linalg.svd(target, full_matrices=False)
    assert abs(W - left @ right).max() < 5e-3
