"""Drawn degenerate input, against the n × n definitions, finite differences and float64."""

from typing import NamedTuple

import numpy as np
import pytest
import truth
from hypothesis import given, settings
from hypothesis import strategies as some
from libraries import Library
from scipy import linalg
from truth import DISTINCT, H, assert_close, eps, gaussian

import stiefel_any as st
from stiefel_any import subspaces


class Case(NamedTuple):
    """Two frames and a tangent, in the weights w; and directions in which to move them."""

    U: np.ndarray
    xi: np.ndarray
    V: np.ndarray
    w: np.ndarray | None
    moves: np.ndarray

    @property
    def root(self):
        return 1.0 if self.w is None else np.sqrt(self.w)[:, None]

    def on(self, lib, single=False):
        def convert(X):
            narrow = np.complex64 if np.iscomplexobj(X) else np.float32
            return None if X is None else lib.array(X.astype(narrow) if single else X)

        return Case(*map(convert, self))


@some.composite
def cases(draw, shapes=((4, 3), (5, 3), (10, 8), (7, 2), (40, 3), (2000, 3))):
    (n, p), rng = draw(some.sampled_from(shapes)), np.random.default_rng(draw(some.integers(0, 99)))
    dtype = draw(some.sampled_from(["float64", "complex128"]))
    Y = gaussian(rng, (n, p), dtype)
    if draw(some.booleans()):
        Y[:, 0] = 1
    U = np.linalg.qr(Y)[0]
    xi = truth.tangent(rng, U, kind=draw(some.sampled_from(["generic", "rank one", "A = 0"])))
    shared = draw(some.integers(0, p - 1))  # columns that the step leaves as they are
    xi[:, :shared] = 0
    xi -= U[:, :shared] @ (H(U[:, :shared]) @ xi)
    xi *= draw(some.sampled_from([0.05, 0.8])) / np.linalg.norm(xi)
    V, moves = np.linalg.qr(U + xi)[0], gaussian(rng, (4, n, p), dtype) / np.sqrt(n * p)
    V = V * np.sign(np.diagonal(H(U) @ V).real)
    decades = draw(some.sampled_from([0, 2, 8]))
    w = 10.0 ** (-decades * rng.random(n).round(1)) if decades else None
    root = Case(U, xi, V, w, moves).root
    return Case(U / root, xi / root, V / root, w, moves / root)


def squared_angles(U, xi, V, **mass):
    return (subspaces.angles(U, V, **mass) ** 2).sum()


#: Each is smooth at all the cases.
MAPS = {
    **{
        f"retract {m}": lambda U, xi, V, m=m, **B: st.retract(U, xi, method=m, **B)
        for m in DISTINCT
    },
    **{
        f"inverse {m}": lambda U, xi, V, m=m, **B: st.inverse_retract(U, V, method=m, **B)
        for m in DISTINCT
    },
    "project_tangent": lambda U, xi, V, **B: st.project_tangent(U, V, **B),
    "transport": lambda U, xi, V, **B: st.transport(U, xi, xi, **B),
    "barycenter": lambda U, xi, V, **B: st.barycenter([U, V], tol=tolerance(U), **B).point,
    "subspace log": lambda U, xi, V, **B: subspaces.log(U, V, **B),
    "subspace distance": lambda U, xi, V, **B: subspaces.distance(U, V, **B) ** 2,
    "subspace rbf": lambda U, xi, V, **B: subspaces.interpolate([0, 1], [U, V], kind="rbf", **B)(
        0.3
    ),
    "squared angles": squared_angles,
}
NAMES = some.sampled_from(sorted(MAPS))


def tolerance(U):
    return 1e-13 if str(U.dtype).endswith(("float64", "complex128")) else None


@settings(max_examples=60)
@given(cases(((4, 3), (5, 3), (10, 8), (7, 2), (40, 3))), some.sampled_from(DISTINCT))
def test_values_follow_the_definitions(case, method):
    (U, xi, V, w, _), root = case, case.root
    end = truth.retract(root * U, root * xi, method)
    assert_close(root * st.retract(U, xi, method=method, mass=w), end, 1e-13)
    assert_close(root * st.inverse_retract(U, end / root, method=method, mass=w), root * xi, 1e-12)
    sines = linalg.svdvals(root * (V - U @ H(root * U) @ (root * V)))
    assert_close(np.sin(subspaces.angles(U, V, mass=w)), sines[::-1], 1e-14)


@pytest.mark.parametrize("library", ["numpy", "torch", "strict", "cupy", "dask"])
@settings(max_examples=80)
@given(cases(), NAMES)
def test_single_precision_follows_double(library, case, name):
    lib = Library(library)
    expected, single = MAPS[name](*case[:3], mass=case.w), case.on(lib, single=True)
    found = lib.host(MAPS[name](*single[:3], mass=single.w))
    assert_close(case.root * found, case.root * expected, 200 * eps("float32"))


def loss(name, case, s):
    """A number that depends on the map's result, with all arguments moved by s."""
    (U, xi, V, w, moves), mass = case, {"mass": case.w}
    U, V = st.project(U + s * moves[0], **mass), st.project(V + s * moves[1], **mass)
    result = MAPS[name](U, st.project_tangent(U, xi + s * moves[2], **mass), V, **mass)
    weights = moves[3] if w is None else w[:, None] * moves[3]
    return (result * weights).real.sum() if result.ndim else result


def check_gradient(library, case, name):
    lib, h = Library(library), 1e-4
    grad = lib.module.func.grad if library == "torch" else lib.module.grad
    near, far = ((loss(name, case, t) - loss(name, case, -t)) / (2 * t) for t in (h, 2 * h))
    for single, error in ((False, 1e-8), (True, 1000 * eps("float32"))):
        moved, zero = case.on(lib, single), np.zeros((), "float32" if single else "float64")
        found = lib.call(grad(lambda s, moved=moved: loss(name, moved, s)), zero)
        assert found == pytest.approx((4 * near - far) / 3, abs=error)


@pytest.mark.sampled
@pytest.mark.parametrize("name", MAPS)
@settings(max_examples=12)
@given(cases())
def test_gradients_follow_finite_differences(name, case):
    check_gradient("torch", case, name)


@pytest.mark.longer
@settings(max_examples=6)
@given(cases([(5, 3)]))
def test_gradients_of_angles_follow_finite_differences_in_jax(case):
    check_gradient("jax", case, "squared angles")
