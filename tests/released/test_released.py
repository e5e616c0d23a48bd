"""What users wrote or stored with a release keeps working. Never regenerate `format1/`."""

import inspect
import json
import pickle
from operator import attrgetter
from pathlib import Path

import numpy as np
import program
import pytest
from scipy import linalg
from truth import assert_close, sample

import stiefel_any as st
from stiefel_any._cli import main
from stiefel_any.backends import Backend, _registry, register_backend

FORMAT_1 = Path(__file__).parent / "format1"


def stored(name, number=1):
    return json.loads((FORMAT_1.with_name(f"format{number}") / name).read_text("utf-8"))


@pytest.mark.parametrize(
    ("number", "name"), [(n, name) for n in (1, 2, 3) for name in stored("signatures.json", n)]
)
def test_arguments(number, name):
    """New arguments need a default, and must not displace a released positional one."""
    released = stored("signatures.json", number)[name]
    now = dict(inspect.signature(attrgetter(name)(st)).parameters)
    now.pop("self", None)
    if name.startswith("backends.Backend.") and "b" in now:
        del now["b"]
    for position, (argument, kind, default) in enumerate(released):
        assert now[argument].kind.name == kind
        if kind != "KEYWORD_ONLY":
            assert list(now).index(argument) == position
        # An adapter's default may stand for several; the tests of stored data pin its effect.
        loose = number == 1 and name.startswith("integrations") and argument != "name"
        if default is not None and not loose:
            assert repr(now[argument].default) == default
        assert default is None or now[argument].default is not inspect.Parameter.empty
    for added in now.keys() - {argument for argument, *_ in released}:
        assert now[added].default is not inspect.Parameter.empty


def test_names():
    assert st.METHODS[:9] == (
        *("polar_light", "polar_light_cayley", "polar", "cayley", "qr", "cholesky_qr"),
        *("quasi_geodesic", "exp", "exp_canonical"),
    )
    U = np.eye(3, 2)
    assert isinstance(st.connect(U, U), st.Curve)
    assert isinstance(st.interpolate([0, 1], [U, U]), st.Interpolant)
    assert isinstance(st.barycenter([U]), st.Barycenter)


def test_a_program_gives_the_same_results():
    found = program.results()
    for name, expected in stored("results.json").items():
        np.testing.assert_allclose(found[name], expected, rtol=0, atol=1e-12, err_msg=name)


@pytest.mark.parametrize(
    "arguments",
    [
        "--backend numpy --device cpu --dtype complex64 --size 4 2",
        "paper pod --full --out {} --backend numpy --device cpu",
    ],
)
def test_flags(arguments, tmp_path, capsys):
    assert main([word.format(tmp_path) for word in arguments.split()]) == 0
    assert "polar_light" in capsys.readouterr().out


def test_the_version_flag(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert capsys.readouterr().out.strip() == st.__version__


def test_a_backend_subclass_serves_the_maps(rng, monkeypatch):
    used = set()

    class Marked(np.ndarray):
        pass

    def marked(name, result):
        used.add(name)
        return result

    class Mine(Backend):
        def expm(self, A):
            return marked("expm", linalg.expm(A))

        def logm_unitary(self, Q):
            return marked("logm_unitary", linalg.logm(Q).real)

        def inv_sqrtm(self, S):
            return marked("inv_sqrtm", super().inv_sqrtm(S))

        def svd(self, M):
            return marked("svd", np.linalg.svd(M, full_matrices=False))

        def gram(self, X, Y):
            return marked("gram", X.conj().mT @ Y)

        def combine(self, *terms):
            return marked("combine", sum(X if C is None else X @ C for X, C in terms))

    monkeypatch.setattr(_registry, "_registered", dict(_registry._registered))
    register_backend(Marked, Mine(np, name="mine"))
    U, xi = sample(rng, 7, 3, norm=0.3)
    xi[:, 0] += 1.2 * linalg.null_space(U.T)[:, 0]  # one wide angle, which a series cannot serve
    for method in st.METHODS[:9]:
        V = st.retract(U.view(Marked), xi, method=method)
        assert_close(V, st.retract(U, xi, method=method), 1e-14)
        back = st.inverse_retract(U.view(Marked), V, method=method)
        assert_close(back, st.inverse_retract(U, np.asarray(V), method=method), 1e-12)
    assert used == {"expm", "logm_unitary", "inv_sqrtm", "svd", "gram", "combine"}


@pytest.mark.parametrize("kind", ["tall", "wide", "kernel"])
@pytest.mark.parametrize("method", ["default", "cayley", "beta"])
def test_checkpoints_of_orthogonal_layers(kind, method):
    torch = pytest.importorskip("torch")
    saved = torch.load(FORMAT_1 / "orthogonal.pt")[f"{kind} {method}"]
    layers = {"tall": (2, 5), "wide": (5, 2)}
    layer = torch.nn.Linear(*layers[kind]) if kind in layers else torch.nn.Conv2d(2, 3, 2)
    options = {"cayley": {"method": "cayley"}, "beta": {"method": st.Exponential(0.7)}}
    st.integrations.torch.orthogonal(layer, **options.get(method, {}))
    layer.load_state_dict(saved["state"])
    torch.testing.assert_close(layer.weight, saved["weight"], rtol=0, atol=1e-6)


@pytest.mark.parametrize("method", ["default", "beta", "own"])
def test_pickled_geoopt_parameters(method):
    torch, _ = map(pytest.importorskip, ("torch", "geoopt"))
    saved = pickle.loads((FORMAT_1 / "geoopt.pickle").read_bytes())[method]
    U, xi, manifold = saved["parameter"], saved["step"], saved["parameter"].manifold
    assert isinstance(manifold, st.integrations.geoopt.Stiefel)
    torch.testing.assert_close(manifold.retr(U, xi), saved["moved"], rtol=0, atol=1e-14)
    torch.testing.assert_close(manifold.norm(U, xi), saved["norm"], rtol=0, atol=1e-14)


@pytest.mark.parametrize(
    "path",
    [
        "_methods.Exponential",
        "_methods.Retraction",
        "_maps.retract",
        "_maps.inverse_retract",
        "_riemannian.exp",
        "_riemannian.log",
        "_basics.project",
        "_basics.project_tangent",
    ],
)
def test_names_that_such_a_pickle_may_hold(path):
    module, name = path.split(".")
    assert pickle.loads(f"cstiefel_any.{module}\n{name}\n.".encode()) is getattr(st, name)


@pytest.mark.parametrize(("call", "saved"), stored("operator.json").items())
def test_calls_that_exported_programs_store(call, saved):
    torch = pytest.importorskip("torch")
    st.project(torch.eye(2))  # loads the backend, which defines the operator
    arrays = [torch.tensor(x, dtype=torch.float64) for x in saved["arrays"]]
    result = torch.ops.stiefel_any.run(call, saved["numbers"], *[*arrays, None, None][:3])
    assert_close(result.numpy(), saved["result"], 1e-13)


def test_the_adapters_keep_their_default_retraction():
    pytest.importorskip("geoopt")
    pytest.importorskip("pymanopt")
    assert st.integrations.geoopt.Stiefel().method == "polar_light"
    assert st.integrations.pymanopt.Stiefel(3, 2).method == "polar_light"
