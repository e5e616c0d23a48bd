"""Frames as data: python -m asv_bench.reports.data {tables,growth,smoothing}"""

import argparse
import timeit
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.interpolate import make_smoothing_spline

import stiefel_any as st
from stiefel_any import subspaces

from ..benchmarks.common import Array, path, peak_bytes, step
from ..benchmarks.data import JOBS, SIZES


def _seconds(*calls: Callable[[], object]) -> Array:
    """The best of five, taking turns."""
    return np.min([[timeit.timeit(call, number=1) for call in calls] for _ in range(5)], axis=0)


def _row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def _head(*names: str) -> None:
    _row(*names)
    print("|---" * len(names) + "|")


def _bare_table(points: Array) -> Array:
    """One Gram product and the SVDs of one triangle: no checks, and no care for near pairs."""
    count, n, p = points.shape
    Z = np.moveaxis(points, 0, 1).reshape(n, -1)
    i, j = np.triu_indices(count, 1)
    cosines = np.linalg.svdvals((Z.T @ Z).reshape(count, p, count, p)[i, :, j])
    return np.linalg.norm(np.arccos(cosines.clip(0, 1)), axis=-1)


def tables() -> None:
    U, xi = step((2000, 8), length=1.0)
    tight = st.random_tangent(np.stack([U] * 300), norm=1e-6, rng=1)
    sets = {
        "At random": st.random_point(2000, 8, batch=300, rng=0),
        "Along a path of length 1": st.curve(U, xi)(np.linspace(0, 1, 300)),
        "All within 10⁻⁶": st.retract(U, tight),
    }
    _head("Spans", "Seconds", "Over a bare product with its SVDs")
    for name, points in sets.items():
        ours, bare = _seconds(*(partial(f, points) for f in (JOBS["subspaces table"], _bare_table)))
        _row(name, f"{ours:.2f}", f"{ours / bare:.2f}")


def growth() -> None:
    _head("job", *(f"{size}: {unit}" for size in SIZES for unit in ("ms", "MB")))
    data = [path(*size) for size in SIZES.values()]
    for name, job in JOBS.items():
        calls = [partial(job, frames) for frames in data]
        pairs = zip(1e3 * _seconds(*calls), (peak_bytes(c) / 1e6 for c in calls), strict=True)
        _row(name, *(f"{x:.0f}" for pair in pairs for x in pair))


def smoothing() -> None:
    cases = [(20, 3, 30, 1.5, 0.2), (20, 3, 50, 7, 0.15), (20, 3, 200, 20, 0.3)]
    _head("Frame", "Samples", "Length", "Noise", "Frames: mean", "worst", "Spans: mean", "worst")
    for n, p, count, length, noise in [*cases, (3, 1, 30, 1.5, 0.2)]:
        x, q = np.linspace(0, 1, count), np.linspace(0, 1, 101)
        splines = np.array(
            [
                np.transpose([make_smoothing_spline(x, y, lam=lam)(q) for y in np.eye(count)])
                for lam in np.logspace(-8, 1, 28)
            ]
        )
        ratios = np.array(
            [_ratios(seed, (n, p), length, noise, x, q, splines) for seed in range(20)]
        )
        figures = (f"{f(column):.2f}" for column in ratios.T for f in (np.mean, np.max))
        _row(f"{n} × {p}", count, length, noise, *figures)


def _ratios(
    seed: int,
    shape: tuple[int, int],
    length: float,
    noise: float,
    x: Array,
    q: Array,
    splines: Array,
) -> list[float]:
    """Root mean square errors. Subspaces get bases that are turned at random; SciPy does not."""
    rng = np.random.default_rng(seed)
    U = st.random_point(*shape, rng=rng)
    xi, eta = (st.random_tangent(U, rng=rng) for _ in range(2))
    clean, exact = (
        st.exp(U, length * t * xi + 0.3 * np.sin(5 * t) * eta)
        for t in (x[:, None, None], q[:, None, None])
    )
    points = st.exp(clean, st.random_tangent(clean, norm=noise, rng=rng))
    turned = points @ st.random_point(shape[1], shape[1], batch=len(x), rng=rng)
    theirs, ratios = st.project(np.tensordot(splines, points, 1)), []
    for space, given in ((st, points), (subspaces, turned)):
        found = np.array([space.interpolate(x, given, kind="cubic", smoothing="auto")(q), *theirs])
        misses = found - exact if space is st else subspaces.project_tangent(exact, found)
        errors = np.linalg.norm(misses.reshape(len(found), -1), axis=1)
        ratios.append(errors[0] / errors[1:].min())
    return ratios


if __name__ == "__main__":
    reports = {report.__name__: report for report in (tables, growth, smoothing)}
    parser = argparse.ArgumentParser(prog="python -m asv_bench.reports.data")
    parser.add_argument("report", choices=reports)
    reports[parser.parse_args().report]()
