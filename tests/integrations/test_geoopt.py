import copy
import math

import pytest
from quadratics import problems, quadratic
from scipy import linalg
from truth import DISTINCT, defect, frame, gaussian, sample

import stiefel_any as st

geoopt, torch = map(pytest.importorskip, ("geoopt", "torch"))
Stiefel, close = st.integrations.geoopt.Stiefel, torch.testing.assert_close


@problems
@pytest.mark.parametrize(
    ("optimizer", "options"),
    [
        ("RiemannianSGD", {"lr": 0.5}),
        ("RiemannianSGD", {"lr": 0.2, "momentum": 0.7, "stabilize": 50}),
        ("RiemannianAdam", {"lr": 0.1}),
    ],
)
@pytest.mark.parametrize(
    ("method", "metric", "field"),
    [("polar_light", "euclidean", float), ("cayley", "canonical", float), ("qr", 1, complex)],
)
def test_reaches_the_optimum(rng, problem, optimizer, options, method, metric, field):
    C, B, minimum = map(torch.as_tensor, quadratic(rng, problem, field))
    manifold = Stiefel(method=method, metric=metric)
    U = geoopt.ManifoldParameter(
        torch.from_numpy(frame(rng, 12, 3, dtype=field)), manifold=manifold
    )
    solver = getattr(geoopt.optim, optimizer)([U], **options)
    for _ in range(250):
        solver.zero_grad()
        cost = torch.sum(U.conj() * (C @ U - B)).real
        cost.backward()
        solver.step()
    assert cost.item() == pytest.approx(minimum.item(), abs=1e-6)
    manifold.assert_check_point_on_manifold(U, atol=1e-13, rtol=0)


def test_geometry(rng):
    ours, theirs = copy.deepcopy(Stiefel("qr")), geoopt.EuclideanStiefel()
    U, xi = map(torch.from_numpy, sample(rng, 2, 7, 3))
    V, Z = theirs.expmap(U, xi), torch.from_numpy(rng.standard_normal((2, 7, 3)))
    for name, arguments in [
        ("retr", (U, xi)),
        ("expmap", (U, xi)),
        ("projx", (Z,)),
        ("egrad2rgrad", (U, Z)),
        ("transp", (U, V, xi)),
        ("component_inner", (U, xi)),
        ("norm", (U, xi)),
    ]:
        close(getattr(ours, name)(*arguments), getattr(theirs, name)(*arguments))
    close(ours.logmap(U, V), xi)
    close(ours.dist(U, V, keepdim=True), torch.ones(2, 1, 1, dtype=U.dtype))
    assert ours.check_point_on_manifold(ours.random(5, 2))


@pytest.mark.parametrize("canonical", [True, False])
def test_takes_geoopts_arguments(rng, canonical):
    U, xi = map(torch.from_numpy, sample(rng, 7, 3))
    Z, theirs = torch.from_numpy(gaussian(rng, (7, 3))), geoopt.Stiefel(canonical=canonical)
    for ours in (Stiefel(canonical), Stiefel(canonical=canonical)):
        close(ours.inner(U, xi), theirs.inner(U, xi))
        close(ours.egrad2rgrad(U, Z), theirs.egrad2rgrad(U, Z))
    with pytest.raises(ValueError, match="contradicts"):
        Stiefel(metric=0.7, canonical=canonical)


def test_membership(rng, double):
    manifold = Stiefel()
    U, xi = map(torch.from_numpy, sample(rng, 2, 7, 3, dtype=double))
    assert manifold.check_vector_on_tangent(U, xi, explain=True) == (True, None)
    assert "reaches 3," in manifold.check_point_on_manifold(2 * U, explain=True)[1]
    assert not manifold.check_vector_on_tangent(U, U)
    assert not manifold.check_point_on_manifold(U * torch.nan)
    for make in (manifold.random, manifold.origin):
        manifold.assert_check_point_on_manifold(make(2, 7, 3, dtype=U.dtype))
    V, moved = manifold.retr_transp(U, xi, xi)
    manifold.assert_check_vector_on_tangent(V, moved)
    close(manifold.dist2(U, manifold.expmap(U, xi)), torch.ones(2, dtype=torch.float64))


