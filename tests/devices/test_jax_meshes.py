"""Sharded JAX arrays on four devices, against NumPy on whole ones."""

import contextlib
import copy
import pickle
import re

import numpy as np
import pytest
import sharded_calls as calls
import truth
from truth import assert_close

import stiefel_any as st

jax = pytest.importorskip("jax")
jnp, P = jax.numpy, jax.sharding.PartitionSpec
pytestmark = [
    pytest.mark.skipif(jax.device_count() < 4, reason="needs four devices"),
    pytest.mark.xdist_group("meshes"),  # which then share their compiled operations
]
ONE, BATCH = calls.data(), calls.data(4)
longer = pytest.mark.longer


def mesh_of(kind, shape=(4,)):
    names, devices = ("x", "y")[: len(shape)], jax.devices()[:4]
    if kind == "automatic":
        return jax.sharding.Mesh(np.reshape(devices, shape), names)
    if not hasattr(jax.sharding, "reshard"):
        pytest.skip("this JAX has no explicit axes")
    types = jax.sharding.AxisType
    others = types.Auto if kind == "mixed" else types.Explicit
    return jax.make_mesh(shape, names, (types.Explicit, others)[: len(shape)], devices=devices)


def within(mesh):
    return jax.set_mesh(mesh) if hasattr(jax, "set_mesh") else contextlib.nullcontext()


def split(X, mesh, spec):
    """`spec` is for the last axes."""
    spec = ((None,) * X.ndim + spec)[len(spec) :]
    return jax.device_put(X, jax.sharding.NamedSharding(mesh, P(*spec)))


def moved_whole(rows=calls.ROWS):
    """The collectives of all compiled programs that give a device that many rows."""
    texts = {}
    for program in jax.devices()[0].client.live_executables():
        if id(program) not in _READ and len(program.local_devices()) > 1:
            _READ[id(program)] = program
            texts |= {module.name: module.to_string() for module in program.hlo_modules()}
    pattern = rf"\[(?:\d+,)*{rows}[,\]]\S* (?:all-gather|all-reduce|all-to-all|collective-permute)"
    return [name for name, text in texts.items() if re.search(pattern, text)]


_READ = {}


@pytest.fixture
def nothing_tall_moves():
    moved_whole()
    yield
    assert not moved_whole()


def check(name, arrays, mesh, spec, transform=lambda f: f, **options):
    """The call gives NumPy's answer, sharded as its frames."""
    given = {key: split(X, mesh, spec) for key, X in arrays.items()}
    result = transform(lambda given: calls.ALL[name](calls.given(given), **options))(given)
    expected = calls.ALL[name](calls.given(arrays), **options)
    assert result.dtype == expected.dtype
    assert_close(np.asarray(result) * 1.0, expected, 1e-11)
    if expected.shape[-2:] != arrays["U"].shape[-2:]:  # numbers for each entry of the batch
        spec = (*spec[:-2], *(None,) * (name == "subspaces.angles"))
    assert result.sharding.mesh == mesh
    assert result.sharding.is_equivalent_to(split(expected, mesh, spec).sharding, result.ndim)


ROWS, ENTRIES = ("x", None), ("x", None, None)
# They would compile for long, and ask nothing of JAX that the other averages and splines do not.
SLOW_TWINS = {"barycenter of a list", "stiefel_any cubic"}


def test_a_gather_would_be_seen():
    moved_whole()
    jnp.linalg.qr(split(np.ones((236, 3)), mesh_of("automatic"), ROWS))
    assert moved_whole(236)


@pytest.mark.parametrize("name", [name for name in calls.ALL if name not in SLOW_TWINS])
def test_rows_on_an_explicit_mesh(nothing_tall_moves, name):
    with within(mesh := mesh_of("explicit")):
        check(name, ONE, mesh, ROWS)


@longer
@pytest.mark.parametrize("name", ["retract polar_light", "norm", "connect", "align", "hermite"])
def test_rows_on_an_automatic_mesh(nothing_tall_moves, name):
    with within(mesh := mesh_of("automatic")):
        check(name, ONE, mesh, ROWS)


@longer
@pytest.mark.parametrize("name", ["retract qr", "inner", "random_point", "own retract"])
def test_a_batch_with_no_mesh_in_force(nothing_tall_moves, name):
    check(name, BATCH, mesh_of("explicit"), ENTRIES)


@longer
@pytest.mark.parametrize(
    ("name", "kind", "spec"),
    [
        ("retract exp", "explicit", ("x", "y", None)),  # its route for long steps takes a QR
        ("gradient", "mixed", ("x", "y", None)),
        ("project_tangent", "automatic", ("x", "y", None)),
        ("norm", "explicit", (("x", "y"), None)),
    ],
)
def test_jit_on_two_axes(nothing_tall_moves, name, kind, spec):
    check(name, BATCH, mesh_of(kind, (2, 2)), spec, jax.jit)


