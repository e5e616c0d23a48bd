"""Subspaces and mass matrices, at the usual number of rows and at ten times as many."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

import stiefel_any as st
from stiefel_any import subspaces
from stiefel_any._cli.hardware import wait

from .common import TARGETS, Array, on, path, peak_bytes

ROWS, COLUMNS, FRAMES = [10_000, 100_000], 10, 8


def _interpolate(kind: str) -> Callable[[Array, Any], Array]:
    x, queries = np.linspace(0, 1, FRAMES), np.linspace(0, 1, 5)
    return lambda U, B: subspaces.interpolate(x, U, kind=kind, mass=B)(queries)


#: Each takes a stack of frames and a mass matrix.
OF_SPANS: dict[str, Callable[[Array, Any], Array]] = {
    "angles": lambda U, B: subspaces.angles(U[0], U[-1], mass=B),
    "log and exp": lambda U, B: subspaces.exp(U[0], subspaces.log(U[0], U[-1], mass=B), mass=B),
    "barycenter": lambda U, B: subspaces.barycenter(U, mass=B).point,
    "chordal mean": lambda U, B: subspaces.barycenter(U, metric="chordal", mass=B).point,
    "chordal table": lambda U, B: subspaces.pairwise_distances(U, metric="chordal", mass=B),
    "median": lambda U, B: subspaces.median(U, mass=B).point,
    **{kind: _interpolate(kind) for kind in ("linear", "cubic", "rbf")},
}
WITH_MASS = {
    "there and back": lambda U, B: st.retract(
        U[0], st.inverse_retract(U[0], U[-1], mass=B), mass=B
    ),
    "median": lambda U, B: st.median(U, mass=B).point,
    **{f"subspaces {name}": job for name, job in OF_SPANS.items()},
}


def weighted_path(n: int, form: str = "sparse") -> tuple[Array, Any]:
    """Frames, and the mass matrix of linear elements that are graded over four decades."""
    h = np.geomspace(1, 1e-4, n + 1)
    B = (h[:-1] + h[1:]) / 3
    frames = path(n, COLUMNS, FRAMES) / np.sqrt(B)[:, None]
    if form == "sparse":
        B = sparse.diags_array([h[1:-1] / 6, B, h[1:-1] / 6], offsets=[-1, 0, 1], format="csr")
    return st.project(frames, mass=B), B


class Subspaces:
    params = [list(OF_SPANS), TARGETS, ROWS]
    param_names = ["job", "library", "rows"]

    def setup(self, job: str, library: str, n: int) -> None:
        (self.frames,) = on(library, "float64", path(n, COLUMNS, FRAMES))
        self.time_job(job)

    def time_job(self, job: str, *_: object) -> None:
        wait(OF_SPANS[job](self.frames, None))

    def peakmem_job(self, job: str, *_: object) -> None:
        self.time_job(job)


class Mass:
    params = [list(WITH_MASS), ["weights", "sparse"], ROWS]
    param_names = ["job", "form", "rows"]

    def setup(self, job: str, form: str, n: int) -> None:
        self.arguments = weighted_path(n, form)

    def time_job(self, job: str, *_: object) -> None:
        WITH_MASS[job](*self.arguments)

    def track_bytes(self, job: str, *_: object) -> int:
        return peak_bytes(lambda: self.time_job(job))

    track_bytes.unit = "bytes"
