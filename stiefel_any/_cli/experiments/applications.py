"""Interpolation of POD bases, and Table 4: the barycenter of a geodesic triangle."""

import time
from collections.abc import Sequence

import numpy as np

from ... import Method, Metric, align, barycenter, interpolate
from ...examples import fisher_kpp_bases
from ..hardware import place
from .report import Plot, Table, progress
from .setting import Setting, norms

#: The paper plots these errors; the figures are the largest values of its curves.
POD: dict[Method, float] = {
    "exp": 0.13847,
    "polar": 0.58772,
    "polar_light": 0.16042,
    "quasi_geodesic": 0.11161,
    "qr": 0.22519,
    "cayley": 0.13782,
}
_METHODS: tuple[Method, ...] = ("polar", "polar_light", "polar_light_cayley", "cayley")
#: Steps and distance from the exact mean: for the exponential, then for `_METHODS`.
TABLE_4 = {
    (200, 30): [(32, None), (29, 0.026), (32, 0.005), (32, 0.009), (31, 0.07)],
    (700, 200): [(31, None), (30, 0.003), (31, 7.12e-4), (31, 0.001), (31, 0.02)],
    (1500, 400): [(31, None), (30, 0.002), (31, 3.52e-4), (31, 6.13e-4), (31, 0.02)],
}


def pod(setting: Setting) -> list[Table]:
    columns = ("method", "largest relative error", "reference")
    summary = Table("pod_summary", "Piecewise linear interpolation of POD bases", columns)
    columns, plot = ("method", "rho", "relative error"), Plot("rho", "relative error")
    detail = Table("pod", "Interpolated POD bases of the Fisher-KPP equation", columns, plot, False)
    rho = np.linspace(0.1, 0.9, 81)
    solved = [fisher_kpp_bases(rates) for rates in progress("pod", np.split(rho, 9))]
    bases = align(place(np.concatenate(solved), setting.like))
    for method, reference in POD.items():
        frames = interpolate(rho[::40], bases[::40, ...], method=method)(rho)
        errors = norms(frames - bases) / norms(bases)
        summary.add(method, errors.max(), reference)
        detail.rows += [(method, *point) for point in zip(rho, errors, strict=True)]
    return [summary, detail]


def triangles(setting: Setting, shapes: Sequence[tuple[int, int]] = ()) -> list[Table]:
    shapes = shapes or list(TABLE_4)[: 3 if setting.full else 2]
    columns = (
        *("metric", "n", "p", "method", "steps", "published steps", "seconds"),
        *("distance", "published distance", "default steps", "default offset"),
    )
    summary = Table("table4", "Table 4: Algorithm 1 with step 1/2, and the default", columns)
    plot = Plot("step", "gradient", "metric", log="y")
    history = ("metric", "method", "step", "gradient")
    detail = Table("barycenter", f"Barycenter on St{shapes[-1]}", history, plot, False)
    exponentials: dict[Metric, Method] = {"euclidean": "exp", "canonical": "exp_canonical"}
    for metric, exact in exponentials.items():
        for n, p in shapes:
            points, centre = setting.triangle(n, p, metric), None
            rows = list(zip((exact, *_METHODS), TABLE_4[n, p], strict=True))
            for method, published in progress(f"St({n},{p})", rows):
                start = time.perf_counter()
                plain = barycenter(points, method=method, step=0.5)
                elapsed, fast = time.perf_counter() - start, barycenter(points, method=method)
                centre = plain.point if centre is None else centre
                steps, distance = published if metric == "euclidean" else (None, None)
                summary.add(
                    *(metric, n, p, method, plain.iterations, steps, elapsed),
                    None if method == exact else float(norms(plain.point - centre)),
                    *(distance, fast.iterations, float(norms(fast.point - plain.point))),
                )
                if (n, p) == shapes[-1] and method in (exact, "polar_light", "cayley"):
                    for name, result in ((method, plain), (f"{method}, default", fast)):
                        detail.rows += [(metric, name, *row) for row in enumerate(result.residuals)]
    return [summary, detail]
