"""Stacks of 3 × 3 rotations."""

import numpy as np

import stiefel_any as st
from stiefel_any._cli.hardware import wait

from .common import TARGETS, gradient, on


class Rotations:
    params = [["project", "project, Gaussian", "its gradient", "log"], TARGETS, [1000, 10_000]]
    param_names = ["call", "library", "count"]

    def setup(self, call: str, library: str, count: int) -> None:
        if call == "its gradient" and library in ("numpy", "cupy"):
            raise NotImplementedError("no autodiff")
        rng = np.random.default_rng(0)
        rotations = st.random_point(3, 3, batch=(2, count), proper=True, rng=rng)
        R, S, Z = on(library, "float64", *rotations, rng.standard_normal((count, 3, 3)))
        near = R + 0.1 * Z
        self.call = {
            "project": lambda: st.project(near, proper=True),
            "project, Gaussian": lambda: st.project(Z, proper=True),
            "its gradient": lambda: gradient(
                library, lambda X: (st.project(X, proper=True) * S).sum(), Z
            ),
            "log": lambda: st.log(R, S),
        }[call]
        self.time_call()

    def time_call(self, *_: object) -> None:
        wait(self.call())
