"""Charts, tables of distances and smoothing, up to ten times the usual rows and frames."""

from collections.abc import Callable

import numpy as np

import stiefel_any as st
from stiefel_any import subspaces
from stiefel_any._cli.hardware import wait

from .common import TARGETS, Array, on, path

SIZES = {"usual": (2000, 8, 30), "rows x10": (20_000, 8, 30), "frames x10": (2000, 8, 300)}


def _there_and_back(chart: st.Chart, frames: Array) -> Array:
    return chart.frame(chart.coordinates(frames))


def _smooth(interpolate: Callable[..., st.Interpolant], frames: Array) -> Array:
    x = np.linspace(0, 1, len(frames))
    return interpolate(x, frames, kind="cubic", smoothing="auto")(np.linspace(0, 1, 11))


def _transport(frames: Array) -> Array:
    tangents = subspaces.project_tangent(frames[0], frames)
    return subspaces.parallel_transport(frames[0], tangents[-1], tangents)


JOBS: dict[str, Callable[[Array], Array]] = {
    "chart": lambda U: _there_and_back(st.chart(U[0]), U),
    "table": st.pairwise_distances,
    "smoothing": lambda U: _smooth(st.interpolate, U),
    "subspaces chart": lambda U: _there_and_back(subspaces.chart(U[0]), U),
    "subspaces table": subspaces.pairwise_distances,
    "subspaces smoothing": lambda U: _smooth(subspaces.interpolate, U),
    "subspaces transport": _transport,
}


class FramesAsData:
    params = [list(JOBS), TARGETS, list(SIZES)]
    param_names = ["job", "library", "size"]

    def setup(self, job: str, library: str, size: str) -> None:
        (self.frames,) = on(library, "float64", path(*SIZES[size]))
        self.time_job(job)

    def time_job(self, job: str, *_: str) -> None:
        wait(JOBS[job](self.frames))

    def peakmem_job(self, job: str, *_: str) -> None:
        self.time_job(job)


class OneQuery:
    params = [[(10, 3), (100, 6), (1000, 100)]]
    param_names = ["shape"]

    def setup(self, shape: tuple[int, int]) -> None:
        self.cubic = st.interpolate(np.linspace(0, 1, 5), path(*shape, 5), kind="cubic")

    def time_cubic(self, *_: object) -> None:
        self.cubic(0.3)
