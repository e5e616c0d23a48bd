"""Minimising, up to ten times the usual rows and problems."""

import numpy as np

import stiefel_any as st
from stiefel_any._cli.hardware import wait

from .common import TARGETS, Array, gradient, on

SIZES = {
    "tiny": (20, 3),
    "usual": (10_000, 10),
    "rows x10": (100_000, 10),
    "batch": (2000, 8, 3),
    "batch x10": (20_000, 8, 3),
}
STEPS = 12


def weighted_fit(shape: tuple[int, ...]) -> list[Array]:
    """Weights, a target and a start. The cost is a few passes, so the solver's own work shows."""
    rng = np.random.default_rng(0)
    target = st.random_point(*shape[-2:], batch=shape[:-2], rng=rng)
    return [
        rng.uniform(0.01, 1, shape),
        target,
        st.retract(target, st.random_tangent(target, rng=1)),
    ]


def steps(solver: str, weights: Array, target: Array, start: Array) -> st.Minimum:
    """A fixed number of iterations."""

    def both(U: Array) -> tuple[Array, Array]:
        error = U - target
        weighted = weights * error
        return (weighted * error).sum(axis=(-2, -1)) / 2, weighted

    return st.minimize(both, start, gradient=True, solver=solver, max_iter=STEPS, strict=False)


class Minimize:
    params = [["lbfgs", "trust_region"], TARGETS, list(SIZES)]
    param_names = ["solver", "library", "size"]
    timeout = 240

    def setup(self, solver: str, library: str, size: str) -> None:
        self.arrays = on(library, "float64", *weighted_fit(SIZES[size]))
        wait(steps(solver, *self.arrays).point)

    def time_steps(self, solver: str, *_: str) -> None:
        wait(steps(solver, *self.arrays).point)

    def peakmem_steps(self, solver: str, *_: str) -> None:
        wait(steps(solver, *self.arrays).point)


class ByAutodiff:
    """A whole search with no gradient given, and then also the derivative of its result."""

    params = [["torch", "torch@cuda", "jax"], ["tiny", "usual"]]
    param_names = ["library", "size"]
    timeout = 240

    def setup(self, library: str, size: str) -> None:
        self.weights, self.target, self.start = on(library, "float64", *weighted_fit(SIZES[size]))
        self.time_derivative(library)

    def solve(self, target: Array, differentiable: bool) -> Array:
        def cost(U: Array) -> Array:
            return (self.weights * (U - 1.1 * target) ** 2).sum()

        return st.minimize(cost, self.start, differentiable=differentiable).point

    def time_search(self, *_: str) -> None:
        wait(self.solve(self.target, False))

    def time_derivative(self, library: str, *_: str) -> None:
        wait(gradient(library, lambda target: self.solve(target, True).sum(), self.target))
