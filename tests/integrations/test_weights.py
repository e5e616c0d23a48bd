"""Which matrices the adapters constrain, and what they say of one that has no nearest frame."""

import warnings

import numpy as np
import pytest
import scipy.linalg
from truth import assert_close, gaussian

torch = pytest.importorskip("torch")
from stiefel_any.integrations.torch import constrain, orthogonal  # noqa: E402


def holding(*values):
    return torch.nn.ParameterDict({f"w{i}": torch.tensor(W) for i, W in enumerate(values)})


def by_constrain(W, G, **options):
    """The weight after a step of gradient descent. Two alike travel as one batch."""
    weights = list(holding(W, W).values())
    optimizer = constrain(torch.optim.SGD(weights, 0.1), weights, **options)
    for X in weights:
        X.grad = torch.tensor(G)
    optimizer.step()
    return weights[1].detach().numpy()


def by_orthogonal(W, G, **options):
    module = torch.nn.Module()
    module.weight = torch.nn.Parameter(torch.tensor(W))
    orthogonal(module, **options).weight.backward(torch.tensor(G))
    torch.optim.SGD(module.parameters(), 0.1).step()
    return module.weight.detach().numpy()


def by_optax(W, G, **options):
    optax, jnp = map(pytest.importorskip, ("optax", "jax.numpy"))
    from stiefel_any.integrations.optax import constrain

    optimizer, W = constrain(optax.sgd(0.1), **options), {"W": jnp.asarray(W)}
    updates, _ = optimizer.update({"W": jnp.asarray(G)}, optimizer.init(W), W)
    return np.asarray(optax.apply_updates(W, updates)["W"])


adapters = pytest.mark.parametrize("adapter", [by_constrain, by_orthogonal, by_optax])
#: The weight's shape, the options, and its 4 heads as (..., 4, 8, 2).
HEADS = {
    "GPT-2": ((8, 8), {"out_axis": -1}, lambda W: W.reshape(8, 4, 2).swapaxes(0, 1)),
    "Flax query": ((8, 4, 2), {"out_axis": (1, 2)}, lambda W: W.swapaxes(0, 1)),
    "Flax output": ((4, 2, 8), {"out_axis": (0, 1)}, lambda W: W.mT),
    "scanned": ((3, 8, 4, 2), {"out_axis": (-2, -1), "stack": True}, lambda W: W.swapaxes(1, 2)),
}


@adapters
@pytest.mark.parametrize("kind", HEADS)
def test_attention_heads(rng, adapter, kind):
    (shape, options, heads), polar = HEADS[kind], lambda X: scipy.linalg.polar(X)[0]
    W, G = gaussian(rng, (2, *shape))
    found = heads(adapter(W, G, blocks=4, **options)).reshape(-1, 8, 2)
    for V, X, Z in zip(found, *(heads(A).reshape(-1, 8, 2) for A in (W, G)), strict=True):
        U = polar(X)
        assert_close(V, polar(U - 0.1 * (Z - U @ (U.T @ Z + Z.T @ U) / 2)), 1e-13)


@adapters
@pytest.mark.parametrize("out_axis", [2, (0, 1), (0, 0), (), "last"], ids=str)
def test_bad_axes(adapter, out_axis):
    with pytest.raises(ValueError, match=r"out_axis is .* some but not all of the 2 axes"):
        adapter(np.eye(4, 2), np.eye(4, 2), out_axis=out_axis)


@pytest.mark.parametrize(
    ("adapter", "name"),
    [
        (by_constrain, r"weights\[\d\]"),
        (by_orthogonal, "Module.weight"),
        (by_optax, r"params\['W'\]"),
    ],
)
@pytest.mark.parametrize("fill", [0.0, 1.0])
def test_a_weight_without_a_nearest_frame_is_named(rng, adapter, name, fill):
    with pytest.warns(UserWarning, match=f"{name} is zero or rank deficient.*LoRA") as caught:
        adapter(np.full((6, 2), fill), np.zeros((6, 2)))
    assert {warning.filename for warning in caught} <= {
        __file__,
        torch.nn.utils.parametrize.__file__,
    }
    with warnings.catch_warnings(action="error"):
        adapter(gaussian(rng, (6, 2)), np.zeros((6, 2)))