@pytest.mark.parametrize("method", DISTINCT)
@pytest.mark.parametrize("start", ["bfloat16", "gaussian", "zero"])
def test_a_start_off_the_manifold(rng, method, start):
    W = torch.from_numpy(frame(rng, 4, 3)).bfloat16().float()
    W = {"bfloat16": W, "gaussian": 3 * torch.randn_like(W), "zero": 0 * W}[start]
    manifold = Stiefel(method)
    U = geoopt.ManifoldParameter(W.clone(), manifold=manifold)
    U.grad = torch.from_numpy(gaussian(rng, (4, 3))).float()
    geoopt.optim.RiemannianAdam([U], lr=0.01).step()
    assert defect(U.detach().numpy()) < 1e-5
    assert manifold.dist(W, U) < 0.02


def test_projx_of_a_singular_matrix(rng, double):
    Y = torch.from_numpy(gaussian(rng, (2, 6, 3), double))
    Y[0, :, 2], Y[1] = Y[0, :, 0], 0
    U = Stiefel().projx(Y)
    assert defect(U.numpy()) < 1e-14
    close((U.conj() * Y).real.sum((1, 2)), torch.linalg.svdvals(Y).sum(1))  # none is nearer


def test_bad_values_are_still_reported():
    U = torch.eye(4, 2)
    with pytest.raises(ValueError, match="NaN"):
        Stiefel().retr(U, U * torch.nan)
    with pytest.raises(ValueError, match="NaN"):
        Stiefel().projx(U * torch.nan)


@pytest.mark.parametrize("metric", ["euclidean", "canonical"])
def test_transports(rng, metric, double):
    manifold = Stiefel("cayley", metric=metric)
    U, xi = map(torch.from_numpy, sample(rng, 7, 3, dtype=double))
    eta = manifold.proju(U, torch.from_numpy(gaussian(rng, (7, 3), double)))

    def slope(f):
        return (f(1e-6) - f(-1e-6)) / 2e-6

    close(manifold.transp_follow_retr(U, xi, eta), slope(lambda t: manifold.retr(U, xi + t * eta)))
    V, moved = manifold.expmap_transp(U, xi, eta)
    velocity = manifold.transp_follow_expmap(U, xi, xi)
    close(velocity, slope(lambda t: manifold.expmap(U, (1 + t) * xi)))
    close(manifold.inner(V, moved, velocity), manifold.inner(U, eta, xi))
    close(manifold.norm(V, moved), manifold.norm(U, eta))
    own = Stiefel((st.retract, st.inverse_retract))
    own.assert_check_vector_on_tangent(own.retr(U, xi), own.transp_follow_retr(U, xi, eta))


@pytest.mark.parametrize("name", ["Stiefel", "Grassmann"])
def test_a_line_search_reaches_the_optimum(rng, name):
    C, _, minimum = quadratic(rng, "eigenvectors")
    C, manifold = torch.from_numpy(C), getattr(st.integrations.geoopt, name)()
    U = geoopt.ManifoldParameter(torch.from_numpy(frame(rng, 12, 3)), manifold=manifold)
    solver = geoopt.optim.RiemannianLineSearch([U], "wolfe", cg_method="pr")

    def closure():
        solver.zero_grad()
        (cost := torch.sum(U * (C @ U))).backward()
        return cost.item()

    for _ in range(40):  # geoopt's own manifold takes as many
        solver.step(closure)
    assert closure() == pytest.approx(minimum, abs=1e-8)


def test_grassmann(rng, double):
    manifold = copy.deepcopy(st.integrations.geoopt.Grassmann())
    U, V, Q = (torch.from_numpy(frame(rng, n, 3, dtype=double)) for n in (7, 7, 3))
    angles = torch.from_numpy(linalg.subspace_angles(U, V))
    xi = manifold.logmap(U, V @ Q)
    manifold.assert_check_vector_on_tangent(U, xi)
    assert not manifold.check_vector_on_tangent(U, U @ (Q - Q.mH))
    close(manifold.dist(U, V), angles.norm())
    close(manifold.norm(U, xi), angles.norm())
    W = manifold.expmap(U, xi)
    close(W @ W.mH, V @ V.mH)
    close(manifold.retr(2 * U, xi), torch.from_numpy(linalg.polar(U + xi)[0]))


