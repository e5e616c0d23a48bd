import numpy as np
import pytest
import truth
from hypothesis import given
from hypothesis import strategies as draw
from libraries import Library
from scipy import linalg
from truth import CLOSED_FORM, DISTINCT, POLAR_AND_QR, H, assert_close, defect, eps, frame, sample

import stiefel_any as st

every_method = pytest.mark.parametrize("method", DISTINCT)
KINDS = ["generic", "A = 0", "K = 0", "rank one", "repeated"]


def there_and_back(lib, U, xi, method, tolerance):
    V = lib.call(st.retract, U, xi, method=method)
    back = lib.call(st.inverse_retract, U, V, method=method)
    assert V.dtype == back.dtype == U.dtype
    assert defect(V) < 100 * eps(U)
    assert_close(back, xi, tolerance * eps(U))
    return V


@pytest.mark.parametrize("method", st.METHODS)
def test_matches_the_definition_for_every_kind_of_step(lib, rng, dtype, method):
    U = frame(rng, 7, 3, dtype=dtype)
    for norm in (0.0, 1e-7, 0.2, 1.2):
        steps = np.stack([truth.tangent(rng, U, norm, kind=kind) for kind in KINDS])
        V = there_and_back(lib, U, steps, method, 200)
        assert_close(V, [truth.retract(U, xi, method) for xi in steps], 50 * eps(dtype))


@every_method
@pytest.mark.parametrize("shape", [(5, 1), (3, 3), (4, 3), (1, 1)], ids=str)
def test_extreme_shapes(lib, rng, method, shape):
    U, xi = sample(rng, *shape, dtype=complex if shape == (1, 1) else float)
    assert_close(there_and_back(lib, U, xi, method, 200), truth.retract(U, xi, method), 1e-14)


@pytest.mark.sampled("jax")
@every_method
@pytest.mark.parametrize("norm", [1, 6])
def test_wide_frames(eager, rng, method, norm):
    U, xi = sample(rng, 420, 201, dtype=complex if norm == 1 else float, norm=norm)
    assert_close(there_and_back(eager, U, xi, method, 200), truth.retract(U, xi, method), 1e-14)


@every_method
@pytest.mark.parametrize("shape", [(30_001, 12), (2, 9000, 33), (8301, 100)], ids=str)
@pytest.mark.parametrize("library", ["numpy", "torch"])
def test_row_blocks_agree_with_a_small_copy(request, rng, library, dtype, method, shape):
    """An isometric embedding of a small problem must give the embedded answer."""
    if (p := shape[-1]) > 12:
        request.getfixturevalue("without_engine")
    basis = frame(rng, *shape[:-1], 2 * p, dtype=np.result_type(dtype, float))
    u, x = sample(rng, 2 * p, p, dtype=basis.dtype)
    U, xi = (basis @ u).astype(dtype), (basis @ x).astype(dtype)
    V = Library(library).call(st.retract, U, xi, method=method)
    assert_close(V, basis @ truth.retract(u, x, method), 10 * eps(dtype))
    assert_close(
        Library(library).call(st.inverse_retract, U, V, method=method), xi, 20 * eps(dtype)
    )


@pytest.mark.parametrize("method", ["polar_light", "cayley", "qr"])
def test_tall_frames_without_the_engine(rng, without_engine, method):
    U, xi = sample(rng, 30_001, 34)
    with pytest.raises(ValueError, match="too long"):  # and no overflow warning
        st.retract(U, 1e200 * xi, method=method)
    assert_close(st.inverse_retract(U, st.retract(U, xi, method=method), method=method), xi, 1e-15)


@every_method
@pytest.mark.parametrize("norm", [0.1, 1.5])
def test_many_tiny_frames(lib, rng, double, method, norm):
    U, xi = sample(rng, 70, 7, 3, dtype=double, norm=norm)
    V = there_and_back(lib, U, xi, method, 500)
    assert_close(V, [truth.retract(*pair, method) for pair in zip(U, xi, strict=True)], 1e-14)


@every_method
def test_sphere_in_closed_form(lib, method):
    U, xi = np.eye(5, 1), 1.3 * np.eye(5, 1, -2)
    angle = np.arctan(1.3) if method in POLAR_AND_QR else 1.3
    angle = 2 * np.arctan(0.65) if method == "cayley" else angle
    expected = np.cos(angle) * U + np.sin(angle) * xi / 1.3
    assert_close(there_and_back(lib, U, xi, method, 100), expected, 1e-15)


@pytest.mark.parametrize("angle", [np.pi / 2, 3.0, np.pi - 1e-6])
@pytest.mark.parametrize("method", [m for m in DISTINCT if m not in ("polar", "qr")])
def test_plane_rotations_up_to_a_half_turn(lib, rng, method, angle):
    U = frame(rng, 7, 3)
    V = U @ linalg.block_diag(truth.rotation(angle), 1)
    size = 2 * np.tan(angle / 2) if "cayley" in method else angle
    xi = lib.call(st.inverse_retract, U, V, method=method)
    assert_close(lib.call(st.retract, U, xi, method=method), V, 1e-13 * size)
    if method not in truth.BETA or angle < 2:  # geodesics can cut this corner
        expected = U @ linalg.block_diag([[0, -size], [size, 0]], 0)
        assert_close(xi, expected, 1e-14 * size / (np.pi - angle))