@longer
def test_columns_and_samples_may_be_split():
    mesh, arrays = mesh_of("explicit"), calls.data(rows=8, columns=4)
    check("project_tangent", arrays, mesh, (None, "x"))
    check("align", arrays, mesh, ENTRIES)


@longer
@pytest.mark.parametrize("form", ["weights", "dense", "function"])
def test_a_mass_matrix(form):
    w = np.linspace(1, 2, calls.ROWS)
    U, Z = ONE["U"] / np.sqrt(w)[:, None], ONE["Z"]
    with within(mesh := mesh_of("explicit")):
        weights = split(w, mesh, ("x",))
        masses = {"weights": weights, "function": lambda X: weights[:, None] * X}
        mass = masses[form] if form in masses else split(np.diag(w), mesh, ROWS)
        given = split(U, mesh, ROWS)
        xi = st.project_tangent(given, split(Z, mesh, ROWS), mass=mass)
        if form == "function":  # a curve keeps it
            V = st.curve(given, xi, mass=mass)(0.1)
            root = np.sqrt(w)[:, None]
            expected = truth.retract(root * U, 0.1 * root * np.asarray(xi), "polar_light")
            assert_close(root * np.asarray(V), expected, 1e-13)
    M = U.T @ (w[:, None] * Z)
    assert_close(np.asarray(xi), Z - U @ (M + M.T) / 2, 1e-13)
    assert xi.sharding.is_equivalent_to(given.sharding, 2)


@longer
def test_gradients(nothing_tall_moves):
    def loss(xi, U, eta):
        return (st.inverse_retract(U, st.retract(U, xi, method="qr"), method="qr") * eta).sum()

    with within(mesh := mesh_of("explicit")):
        xi, U, eta = (split(ONE[name], mesh, ROWS) for name in ("xi", "U", "eta"))
        gradient = jax.grad(loss)(xi, U, eta)
        assert gradient.sharding.is_equivalent_to(xi.sharding, 2)
        assert_close(np.asarray(st.project_tangent(U, gradient)), ONE["eta"], 1e-13)


@longer
def test_inside_shard_map():
    mesh = mesh_of("explicit")
    step = jax.shard_map(st.project, mesh=mesh, in_specs=P("x"), out_specs=P("x"))
    left, _, right = np.linalg.svd(BATCH["Z"], full_matrices=False)
    assert_close(np.asarray(jax.jit(step)(split(BATCH["Z"], mesh, ENTRIES))), left @ right, 1e-14)


@longer
def test_errors_are_raised():
    with within(mesh := mesh_of("explicit")):
        spoiled = ONE["xi"].copy()
        spoiled[-1, 0] = np.nan
        U, xi, V, spoiled = (
            split(X, mesh, ROWS) for X in (*map(ONE.get, ["U", "xi", "V"]), spoiled)
        )
        with pytest.raises(ValueError, match="U is not orthonormal"):
            st.curve(2 * U, xi)
        with pytest.raises(ValueError, match="xi contains NaN"):
            st.retract(U, spoiled)
        with pytest.raises(st.DomainError, match="flipped"):
            st.inverse_retract(U, -U)
        with pytest.raises(st.ConvergenceError) as caught:
            st.barycenter([U, V] * 7, initial=U, max_iter=0)
    assert caught.value.iterate.sharding.is_equivalent_to(U.sharding, 2)


@longer
def test_curves_can_be_copied_and_pickled():
    with within(mesh := mesh_of("explicit")):
        U = split(ONE["U"], mesh, ROWS)
        curve = st.connect(U, split(ONE["V"], mesh, ROWS))
        assert copy.deepcopy(curve)(0.7).sharding.is_equivalent_to(U.sharding, 2)
    expected = truth.retract(ONE["U"], 0.7 * ONE["xi"], "polar_light")
    assert_close(np.asarray(pickle.loads(pickle.dumps(curve))(0.7)), expected, 1e-14)


@longer
def test_optax(rng):
    optax = pytest.importorskip("optax")
    from stiefel_any.integrations.optax import constrain

    mesh, optimizer = mesh_of("explicit"), constrain(optax.sgd(0.1))
    U, G = truth.frame(rng, 8, 4), truth.gaussian(rng, (8, 4))
    specs = {"rows": ROWS, "columns": (None, "x")}
    params, gradients = ({k: split(X, mesh, spec) for k, spec in specs.items()} for X in (U, G))
    steps, _ = jax.jit(optimizer.update)(gradients, optimizer.init(params), params)
    expected = truth.retract(U, -0.1 * (G - U @ (U.T @ G + G.T @ U) / 2), "polar")
    for name, W in optax.apply_updates(params, steps).items():
        assert_close(np.asarray(W), expected, 1e-14)
        assert W.sharding.is_equivalent_to(params[name].sharding, 2)
