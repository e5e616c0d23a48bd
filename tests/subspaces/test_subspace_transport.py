import numpy as np
import pytest
from scipy import linalg
from truth import H, assert_close, eps, frame, tangent, widen

from stiefel_any import subspaces

pytestmark = pytest.mark.sampled("jax")


def horizontal(rng, U, norm=1.0):
    return tangent(rng, U, norm, kind="A = 0")


def rotated(U, xi, eta):
    """The rotation of the whole space that carries U along its geodesic."""
    U, xi = widen(U), widen(xi)
    angles, W = np.linalg.eigh(1j * (xi @ H(U) - U @ H(xi)))  # expm loses digits on long steps
    return W * np.exp(-1j * angles) @ H(W) @ eta


@pytest.mark.parametrize("norm", [0.0, 1.0, np.pi, 1e3])
@pytest.mark.parametrize("shape", [(9, 3), (4, 3), (5, 1)])
@pytest.mark.sampled("jax")
def test_against_the_ambient_rotation(lib, rng, dtype, shape, norm):
    U = frame(rng, *shape, dtype=dtype)
    xi, eta = horizontal(rng, U, norm), horizontal(rng, np.stack([U, U]))
    carried = lib.call(subspaces.parallel_transport, U, xi, eta)
    assert carried.dtype == dtype
    assert_close(carried, rotated(U, xi, eta), 30 * eps(U) * max(1, norm))
    assert_close(H(carried) @ carried, H(eta) @ eta, 100 * eps(U))


@pytest.mark.sampled("jax", count=0)
def test_the_velocity_leads_back(lib, rng):
    U = -np.eye(6, 2)
    xi = horizontal(rng, U, 1.2)
    V, velocity = subspaces.exp(U, xi), lib.call(subspaces.parallel_transport, U, xi, xi)
    assert_close(subspaces.log(V, U), -velocity, 1e-14)


@pytest.mark.sampled("jax", count=0)
def test_square_empty_and_mass(lib, rng):
    Q, U = frame(rng, 3, 3), frame(rng, 6, 2)
    assert_close(lib.call(subspaces.parallel_transport, Q, 0 * Q, 0 * Q), 0 * Q, 1e-15)
    assert lib.call(subspaces.parallel_transport, U, 0 * U, np.zeros((0, 6, 2))).shape == (0, 6, 2)
    xi, eta, B = horizontal(rng, U), horizontal(rng, U), np.diag(rng.uniform(1, 9, 6)) + 0.3
    R = linalg.cholesky(B)
    arrays = np.linalg.solve(R, np.stack([U, xi, eta]))
    carried = lib.call(subspaces.parallel_transport, *arrays, mass=lib.array(B))
    assert_close(R @ carried, rotated(U, xi, eta), 1e-13)


@pytest.mark.parametrize("norm", [0.0, 1.0])
def test_autograd(rng, norm):
    torch = pytest.importorskip("torch")
    U = frame(rng, 5, 2)
    arrays = U, horizontal(rng, U, norm), horizontal(rng, U)
    arrays = [torch.tensor(X, requires_grad=True) for X in arrays]
    assert torch.autograd.gradcheck(subspaces.parallel_transport, arrays, fast_mode=True)


@pytest.mark.longer
def test_jit(rng):
    jax, U = pytest.importorskip("jax"), frame(rng, 5, 2)
    arrays = U, horizontal(rng, U), horizontal(rng, U)
    assert_close(
        np.asarray(jax.jit(subspaces.parallel_transport)(*arrays)), rotated(*arrays), 1e-14
    )


@pytest.mark.sampled("jax", count=0)
def test_errors_name_the_argument(lib, rng):
    U = frame(rng, 5, 2)
    xi, turn = horizontal(rng, U), U @ [[0, 1], [-1, 0]]
    for arrays, message in [
        ((2 * U, xi, xi), "U is not orthonormal"),
        ((U, turn, xi), r"^xi is not tangent.*subspaces\.project_tangent"),
        ((U, xi, turn), r"^eta is not tangent.*Uᴴeta"),
        ((U, np.nan * xi, xi), "^xi contains NaN"),
        ((U, xi, np.nan * xi), "^eta contains NaN"),
    ]:
        with pytest.raises(ValueError, match=message):
            lib.call(subspaces.parallel_transport, *arrays)