@every_method
@pytest.mark.parametrize("metric", ["euclidean", "canonical"])
def test_order(lib, rng, method, metric):
    U, xi = sample(rng, 7, 3)
    beta = {"euclidean": 1.0, "canonical": 0.5}[metric]
    errors = [
        np.linalg.norm(lib.call(st.retract, U, h * xi, method=method) - truth.exp(U, h * xi, beta))
        for h in (2e-3, 1e-3)
    ]
    if truth.BETA.get(method) == beta:
        assert max(errors) < 1e-14
    else:
        second = method.startswith("polar") if beta == 1 else method == "cayley"
        assert np.log2(errors[0] / errors[1]) == pytest.approx(3 if second else 2, abs=0.02)


@every_method
@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_long_steps_against_mpmath(lib, rng, method, precision):
    """Tiny and huge steps share a batch, and each is as accurate as its own length allows."""
    norms = [1e-6, 4, 30, 1e3] + [1e8] * (method in POLAR_AND_QR and precision == "float64")
    A, B, u = truth.skew(rng, 3), rng.standard_normal((4, 3)), rng.standard_normal((4, 1))
    cases = [(A, B), (0 * A, u * B[0]), (A, 0 * B)]
    steps = [
        (s, s * np.vstack(case) / np.linalg.norm(np.vstack(case))) for case in cases for s in norms
    ]
    steps += [(s, np.vstack([A, s * u * B[0] / np.linalg.norm(u * B[0])])) for s in norms[2:]]
    xi = np.stack([step for _, step in steps]).astype(precision)
    V = lib.call(st.retract, np.eye(7, 3, dtype=precision), xi, method=method)
    assert defect(V) < 100 * eps(precision)
    for result, step, (norm, _) in zip(V, xi.astype(float), steps, strict=True):
        expected = truth.retract_exactly(step[:3], step[3:], method)
        assert_close(result, expected, 20 * eps(precision) * max(norm, 1))


@every_method
def test_long_steps_stay_orthonormal(lib, rng, dtype, method):
    U = frame(rng, 7, 3, dtype=dtype)
    longest = 1e8 if method in POLAR_AND_QR and eps(dtype) < 1e-10 else 1e3
    for norm in (2, 5, 50, longest):
        xi = np.stack([truth.tangent(rng, U, norm, kind=kind) for kind in KINDS])
        assert defect(lib.call(st.retract, U, xi, method=method)) < 100 * eps(dtype)


@pytest.mark.parametrize("method", [m for m in CLOSED_FORM if m != "cholesky_qr"])
def test_an_inverse_maps_back_or_is_nan(eager, rng, dtype, method):
    U, V = frame(rng, 70, 7, 3, dtype=dtype), frame(rng, 70, 7, 3, dtype=dtype)
    xi = eager.call(st.inverse_retract, U, V, method=method, check=False)
    inside = np.isfinite(xi).all(axis=(1, 2))
    assert (inside | np.isnan(xi).all(axis=(1, 2))).all()
    M = truth.widen(H(U) @ V)
    minors = np.stack([np.linalg.det(M[:, :k, :k]) for k in range(4)], axis=1)
    expected = {
        "cayley": np.ones(70, bool),
        "polar": (np.linalg.eigvals(M).real > 0).all(axis=1),
        "qr": ((minors[:, 1:] / minors[:, :-1]).real > 0).all(axis=1),
    }.get(method, (minors[:, 3].real > 0) | (dtype.kind == "c"))
    assert inside.any()
    assert (inside == expected).all() if eps(dtype) < 1e-10 else (inside <= expected).all()
    xi = np.where(inside[:, None, None], xi, 0)
    error = np.abs(eager.call(st.retract, U, xi, method=method) - V).max(axis=(1, 2))
    assert (error < 100 * eps(dtype) * (1 + np.linalg.norm(xi, axis=(1, 2))))[inside].all()


def test_qr_keeps_the_signs_of_the_columns(lib, rng):
    U = frame(rng, 7, 3) * [1, -1, -1]
    assert_close(lib.call(st.retract, U, 0 * U, method="qr"), U, 1e-15)
    xi = truth.tangent(rng, U, 40)
    R = H(lib.call(st.retract, U, xi, method="qr")) @ (U + xi)
    assert (np.diag(R) > 0).all()
    assert_close(np.tril(R, -1), np.zeros((3, 3)), 1e-13)


@every_method
def test_ten_thousand_single_precision_steps(rng, method):
    U, pushes = (
        frame(rng, 20, 10, dtype="float32"),
        rng.standard_normal((7, 20, 10), "float32") / 30,
    )
    for k in range(10_000):
        U = st.retract(U, st.project_tangent(U, pushes[k % 7], check=False), method=method)
    assert defect(U) < 100 * eps("float32")


