import pickle
import tracemalloc

import numpy as np
import pytest
from scipy import linalg
from scipy.interpolate import RBFInterpolator, make_smoothing_spline
from scipy.spatial.transform import Rotation
from truth import H, assert_close, defect, eps, frame, tangent

import stiefel_any as st
from stiefel_any import subspaces
from stiefel_any._interpolation import smoothers

pytestmark = pytest.mark.sampled("jax")
both = pytest.mark.parametrize("space", [st, subspaces], ids=["frames", "spans"])
QUERIES = np.linspace(0, 1, 41)


def surface(rng, length, shape=(20, 3), dtype="float64"):
    """A function of one parameter or two, which goes about `length` along the first."""
    U = frame(rng, *shape, dtype=np.result_type(dtype, float))
    xi, eta = tangent(rng, U), tangent(rng, U)

    def at(x):
        x = np.reshape(x, (len(x), -1, 1, 1))
        return st.exp(U, length * x[:, 0] * xi + 0.3 * np.sin(4 * x[:, -1]) * eta)

    return at


def noisy(rng, frames, noise):
    return st.exp(frames, tangent(rng, frames, noise))


def polar(Y):
    return np.stack([linalg.polar(X)[0] for X in Y])


def recipe(x, points, penalty, queries, w=None):
    columns = [make_smoothing_spline(x, y, w, penalty)(queries) for y in np.eye(len(x))]
    return polar(np.tensordot(np.transpose(columns), points, 1))


def error(space, found, expected):
    return np.sqrt(np.mean(space.distance(found, expected) ** 2))


def scrambled(rng, space, points):
    p = points.shape[-1]
    return points if space is st else points @ frame(rng, len(points), p, p, dtype=points.dtype)


@pytest.mark.parametrize("shape", [(7, 3), (4, 1), (3, 3)])
def test_a_number_gives_scipys_spline(lib, rng, dtype, shape):
    x = np.sort([0, 1, *rng.random(6)])
    points, order = noisy(rng, surface(rng, 2, shape, dtype)(x), 0.1), rng.permutation(8)
    given = lib.array(points[order].astype(dtype))
    f = st.interpolate(5 + 3 * x[order], given, kind="cubic", smoothing=1e-3)
    found = lib.host(f(5 + 3 * QUERIES))
    assert found.dtype == dtype and f.smoothing == 1e-3
    assert_close(found, recipe(x, points, 1e-3, QUERIES), 1e-12 + 30 * eps(dtype))
    assert_close(lib.host(f(5)), found[0], 30 * eps(dtype))
    assert lib.host(f([])).shape == (0, *shape)


@pytest.mark.parametrize("flat", [False, True])
@pytest.mark.sampled("jax", count=0)
def test_several_parameters_give_scipys_thin_plate(lib, rng, flat):
    x, q = np.array([[0, 0], [1, 1], [1, 1], *rng.random((9, 2))]), rng.random((4, 2))
    x, q = (x[:, [0, 0]], q[:, [0, 0]]) if flat else (x, q)
    points = noisy(rng, surface(rng, 2, (7, 2))(x), 0.1)
    spline = RBFInterpolator(x, points, smoothing=0.02, **{"kernel": "linear"} if flat else {})
    f = st.interpolate(x * [2, 50], lib.array(points), kind="rbf", smoothing=0.02)
    assert_close(lib.host(f(q * [2, 50])), polar(spline(q)), 1e-12)


@both
@pytest.mark.parametrize(
    ("count", "length", "noise"), [(30, 1.5, 0.2), (50, 1, 0.15), (50, 7, 0.15), (80, 20, 0.05)]
)
def test_auto_is_near_the_best_penalty(rng, space, count, length, noise):
    path, x = surface(rng, length), np.linspace(0, 1, count)
    points, exact = noisy(rng, path(x), noise), path(QUERIES)
    f = space.interpolate(x, scrambled(rng, space, points), kind="cubic", smoothing="auto")
    trials = (st.interpolate(x, points, kind="rbf", smoothing=s) for s in np.logspace(-8, 1, 28))
    best = min(error(space, g(QUERIES), exact) for g in trials)
    assert error(space, f(QUERIES), exact) < 1.15 * best
    found, expected = (space.distance(Y[1:], Y[:-1]).sum() for Y in (f(QUERIES), exact))
    assert abs(found / expected - 1) < 0.1


