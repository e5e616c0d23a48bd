"""Compiled maps, backward passes, and orthonormal layers."""

from collections.abc import Callable
from functools import partial

import stiefel_any as st
from stiefel_any._cli.hardware import wait

from .common import SHAPES, Array, on, step, there_and_back

LAYERS = ["default", "polar_light", "cayley", "qr", "exp"]
LAYERS += ["torch householder", "torch cayley", "torch matrix_exp"]


class Transformed:
    params = [
        ["polar_light", "cayley", "qr", "exp"],
        ["jax.jit", "jax.jit grad", "torch.compile", "torch backward"],
        list(SHAPES),
    ]
    param_names = ["method", "transform", "shape"]
    timeout = 300

    def setup(self, method: str, transform: str, shape: str) -> None:
        library = "jax" if transform.startswith("jax") else "torch"
        U, xi = on(library, "float32", *step(SHAPES[shape]))

        def loss(U: Array, xi: Array) -> Array:
            return st.retract(U, xi, method=method).sum()

        if library == "jax":
            import jax

            f = jax.grad(loss, 1) if "grad" in transform else partial(there_and_back, method=method)
            self.call = partial(jax.jit(f), U, xi)
        else:
            import torch

            self.call = partial(torch.compile(there_and_back), U, xi, method)
            if "backward" in transform:
                self.call = lambda: torch.autograd.grad(loss(U, xi.requires_grad_()), xi)[0]
        wait(self.call())

    def time_call(self, *_: str) -> None:
        wait(self.call())


class Projections:
    """`project` under each of PyTorch's transforms, which should cost what the eager call does."""

    params = [["backward", "func.grad", "compiled backward", "vmap"], ["small", "batched"]]
    param_names = ["transform", "shape"]
    timeout = 300

    def setup(self, transform: str, shape: str) -> None:
        U, xi = on("torch", "float32", *step(SHAPES[shape]))
        import torch

        def loss(X: Array) -> Array:
            return (st.project(X) * xi).sum()

        X, compiled = (U + xi).requires_grad_("backward" in transform), torch.compile(loss)
        self.call = {
            "backward": lambda: torch.autograd.grad(loss(X), X),
            "func.grad": partial(torch.func.grad(loss), X),
            "compiled backward": lambda: torch.autograd.grad(compiled(X), X),
            "vmap": partial(torch.vmap(st.project), X[None]),
        }[transform]
        self.call()

    def time_call(self, *_: str) -> None:
        self.call()


class Compiling:
    """The first call of a jitted map, tracing included, at 20 × 3 in float64."""

    params = [["retract", "gradient of retract", "log", "gradient of distance"]]
    param_names = ["map"]
    number, repeat, warmup_time, timeout = 1, 3, 0, 300

    def setup(self, name: str) -> None:
        U, xi = step((20, 3))
        U, xi, V = on("jax", "float64", U, xi, st.exp(U, xi))
        import jax

        f, X = {
            "retract": (st.retract, xi),
            "gradient of retract": (jax.grad(lambda U, xi: st.retract(U, xi).sum(), 1), xi),
            "log": (st.log, V),
            "gradient of distance": (jax.grad(st.distance, 1), V),
        }[name]
        jax.clear_caches()
        self.call = partial(jax.jit(f), U, X)

    def time_first_call(self, _: str) -> None:
        wait(self.call())


def training_step(name: str, shape: tuple[int, int]) -> Callable[[], Array]:
    """A forward and backward pass through a weight of that shape, after some training."""
    (target,) = on("torch", "float32", step(shape)[0])
    import torch

    torch.manual_seed(0)
    layer = torch.nn.Linear(shape[1], shape[0], bias=False)
    if not name.startswith("torch"):
        st.integrations.torch.orthogonal(layer, method=None if name == "default" else name)
    elif shape[0] <= 2000:
        # Without its n × n base each map is at its fastest; its backward pass is still n × n.
        options = {"orthogonal_map": name[6:], "use_trivialization": False}
        torch.nn.utils.parametrizations.orthogonal(layer, **options)
    else:
        raise NotImplementedError("this map forms n × n matrices")
    (parameter,) = layer.parameters()

    def call() -> Array:
        return torch.autograd.grad((layer.weight * target).sum(), parameter)[0]

    gradient = call()
    parameter.data -= gradient / gradient.norm()
    return call


class Layers:
    params = [LAYERS, [(50_000, 16), (1000, 16), (1024, 256), (256, 256)]]
    param_names = ["map", "shape"]

    def setup(self, name: str, shape: tuple[int, int]) -> None:
        self.call = training_step(name, shape)

    def time_forward_and_backward(self, *_: object) -> None:
        self.call()

    def peakmem_forward_and_backward(self, *_: object) -> None:
        self.call()