REVERSIBLE = ["cayley", "exp", "exp_canonical", st.Exponential(0.7)]


@pytest.mark.parametrize("method", [*st.METHODS, st.Exponential(0.7)], ids=str)
def test_reversible_says_whether_a_step_can_be_retraced(rng, method, double):
    manifold = Stiefel(method)
    U, xi = map(torch.from_numpy, sample(rng, 2, 7, 3, dtype=double))
    eta = manifold.proju(U, torch.from_numpy(gaussian(rng, (2, 7, 3), double)))
    (V, onwards), carried = manifold.retr_transp(U, xi, xi), manifold.retr_transp(U, xi, eta)[1]
    back = manifold.retr_transp(V, -onwards, carried)
    gap = max((back[0] - U).abs().max(), (back[1] - eta).abs().max())
    assert manifold.reversible == (method in REVERSIBLE)
    assert gap < 1e-12 if manifold.reversible else gap > 1e-3


def test_a_cayley_step_carries_vectors_as_geoopts_own(rng):
    U, xi = map(torch.from_numpy, sample(rng, 2, 7, 3))
    eta = Stiefel().proju(U, torch.from_numpy(gaussian(rng, (2, 7, 3))))
    # geoopt's rotation is that of the step whose part along U is twice as long.
    theirs = geoopt.Stiefel().retr_transp(U, xi - U @ (U.mT @ xi) / 2, eta)
    close(Stiefel("cayley").retr_transp(U, xi, eta), theirs)


@pytest.mark.parametrize("method", ["cayley", "exp"])
@pytest.mark.parametrize("sampler", ["RHMC", "RSGLD", "SGRHMC"])
def test_samplers_stay_on_the_manifold(rng, sampler, method):
    start = torch.from_numpy(frame(rng, 6, 2))
    U = geoopt.ManifoldParameter(start.clone(), manifold=Stiefel(method))
    chain = getattr(geoopt.samplers, sampler)([U], epsilon=0.01)
    for _ in range(5):
        chain.step(lambda: U[0, 0] * 1)
    assert defect(U.detach().numpy()) < 1e-13 and not torch.allclose(U, start)


@pytest.mark.longer
@pytest.mark.parametrize("method", ["cayley", "exp"])
@pytest.mark.parametrize(("sampler", "options"), [("RHMC", (0.05, 20)), ("RSGLD", (0.02,))])
def test_samplers_find_a_known_mean(rng, sampler, options, method):
    """On St(3, 2), with density exp(2 U₁₁), the first column is von Mises-Fisher."""
    torch.manual_seed(0)
    U = geoopt.ManifoldParameter(torch.from_numpy(frame(rng, 1000, 3, 2)), manifold=Stiefel(method))
    chain = getattr(geoopt.samplers, sampler)([U], *options)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("numpy.random.rand", lambda _: 0)  # one verdict for 1000 chains would reject
        for _ in range(15 if sampler == "RHMC" else 300):
            chain.step(lambda: 2 * U[:, 0, 0].sum())
    assert U[:, 0, 0].mean().item() == pytest.approx(1 / math.tanh(2) - 1 / 2, abs=0.04)


def test_samplers_and_another_metric():
    U = geoopt.ManifoldParameter(torch.eye(3, 2), manifold=Stiefel("cayley", canonical=True))
    with pytest.warns(UserWarning, match="pass metric='euclidean'"):
        geoopt.samplers.RSGLD([U])


@pytest.mark.parametrize("sampler", ["RSGLD", "RHMC", "SGRHMC"])
def test_samplers_refuse_complex_frames(sampler):
    start = torch.eye(4, 2, dtype=torch.complex128)
    U = geoopt.ManifoldParameter(start.clone(), Stiefel("cayley"))
    with pytest.raises(TypeError, match="samplers are for real frames"):
        getattr(geoopt.samplers, sampler)([U]).step(lambda: U.real.sum())
    assert U.equal(start)
