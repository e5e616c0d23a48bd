"""jit, vmap and torch.compile, with default arguments."""

from functools import partial

import numpy as np
import pytest
import truth
from libraries import Library
from truth import DISTINCT, assert_close, frame

import stiefel_any as st

torch, jax = pytest.importorskip("torch"), pytest.importorskip("jax")


def compiled(f, **options):
    torch.compiler.reset()
    return torch.compile(f, fullgraph=True, **{"backend": "aot_eager", **options})


TRANSFORMS = {
    "jax.jit": ("jax", jax.jit),
    "jax.vmap": ("jax", jax.vmap),
    "torch.vmap": ("torch", torch.func.vmap),
    "torch.compile": ("torch", compiled),
}


def transformed(name, f):
    library, transform = TRANSFORMS[name]
    return partial(Library(library).call, transform(f))


@pytest.mark.sampled("jax")
@pytest.mark.parametrize("name", TRANSFORMS)
@pytest.mark.parametrize("method", DISTINCT)
def test_there_and_back(rng, name, method):
    U = frame(rng, 3, 7, 3)
    there = transformed(name, lambda U, xi: st.retract(U, xi, method=method))
    back = transformed(name, lambda U, V: st.inverse_retract(U, V, method=method))
    for norms in ([0, 0.01, 0.1], [1e-9, 1, 1e3], [0, 0.5, 1.3]):  # each takes other branches
        xi = truth.tangent(rng, U, kind="rank one") * np.array(norms)[:, None, None]
        V = np.stack([truth.retract(*pair, method) for pair in zip(U, xi, strict=True)])
        assert_close(there(U, xi), V, 1e-14 * max(1, *norms))
        if max(norms) < 2:
            assert_close(back(U, V), xi, 1e-13)
    V[1] = U[1] * [1, -1, 1]
    result = back(U, V)
    assert_close(result[::2], xi[::2], 1e-13)
    if method in truth.BETA:
        assert_close(truth.retract(U[1], result[1], method), V[1], 1e-13)
    else:
        assert np.isnan(result[1]).all()


@pytest.mark.sampled("jax")
@pytest.mark.parametrize("name", TRANSFORMS)
def test_a_logarithm_that_fails_is_nan(rng, name):
    U = frame(rng, 3, 3, 3)
    V = np.stack([U[0], U[1] * [1, 1, -1], truth.exp(U[2], truth.tangent(rng, U[2], 2.0))])
    lengths = transformed(name, lambda U, V: st.distance(U, V, metric=0.5, max_iter=0, tol=1e-18))(
        U, V
    )
    assert np.isnan(lengths[1:]).all()


@pytest.mark.parametrize("name", TRANSFORMS)
def test_the_other_functions(rng, name):
    def f(U, Z):
        xi = st.project_tangent(U, Z)
        V = st.project(st.exp(U, xi / 4, metric="canonical") + Z / 9)
        scale = st.norm(U, xi) + st.inner(U, xi, xi, metric=0.7) + st.is_point(V)
        return st.riemannian_gradient(V, Z, metric=2) * scale[..., None, None]

    U, Z = (
        frame(rng, 3, 7, 3, dtype="complex64"),
        truth.gaussian(rng, (3, 7, 3), complex).astype("complex64"),
    )
    # The reference is in double precision, so that its own rounding is not counted.
    expected = f(st.project(truth.widen(U)), truth.widen(Z))
    assert_close(transformed(name, f)(U, Z), expected, 1e-4)


@pytest.mark.parametrize("name", TRANSFORMS)
def test_align(rng, name):
    def f(U, V):
        return st.align([U, V, U], mode="rotation")[1] + st.align([U, V], reference=V)[0]

    U, V = frame(rng, 2, 2, 7, 3)
    if "vmap" in name:
        assert_close(transformed(name, f)(U, V), list(map(f, U, V)), 1e-13)
    else:
        assert_close(transformed(name, f)(U[0], V[0]), f(U[0], V[0]), 1e-13)


@pytest.mark.sampled("jax")
@pytest.mark.parametrize("name", ["jax.jit", "jax.vmap", "torch.vmap"])
def test_curves_and_interpolants_with_a_traced_query(rng, name):
    lib, (U, xi) = Library(TRANSFORMS[name][0]), truth.sample(rng, 7, 3)
    points, queries = (
        np.stack([truth.exp(U, t * xi) for t in (0, 0.4, 1)]),
        np.array([0.2, 0.9, 1.1]),
    )
    for kind in ("linear", "cubic", "rbf"):
        frames = transformed(name, st.interpolate([0, 0.4, 1], lib.array(points), kind=kind))(
            queries
        )
        assert_close(frames[:2], st.interpolate([0, 0.4, 1], points, kind=kind)(queries[:2]), 1e-13)
        assert np.isnan(frames[2]).all()  # out of range
    f = transformed(name, st.interpolate([-0.5, 0.5, 1.5], lib.array(points)))
    assert_close(f([0, 1]), st.interpolate([-0.5, 0.5, 1.5], points)([0, 1]), 1e-7)  # integers
    c = transformed(name, lambda t: st.curve(lib.array(U), lib.array(xi))(t))
    assert_close(c(queries), st.curve(U, xi)(queries), 1e-14)


