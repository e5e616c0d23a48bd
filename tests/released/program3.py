"""A user's program. `format3/results.json` holds what it gave with commit b6b8c06."""

import numpy as np

import stiefel_any as st
from stiefel_any import subspaces


def results():
    U, Z = st.random_point(5, 2, rng=0), np.arange(10.0).reshape(5, 2) ** 0.5
    xi, eta = (st.random_tangent(U, norm=0.5, rng=seed) for seed in (1, 2))
    frames, t = np.stack([U, st.exp(U, xi), st.exp(U, eta)]), np.linspace(0, 1, 8)
    noisy = st.project(st.curve(U, xi)(t) + 0.02 * st.random_point(5, 2, batch=8, rng=3))
    level, across = (subspaces.project_tangent(U, X) for X in (xi, eta))
    span = subspaces.interpolate(t, noisy, kind="cubic", smoothing=0.1)(0.4)
    found = {
        "retract with project": st.retract(U, Z / 9, project=True),
        "coordinates": st.chart(U).coordinates(frames),
        "frame": st.chart(U).frame(np.arange(7) / 20),
        "subspace coordinates": subspaces.chart(U).coordinates(frames),
        "table": st.pairwise_distances(frames),
        "subspace table": subspaces.pairwise_distances(frames, frames[:2]),
        "subspace transport": subspaces.parallel_transport(U, level, across),
        "smoothing": st.interpolate(t, noisy, kind="cubic", smoothing=0.1)(0.4),
        "subspace smoothing": span @ span.T,
    }
    for solver in ("lbfgs", "trust_region"):
        point, cost, converged, residual, status, *_ = st.minimize(
            lambda x: (
                np.vdot(x["U"], Z) + ((x["z"] - 2) ** 2).sum(),
                {"U": Z, "z": 2 * x["z"] - 4},
            ),
            {"U": U, "z": np.zeros(2)},
            gradient=True,
            kinds={"U": "frame", "z": "free"},
            solver=solver,
            tol=1e-13,
        )
        found[solver] = [*point["U"].flat, *point["z"], cost, converged, residual, status]
    return {name: np.asarray(value, float) for name, value in found.items()}


def schedule_free(torch, schedulefree):
    """A constrained weight, its optimiser, and a function that takes so many steps."""
    target = torch.arange(10.0, dtype=torch.float64).reshape(5, 2).cos()
    W = torch.nn.Parameter(torch.eye(5, 2, dtype=torch.float64))
    optimizer = st.integrations.torch.constrain(schedulefree.AdamWScheduleFree([W], 0.1), [W])

    def train(steps):
        optimizer.train()
        for _ in range(steps):
            optimizer.zero_grad()
            (W - target).square().sum().backward()
            optimizer.step()
        optimizer.eval()

    return W, optimizer, train


def optax_schedule_free(jax, optax):
    """The same in optax: the first weight and state, and a function of those and a count."""
    target = jax.numpy.cos(jax.numpy.arange(10.0).reshape(5, 2))
    optimizer = st.integrations.optax.constrain(optax.contrib.schedule_free_adamw(0.1))

    def train(W, state, steps):
        for _ in range(steps):
            updates, state = optimizer.update(2 * (W - target), state, W)
            W = optax.apply_updates(W, updates)
        return W, state

    return (W := jax.numpy.eye(5, 2)), optimizer.init(W), train
