"""Fitted `TangentSpace` models, with the features that they gave. Never regenerate `format3/`."""

import pickle
from pathlib import Path

import pytest
from truth import assert_close

pytest.importorskip("sklearn")
# scikit-learn warns of every pickle that another of its versions wrote.
pytestmark = pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")

STORED = Path(__file__).parent / "format3" / "tangent_space.pickle"
MODELS = ["default", "subspace", "complex", "complex subspace", "options", "identity", "square"]


@pytest.mark.parametrize("name", MODELS)
def test_a_stored_model_gives_the_same_features(name):
    saved = pickle.loads(STORED.read_bytes())[name]
    model = saved["model"]
    assert model.get_params().items() >= saved["literals"].items()
    assert_close(model.transform(saved["frames"]), saved["features"], 1e-12)
    assert_close(model.inverse_transform(saved["features"]), saved["restored"], 1e-12)
    assert_close(model.fit(saved["frames"]).transform(saved["frames"]), saved["features"], 1e-8)


def test_a_new_pickle_names_no_private_code(tmp_path):
    class Reader(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(f"{module}.{name}")
            return super().find_class(module, name)

    named, saved = set(), pickle.loads(STORED.read_bytes())["subspace"]
    saved["model"].fit_transform(saved["frames"])
    (tmp_path / "model").write_bytes(pickle.dumps(saved["model"]))
    with (tmp_path / "model").open("rb") as file:
        Reader(file).load()
    ours = {name for name in named if not name.startswith("numpy")}
    assert ours == {"stiefel_any.integrations.sklearn.TangentSpace"}
