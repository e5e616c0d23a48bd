import pickle

import numpy as np
import pytest
from truth import H, assert_close, eps, frame, tangent

import stiefel_any as st
from stiefel_any import subspaces

pytest.importorskip("sklearn")

from sklearn.base import clone
from sklearn.decomposition import PCA
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from stiefel_any.integrations.sklearn import TangentSpace

pytestmark = pytest.mark.sampled("jax", count=0)
kinds = pytest.mark.parametrize("kind", ["frame", "subspace"])


def classes(rng, dtype="float64", count=12):
    """Two clouds of frames, 0.8 apart."""
    U, y = frame(rng, 8, 2, dtype=np.result_type(dtype, float)), np.arange(count) % 2
    centres = st.exp(U, 0.8 * y[:, None, None] * tangent(rng, U, kind="A = 0"))
    return st.exp(centres, tangent(rng, centres, 0.2)).astype(dtype), y


@kinds
def test_there_and_back(lib, rng, dtype, kind):
    X, _ = classes(rng, dtype)
    model = TangentSpace(kind).fit(lib.array(X))
    features = lib.call(model.transform, X)
    back = lib.call(model.inverse_transform, features)
    assert type(model.center_) is np.ndarray
    assert (features.dtype, back.dtype) == (X.real.dtype, X.dtype)
    assert_close(features, model.transform(X), 100 * eps(X))
    assert abs(features.mean(axis=0)).max() < 1e-10 + 200 * eps(X)
    assert_close(*((back, X) if kind == "frame" else (back @ H(back), X @ H(X))), 100 * eps(X))
    assert lib.call(model.transform, X[:0]).shape == (0, features.shape[1])


@kinds
def test_centres_weights_and_mass(rng, kind):
    (X, y), space, w = classes(rng), st if kind == "frame" else subspaces, rng.uniform(1, 9, 8)
    options = {"method": "exp"} if kind == "frame" else {}
    model = TangentSpace(kind, center="median", **options).fit(list(X), sample_weight=y)
    assert space.distance(model.center_, space.median(X[y == 1]).point) < 1e-8
    features = TangentSpace(kind, center=X[0].tolist(), **options).fit_transform(X)
    assert_close(np.linalg.norm(features, axis=1), space.distance(X[0], X), 1e-12)
    weighted = TangentSpace(kind, mass=w).fit_transform(X / np.sqrt(w)[:, None])
    assert_close(weighted, TangentSpace(kind).fit_transform(X), 1e-9)


@pytest.mark.parametrize("mode", ["sign", "rotation"])
def test_align_undoes_the_freedom_of_an_svd(rng, mode):
    X, _ = classes(rng)
    turned = X if mode == "sign" else X @ frame(rng, 12, 2, 2)
    turned = turned * rng.choice([-1, 1], (12, 1, 2))
    with pytest.raises(st.DomainError):
        TangentSpace().fit(turned)
    model = TangentSpace(align=mode).fit(turned)
    assert_close(model.transform(turned), model.transform(X), 1e-13)
    assert abs(model.transform(X).mean(axis=0)).max() < 1e-3


@kinds
def test_a_model_takes_other_precisions(rng, kind):
    X, _ = classes(rng)
    expected = TangentSpace(kind).fit_transform(X)
    for fitted, given in [("f2", "f8"), ("f8", "f2"), ("f4", "f8"), ("f8", "f4"), ("f2", "f2")]:
        model = TangentSpace(kind).fit(X.astype(fitted))
        features = model.transform(X.astype(given))
        assert features.dtype == model.inverse_transform(features).dtype == given
        assert_close(features, expected, 10 * max(eps(fitted), eps(given)) + 1e-5)