@both
@pytest.mark.parametrize("length", [1, 6])
def test_auto_over_two_parameters(rng, space, length):
    field, x = surface(rng, length, (12, 2)), rng.random((90, 2))
    q = 0.1 + 0.8 * rng.random((20, 2))
    points = scrambled(rng, space, noisy(rng, field(x), 0.2))
    errors = [
        error(space, space.interpolate(x, points, kind="rbf", smoothing=s)(q), field(q))
        for s in ("auto", *np.logspace(-3, 0, 7))
    ]
    assert errors[0] < 1.15 * min(errors[1:]) and errors[0] < 0.8 * errors[1]


@both
@pytest.mark.parametrize("width", [1, 2])
@pytest.mark.sampled("jax", count=0)
def test_auto_and_mass_agree_between_libraries(lib, rng, dtype, space, width):
    x, w = rng.random((12, width)), rng.uniform(0.1, 9, 9)
    points, root = noisy(rng, surface(rng, 1.5, (9, 2), dtype)(x), 0.1), np.sqrt(w)[:, None]
    options, q = {"kind": "rbf", "smoothing": "auto"}, x[:3]
    f = space.interpolate(x, lib.array((points / root).astype(dtype)), mass=list(w), **options)
    expected = space.interpolate(x, points, **options)(q)
    assert_close(root * lib.host(f(q)), expected, 1e-12 + 300 * eps(dtype))


def test_repeats_count_as_their_mean(rng):
    knots, counts = np.linspace(0, 1, 6), np.array([3, 1, 2, 1, 1, 4])
    x = np.repeat(knots, counts)
    points = noisy(rng, surface(rng, 1)(x), 0.2)
    means = np.stack([points[x == knot].mean(axis=0) for knot in knots])
    expected = recipe(knots, means, 1e-2, QUERIES, counts)
    for jitter in (0, 1e-15, 1e-9, 1e-7):
        near = x + jitter * np.sin(np.arange(len(x))) * (x % 1 > 0)
        f = st.interpolate(near, points, kind="cubic", smoothing=1e-2)
        assert_close(f(QUERIES), expected, 1e-13 + 100 * jitter)


@both
@pytest.mark.parametrize("width", [1, 2])
def test_auto_with_replicates_and_with_copies(rng, space, width):
    field, x = surface(rng, 1, (12, 2)), rng.random((25, width))
    points, twice = noisy(rng, field(x), 0.2), np.concatenate([x, x])
    options = {"kind": "rbf", "smoothing": "auto"}
    once = error(space, space.interpolate(x, points, **options)(x), field(x))
    copied = space.interpolate(twice, [*points, *points], **options)
    assert error(space, copied(x), field(x)) < 1.1 * once
    replicated = space.interpolate(twice, [*points, *noisy(rng, field(x), 0.2)], **options)
    assert error(space, replicated(x), field(x)) < 0.9 * once


@both
def test_clean_constant_and_few_frames(rng, space):
    path, x = surface(rng, 1), np.linspace(0, 1, 25)
    options = {"kind": "cubic", "smoothing": "auto"}
    assert error(space, space.interpolate(x, path(x), **options)(QUERIES), path(QUERIES)) < 3e-4
    U = -np.eye(5, 2)
    assert_close(space.interpolate(x, [U] * 25, **options)(0.37), U, 1e-14)
    ends = path([0, 1])
    assert space.distance(space.interpolate([0, 1], ends, **options)([0, 1]), ends).max() < 1e-13
    plane = space.interpolate(np.eye(3, 2), path([0, 0.5, 1]), kind="rbf", smoothing="auto")
    assert space.distance(plane([1, 0]), ends[0]) < 1e-12
    for penalty in (1e-300, 1e300):
        for at in (x[:9], rng.random((5, 2))[np.arange(9) % 5]):
            assert (
                defect(space.interpolate(at, path(x[:9]), kind="rbf", smoothing=penalty)(at))
                < 1e-14
            )


