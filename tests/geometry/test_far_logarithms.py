"""Logarithms between distant frames: the closed forms, and the engine's shooting."""

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.spatial.transform import Rotation
from truth import H, assert_close, frame, sample

import stiefel_any as st
from stiefel_any.backends._native import engine
from stiefel_any.backends._numpy import NumPyBackend


@pytest.fixture
def only_the_engine(monkeypatch):
    if engine().module is None:
        pytest.skip("the engine is not in use")
    return lambda: monkeypatch.setattr(NumPyBackend, "_run_generic", None)


@pytest.mark.parametrize("metric", ["euclidean", "canonical", 2.0])
def test_rotations_agree_with_scipy(lib, metric):
    U, V = Rotation.random(400, 0).as_matrix().reshape(2, -1, 3, 3)
    A = U.mT @ lib.call(st.log, U, V, metric=metric)
    expected = Rotation.from_matrix(U.mT @ V).as_rotvec()
    assert_close(A[:, [2, 0, 1], [1, 2, 0]], expected, 1e-13)


@pytest.mark.parametrize("angle", [3.0, np.pi - 1e-3, np.pi - 1e-9])
def test_square_frames_near_a_half_turn(rng, double, angle):
    U, W = frame(rng, 2, 6, 6, dtype=double)
    A = W @ np.kron(np.diag([angle, 2.0, 0.1]), [[0, -1], [1, 0]]) @ H(W)
    xi = st.log(U, U @ expm(A))
    assert_close(st.exp(U, xi), U @ expm(A), 1e-13)
    assert np.linalg.norm(xi) == pytest.approx(np.linalg.norm(A), abs=1e-12)


def test_a_half_turn_does_not_spoil_its_neighbours():
    V = np.stack([np.diag([-1.0, -1, 1]), Rotation.from_rotvec([0, 3, 0]).as_matrix()])
    xi = st.log(np.eye(3), V)
    assert_close(st.exp(np.eye(3), xi), V, 1e-13)
    assert_close(np.linalg.norm(xi, axis=(1, 2)), np.sqrt(2) * np.array([np.pi, 3]), 1e-6)


def test_single_columns_follow_great_circles(lib, rng):
    u, w = frame(rng, 9, 2).T[..., None]
    angles = np.array([0, 1e-9, 1, 3, np.pi - 1e-7])[:, None, None]
    xi = lib.call(st.log, u, u * np.cos(angles) + w * np.sin(angles))
    assert_close(xi[:-1], angles[:-1] * w, 1e-14)
    assert_close(xi[-1], angles[-1] * w, 1e-7)


@pytest.mark.parametrize("metric", ["euclidean", "canonical"])
@pytest.mark.parametrize("length", [1.2, 1.9, 2.5])
def test_the_engine_reaches_far(rng, only_the_engine, metric, length):
    U, xi = sample(rng, 20, 40, 6, norm=length)
    V = st.exp(U, xi, metric=metric)
    only_the_engine()
    assert_close(st.log(U, V, metric=metric), xi, 1e-13)


def test_the_engine_takes_all_rotations(only_the_engine):
    U, V = Rotation.random(2000, 1).as_matrix().reshape(2, -1, 3, 3)
    only_the_engine()
    assert_close(st.exp(U, st.log(U, V)), V, 1e-13)
