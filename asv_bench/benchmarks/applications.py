"""Alignment, averages and interpolation, up to ten times the usual rows and frames."""

import numpy as np

import stiefel_any as st
from stiefel_any._cli.hardware import wait

from .common import TARGETS, Array, gradient, on, path

SIZES = {"usual": (2000, 20, 20), "rows x10": (20_000, 20, 20), "frames x10": (2000, 20, 200)}
JOBS = ["align", "barycenter", "median", "linear", "cubic", "rbf"]


def run(job: str, frames: Array) -> Array:
    if job == "align":
        return st.align(frames, mode="rotation")
    if job == "barycenter":
        return st.barycenter(frames).point
    if job == "median":
        return st.median(frames).point
    return st.interpolate(np.linspace(0, 1, len(frames)), frames, kind=job)(np.linspace(0, 1, 11))


class Applications:
    params = [JOBS, TARGETS, list(SIZES)]
    param_names = ["job", "library", "size"]

    def setup(self, job: str, library: str, size: str) -> None:
        (self.frames,) = on(library, "float64", path(*SIZES[size]))
        wait(run(job, self.frames))

    def time_job(self, job: str, *_: str) -> None:
        wait(run(job, self.frames))

    def peakmem_job(self, job: str, *_: str) -> None:
        wait(run(job, self.frames))


class Pooling:
    """Many small means and their derivative by the weights, up to ten times the sets and frames."""

    params = [["torch", "torch@cuda", "jax"], [(256, 6), (2560, 6), (256, 60)]]
    param_names = ["library", "sets and frames"]
    timeout = 240

    def setup(self, library: str, size: tuple[int, int]) -> None:
        weights = np.random.default_rng(0).uniform(0.1, 1, size)
        self.frames, self.weights = on(library, "float64", path(16, 4, size[1]), weights)
        self.time_forward_and_backward(library)

    def time_forward_and_backward(self, library: str, *_: object) -> None:
        def loss(weights: Array) -> Array:
            return st.barycenter(self.frames, weights=weights).point.sum()

        wait(gradient(library, loss, self.weights))

    def peakmem_forward_and_backward(self, library: str, *_: object) -> None:
        self.time_forward_and_backward(library)
