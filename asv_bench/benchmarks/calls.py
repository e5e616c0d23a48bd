"""Every kind of call on the CPU, side by side: a loop pays for its slowest."""

from collections.abc import Callable
from functools import partial

import numpy as np

import stiefel_any as st
from stiefel_any import subspaces

from .common import Array, on, step

SHAPES = {
    "tiny": (10, 3),
    "small": (100, 6),
    "middling": (1000, 16),
    "broad": (200, 64),
    "wide": (400, 200),
    "batched": (4096, 32, 4),
}


class Data:
    def __init__(self, shape: tuple[int, ...], dtype: str = "float64") -> None:
        rng = np.random.default_rng(0)
        self.U, self.xi = step(shape, dtype, length=1.0)
        self.V, self.eta = st.retract(self.U, self.xi), st.random_tangent(self.U, rng=1)
        self.Z = rng.standard_normal(shape).astype(dtype)
        self.weights = rng.uniform(1, 2, shape[-2])


def _weighted(d: Data) -> Callable[[], Array]:
    root = np.sqrt(d.weights)[:, None]
    return partial(st.retract, d.U / root, d.xi / root, mass=d.weights)


def _cubic(d: Data) -> Callable[[], Array]:
    U, V, knots = *(X.reshape(-1, *X.shape[-2:])[0] for X in (d.U, d.V)), np.linspace(0, 1, 5)
    return partial(st.interpolate(knots, st.connect(U, V)(knots), kind="cubic"), 0.3)


def _on_torch(function: Callable[..., Array], *arrays: Array, backward: bool = True) -> Array:
    *fixed, last = on("torch", "float64", *arrays)
    if not backward:
        return partial(function, *fixed, last)
    gradient = last.clone()
    last.requires_grad_()

    def differentiate() -> Array:
        function(*fixed, last).backward(gradient)
        return last.grad

    return differentiate


#: Each makes a call without arguments.
CALLS: dict[str, Callable[[Data], Callable[[], Array]]] = {
    "retract": lambda d: partial(st.retract, d.U, d.xi),
    "retract, qr": lambda d: partial(st.retract, d.U, d.xi, method="qr"),
    "retract, weights as mass": _weighted,
    "inverse_retract": lambda d: partial(st.inverse_retract, d.U, d.V),
    "project, Gaussian": lambda d: partial(st.project, d.Z),
    "project_tangent": lambda d: partial(st.project_tangent, d.U, d.Z),
    "inner": lambda d: partial(st.inner, d.U, d.xi, d.eta),
    "exp": lambda d: partial(st.exp, d.U, d.xi),
    "log": lambda d: partial(st.log, d.U, d.V),
    "log at 2.5": lambda d: partial(st.log, d.U, st.exp(d.U, 2.5 * d.xi)),
    "transport": lambda d: partial(st.transport, d.U, d.xi, d.eta),
    "parallel_transport": lambda d: partial(st.parallel_transport, d.U, d.xi, d.eta),
    "riemannian_hessian": lambda d: partial(st.riemannian_hessian, d.U, d.Z, d.V, d.xi),
    "subspaces.distance": lambda d: partial(subspaces.distance, d.U, d.V),
    "the same, chordal": lambda d: partial(subspaces.distance, d.U, d.V, metric="chordal"),
    "subspaces.angles": lambda d: partial(subspaces.angles, d.U, d.V),
    "a point of a curve": lambda d: partial(st.connect(d.U, d.V), 0.3),
    "a point of one cubic": _cubic,
    "PyTorch: retract": lambda d: _on_torch(st.retract, d.U, d.xi, backward=False),
    "PyTorch: retract and backward": lambda d: _on_torch(st.retract, d.U, d.xi),
    "PyTorch: project and backward": lambda d: _on_torch(st.project, d.Z),
    "PyTorch: log and backward": lambda d: _on_torch(st.log, d.U, d.V),
}


class Calls:
    params = [list(CALLS), list(SHAPES)]
    param_names = ["call", "shape"]

    def setup(self, call: str, shape: str) -> None:
        self.call = CALLS[call](Data(SHAPES[shape]))
        self.call()

    def time_call(self, *_: str) -> None:
        self.call()