def test_two_bursts_far_apart(rng):
    path, t = surface(rng, 6), np.linspace(0, 1, 60)
    f = st.interpolate(
        x := t + 1e4 * (t > 0.5), noisy(rng, path(t), 0.1), kind="cubic", smoothing="auto"
    )
    assert error(st, f(x), path(t)) < 0.06


def test_more_samples_than_knots(rng, monkeypatch):
    x = rng.random(400)
    points = noisy(rng, surface(rng, 3, (6, 2))(x), 0.2)
    full = st.interpolate(x, points, kind="cubic", smoothing="auto")
    monkeypatch.setattr(smoothers, "MAX_KNOTS", 70)
    assert_close(st.interpolate(x, points, kind="cubic", smoothing="auto")(x), full(x), 5e-3)
    with pytest.warns(st.ChartWarning, match="in pieces"):
        st.interpolate(x, points, kind="cubic", smoothing=1e-9)


def test_beyond_the_ends_the_spline_is_straight(rng):
    x = np.linspace(0, 1, 8)
    points = noisy(rng, surface(rng, 1)(x), 0.1)
    f = st.interpolate(x, points, kind="cubic", smoothing=1e-3, extrapolate=True)
    splines = [make_smoothing_spline(x, y, lam=1e-3) for y in np.eye(8)]
    weights = np.array([[g(0) - 0.3 * g(0, 1), g(1) + 0.5 * g(1, 1)] for g in splines]).T
    found = pickle.loads(pickle.dumps(f))([-0.3, 1.5])
    assert_close(found, polar(np.tensordot(weights, points, 1)), 1e-12)


@both
@pytest.mark.parametrize("width", [1, 2])
def test_autograd(rng, space, width):
    torch = pytest.importorskip("torch")
    x = rng.random((6, width))
    points = torch.tensor(noisy(rng, surface(rng, 1, (4, 2))(x), 0.1), requires_grad=True)
    q = torch.tensor(x[:2] / 2 + x[2:4] / 2, requires_grad=True)
    penalty = space.interpolate(x, points, kind="rbf", smoothing="auto").smoothing

    def at(Y, q):
        return space.interpolate(x, st.project(Y), kind="rbf", smoothing=penalty)(q)

    torch.testing.assert_close(at(points, q), at(points.detach(), q.detach()))
    assert torch.autograd.gradcheck(at, (points, q), fast_mode=True)


@pytest.mark.longer
@pytest.mark.sampled
@both
def test_jit(rng, space):
    jax = pytest.importorskip("jax")
    x = np.linspace(0, 1, 6)
    points = noisy(rng, surface(rng, 1, (4, 2))(x), 0.1)

    def at(points, q, smoothing=1e-3):
        return space.interpolate(x, points, kind="cubic", smoothing=smoothing)(q)

    V, expected = np.asarray(jax.jit(at)(points, 0.3)), at(points, 0.3)
    assert_close(V @ H(V), expected @ H(expected), 1e-13)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda points: at(points, 0.3, "auto"))(points)


@pytest.mark.parametrize("turn", [[[1, 0], [0, -1]], -np.eye(2), [[0, 1], [1, 0]]])
@pytest.mark.parametrize("width", [1, 2])
@pytest.mark.sampled("jax", count=0)
def test_flips_do_not_pass_for_noise(lib, rng, turn, width):
    x = rng.random((8, width))
    points = surface(rng, 0.5, (6, 2))(x)
    points[3] = points[3] @ turn
    with pytest.raises(st.DomainError, match=r"points\[3\].*st\.align"):
        lib.host(st.interpolate(x, lib.array(points), kind="rbf", smoothing=0.1)(x[0]))


