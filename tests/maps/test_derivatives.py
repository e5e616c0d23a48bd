"""Derivatives in PyTorch and JAX, against finite differences and identities."""

from functools import partial

import numpy as np
import pytest
import truth
from libraries import Library
from truth import CLOSED_FORM, DISTINCT, H, assert_close, gaussian, sample

import stiefel_any as st

pytestmark = pytest.mark.sampled("jax")

torch, jax = pytest.importorskip("torch"), pytest.importorskip("jax")
check_grads = pytest.importorskip("jax.test_util").check_grads

SHORT = ["short_quasi_geodesic", "short_quasi_geodesic_cayley"]
PLACES = {
    "zero": {"norm": 0.0},
    "repeated": {"norm": 1.2, "kind": "repeated"},
    "square": {"norm": 1.0},
    "generic": {"norm": 0.9},
}


class Differentiator(Library):
    def check(self, f, *arrays, order=1):
        """Reverse and forward mode against finite differences, off the manifold too."""
        arrays = tuple(map(self.array, arrays))
        if self.name == "jax":
            check_grads(f, arrays, order, ("fwd", "rev"), eps=1e-6, atol=1e-6, rtol=1e-6)
            return
        arrays = tuple(X.requires_grad_() for X in arrays)
        options = {"fast_mode": True, "atol": 1e-7, "rtol": 1e-6}
        assert torch.autograd.gradcheck(f, arrays, check_forward_ad=True, **options)
        if order == 2:
            assert torch.autograd.gradgradcheck(f, arrays, check_fwd_over_rev=True, **options)

    def jvp(self, f, x, direction):
        func = jax if self.name == "jax" else torch.func
        return self.host(func.jvp(f, (self.array(x),), (self.array(direction),))[1])

    @property
    def func(self):
        return jax if self.name == "jax" else torch.func


@pytest.fixture(params=["torch", "jax"], scope="session")
def auto(request):
    return Differentiator(request.param)


def place(rng, name, dtype="float64"):
    return sample(rng, *((3, 3) if name == "square" else (7, 3)), dtype=dtype, **PLACES[name])


@pytest.mark.sampled("jax")
@pytest.mark.parametrize("method", DISTINCT)
@pytest.mark.parametrize("name", PLACES)
def test_retractions_and_inverses(auto, rng, double, method, name):
    U, xi = place(rng, name, double)
    auto.check(partial(st.retract, method=method), U, xi)
    auto.check(partial(st.inverse_retract, method=method), U, truth.retract(U, xi, method))


@pytest.mark.sampled("jax")
@pytest.mark.parametrize("method", [m for m in DISTINCT if m != "exp_canonical"])
@pytest.mark.parametrize("name", ["zero", "repeated"])
def test_second_derivatives(auto, rng, method, name):
    U, xi = place(rng, name)
    auto.check(partial(st.retract, method=method), U, xi, order=2)
    if method in CLOSED_FORM:
        auto.check(
            partial(st.inverse_retract, method=method), U, truth.retract(U, xi, method), order=2
        )


@pytest.mark.parametrize("method", DISTINCT)
def test_long_rank_deficient_steps(auto, rng, method):
    auto.check(partial(st.retract, method=method), *sample(rng, 7, 3, norm=30, kind="rank one"))


@pytest.mark.parametrize("method", ["polar_light", "quasi_geodesic", "exp"])
def test_inverses_far_out(auto, rng, method):
    U, xi = sample(rng, 7, 3, norm=2.9 * (1 if method == "exp" else 2**0.5), kind="K = 0")
    V = truth.retract(U, xi + truth.tangent(rng, U, 0.1), method)
    auto.check(partial(st.inverse_retract, method=method), U, V)


@pytest.mark.parametrize("method", DISTINCT)
@pytest.mark.parametrize("norm", [0, 1])
def test_there_and_back_has_the_identity_as_derivative(auto, rng, double, method, norm):
    U, xi = sample(rng, 7, 3, dtype=double, norm=norm)
    base, eta = auto.array(U), truth.tangent(rng, U)
    change = auto.jvp(
        lambda xi: st.inverse_retract(base, st.retract(base, xi, method=method), method=method),
        xi,
        eta,
    )
    assert_close(change, eta, 1e-12)


@pytest.mark.parametrize("name", PLACES)
def test_project_and_distance(auto, rng, double, name):
    U, xi = place(rng, name, double)
    auto.check(st.project, U + xi)
    auto.check(lambda U, V: st.distance(U, V, metric=0.7) ** 2, U, truth.exp(U, xi, 0.7))


def test_cayley_of_a_wide_frame(auto, rng):
    auto.check(partial(st.retract, method="cayley", check=False), *sample(rng, 38, 36))


def test_project_of_a_general_matrix(auto, rng):
    auto.check(st.project, gaussian(rng, (7, 3)) * [1, 10, 0.1], order=2)