def test_pipelines_searches_and_pickles(rng):
    X, y = classes(rng, count=30)
    pipeline = make_pipeline(TangentSpace(), PCA(2), LogisticRegression())
    grid = {"tangentspace__kind": ["frame", "subspace"], "tangentspace__center": ["median", X[0]]}
    search = GridSearchCV(pipeline, grid, cv=3, error_score="raise").fit(X, y)
    assert (search.cv_results_["mean_test_score"] == 1).all()
    assert (pickle.loads(pickle.dumps(search)).predict(X) == y).all()
    reduction = search.best_estimator_[:-1]
    assert st.distance(reduction.inverse_transform(reduction.transform(X)), X).max() < 0.25


def test_tables_of_features(rng):
    pytest.importorskip("pandas")
    X, _ = classes(rng)
    model = TangentSpace().set_output(transform="pandas")
    table = model.fit_transform(X)
    assert list(table.columns) == [f"tangentspace{k}" for k in range(13)]
    assert_close(model.inverse_transform(table), X, 1e-13)


@pytest.mark.parametrize(
    "check",
    [
        "check_estimator_cloneable",
        "check_estimator_repr",
        "check_estimator_tags_renamed",
        "check_valid_tag_types",
        "check_mixin_order",
        "check_no_attributes_set_in_init",
        "check_parameters_default_constructible",
        "check_do_not_raise_errors_in_init_or_set_params",
        "check_get_params_invariance",
        "check_set_params",
    ],
)
def test_conventions(check, monkeypatch):
    """Those of scikit-learn's own checks that do not feed it a table."""
    monkeypatch.setenv("SCIPY_ARRAY_API", "1")  # without it, version 1.6 cannot import them
    from sklearn.utils import estimator_checks

    getattr(estimator_checks, check)("TangentSpace", TangentSpace())


def test_bad_input(rng):
    X, _ = classes(rng)
    model = TangentSpace().fit(X)
    for call, error, message in [
        (lambda: clone(model).transform(X), NotFittedError, "not fitted"),
        (lambda: clone(model).inverse_transform(X[0]), NotFittedError, "not fitted"),
        (lambda: model.transform(X[..., :1]), ValueError, r"fitted to \(8, 2\)"),
        (lambda: model.transform(X.reshape(12, 16)), ValueError, r"one \(N, n, p\) array"),
        (lambda: model.transform(2 * X), ValueError, "not orthonormal"),
        (lambda: model.transform(1j * X), TypeError, "complex"),
        (lambda: model.inverse_transform(X[0]), ValueError, "13 coordinates"),
        (lambda: TangentSpace("span").fit(X), ValueError, "Unknown kind"),
        (lambda: TangentSpace(center="mode").fit(X), ValueError, "Unknown center"),
        (lambda: TangentSpace(center=X).fit(X), ValueError, "center has shape"),
        (lambda: TangentSpace(center=2 * X[0]).fit(X), ValueError, "center is not orthonormal"),
        (lambda: TangentSpace(align=True).fit(X), ValueError, "Unknown align"),
        (lambda: TangentSpace(metric="flat").fit(X), ValueError, "Unknown metric"),
        (lambda: TangentSpace(mass=np.eye(8)).fit(X), ValueError, "only as n weights"),
    ]:
        with pytest.raises(error, match=message):
            call()


@pytest.mark.parametrize("mode", ["sign", "rotation"])
def test_aligned_features_have_mean_zero(rng, mode):
    X = st.project(np.eye(8, 3) + 0.25 * rng.standard_normal((40, 8, 3)))
    X = X * rng.choice([-1, 1], (40, 1, 3))
    assert abs(TangentSpace(align=mode).fit_transform(X).mean(axis=0)).max() < 1e-9


def test_errors_name_the_estimator_s_own_remedies():
    X = np.stack([np.eye(4, 2), np.eye(4, 2) * [1, -1]])
    for call in (TangentSpace().fit, TangentSpace().fit(X[:1]).transform):
        with pytest.raises(st.DomainError, match=r'X\[1\].*align="sign"') as caught:
            call(X)
        assert not any(word in str(caught.value) for word in ("st.align", "initial", "max_iter"))
