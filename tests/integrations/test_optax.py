import numpy as np
import pytest
import truth
from quadratics import quadratic
from scipy import linalg
from truth import H, assert_close, defect, frame, gaussian

import stiefel_any as st

jax, optax = map(pytest.importorskip, ("jax", "optax"))
jnp = jax.numpy
constrain, orthonormalize = st.integrations.optax.constrain, st.integrations.optax.orthonormalize


def stepped(optimizer, params, gradients):
    updates, _ = jax.jit(optimizer.update)(gradients, optimizer.init(params), params)
    return optax.apply_updates(params, updates)


def scanned(optimizer, loss, params, steps, extra=lambda *_: {}):
    def step(carry, _):
        params, state = carry
        value, gradients = jax.value_and_grad(loss)(params)
        updates, state = optimizer.update(gradients, state, params, **extra(value, gradients))
        return (optax.apply_updates(params, updates), state), None

    return jax.lax.scan(step, (params, optimizer.init(params)), length=steps)[0][0]


@pytest.mark.parametrize(("method", "field"), [("polar", complex), ("cayley", float)])
def test_a_step_of_sgd_is_a_retraction_from_the_nearest_frame(rng, method, field):
    Y, Z = gaussian(rng, (2, 7, 3), field)
    params = {"tall": jnp.asarray(Y), "free": [jnp.asarray(Y), jnp.ones(3)]}
    gradients = {"tall": jnp.asarray(Z), "free": [jnp.asarray(Z), jnp.ones(3)]}
    optimizer = constrain(optax.sgd(0.3), {"tall": True, "free": False}, method=method)
    found, U = stepped(optimizer, params, gradients), linalg.polar(Y)[0]
    xi = Z - U @ (H(U) @ Z + H(Z) @ U) / 2
    assert_close(np.asarray(found["tall"]), truth.retract(U, -0.3 * xi, method), 1e-13)
    assert_close(np.asarray(found["free"][0]), Y - 0.3 * Z, 1e-15)


@pytest.mark.longer
@pytest.mark.parametrize("name", ["adamw", "lbfgs"])
def test_reaches_the_optimum_under_scan(rng, name):
    C, B, minimum = quadratic(rng, "procrustes")

    def loss(params):
        U = params[0].T
        return jnp.sum(U * (C @ U - B)) + jnp.sum((params[1] - 1) ** 2)

    def extra(value, gradients):
        return {"value": value, "grad": gradients, "value_fn": loss}

    mask = (True, False)
    inner = {
        "adamw": optax.chain(
            optax.clip_by_global_norm(1), optax.adamw(0.05, 0.9, 0.999, weight_decay=0.1, mask=mask)
        ),
        "lbfgs": optax.lbfgs(),
    }[name]
    start = (jnp.asarray(frame(rng, 12, 3).T), jnp.zeros(2))
    found = scanned(constrain(inner), loss, start, 300, extra)
    assert loss(found) == pytest.approx(minimum, abs=1e-6)
    assert defect(np.asarray(found[0]).T) < 1e-14


@pytest.mark.longer
@pytest.mark.parametrize("case", range(5))
def test_layouts(rng, case):
    shape, options, frames = [
        ((2, 2, 3, 4), {"out_axis": -1}, lambda W: W.reshape(12, 4)),
        ((4, 3, 2, 2), {}, lambda W: W.reshape(4, 12).T),
        ((4, 5, 2), {}, lambda W: W),
        ((4, 5, 2), {"stack": False}, lambda W: W.reshape(4, 10).T),
        ((2, 5, 6), {"blocks": 3, "out_axis": -1}, lambda W: W.reshape(2, 5, 3, 2).swapaxes(1, 2)),
    ][case]
    W, G = jnp.asarray(gaussian(rng, (2, *shape)))
    found = orthonormalize([W, -W], lambda params: True, **options)
    if case == 4:  # a whole update takes seconds to compile
        found = stepped(constrain(optax.adam(0.1), **options), [W, -W], [G, -G])
    assert defect(frames(np.asarray(found[0]))) < 1e-14
    assert_close(np.asarray(found[1]), -found[0], 1e-14)


@pytest.mark.longer
@pytest.mark.parametrize("precision", ["float32", "bfloat16"])
def test_long_steps_and_singular_starts(rng, precision):
    W, G = jnp.zeros((6, 4), precision), jnp.ones((6, 4), precision)
    optimizer = constrain(optax.sgd(1.0))
    update = jax.jit(optimizer.update)
    for rate in (1e-3, 1, 1e3, 1e9):
        updates, _ = update(rate * G, optimizer.init(W), W)
        W = W + updates
        assert W.dtype == precision
        assert defect(np.asarray(W, float)) < (2e-2 if precision == "bfloat16" else 1e-5)


@pytest.mark.longer
def test_an_equinox_model():
    eqx = pytest.importorskip("equinox")
    model = eqx.nn.MLP(4, 2, 8, 1, key=jax.random.key(0))
    params, static = eqx.partition(model, eqx.is_array)
    mask = eqx.tree_at(lambda m: m.layers[0].weight, jax.tree.map(lambda _: False, params), True)
    params, x = orthonormalize(params, mask), jax.random.normal(jax.random.key(1), (32, 4))
    assert defect(np.asarray(params.layers[0].weight)) < 1e-14

    def loss(params):
        return jnp.mean((jax.vmap(eqx.combine(params, static))(x) - x[:, :2]) ** 2)

    found = scanned(constrain(optax.adam(0.03), mask), loss, params, 200)
    assert loss(found) < loss(params) / 50
    assert defect(np.asarray(found.layers[0].weight)) < 1e-14
    assert defect(np.asarray(found.layers[1].weight).T) > 0.1


@pytest.mark.longer
def test_a_step_that_is_not_finite():
    W, optimizer = jnp.eye(4, 2), constrain(optax.sgd(0.1))
    with pytest.raises(ValueError, match=r"step for params\['w'\] contains NaN"):
        optimizer.update({"w": W * jnp.nan}, optimizer.init({"w": W}), {"w": W})
    assert jnp.isnan(stepped(optimizer, W, W * jnp.nan)).all()
    assert (stepped(optax.apply_if_finite(optimizer, 3), W, W * jnp.nan) == W).all()


@pytest.mark.longer
def test_leaves_of_one_shape_share_their_products():
    def products(count):
        params, optimizer = [jnp.eye(4, 2)] * count, constrain(optax.sgd(0.1))
        program = jax.make_jaxpr(optimizer.update)(params, optimizer.init(params), params)
        return str(program).count("dot_general")

    assert 0 < products(2) == products(9)


def test_bad_arguments():
    W, sgd = jnp.eye(4, 2), optax.sgd(0.1)
    with pytest.raises(ValueError, match="needs the weights"):
        constrain(sgd).update(W, sgd.init(W))
    with pytest.raises(ValueError, match=r"params\[1\] has shape \(2,\)"):
        constrain(sgd, True).init([W, W[0]])
    with pytest.raises(TypeError, match="has dtype int"):
        constrain(sgd, True).init(W.astype(int))
    with pytest.raises(ValueError, match="out_axis"):
        constrain(sgd, True, out_axis=2).init(W)
    with pytest.raises(TypeError, match="such as"):
        constrain(optax.sgd)