@every_method
def test_a_step_repairs_a_frame_saved_with_six_decimals(lib, rng, method):
    U, xi = sample(rng, 7, 3)
    V = lib.call(st.retract, U.round(6), xi.round(6), method=method)
    assert defect(V) < 100 * eps(V)
    assert_close(V, truth.retract(U, xi, method), 1e-5)
    assert_close(lib.call(st.inverse_retract, U.round(6), V.round(6), method=method), xi, 1e-4)


@given(
    seed=draw.integers(0, 2**32),
    p=draw.integers(1, 12),
    extra=draw.integers(1, 14),
    norm=draw.floats(0, 1.4),
    method=draw.sampled_from(st.METHODS),
    kind=draw.sampled_from(["generic", "A = 0", "rank one"]),
)
def test_round_trips_commute_with_rotations_of_space(seed, p, extra, norm, method, kind):
    rng = np.random.default_rng(seed)
    (U, xi), Q = sample(rng, p + extra, p, norm=norm, kind=kind), frame(rng, p + extra, p + extra)
    V = st.retract(U, xi, method=method)
    assert_close(st.retract(Q @ U, Q @ xi, method=method), Q @ V, 1e-14)
    assert_close(st.inverse_retract(Q @ U, Q @ V, method=method), Q @ xi, 2e-13)


def test_your_own_pair(lib, rng):
    def retract(U, xi):
        return st.project(U + xi)

    def inverse(U, V):
        return st.inverse_retract(U, V, method="polar")

    U, xi = sample(rng, 7, 3)
    for method in ((retract, inverse), st.Retraction(retract, inverse)):
        assert_close(there_and_back(lib, U, xi, method, 100), truth.retract(U, xi, "polar"), 1e-14)


def test_your_own_pair_is_checked(eager, rng):
    U, xi = sample(rng, 7, 3)
    with pytest.raises(ValueError, match="your retract is not orthonormal"):
        eager.call(st.retract, U, xi, method=(lambda U, xi: U + xi, print))
    with pytest.raises(ValueError, match="your inverse is not tangent"):
        eager.call(st.inverse_retract, U, U, method=(print, lambda U, V: V))
    with pytest.raises(st.DomainError):
        eager.call(st.inverse_retract, U, U, method=(print, lambda U, V: V * np.nan))
    with pytest.raises(ValueError, match="returned shape"):
        eager.call(st.retract, U, xi, method=(lambda U, xi: U[1:, :], print))
    with pytest.raises(TypeError, match="returned NoneType"):
        eager.call(st.retract, U, xi, method=(lambda U, xi: None, print))


def test_agrees_with_pymanopt_and_geoopt(lib, rng):
    pymanopt, geoopt, torch = map(pytest.importorskip, ("pymanopt", "geoopt", "torch"))
    U, xi = sample(rng, 7, 3)
    tensors = torch.from_numpy(U), torch.from_numpy(xi)
    for method, expected in [
        ("qr", pymanopt.manifolds.Stiefel(7, 3).retraction(U, xi)),
        ("polar", pymanopt.manifolds.Stiefel(7, 3, retraction="polar").retraction(U, xi)),
        ("exp", pymanopt.manifolds.Stiefel(7, 3).exp(U, xi)),
        ("qr", geoopt.EuclideanStiefel().retr(*tensors).numpy()),
        ("exp", geoopt.EuclideanStiefel().expmap(*tensors).numpy()),
    ]:
        assert_close(lib.call(st.retract, U, xi, method=method), expected, 1e-13)
    # geoopt's Cayley map takes its argument as a generator, which counts the A part twice.
    cayley = geoopt.CanonicalStiefel().retr(*tensors).numpy()
    assert_close(lib.call(st.retract, U, xi + U @ U.T @ xi, method="cayley"), cayley, 1e-13)


@pytest.mark.sampled("jax")
@pytest.mark.parametrize("method", DISTINCT)
@pytest.mark.parametrize("shape", [(9, 4), (5, 5)], ids=str)
def test_a_step_along_the_tangent_part(lib, rng, double, method, shape):
    U, xi = sample(rng, *shape, dtype=double)
    S = truth.gaussian(rng, (shape[1],) * 2, double)
    V = lib.call(st.retract, U, xi + U @ (S + H(S)), method=method, project=True)
    assert_close(V, truth.retract(U, xi, method), 1e-14)


def test_such_a_step_checks_its_frame_and_takes_a_pair(rng):
    U, xi = sample(rng, 9, 4)
    pair = (lambda U, xi: st.project(U + xi), st.inverse_retract)
    for method in ("polar", pair):
        V = st.retract(U, xi + U, method=method, project=True)
        assert_close(V, truth.retract(U, xi, "polar"), 1e-14)
        with pytest.raises(ValueError, match="U is not orthonormal"):
            st.retract(2 * U, xi, method=method, project=True)
        with pytest.raises(ValueError, match="xi contains NaN"):
            st.retract(U, xi * np.nan, method=method, project=True)
