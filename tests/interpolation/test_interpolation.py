import pickle

import numpy as np
import pytest
import truth
from libraries import Library
from scipy import linalg
from truth import DISTINCT, assert_close, defect, frame

import stiefel_any as st

KINDS = ["linear", "cubic", "hermite", "rbf"]


class Path:
    """expm(sX) expm(s²Y) U, which is no geodesic, and its derivative."""

    def __init__(self, rng, dtype="float64"):
        self.U = frame(rng, 7, 3, dtype=dtype)
        self.X, self.Y = truth.skew(rng, 7, dtype) / 3, truth.skew(rng, 7, dtype) / 3

    def at(self, values):
        return np.stack(
            [linalg.expm(s * self.X) @ linalg.expm(s * s * self.Y) @ self.U for s in values]
        )

    def slopes(self, values):
        X, Y = self.X, self.Y
        return np.stack(
            [linalg.expm(s * X) @ (X + 2 * s * Y) @ linalg.expm(s * s * Y) @ self.U for s in values]
        )

    def fit(self, lib, x, kind, **options):
        slopes = lib.array(self.slopes(x)) if kind == "hermite" else None
        return st.interpolate(x, lib.array(self.at(x)), kind=kind, derivatives=slopes, **options)


X = np.array([0.5, 0.0, 1.0, 0.2, 0.85])  # unsorted and uneven


@pytest.mark.sampled("jax")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("method", DISTINCT)
def test_passes_through_its_data_and_stays_near_the_path(lib, rng, kind, method):
    path, queries = Path(rng), [*X, 0.9, 0.1, 0.6]
    frames = lib.host(path.fit(lib, X, kind, method=method)(queries))
    assert defect(frames) < 2e-14
    assert_close(frames[:5], path.at(X), 1e-13)
    assert_close(frames, path.at(queries), 0.03 if kind in ("linear", "rbf") else 2e-3)


@pytest.mark.parametrize(("kind", "order"), [("linear", 2), ("cubic", 4), ("hermite", 4)])
@pytest.mark.parametrize("method", DISTINCT)
def test_order(rng, double, kind, order, method):
    path, queries, numpy = Path(rng, double), np.linspace(0, 1, 193), Library("numpy")
    exact = path.at(queries)
    errors = [
        np.abs(
            path.fit(numpy, np.linspace(0, 1, count), kind, method=method)(queries) - exact
        ).max()
        for count in (17, 33)
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.25)


@pytest.mark.parametrize("kind", ["cubic", "hermite"])
@pytest.mark.parametrize("method", ["polar_light", "qr", "exp"])
def test_the_derivative_is_continuous(lib, rng, kind, method):
    path, h = Path(rng), 1e-5
    f = lib.host(path.fit(lib, X, kind, method=method)(0.5 + h * np.arange(-2, 3)))
    left, right = (3 * f[2] - 4 * f[1] + f[0]) / (2 * h), (4 * f[3] - 3 * f[2] - f[4]) / (2 * h)
    assert_close(left, right, 1e-8)
    if kind == "hermite":
        assert_close(left, path.slopes([0.5])[0], 1e-8)


def test_linear_is_the_papers_scheme_and_extends_its_end_pieces(lib, rng):
    path = Path(rng)
    (U, V), f = path.at([0.85, 1.0]), path.fit(lib, X, "linear", extrapolate=True)
    for x in (0.9, 1.3):
        expected = truth.retract(U, (x - 0.85) / 0.15 * st.inverse_retract(U, V), "polar_light")
        assert_close(lib.host(f(x)), expected, 1e-13)


def test_two_samples_give_the_geodesic(lib, rng):
    U, xi = truth.sample(rng, 7, 3, norm=2)
    points = lib.array(np.stack([truth.exp(U, xi), U]))
    for kind in ("linear", "cubic", "rbf"):
        f = st.interpolate([3, 1], points, method="exp", kind=kind)
        assert_close(lib.host(f(1.5)), truth.exp(U, xi / 4), 1e-13)


def test_a_path_that_leaves_every_single_chart(lib):
    def circle(angles):
        return np.stack([np.cos(angles), np.sin(angles)], axis=1)[..., None]

    x, queries = np.linspace(0, 7, 15), np.array([0.3, 3.3, 6.8])
    assert_close(
        lib.host(st.interpolate(x, lib.array(circle(x)), kind="cubic")(queries)),
        circle(queries),
        2e-3,
    )


