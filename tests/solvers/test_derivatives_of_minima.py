"""`differentiable=True`, against differences of closed forms; and the kind "rotation"."""

import numpy as np
import pytest
from libraries import Library
from scipy.linalg import eigh
from scipy.spatial.transform import Rotation
from truth import H, assert_close, frame, gaussian

import stiefel_any as st

WAYS = ["torch.backward", "torch.grad", "torch.jvp", "jax.grad", "jax.jit", "jax.grad of jit"]


def derivative(way, f):
    """Of f(s, convert) at s = 0."""
    library, _, how = way.partition(".")
    lib = Library(library)
    s, module = lib.array(0.0), lib.module
    modes = module.func if library == "torch" else module

    def g(s):
        return f(s, lib.array)

    if how == "backward":
        return float(module.autograd.grad(g(s.requires_grad_()), s)[0])
    if how == "jvp":
        return float(modes.jvp(g, (s,), (s + 1,))[1])
    gradient = modes.grad(modes.jit(g) if how == "grad of jit" else g)
    return float((modes.jit(gradient) if how == "jit" else gradient)(s))


@pytest.mark.sampled("jax")
@pytest.mark.parametrize("kinds", ["frame", "subspace"])
@pytest.mark.parametrize("way", WAYS)
def test_a_batch_of_eigenspaces_with_a_mass_matrix(rng, double, way, kinds):
    """As frames they are not unique, but their projectors are."""
    A, dA, Z = (X + H(X) for X in gaussian(rng, (3, 2, 6, 6), double))
    (B, dB), start = rng.uniform(1, 2, (2, 6)), frame(rng, 2, 6, 2, dtype=double)

    def exact(s):
        found = [eigh(C, np.diag(B + s * dB), subset_by_index=(0, 1)) for C in A + s * dA]
        U = np.stack([vectors for _, vectors in found])
        return (U @ H(U) * Z).sum().real + sum(values.sum() for values, _ in found)

    def ours(s, convert):
        C, mass = convert(A) + s * convert(dA), convert(B) + s * convert(dB)
        U, cost, *_ = st.minimize(
            lambda U: (U.conj() * (C @ U)).sum((-2, -1)).real,
            convert(start),
            kinds=kinds,
            mass=mass,
            differentiable=True,
        )
        return (U @ U.conj().mT * convert(Z)).sum().real + cost.sum()

    assert derivative(way, ours) == pytest.approx((exact(1e-5) - exact(-1e-5)) / 2e-5, abs=1e-6)


@pytest.mark.sampled("jax")
@pytest.mark.parametrize("given", [False, True])
@pytest.mark.parametrize("way", WAYS)
def test_a_rotation_and_an_offset_in_other_units(rng, way, given):
    X, Y, dY = gaussian(rng, (3, 3, 9))

    def exact(s):
        centred = [P - P.mean(axis=1, keepdims=True) for P in (Y + s * dY, X)]
        R = Rotation.align_vectors(*(P.T for P in centred))[0].as_matrix()
        return R[0, 1] + ((Y + s * dY) - R @ X).mean(axis=1).sum()

    def ours(s, convert):
        def misfit(x):
            return x["R"] @ convert(X) + 1e-4 * x["t"] - convert(Y) - s * convert(dY)

        def gradient(x):
            return {"R": 2 * misfit(x) @ convert(X.T), "t": 2e-4 * misfit(x).sum(1)[:, None]}

        x = st.minimize(
            lambda x: (misfit(x) ** 2).sum(),
            {"R": convert(np.diag([1.0, 1, -1])), "t": convert(np.zeros((3, 1)))},
            kinds={"R": "rotation", "t": "free"},
            gradient=gradient if given else None,
            preconditioner=(lambda x, Z: {"R": Z["R"], "t": 1e8 * Z["t"]}) if given else None,
            differentiable=True,
        ).point
        return x["R"][0, 1] + 1e-4 * x["t"].sum()

    assert derivative(way, ours) == pytest.approx((exact(1e-5) - exact(-1e-5)) / 2e-5, abs=1e-6)


def test_what_has_no_derivative_says_so(rng):
    torch = pytest.importorskip("torch")
    w = torch.arange(1.0, 6, dtype=torch.float64).requires_grad_()
    start, target = map(torch.tensor, frame(rng, 2, 5, 1))

    def solve(**options):
        return st.minimize(lambda U: (w[:, None] * U * target).sum(), start, **options)

    assert not solve().point.requires_grad
    for part in solve(differentiable=True, max_iter=1, strict=False)[:2]:
        assert torch.autograd.grad(part.sum(), w, retain_graph=True)[0].isnan().all()
    point, cost, *_ = solve(differentiable=True)
    (first,) = torch.autograd.grad(cost, w, create_graph=True)
    assert torch.autograd.grad(first.sum(), w, retain_graph=True)[0].isnan().all()
    (first,) = torch.autograd.grad(point.sum(), w, create_graph=True)
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        torch.autograd.grad(first.sum(), w)


def test_the_backward_pass_sees_the_data_of_its_own_call(rng):
    torch = pytest.importorskip("torch")
    data = torch.tensor(gaussian(rng, (4, 1)), requires_grad=True)
    held = [data]
    U = st.minimize(lambda U: -(held[0] * U).sum(), torch.ones_like(data), differentiable=True)[0]
    held[0] = 5 * data.detach()
    expected = torch.autograd.grad((data / data.norm())[0, 0], data)[0]
    assert_close(torch.autograd.grad(U[0, 0], data)[0].numpy(), expected.numpy(), 1e-8)


def test_rotations_from_random_starts_are_all_proper(lib, rng):
    targets, start = lib.array(Rotation.random(30, 0).as_matrix()), frame(rng, 30, 3, 3)
    start[::2, :, 0] *= -1
    xp = st.backends.get_backend(targets).xp
    result = st.minimize(
        lambda R: (xp.sum((R - targets) ** 2), 2 * (R - targets)),
        lib.array(start),
        gradient=True,
        kinds="rotation",
        tol=1e-9,
    )
    assert_close(lib.host(result.point), lib.host(targets), 1e-8)


@pytest.mark.parametrize("start", [np.eye(3, 2), np.eye(3) + 0j], ids=["tall", "complex"])
def test_only_real_square_frames_are_rotations(start):
    with pytest.raises(ValueError, match="'rotation' is for real square matrices"):
        st.minimize(np.sum, start, gradient=np.ones_like, kinds="rotation")
