"""The derivative rules of the primitives, and JAX's use of them."""

import numpy as np
import pytest
from truth import H, assert_close, frame, gaussian

import stiefel_any as st
from stiefel_any.backends._frames.orthonormal import nearest_frame, qr_factor
from stiefel_any.backends._frames.space import Space
from stiefel_any.backends._frames.tall import Tall
from stiefel_any.backends._linalg import equations, exponential, logarithm, polar
from stiefel_any.backends._linalg.dispatch import variant


def square(X):
    return X[..., :3, :]


def skew(X):
    return square(X) - H(square(X))


def near_identity(X):
    return np.eye(3) + square(X) / 8


def definite(X):
    return H(X) @ X / 4


def cosine(X):
    return np.eye(3) - H(X) @ X / 60


#: Each primitive, and for each argument a map onto its domain from (2, 5, 3) arrays.
PRIMITIVES = {
    "expm": (exponential.expm_skew, skew),
    "companion": (exponential.expm_companion, skew, definite),
    "inv_sqrtm": (polar.inv_sqrtm, definite),
    "polar": (polar.polar_decomposition, square),
    "angle": (logarithm.angle_over_sine, cosine),
    "lyapunov": (equations.solve_lyapunov, near_identity, square),
    "triangular": (equations.solve_triangular_lyapunov, near_identity, definite),
    "tall polar": (lambda b, Y: nearest_frame(Space(b), Y), lambda X: X),
    "tall qr": (lambda b, Y: qr_factor(Tall.of(Space(b), Y), 0.5).evaluate(), lambda X: X),
}


def parts(result):
    return result if isinstance(result, tuple) else (result,)


def pairing(first, second):
    return sum(np.vdot(X, Y).real for X, Y in zip(first, second, strict=True))


def rule_of(b, function, arrays):
    """The rule that the function hands to a backend that tracks its arguments."""
    rules = []

    def differentiate(rule, function, *arrays):
        rules.append(rule)
        return function(b, *arrays)

    function(variant(b, tracked=lambda *_: True, differentiate=differentiate), *arrays)
    (rule,) = rules
    return rule


@pytest.mark.parametrize("name", PRIMITIVES)
def test_push_is_the_derivative_and_pull_its_adjoint(rng, double, name):
    (function, *domains), b, h = PRIMITIVES[name], st.backends.get_backend(np.eye(2)), 1e-6
    seeds = gaussian(rng, (len(domains), 2, 2, 5, 3), double)
    arrays, ahead, behind = (
        tuple(onto(X + t * D) for onto, (X, D) in zip(domains, seeds, strict=True))
        for t in (0, h, -h)
    )
    rule, result = rule_of(b, function, arrays), function(b, *arrays)
    changes = tuple((X - Y) / (2 * h) for X, Y in zip(ahead, behind, strict=True))
    pushed = parts(rule.push(b, arrays, result, changes))
    ends = parts(function(b, *ahead)), parts(function(b, *behind))
    for change, X, Y in zip(pushed, *ends, strict=True):
        assert_close(change, (X - Y) / (2 * h), 1e-7 * max(1, np.abs(change).max()))

    gradients = tuple(gaussian(rng, X.shape, double) for X in pushed)
    changes = tuple(gaussian(rng, X.shape, double) for X in arrays)  # off the domain too
    if name == "triangular":
        changes = changes[0], changes[1] + H(changes[1])
    pushed = parts(rule.push(b, arrays, result, changes))
    pulled = rule.pull(b, arrays, result, gradients if len(gradients) > 1 else gradients[0])
    assert pairing(pulled, changes) == pytest.approx(pairing(gradients, pushed), rel=1e-11)


def test_jax_follows_no_series_or_iteration(rng):
    """A loop that is differentiated through has a fixed length, and keeps each step's state."""
    jax = pytest.importorskip("jax")
    U = frame(rng, 40, 20)
    text = str(jax.make_jaxpr(jax.grad(lambda U, xi: st.retract(U, xi).sum(), 1))(U, U))
    assert "while[" in text
    assert "scan[" not in text


def test_compiled_qr_of_small_frames(rng, dtype):
    jax = pytest.importorskip("jax")
    U, eps = frame(rng, 4, 7, 3, dtype=dtype), np.finfo(dtype).eps
    xi = st.random_tangent(U, rng=1)
    K = xi - U @ (H(U) @ xi)
    xi[1] = K[1] * np.array([1, 100 / eps, 1], dtype)  # one long column harms no other
    xi[2] = K[2, :, :1] * (100 / eps)  # U is lost in its rounding
    xi[3, 0, 0] = np.inf
    V = np.asarray(jax.jit(lambda U, xi: st.retract(U, xi, method="qr"))(U, xi))
    Q, R = np.linalg.qr((U + xi)[:2].astype(complex))
    assert_close(V[:2], Q * np.sign(np.linalg.diagonal(R))[:, None, :], 20 * eps)
    assert np.isnan(V[2:]).all()


@pytest.mark.longer
def test_compiled_gradients_of_wide_frames(rng, double):
    """Their rules invert by products after a short step, and by LU after a long one."""
    jax = pytest.importorskip("jax")
    U, Z = frame(rng, 40, 32, dtype=double), gaussian(rng, (40, 32), double)
    xi, D, h = st.random_tangent(U, rng=1), st.random_tangent(U, rng=2), 1e-5

    def loss(xi):
        return (st.retract(U if isinstance(xi, np.ndarray) else base, xi) * Z).sum().real

    base, gradient = jax.numpy.asarray(U), jax.jit(jax.grad(loss))
    for X in (0 * xi, 3 * xi, 50 * xi):
        slope = (loss(X + h * D) - loss(X - h * D)) / (2 * h)
        assert (np.asarray(gradient(X)) * D).sum().real == pytest.approx(slope, abs=1e-8)


@pytest.mark.longer
def test_per_sample_gradients_under_jit(rng):
    """The rules are batched, and transposed, with only some of their arguments mapped."""
    jax = pytest.importorskip("jax")
    U, Z = frame(rng, 7, 3, dtype=complex), gaussian(rng, (7, 3), complex)
    xi = np.stack([t * st.random_tangent(U, rng=1) for t in (0, 1, 30)])
    D, h = st.random_tangent(U, rng=2), 1e-6

    def loss(U, xi):
        return (st.retract(U, xi) * Z).sum().real

    gradients = jax.jit(jax.vmap(jax.grad(loss, 1), (None, 0)))(U, xi)
    slopes = [(loss(U, X + h * D) - loss(U, X - h * D)) / (2 * h) for X in xi]
    assert_close((np.asarray(gradients) * D).sum((1, 2)).real, slopes, 1e-8)