def test_several_parameters(lib, rng):
    """Thin-plate splines reproduce tangents that are linear in the parameters."""
    U, xi = truth.sample(rng, 7, 3)
    eta, scale = truth.tangent(rng, U), np.array([1, 1e6])
    x = np.array([[0, 0], [-1, -1], [1, -1], [-1, 1], [1, 1], [0.5, 0.1]]) / 2
    queries = np.array([[0.2, -0.4], [0.5, 0.5]])

    def frames(x):
        return np.stack([truth.retract(U, a * xi + b * eta, "polar_light") for a, b in x])

    f = st.interpolate(x * scale, lib.array(frames(x)), kind="rbf")
    assert_close(lib.host(f(queries * scale)), frames(queries), 1e-13)
    assert_close(lib.host(f(queries[0] * scale)), frames(queries)[0], 1e-13)
    with pytest.raises(ValueError, match="extrapolate"):
        f([0.6, 0])
    with pytest.raises(ValueError, match="query has shape"):
        f([0, 0, 0])


@pytest.mark.parametrize("kind", KINDS)
def test_owns_its_data_and_pickles(lib, rng, kind):
    path, x = Path(rng), np.sort(X)
    points, slopes = lib.array(path.at(x)), lib.array(path.slopes(x))
    f = st.interpolate(x, points, kind=kind, derivatives=slopes if kind == "hermite" else None)
    before = lib.host(f([0.7, 0.1]))
    x[:] = 0
    if lib.name != "jax":
        points[...] = slopes[...] = 0
    if lib.pickles:
        f = pickle.loads(pickle.dumps(f))
    assert_close(lib.host(f([0.7, 0.1])), before, 1e-15)
    assert lib.host(f([])).shape == (0, 7, 3)


@pytest.mark.parametrize("kind", KINDS[:2] + KINDS[3:])
def test_neighbours_outside_each_others_chart(eager, rng, kind):
    points = Path(rng).at(X)
    points[2, :, 1] *= -1
    with pytest.raises(
        st.DomainError, match=r"points\[2\] lies outside.*points\[[04]\].*st\.align"
    ):
        st.interpolate(X, eager.array(points), kind=kind)


@pytest.mark.parametrize(
    ("parameters", "options", "message"),
    [
        ([0, 1, 0], {}, r"parameters\[0\] and parameters\[2\]"),
        ([[0, 1], [1, 1], [1, 1]], {"kind": "rbf"}, r"parameters\[1\] and parameters\[2\]"),
        ([0, np.inf, 2], {}, r"parameters\[1\] is inf"),
        ([0, 1], {}, "one for each of 3"),
        ([[0, 1], [1, 1], [2, 1]], {}, "kind='rbf'"),
        ([0, 1, 2], {"kind": "quintic"}, "'linear', 'cubic'"),
        ([0, 1, 2], {"kind": "hermite"}, "derivatives"),
        ([0, 1, 2], {"derivatives": np.zeros((3, 2, 2))}, "derivatives"),
        ([0, 1, 2], {"kind": "hermite", "derivatives": np.zeros((1, 2, 2))}, "one per frame"),
        (
            [0, 1, 2],
            {"kind": "hermite", "derivatives": np.ones((3, 2, 2))},
            "derivatives is not tangent",
        ),
    ],
)
def test_bad_input(parameters, options, message):
    with pytest.raises(ValueError, match=message):
        st.interpolate(parameters, [np.eye(2)] * 3, **options)


@pytest.mark.parametrize("kind", KINDS)
def test_extrapolating_until_it_overflows(eager, rng, kind):
    with pytest.raises(ValueError, match="too long"):
        Path(rng).fit(eager, X, kind, extrapolate=True)(1e300)


def test_bad_queries():
    f = st.interpolate(np.float32([0.1, 0.9]), [np.eye(2)] * 2)
    assert_close(f([0.1, 0.9]), [np.eye(2)] * 2, 1e-15)
    with pytest.raises(ValueError, match=r"parameter\[1\] is 0.91.*extrapolate=True"):
        f([0.5, 0.91])
    with pytest.raises(ValueError, match="finite"):
        f(np.nan)
    with pytest.raises(ValueError, match="at least two"):
        st.interpolate([0], [np.eye(2)])


@pytest.mark.parametrize("space", [st, st.subspaces], ids=["frames", "spans"])
@pytest.mark.parametrize("scale", ["linear", "log"])
@pytest.mark.sampled("jax")
def test_a_number_takes_the_cubic_that_an_array_takes(lib, rng, dtype, space, scale):
    x, w = np.array([4, 2, 2.5, 3.2]), rng.uniform(0.5, 2, 7)
    points = Path(rng, np.result_type(dtype, float)).at(x / 4) / np.sqrt(w)[:, None]
    f = space.interpolate(x, lib.array(points.astype(dtype)), kind="cubic", scale=scale, mass=[*w])
    queries = [2, 2.2, np.float64(2.5), 3.9, 4]
    found = np.stack([lib.host(f(q)) for q in queries])
    assert found.dtype == dtype
    assert_close(found, lib.host(f(queries)), 50 * truth.eps(dtype))
    for q, message in [(4.1, "outside the sampled range"), (np.nan, "must be finite")]:
        with pytest.raises(ValueError, match=message):
            f(q)
