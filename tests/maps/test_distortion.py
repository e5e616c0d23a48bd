"""Sample sets on which a plain scheme gives a poor answer. Any other warning here is an error."""

import numpy as np
import pytest
import truth
from libraries import Library
from scipy import linalg
from tilts import tilt, tilted
from truth import assert_close

import stiefel_any as st
from stiefel_any import subspaces

pytestmark = pytest.mark.filterwarnings("error::stiefel_any.ChartWarning")
both = pytest.mark.parametrize("interpolate", [st.interpolate, subspaces.interpolate])
splines = pytest.mark.parametrize("kind", ["cubic", "rbf"])


@both
@splines
def test_twins_are_named_as_repeats(interpolate, kind):
    x = np.unique(np.r_[np.linspace(0, 1, 11), 0.3, 0.7])
    for parameters in (x, 1e-9 * x, np.r_[x[:4], x[3] + 1e-15, 0.4]):
        with pytest.raises(
            ValueError, match=r"parameters\[[3-8]\] and parameters\[[4-9]\].*repeats"
        ):
            interpolate(parameters, tilted(np.arange(len(parameters))), kind=kind)
    lines = interpolate(x, tilted(30 * x))  # they do not mind
    assert tilt(lines(0.35)) == pytest.approx(10.5, abs=0.01)
    x = np.r_[np.linspace(0, 1, 11), np.float32(0.3)]
    with pytest.raises(ValueError, match=r"parameters\[3\] and parameters\[11\]"):
        interpolate(x, tilted(30 * x).astype("float32"), kind=kind)
    x = np.array([0, 0.333333, 1 / 3, 2 / 3, 1])
    with pytest.warns(st.ChartWarning, match="repeats"):
        interpolate(x, tilted(30 * x), kind=kind)


@both
def test_twins_among_several_parameters(interpolate):
    x = [[0, 0], [1, 0], [0.1 + 0.2, 0.5], [0, 1], [0.3, 0.7], [0.3, 0.5]]
    with pytest.raises(ValueError, match=r"parameters\[2\] and parameters\[5\]"):
        interpolate(x, tilted(np.arange(6)), kind="rbf")


@both
@pytest.mark.parametrize("rounded", [lambda x: x.round(6), lambda x: x.round(4), np.float32])
def test_parameters_on_a_line_but_for_rounding(interpolate, rounded):
    t = np.linspace(0, 1, 7)
    f = interpolate(rounded(np.c_[t, t / 3]), tilted(30 * t**2), kind="rbf")
    assert tilt(f([0.4, 0.1333])) == pytest.approx(4.8, abs=0.05)
    with pytest.warns(st.ChartWarning, match="far off it"):
        f([0.4, 0.3])


def test_a_parameter_that_is_constant_but_for_rounding():
    t = np.linspace(0, 1, 7)
    f = st.interpolate(np.c_[t, [0.3, 0.1 + 0.2] * 3 + [0.3]], tilted(30 * t**2), kind="rbf")
    expected = st.interpolate(np.c_[t, [0.3] * 7], tilted(30 * t**2), kind="rbf")([0.4, 0.3])
    assert_close(f([0.4, 0.3]), expected, 1e-13)


@both
@splines
def test_decades_are_told_of_the_logarithmic_scale(interpolate, kind):
    x, points, queries = np.logspace(0, 4, 5), tilted(np.arange(0, 50, 10)), np.logspace(0, 4, 30)
    with pytest.warns(st.ChartWarning, match='scale="log"') as caught:
        interpolate(x, points, kind=kind)
    assert caught[0].filename == __file__
    f = interpolate(x, points, kind=kind, scale="log")
    assert_close(tilt(f(queries)), 10 * np.log10(queries), 0.1)
    # Frames that are smooth in the parameter itself are good data at this spacing.
    assert tilt(interpolate(x, tilted(x / 500), kind=kind)(5000)) == pytest.approx(10, abs=0.3)


def test_decades_on_every_library(lib):
    with pytest.warns(st.ChartWarning, match='scale="log"'):
        st.interpolate([1, 100, 1e4], lib.array(tilted([0, 10, 20])), kind="rbf")


def test_one_scale_for_each_parameter():
    x = np.array([(a, b) for a in np.logspace(0, 4, 5) for b in (-1, 0, 1)])
    points = tilted(10 * np.log10(x[:, 0]) + 3 * x[:, 1])
    with pytest.warns(st.ChartWarning, match='scale="log"'):
        st.interpolate(x, points, kind="rbf")
    f = st.interpolate(x, points, kind="rbf", scale=["log", "linear"], method="exp")
    assert tilt(f([10**2.5, -0.5])) == pytest.approx(23.5)
    for scale, message in [("log", "positive"), (["log"], "1 entries"), ("ln", "'linear', 'log'")]:
        with pytest.raises(ValueError, match=message):
            st.interpolate(x, points, kind="rbf", scale=scale)
    with pytest.raises(ValueError, match=r"is \(20000, 0\), outside.*\(1, -1\) to \(10000, 1\)"):
        f([2e4, 0])
    with pytest.raises(ValueError, match="positive"):
        f([0, 0])


def test_hermite_derivatives_are_by_the_parameter_on_either_scale():
    x = np.array([100.0, 1, 10])
    turned = tilted(np.degrees(np.log(x) / 10) + 90) * [0, 1]
    points, slopes = tilted(np.degrees(np.log(x) / 10)), turned / (10 * x[:, None, None])
    f = st.interpolate(x, points, kind="hermite", derivatives=slopes, scale="log", method="exp")
    assert np.radians(tilt(f(30))) == pytest.approx(np.log(30) / 10)