@pytest.mark.parametrize("method", ["polar_light", "qr", "exp"])
@pytest.mark.parametrize("how", ["jit of grad", "grad of compile", "vmap of grad"])
def test_gradients(rng, how, method):
    lib = Library("jax" if how == "jit of grad" else "torch")
    U, xi = truth.sample(rng, 2, 7, 3)
    xi[0], weights = 0, truth.tangent(rng, U)

    def loss(Z, U, weights):
        V = st.retract(U, st.project_tangent(U, Z), method=method)
        return (st.inverse_retract(U, V, method=method) * weights).sum()

    def backward(Z, *others):
        return torch.autograd.grad(compiled(loss)(Z.requires_grad_(), *others), Z)[0]

    gradient = {
        "jit of grad": jax.jit(jax.grad(loss)),
        "grad of compile": backward,
        "vmap of grad": torch.func.vmap(torch.func.grad(loss)),
    }[how]
    assert_close(lib.call(gradient, xi, U, weights), weights, 1e-12)


@pytest.mark.longer
def test_inductor_with_changing_shapes_and_options(rng):
    step = compiled(lambda U, xi, beta: st.exp(U, 2 * xi, metric=beta), backend="inductor")
    for shape, beta in [((7, 3), 1.0), ((9, 4), 0.7), ((11, 2), 0.6)]:
        U, xi = truth.sample(rng, *shape)
        assert_close(
            Library("torch").call(step, U, xi, beta=beta), truth.exp(U, 2 * xi, beta), 1e-14
        )


@pytest.mark.longer
@pytest.mark.parametrize("transform", ["vmap", "jvp", "grad", "vmap of grad", "grad of grad"])
def test_compile_around_torch_func(rng, transform):
    U, xi = map(torch.from_numpy, truth.sample(rng, 2, 7, 3))
    grad = torch.func.grad(lambda U, xi: st.retract(U, xi).sum(), argnums=1)
    f = {
        "vmap": torch.func.vmap(st.retract),
        "jvp": lambda U, xi: torch.func.jvp(lambda x: st.retract(U, x), (xi,), (xi,))[1],
        "grad": grad,
        "vmap of grad": torch.func.vmap(grad),
        "grad of grad": torch.func.grad(lambda U, xi: (grad(U, xi) ** 2).sum(), argnums=1),
    }[transform]
    torch.compiler.reset()
    assert_close(torch.compile(f, backend="aot_eager")(U, xi).numpy(), f(U, xi).numpy(), 1e-13)


@pytest.mark.longer
@pytest.mark.parametrize("again", [False, True])
def test_compile_around_the_backward_pass_of_an_eager_call(rng, again):
    U, xi = map(torch.from_numpy, truth.sample(rng, 2, 7, 3))

    def gradient(loss):
        return torch.autograd.grad(loss, xi, create_graph=again)[0].detach()

    torch.compiler.reset()
    found, expected = (
        f(st.retract(U, xi.requires_grad_()).sum()).numpy()
        for f in (torch.compile(gradient, backend="aot_eager"), gradient)
    )
    assert_close(found, expected, 1e-13)


@pytest.mark.longer
def test_compile_around_curves_and_interpolants(rng):
    def f(U, V, t):
        frames = st.align([U, -V])
        return st.connect(U, V)(t) + st.interpolate([0, 1], frames, kind="cubic")([0.2, 0.6])

    U, xi = truth.sample(rng, 7, 3)
    arrays = U, truth.exp(U, xi), np.array([0.3, 0.9])
    torch.compiler.reset()
    assert_close(
        Library("torch").call(torch.compile(f, backend="aot_eager"), *arrays), f(*arrays), 1e-13
    )


def test_the_operators_stay_out_of_cuda_graphs():
    st.project(torch.eye(2))
    for operator in (torch.ops.stiefel_any.run, torch.ops.stiefel_any.pull_back):
        assert torch.Tag.cudagraph_unsafe in operator.default.tags


@pytest.mark.longer
def test_jax_may_switch_double_precision_on_and_off(rng):
    U, xi = truth.sample(rng, 4, 2, dtype="float32")
    for double in (True, False):
        with jax.enable_x64(double):
            V = np.asarray(jax.jit(st.retract)(U, xi))
        assert_close(V, truth.retract(*map(truth.widen, (U, xi)), "polar_light"), 1e-6)
