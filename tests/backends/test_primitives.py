import mpmath
import numpy as np
import pytest
from scipy import linalg
from truth import H, assert_close, defect, eps, frame, gaussian, rotation, skew

import stiefel_any as st
from stiefel_any.backends import Backend, get_backend, register_backend
from stiefel_any.backends._linalg.elementary import adjoint
from stiefel_any.backends._linalg.equations import solve_triangular_lyapunov
from stiefel_any.backends._registry import _registered


def primitive(lib, name, X):
    return lib.call(lambda X: getattr(get_backend(X), name)(X), X)


def with_angles(rng, angles, dtype):
    """A skew matrix with these angles and a zero one, in a random basis."""
    W = frame(rng, 2 * len(angles) + 1, 2 * len(angles) + 1, dtype=np.result_type(dtype, float))
    return W @ linalg.block_diag(*([[0, -a], [a, 0]] for a in angles), [[0]]) @ H(W)


def test_expm_of_rotations_keeps_its_digits_at_every_angle(lib, dtype):
    angles = np.array([0, 1e-9, 0.049, 1, 10, 43, 1e3], dtype=np.finfo(dtype).dtype)
    E = primitive(lib, "expm", (angles[:, None, None] * [[0, -1], [1, 0]]).astype(dtype))
    assert E.dtype == dtype
    for result, angle in zip(E, angles, strict=True):
        assert_close(result, rotation(float(angle)), 8 * eps(dtype) * max(1, angle))


@pytest.mark.parametrize("scale", [0.01, 1, 8])
def test_expm_of_a_general_matrix_matches_mpmath(lib, rng, double, scale):
    A = scale * np.triu(gaussian(rng, (5, 5), double), -1)
    with mpmath.workdps(40):
        expected = np.array(mpmath.expm(mpmath.matrix(A.tolist())).tolist(), dtype=double)
    assert_close(primitive(lib, "expm", A), expected, 1e-13 * np.abs(expected).max())


@pytest.mark.parametrize(
    "angles", [(0, 0), (1e-7, 0.3), (np.pi / 2, np.pi / 2), (2.5, 1), (3, 0.1)]
)
def test_logm_recovers_the_generator(lib, rng, dtype, angles):
    A = with_angles(rng, angles, dtype)
    L = primitive(lib, "logm_unitary", linalg.expm(A).astype(dtype))
    assert L.dtype == dtype
    assert_close(L, A, 100 * eps(dtype))


@pytest.mark.parametrize("power", [0.2, 0.4, 0.55])
def test_logm_near_a_half_turn_still_maps_back(lib, rng, dtype, power):
    gap = eps(dtype) ** power
    Q = linalg.expm(with_angles(rng, (np.pi - gap, np.pi - 2 * gap), dtype)).astype(dtype)
    L = primitive(lib, "logm_unitary", Q)
    assert_close(linalg.expm(L.astype(complex)), Q, 100 * eps(dtype))


def test_logm_marks_only_the_entry_with_eigenvalue_minus_one(lib):
    Q = np.stack([np.diag([1.0, -1]), rotation(1), rotation(np.pi), np.full((2, 2), np.nan)])
    L = primitive(lib, "logm_unitary", Q)
    assert np.isnan(L[[0, 2, 3]]).all()
    assert_close(L[1], [[0, -1], [1, 0]], 1e-14)


@pytest.mark.parametrize("spread", [0, 0.2, 3, 100])
def test_inv_sqrtm(lib, rng, dtype, spread):
    W, w = frame(rng, 5, 5, dtype=np.result_type(dtype, float)), 7 * (1 + spread * rng.random(5))
    S = primitive(lib, "inv_sqrtm", (W * w @ H(W)).astype(dtype))
    assert_close(S, W / np.sqrt(w) @ H(W), 10 * eps(dtype))