@pytest.mark.parametrize("norm", [0, 2.5])
def test_the_gradient_of_half_the_squared_distance_is_minus_the_logarithm(auto, rng, norm):
    U, xi = sample(rng, 7, 3, norm=norm)
    V = auto.array(truth.exp(U, xi))
    assert_close(auto.call(auto.func.grad(lambda U: st.distance(U, V) ** 2 / 2), U), -xi, 1e-11)


@pytest.mark.sampled("jax")
@pytest.mark.parametrize("method", ["polar_light", "exp", *SHORT])
@pytest.mark.parametrize("name", PLACES)
def test_connect(auto, rng, double, method, name):
    U, xi = place(rng, name, double)
    auto.check(lambda U, V: st.connect(U, V, method=method)([0.3, 1.4]), U, truth.exp(U, xi))


@pytest.mark.parametrize("method", ["polar_light", "short_quasi_geodesic"])
def test_curves_by_their_time(auto, rng, method):
    U, xi = place(rng, "generic")
    auto.check(st.connect(auto.array(U), auto.array(truth.exp(U, xi)), method=method), [0.0, 0.4])
    auto.check(lambda U, xi, t: st.curve(U, xi)(t), U, 0 * xi, 0.4)


@pytest.mark.sampled("jax")
@pytest.mark.parametrize("kind", ["linear", "cubic", "hermite", "rbf"])
@pytest.mark.parametrize("name", ["zero", "generic"])
def test_interpolants_by_data_and_query(auto, rng, kind, name):
    (U, xi), x = place(rng, name), [0.0, 1.0, 0.4]
    points = np.stack([truth.exp(U, t * xi) for t in x])

    def f(points, query):
        slopes = st.project_tangent(points, points[[1, 2, 0], ...]) if kind == "hermite" else None
        return st.interpolate(x, points, kind=kind, derivatives=slopes)(query)

    auto.check(f, points, [0.2, 0.9])
    auto.check(lambda points: f(points, 0.4), points)


@pytest.mark.longer
def test_align_and_barycenter(auto, rng):
    U, xi = place(rng, "generic")
    points = np.stack([U, -truth.exp(U, xi), truth.exp(U, truth.tangent(rng, U))])
    auto.check(partial(st.align, mode="rotation"), points)
    auto.check(lambda points: st.barycenter(st.align(points), tol=1e-14).point, points)


@pytest.mark.longer
def test_a_rough_barycenter_still_has_its_derivative(auto, rng):
    U, xi = place(rng, "generic")
    points = np.stack([U, truth.exp(U, xi), truth.exp(U, truth.tangent(rng, U))])
    direction, h = truth.tangent(rng, points), 1e-5
    ends = [st.barycenter(points + s * direction, tol=1e-14).point for s in (h, -h)]
    change = auto.jvp(lambda points: st.barycenter(points, tol=1e-3).point, points, direction)
    assert_close(change, (ends[0] - ends[1]) / (2 * h), 1e-8)


def test_primitives_at_the_identity(auto, rng):
    b, D = st.backends.get_backend(auto.array(np.eye(3))), gaussian(rng, (3, 3))
    assert_close(auto.jvp(b.expm, np.zeros((3, 3)), D), D, 1e-15)
    assert_close(auto.jvp(b.inv_sqrtm, np.eye(3), D + H(D)), -(D + H(D)) / 2, 1e-15)
    assert_close(auto.jvp(b.logm_unitary, np.eye(3), D - H(D)), D - H(D), 1e-15)


@pytest.mark.sampled("jax")
@pytest.mark.parametrize("outer", ["jacfwd", "jacrev"])
@pytest.mark.parametrize("inner", ["jacfwd", "jacrev"])
def test_a_second_derivative_of_log_raises(auto, rng, outer, inner):
    U, xi = sample(rng, 3, 1)
    base = auto.array(U)
    hessian = getattr(auto.func, outer)(getattr(auto.func, inner)(lambda V: st.log(base, V)))
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        auto.call(hessian, truth.exp(U, xi))


def test_double_backward_through_log_raises(rng):
    U, xi = map(torch.from_numpy, sample(rng, 7, 3))
    V = st.exp(U, xi).requires_grad_()
    (gradient,) = torch.autograd.grad(st.log(U, V).sum(), V, create_graph=True)
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        gradient.sum().backward()


def test_errors_still_raise_under_grad(auto):
    U = auto.array(np.eye(3, 2))
    with pytest.raises(st.DomainError, match="flipped"):
        auto.func.grad(lambda V: st.inverse_retract(U, V).sum())(-U)
    with pytest.raises(ValueError, match="not tangent"):
        auto.func.grad(lambda xi: st.retract(U, xi).sum())(U)


def test_host_numbers_refuse_a_derivative(auto):
    frames = auto.array(np.stack([np.eye(2)] * 2))
    with pytest.raises(TypeError, match="parameters is read on the host"):
        auto.call(auto.func.grad(lambda t: st.interpolate(t, frames)(1.5).sum()), [1.0, 2.0])