@pytest.mark.parametrize("x", [np.arange(7.0), np.r_[0:6, 92.0]])
def test_one_far_sample(x):
    points = tilted([0, 1, 2, 3, 4, 5, 92])
    with pytest.warns(st.ChartWarning) as caught:
        st.interpolate(x, points, kind="rbf")
    assert any("points[6] is 8" in str(warning.message) for warning in caught)
    assert tilt(subspaces.interpolate(x, points, kind="rbf")(0.5)) == pytest.approx(0.5, abs=0.1)


def test_a_stretching_chart_names_one_that_does_not(lib):
    points = lib.array(tilted([80, 0]))
    with pytest.warns(
        st.ChartWarning, match=r"points\[0\] is 80° from points\[1\].*quasi_geodesic"
    ):
        lib.host(st.interpolate([1, 0], points)(0.5))
    f = st.interpolate([1, 0], points, method="quasi_geodesic")
    assert tilt(lib.host(f(0.5))) == pytest.approx(40)
    with pytest.warns(st.ChartWarning, match=r"points\[2\] is 84° from the mean.*quasi_geodesic"):
        st.barycenter(lib.array(tilted([50, 0, 89])), weights=[0, 99, 1])


@pytest.mark.parametrize("kind", ["linear", "cubic", "rbf"])
@pytest.mark.parametrize("method", ["polar_light_cayley", "polar", "qr", "cholesky_qr", "cayley"])
def test_every_chart_that_stretches(method, kind):
    far, near = (150, 120) if method == "cayley" else (80, 65)
    with pytest.warns(st.ChartWarning, match=f"{far}°.*{method}"):
        st.interpolate([0, 1], tilted([0, far]), method=method, kind=kind)
    assert_close(
        st.interpolate([0, 1], tilted([0, near]), method=method, kind=kind)(1), tilted(near), 1e-13
    )


def test_rotations_are_stretched_by_some_charts_only():
    points = [np.eye(2), truth.rotation(1.4)]
    with pytest.warns(st.ChartWarning, match="80°"):
        st.interpolate([0, 1], points, method="polar")
    assert_close(st.interpolate([0, 1], points)(0.5), truth.rotation(0.7), 1e-14)


def test_an_outlier_in_a_mean():
    points = tilted([0] * 99 + [89])
    with pytest.warns(st.ChartWarning, match=r"points\[99\]"):
        st.barycenter(points)
    assert tilt(st.barycenter(points, method="quasi_geodesic").point) == pytest.approx(0.89)


@pytest.mark.parametrize("method", ["polar_light", "exp"])
def test_columns_that_mix(lib, rng, method):
    U, xi = truth.sample(rng, 7, 3, norm=0.2, kind="A = 0")
    crossed = truth.exp(U, xi) @ linalg.block_diag(1, truth.rotation(np.radians(80)))
    points, remedy = lib.array(np.stack([U, crossed])), r'mode="rotation".*subspaces'
    with pytest.warns(st.ChartWarning, match=remedy):
        lib.host(st.align(points))
    with pytest.warns(st.ChartWarning, match=rf"Column [12] of points\[1\].*{remedy}"):
        lib.host(st.interpolate([0, 1], points, method=method)(0.5))
    middle = lib.host(st.interpolate([0, 1], st.align(points, mode="rotation"))(0.5))
    assert_close(middle, truth.exp(U, xi / 2), 1e-3)


def test_the_papers_experiments_draw_no_warning():
    bases = st.align(st.examples.fisher_kpp_bases([0.1, 0.3, 0.5, 0.7, 0.9]))[::2]
    for method in st.METHODS[:7]:
        assert_close(st.interpolate([0.1, 0.5, 0.9], bases, method=method)(0.5), bases[1], 1e-11)


@pytest.mark.sampled("jax")
@pytest.mark.parametrize("how", ["torch.vmap", "jax.jit"])
@pytest.mark.parametrize("kind", ["linear", "cubic", "rbf"])
@pytest.mark.parametrize("integer", ["int64", "int32"])
@pytest.mark.parametrize("frames", ["float64", "float32"])
def test_a_traced_time_stamp_keeps_its_digits(how, kind, integer, frames):
    lib, stamps = Library(how.partition(".")[0]), 1_700_000_000 + np.array([0, 600, 1200])
    points, queries = tilted([0, 10, 30]).astype(frames), (stamps[:2] + 301).astype(integer)
    f = st.interpolate(stamps, lib.array(points), kind=kind)
    found = lib.call(getattr(lib.module, how.partition(".")[2])(f), queries)
    assert_close(found, st.interpolate(stamps, points, kind=kind)(queries), 30 * truth.eps(points))


@pytest.mark.longer
def test_so_it_does_in_jax_without_double_precision():
    lib, stamps = Library("jax"), 1_700_000_000 + np.array([0, 600, 1200])
    with lib.module.enable_x64(False):
        f = st.interpolate(stamps, lib.array(tilted([0, 10, 20]).astype("float32")), method="exp")
        assert tilt(lib.host(lib.module.jit(f)(1_700_000_300))) == pytest.approx(5, abs=1e-4)


def test_a_traced_query_on_a_logarithmic_scale():
    lib = Library("torch")
    f = st.interpolate([1, 10, 100], lib.array(tilted([0, 10, 20])), scale="log", method="exp")
    found = lib.call(lib.module.vmap(f), np.array([2, 50, 0, 200]))
    assert_close(tilt(found[:2]), 10 * np.log10([2, 50]), 1e-12)
    assert np.isnan(found[2:]).all()
