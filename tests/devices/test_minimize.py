"""Minimising on stand-ins for a device, and on a mesh."""

import numpy as np
import pytest
from test_jax_meshes import calls, jax, mesh_of, nothing_tall_moves, split, within  # noqa: F401
from test_waits import counted, device  # noqa: F401
from truth import frame

import stiefel_any as st
from stiefel_any.backends import get_backend

both_solvers = pytest.mark.parametrize("solver", ["lbfgs", "trust_region"])


@both_solvers
@pytest.mark.parametrize("batch", [(), (3,)], ids=str)
def test_a_few_reads_for_each_evaluation(device, rng, batch, solver):  # noqa: F811
    results = []

    def solve(w, start):
        xp = get_backend(w).xp
        result = st.minimize(
            lambda U: xp.sum(w * U * U, axis=(-2, -1)),
            start,
            gradient=lambda U: 2 * w * U,
            solver=solver,
        )
        results.append(result)
        return result.cost

    costs, counts = counted(device, solve, np.arange(1.0, 41)[:, None], frame(rng, *batch, 40, 3))
    assert np.allclose(costs, 6, rtol=0, atol=1e-12)
    evaluations = results[1].evaluations
    assert counts.reads < 10 * evaluations
    assert counts.uploads < (12 if batch else 2.5) * evaluations


@pytest.mark.longer
@pytest.mark.sampled
@pytest.mark.xdist_group("meshes")
@pytest.mark.skipif(jax.device_count() < 4, reason="needs four devices")
@pytest.mark.usefixtures("nothing_tall_moves")
@pytest.mark.parametrize(
    ("kind", "compiled", "solver"),
    [
        ("automatic", True, "lbfgs"),
        ("automatic", False, "trust_region"),
        ("explicit", True, "trust_region"),
        ("explicit", False, "lbfgs"),
    ],
)
def test_sharded_rows_are_never_gathered(rng, kind, compiled, solver):
    mesh, rows = mesh_of(kind), ("x", None)
    w = np.minimum(np.arange(1.0, calls.ROWS + 1), 6)[:, None]
    w, start = split(w, mesh, rows), split(frame(rng, calls.ROWS, 2), mesh, rows)

    def solve(w, start):
        return st.minimize(lambda U: (w * U * U).sum(), start, solver=solver, tol=1e-7)

    with within(mesh):
        result = (jax.jit(solve) if compiled else solve)(w, start)
    assert result.converged and abs(result.cost - 3) < 1e-12
    assert result.point.sharding.is_equivalent_to(start.sharding, 2)
