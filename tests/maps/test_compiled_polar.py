"""Small frames under `jax.jit` take their polar factor by an iteration of their own."""

import numpy as np
import pytest
from libraries import Library
from truth import H, assert_close, defect, eps, frame

import stiefel_any as st


@pytest.mark.parametrize("shape", [(20, 3), (8, 8)], ids=str)
def test_any_condition_up_to_rounding(rng, dtype, shape):
    jax, e = Library("jax"), eps(dtype)
    smallest = np.array([0.3, 1e-4, 1000 * e, 30 * e, e, 0])
    sigma = np.ones((len(smallest), 1, shape[1]))
    sigma[:, 0, -1] = smallest
    left, right = frame(rng, *shape, dtype=dtype), frame(rng, shape[1], shape[1], dtype=dtype)
    Y = ((left * sigma) @ H(right)).astype(dtype)
    V = jax.call(jax.module.jit(st.project), Y)
    assert np.isnan(V[4:]).all()
    assert defect(V[:4]) < 10 * e
    # Y = VP with a Hermitian P, and the error is within ε times the condition number.
    P = H(V[:4]) @ Y[:4]
    assert_close(V[:4] @ (P + H(P)) / 2, Y[:4], 10 * e)
    assert_close((V[:4] - left @ H(right)) * smallest[:4, None, None], 0 * V[:4], 10 * e)