def test_inv_sqrtm_of_an_indefinite_matrix_is_nan(lib):
    assert np.isnan(primitive(lib, "inv_sqrtm", np.diag([1.0, -1.0]))).any()


@pytest.mark.parametrize("size", [4, 5])
def test_schur_skew_with_repeated_and_zero_angles(lib, rng, dtype, size):
    cases = [(0, 0), (1, 1), (2, 0), (1, 1e-9), (1e-20, 1e-20), (3, 0.5)]
    A = np.stack([with_angles(rng, angles, dtype) for angles in cases])[:, :size, :size]
    A = ((A - H(A)) / 2).astype(dtype)
    T, W = primitive(lib, "schur_skew", A)
    assert T.dtype == W.dtype == dtype
    assert defect(W) < 20 * eps(dtype)
    assert_close(W @ T @ H(W), A, 40 * eps(dtype))
    block = np.arange(size) // (1 if dtype.kind == "c" else 2)
    assert not T[:, block[:, None] != block].any()


def test_svd(lib, rng, dtype):
    M = gaussian(rng, (2, 5, 3), dtype).astype(dtype)
    left, s, right = primitive(lib, "svd", M)
    assert_close(s, np.sqrt(np.linalg.eigvalsh(H(M) @ M))[:, ::-1], 100 * eps(dtype))
    assert_close(left * s[:, None] @ right, M, 50 * eps(dtype))


def test_gram_and_combine(lib, rng, double):
    X, Y, C = (gaussian(rng, shape, double) for shape in [(2, 7, 3), (7, 3), (3, 3)])
    assert_close(lib.call(lambda X, Y: get_backend(X).gram(X, Y), X, Y), H(X) @ Y, 1e-14)
    total = lib.call(lambda X, Y, C: get_backend(X).combine((Y, C), (X, None), (X, C)), X, Y, C)
    assert_close(total, Y @ C + X + X @ C, 1e-14)


def test_primitives_take_integers_and_refuse_oblongs(lib):
    assert_close(primitive(lib, "expm", np.array([[0, -1], [1, 0]])), rotation(1), 1e-6)
    with pytest.raises(ValueError, match="p, p"):
        primitive(lib, "expm", np.ones((3, 2)))


@pytest.mark.parametrize("p", [3, 70, 201])
@pytest.mark.parametrize("name", ["inv", "inv_cholesky", "lu_factors"])
def test_overrides_agree_with_the_generic_backend(eager, rng, name, p):
    def use(b, M):
        if name == "lu_factors":
            return solve_triangular_lyapunov(b, M, M + adjoint(b, M))
        return getattr(b, name)(M)

    M = np.eye(p) + skew(rng, p, complex) / p**0.5
    M = M @ H(M) if name == "inv_cholesky" else M
    assert_close(eager.call(lambda M: use(get_backend(M), M), M), use(Backend(np), M), 1e-12)


def test_inverse_that_needs_pivoting(eager, rng):
    M = np.roll(np.eye(200), 100, axis=0) + 1e-9 * rng.standard_normal((200, 200))
    assert_close(primitive(eager, "inv", M) @ M, np.eye(200), 1e-13)


def test_a_registered_backend_is_used():
    class Marked(np.ndarray):
        pass

    class Counting(Backend):
        calls = 0

        def expm(self, A):
            Counting.calls += 1
            return super().expm(A)

    register_backend(Marked, Counting(np))
    try:
        V = st.retract(np.eye(2).view(Marked), np.array([[0.0, -1], [1, 0]]))
    finally:
        del _registered[Marked]
    assert Counting.calls == 1
    assert_close(V, rotation(1), 1e-15)


def test_registry_errors():
    with pytest.raises(TypeError, match="register_backend"):
        get_backend([[1.0]])
    with pytest.raises(TypeError, match="Backend instance"):
        register_backend(list, object())
    with pytest.raises(TypeError, match="must be a class"):
        register_backend([], Backend(np))
