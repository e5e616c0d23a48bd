import re
import tracemalloc

import numpy as np
import pytest
import truth
from quadratics import problems, quadratic
from scipy import linalg
from truth import H, assert_close, defect, frame, gaussian, sample

import stiefel_any as st

pymanopt = pytest.importorskip("pymanopt")
Stiefel = st.integrations.pymanopt.Stiefel


def task(manifold, C, B):
    function = pymanopt.function.numpy(manifold)
    return pymanopt.Problem(
        manifold,
        function(lambda U: np.vdot(U, C @ U - B).real),
        euclidean_gradient=function(lambda U: 2 * C @ U - B),
        euclidean_hessian=function(lambda U, D: 2 * C @ D),
    )


@problems
@pytest.mark.parametrize("solver", ["SteepestDescent", "ConjugateGradient", "TrustRegions"])
@pytest.mark.parametrize(
    ("method", "k"), [("polar_light", 1), ("cayley", 2), ("qr", 1), ("exp", 1)]
)
def test_reaches_the_optimum(rng, problem, solver, method, k, double):
    C, B, minimum = quadratic(rng, problem, double)
    start = frame(rng, k, 12, 3, dtype=double)
    optimizer = getattr(pymanopt.optimizers, solver)(verbosity=0)
    problem = task(Stiefel(12, 3, k=k, method=method), C, B)
    result = optimizer.run(problem, initial_point=start if k > 1 else start[0])
    assert result.cost == pytest.approx(k * minimum, abs=1e-9)
    assert defect(result.point) < 1e-14


def test_geometry(rng):
    ours, theirs = (
        Stiefel(7, 3, k=2),
        pymanopt.manifolds.Stiefel(7, 3, k=2),
    )
    U, xi = sample(rng, 2, 7, 3)
    V, (gradient, hessian) = theirs.exp(U, xi), rng.standard_normal((2, 2, 7, 3))
    assert_close(ours.exp(U, xi), V, 1e-14)
    assert_close(ours.log(U, V), xi, 1e-13)
    assert ours.dist(U, V) == pytest.approx(2**0.5, abs=1e-13)
    assert_close(ours.pair_mean(U, V), theirs.exp(U, xi / 2), 1e-13)
    expected = theirs.euclidean_to_riemannian_hessian(U, gradient, hessian, xi)
    assert_close(ours.euclidean_to_riemannian_hessian(U, gradient, hessian, xi), expected, 1e-13)


def test_hessian_forms_nothing_square(rng):
    U, xi = sample(rng, 3000, 2)
    manifold = Stiefel(3000, 2)
    tracemalloc.start()
    manifold.euclidean_to_riemannian_hessian(U, U, xi, xi)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10 * U.nbytes


@pytest.mark.parametrize("retraction", ["qr", "polar"])
def test_takes_pymanopts_arguments(rng, retraction):
    ours, theirs = (
        cls(7, 3, k=2, retraction=retraction) for cls in (Stiefel, pymanopt.manifolds.Stiefel)
    )
    U, xi = sample(rng, 2, 7, 3)
    assert_close(ours.retraction(U, xi), theirs.retraction(U, xi), 1e-14)
    assert (ours.dim, ours.typical_dist, str(ours)) == (
        theirs.dim,
        theirs.typical_dist,
        str(theirs),
    )
    draws = []
    for manifold in (ours, theirs):
        np.random.seed(0)
        draws.append(manifold.random_tangent_vector(manifold.random_point()))
    assert_close(*draws, 1e-14)


def test_bad_arguments():
    with pytest.raises(ValueError, match="only one"):
        Stiefel(3, 2, method="qr", retraction="qr")
    with pytest.raises(ValueError, match="choose from"):
        Stiefel(3, 2, retraction="svd")
    with pytest.raises(ValueError, match="float or complex"):
        Stiefel(3, 2, dtype=int)


def test_complex_frames_in_every_method(rng):
    np.random.seed(0)
    manifold = Stiefel(4, 2, dtype=complex)
    U, Z = manifold.random_point(), gaussian(rng, (4, 2), complex)
    assert defect(U) < 1e-14
    draws = np.array([manifold.random_tangent_vector(U).ravel() for _ in range(20)])
    assert np.linalg.matrix_rank(np.hstack([draws.real, draws.imag])) == manifold.dim == 12
    xi = Z - U @ (H(U) @ Z + H(Z) @ U) / 2
    assert_close(manifold.to_tangent_space(U, Z), xi, 1e-14)
    assert_close(manifold.transport(-U, U, Z), xi, 1e-14)
    assert manifold.inner_product(U, xi, Z) == pytest.approx(manifold.norm(U, xi) ** 2)
    assert manifold.zero_vector(U).dtype == complex
    assert_close(manifold.exp(U, xi), truth.exp(U, xi), 1e-13)
    normal, h = Z - xi, 1e-6
    ahead, behind = (manifold.projection(truth.exp(U, t * xi), normal) for t in (h, -h))
    assert_close(manifold.weingarten(U, xi, normal), (ahead - behind) / (2 * h), 1e-7)