def test_frames_that_cancel():
    """The second column goes once round a circle, whose straight fit passes through zero."""
    angles = np.arange(8) * np.pi / 4
    points = [[[1, 0], [0, np.cos(a)], [0, np.sin(a)]] for a in angles]
    with pytest.raises(ValueError, match=r"cancel.*less smoothing"):
        st.interpolate(angles, np.float32(points), kind="cubic", smoothing=1e30)(angles.mean())


@both
@pytest.mark.parametrize(
    ("parameters", "options", "message"),
    [
        ([0, 1, 2], {"kind": "linear", "smoothing": 1}, "needs 'cubic' or 'rbf'"),
        ([0, 1, 2], {"smoothing": "gcv"}, "pass 'auto' or a number"),
        ([0, 1, 2], {"smoothing": -1}, "smoothing must be a non-negative"),
        ([0, 1, 2], {"smoothing": np.nan}, "smoothing must be a non-negative"),
        ([0, 1, 1], {}, "or pass smoothing"),
        ([1, 1, 1], {"smoothing": 1}, "needs two that differ"),
    ],
)
def test_bad_options(space, parameters, options, message):
    with pytest.raises(ValueError, match=message):
        space.interpolate(parameters, [np.eye(3, 2)] * 3, **{"kind": "cubic"} | options)


def tumbling(count=200):
    t = np.linspace(0, 10, count)
    return t, Rotation.from_euler("zyx", t[:, None] * [0.5, 0.6, 1]).as_matrix()


@pytest.mark.filterwarnings("ignore:The frames nearly cancel")
@pytest.mark.parametrize("sign", [1, -1])
def test_square_frames_keep_their_determinant(lib, sign):
    t, R = tumbling(40)
    f = st.interpolate(t, lib.array(sign * R), kind="cubic", smoothing=0.02)
    assert_close(np.linalg.det(lib.host(f(t))), np.full(40, sign), 1e-12)


@pytest.mark.filterwarnings("ignore:The frames nearly cancel")
def test_so_do_they_over_two_parameters(rng):
    t, R = tumbling()
    x = np.c_[t, rng.random(200)]
    for smoothing in (1.0, "auto"):
        found = st.interpolate(x, R, kind="rbf", smoothing=smoothing)(x)
        assert_close(np.linalg.det(found), np.ones(200), 1e-12)


@pytest.mark.parametrize("columns", [1, 3])
def test_a_spline_that_nearly_cancels_warns(columns):
    t, R = tumbling()
    R = R if columns == 3 else np.stack([np.cos(t), np.sin(t)], 1)[..., None]
    with pytest.warns(st.ChartWarning, match=r"nearly cancel .* points\[\d+\].* less smoothing"):
        st.interpolate(t, R, kind="cubic", smoothing=1.0)
    assert abs(np.diff(st.interpolate(t, R, kind="cubic", smoothing=1e-3)(t), axis=0)).max() < 0.2


@pytest.mark.parametrize("several", [False, True])
@pytest.mark.parametrize("module", [st, subspaces])
def test_samples_that_a_distant_one_crowds_together_warn(rng, module, several):
    t = np.linspace(0, 1, 201)
    frames, x = np.stack([np.cos(t), np.sin(t)], 1)[..., None], np.r_[t[:-1], 1e9]
    x = np.c_[x, rng.random(201)] if several else x
    with pytest.warns(st.ChartWarning, match="200 distinct values of a parameter .* for one"):
        module.interpolate(x, frames, kind="rbf", smoothing="auto")


def test_choosing_the_smoothing_takes_a_few_tables(rng):
    x = rng.random((600, 16))
    frames = np.stack([np.cos(x[:, 0]), np.sin(x[:, 0])], 1)[..., None]
    st.interpolate(x[:30], frames[:30], kind="rbf", smoothing="auto")  # which imports SciPy's parts
    tracemalloc.start()
    st.interpolate(x, frames, kind="rbf", smoothing="auto")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 8 * 600**2
