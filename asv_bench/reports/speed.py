"""Ratios of times, each from one run with the two sides taking turns."""

import time
from collections.abc import Callable
from functools import partial

from stiefel_any._cli.experiments.report import Plot, Table
from stiefel_any._cli.hardware import seconds
from stiefel_any.backends import _numpy

from ..benchmarks import applications as jobs
from ..benchmarks import baseline, peers, transforms
from ..benchmarks import calls as every_call
from ..benchmarks.common import SHAPES, Array, on, path, peak_bytes, step, there_and_back


def _best(*calls: Callable[[], Array]) -> list[float]:
    def once(call: Callable[[], Array]) -> float:
        time.sleep(0.15)  # the other side's BLAS threads spin for a while
        return seconds(call, 2, 0.2)

    return [min(times) for times in zip(*([*map(once, calls)] for _ in range(2)), strict=True)]


def _ratio(ours: Callable[[], Array], theirs: Callable[[], Array]) -> float:
    mine, other = _best(ours, theirs)
    return float(f"{other / mine:.2g}")


def _label(shape: tuple[int, ...]) -> str:
    return " × ".join(map(str, shape))


def ratios() -> list[Table]:
    shapes = [SHAPES[name] for name in ("tiny", "small", "middling", "paper", "tall")]
    scipy = Table(
        "scipy", "There and back: times faster than SciPy", ["method", *map(_label, shapes)]
    )
    for method in baseline.METHODS:
        sides = [
            [partial(f, *step(shape), method) for f in (there_and_back, baseline.there_and_back)]
            for shape in shapes
        ]
        scipy.add(method, *(_ratio(*pair) for pair in sides))

    shapes = [shape for name, shape in SHAPES.items() if name != "long"]
    rivals = Table(
        "peers", "One retraction: times faster", ["peer", "method", *map(_label, shapes)]
    )
    for peer, methods in peers.PAIRS.items():
        for method in methods:
            row = []
            for shape in shapes:
                try:
                    row.append(_ratio(*peers.contest(peer, method, shape)))
                except NotImplementedError:
                    row.append(None)
            rivals.add(peer, method, *row)

    return [scipy, rivals]


def calls() -> list[Table]:
    """Run it again with STIEFEL_ANY_KERNELS=off for the generic code's times."""
    shapes = list(every_call.SHAPES.values())
    table = Table("calls", "One call, in µs", ["call", *map(_label, shapes)])
    data = [every_call.Data(shape) for shape in shapes]
    for name in every_call.CALLS:
        times = (seconds(every_call.CALLS[name](given), 3, 0.1) for given in data)
        table.add(name, *(int(float(f"{1e6 * time:.2g}")) for time in times))
    return [table]


def crossing() -> list[Table]:
    """Where the compiled kernels stop paying, with their limits lifted."""
    names = ["retract", "retract, qr", "inverse_retract", "exp", "project_tangent"]
    table = Table("crossing", "Kernels: times faster", ["dtype", "shape", *names])

    def limited(columns: int, call: Callable[[], Array]) -> Callable[[], Array]:
        memory = _numpy._BUFFERS._replace(widest=(columns, columns))

        def run() -> Array:
            _numpy._BUFFERS = memory
            return call()

        return run

    for dtype, widths in [("float64", (64, 96, 128)), ("complex128", (24, 40, 56))]:
        for shape in [(rows * p, p) for p in widths for rows in (2, 20)]:
            given = every_call.Data(shape, dtype)
            sides = [
                [limited(k, every_call.CALLS[name](given)) for k in (999, 0)] for name in names
            ]
            table.add(dtype, _label(shape), *(_ratio(*pair) for pair in sides))
    return [table]


def precision_and_steps() -> list[Table]:
    shapes = [SHAPES["paper"], SHAPES["tall"]]
    single = Table(
        "single", "float32: times faster than float64", ["library", *map(_label, shapes)]
    )
    for library in ("numpy", "torch", "jax"):
        sides = [
            [partial(there_and_back, *on(library, d, *step(shape))) for d in ("float32", "float64")]
            for shape in shapes
        ]
        single.add(library, *(_ratio(*pair) for pair in sides))

    plot = Plot("norm of the step", "times faster", "shape", log="xy")
    columns = ["shape", "method", plot.x, plot.y]
    steps = Table("steps", "There and back, against plain SciPy", columns, plot, False)
    for shape in shapes:
        for length in (0.01, 0.1, 1.0, 10.0):
            U, xi = step(shape, length=length)
            for method in baseline.METHODS:
                pair = (
                    partial(f, U, xi, method) for f in (there_and_back, baseline.there_and_back)
                )
                steps.add(_label(shape), method, length, _ratio(*pair))
    return [single, steps]


def growth() -> list[Table]:
    plot = Plot("size", "seconds", "growing", "library", "xy")
    table = Table(
        "scaling", "polar_light there and back", ["growing", "library", "size", "seconds"], plot
    )
    families = {
        "n (p = 50)": {n: (n, 50) for n in (100_000, 300_000, 1_000_000)},
        "p (n = 10,000)": {p: (10_000, p) for p in (100, 300, 1000)},
        "batch (32 × 4)": {k: (k, 32, 4) for k in (4096, 12_288, 40_960)},
    }
    for name, shapes in families.items():
        for size, shape in shapes.items():
            data = step(shape)
            for library in ("numpy", "torch", "jax"):
                call = partial(there_and_back, *on(library, "float64", *data))
                table.add(name, library, size, seconds(call))
    return [table]


def applications() -> list[Table]:
    columns = ["job", *(f"{size}: {unit}" for size in jobs.SIZES for unit in ("s", "MB"))]
    table = Table("applications", "Time and peak memory on NumPy", columns)
    data = [path(*size) for size in jobs.SIZES.values()]
    for job in jobs.JOBS:
        calls = [partial(jobs.run, job, frames) for frames in data]
        cells = [(round(seconds(call), 3), peak_bytes(call) // 10**6) for call in calls]
        table.add(job, *(value for pair in cells for value in pair))
    return [table]


def layers() -> list[Table]:
    shapes = transforms.Layers.params[1]
    table = Table("layers", "Forward and backward, in ms", ["map", *map(_label, shapes)])
    for name in transforms.LAYERS:
        row = []
        for shape in shapes:
            try:
                row.append(round(1e3 * _best(transforms.training_step(name, shape))[0], 1))
            except NotImplementedError:
                row.append(None)
        table.add(name, *row)
    return [table]