@pytest.fixture
def diagnostics(monkeypatch):
    """pymanopt's checks, which draw figures that nobody is here to see."""
    pytest.importorskip("matplotlib")
    from unittest.mock import Mock

    from pymanopt.tools import diagnostics

    monkeypatch.setattr(diagnostics, "plt", Mock())
    # Its search for a straight piece fails from NumPy 2.4 on; `plotted_slope` fits one instead.
    monkeypatch.setattr(diagnostics, "identify_linear_piece", lambda *_: ([0], [0, 0]))
    np.random.seed(0)
    return diagnostics


def plotted_slope(diagnostics):
    """Of the errors in the last check's figure, between rounding and the next order."""
    h, error = diagnostics.plt.loglog.call_args_list[-2].args
    kept = (h > 1e-4) & (h < 1e-2)
    return np.polyfit(np.log(h[kept]), np.log(error[kept]), 1)[0]


@pytest.mark.parametrize("k", [1, 2])
def test_pymanopts_checks_of_gradient_and_hessian(rng, diagnostics, capsys, k, double):
    C, B = quadratic(rng, "eigenvectors", double)[0], gaussian(rng, (12, 3), double)
    problem = task(Stiefel(12, 3, k=k, dtype=double), C, B)
    diagnostics.check_gradient(problem)
    assert plotted_slope(diagnostics) == pytest.approx(2, abs=0.1)
    diagnostics.check_hessian(problem)
    assert plotted_slope(diagnostics) == pytest.approx(3, abs=0.1)
    residuals = re.findall(r"(?:0:|Residual:|=) (\S+)\.\n", capsys.readouterr().out)
    assert len(residuals) == 4
    assert max(abs(float(text)) for text in residuals) < 1e-13


@pytest.mark.filterwarnings("ignore:divide by zero")
@pytest.mark.parametrize(("method", "order"), [("polar_light", 3), ("polar", 3), ("qr", 2)])
def test_pymanopts_check_of_the_retraction(diagnostics, method, order, double):
    diagnostics.check_retraction(Stiefel(6, 3, method=method, dtype=double))
    assert plotted_slope(diagnostics) == pytest.approx(order, abs=0.05)


def test_grassmann(rng, double):
    ours = st.integrations.pymanopt.Grassmann(12, 3, k=2, dtype=double)
    peer = (
        pymanopt.manifolds.ComplexGrassmann if double.kind == "c" else pymanopt.manifolds.Grassmann
    )
    theirs, (C, B, minimum) = peer(12, 3, k=2), quadratic(rng, "eigenvectors", double)
    np.random.seed(0)
    U = ours.random_point()
    xi = ours.random_tangent_vector(U)
    V = theirs.exp(U, xi)
    assert (ours.dim, U.dtype) == (theirs.dim, double)
    for name, arguments in [
        ("retraction", (U, xi)),
        ("log", (U, V)),
        ("dist", (U, V)),
        ("transport", (U, V, xi)),
        ("inner_product", (U, xi, V)),
        ("euclidean_to_riemannian_hessian", (U, C @ U, C @ xi, xi)),
    ]:
        assert_close(*(np.asarray(getattr(m, name)(*arguments)) for m in (ours, theirs)), 1e-12)
    assert ours.dist(ours.pair_mean(U, V), theirs.exp(U, xi / 2)) < 1e-13
    result = pymanopt.optimizers.TrustRegions(verbosity=0).run(task(ours, C, B))
    assert result.cost == pytest.approx(2 * minimum, abs=1e-9)


@pytest.mark.parametrize("solver", ["SteepestDescent", "ConjugateGradient", "TrustRegions"])
@pytest.mark.parametrize("name", ["Stiefel", "Grassmann"])
def test_a_start_rounded_to_two_decimals(rng, name, solver):
    C, B, minimum = quadratic(rng, "eigenvectors")
    problem = task(getattr(st.integrations.pymanopt, name)(12, 3), C, B)
    optimizer = getattr(pymanopt.optimizers, solver)(verbosity=0)
    result = optimizer.run(problem, initial_point=frame(rng, 12, 3).round(2))
    assert result.cost == pytest.approx(minimum, abs=1e-9)
    assert defect(result.point) < 1e-14


@pytest.mark.parametrize("name", ["Stiefel", "Grassmann"])
def test_a_rounded_point_stands_for_its_nearest_frame(rng, name):
    manifold, (U, xi) = getattr(st.integrations.pymanopt, name)(12, 3), sample(rng, 12, 3)
    X, Y = U.round(2), truth.exp(U, xi).round(2)
    U, V = linalg.polar(X)[0], linalg.polar(Y)[0]
    for method in (manifold.retraction, manifold.exp):
        assert_close(method(X, xi), method(U, xi), 1e-13)
    for method in (manifold.log, manifold.dist, manifold.pair_mean):
        assert_close(np.asarray(method(X, Y)), method(U, V), 1e-12)
