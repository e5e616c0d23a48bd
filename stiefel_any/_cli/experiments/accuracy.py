"""Tables 1 and 2: how far the retractions and their inverses stray from the geodesic."""

from collections.abc import Sequence

import numpy as np

from ... import Method, connect, curve, inverse_retract
from .report import Plot, Table, progress
from .setting import Setting, norms

TABLE_1: dict[int, dict[Method, float]] = {
    400: {"polar": 1.99e-3, "polar_light": 6.93e-4},
    200: {"polar": 3.27e-3, "polar_light": 1.86e-3},
    100: {"polar": 5.86e-3, "polar_light": 4.45e-3},
    50: {"polar": 1.12e-2, "polar_light": 9.67e-3},
}
TABLE_2: dict[int, dict[Method, float]] = {
    400: {"exp": 2.39e-12, "polar": 5.18e-3, "polar_light": 1.80e-3, "polar_light_cayley": 2.31e-3},
    50: {"exp": 2.50e-13, "polar": 2.94e-2, "polar_light": 2.54e-2, "polar_light_cayley": 2.56e-2},
}
_SUMMARY, _DETAIL = ("p", "method", "largest error", "published"), ("p", "method", "t", "error")


def curves(setting: Setting, widths: Sequence[int] = tuple(TABLE_1)) -> list[Table]:
    summary = Table("table1", "Table 1: distance of each curve from the geodesic", _SUMMARY)
    detail = Table("curves", "Distance from the geodesic", _DETAIL, Plot("t", "error", "p"), False)
    times = np.linspace(0, 1, 51)
    for p in progress("curves", widths):
        U, xi = setting.step(1000, p, np.pi / 2)
        geodesic = curve(U, xi, method="exp")(times)
        for method, published in TABLE_1[p].items():
            errors = norms(connect(U, geodesic[-1, ...], method=method)(times) - geodesic)
            summary.add(p, method, errors.max(), published)
            detail.rows += [(p, method, *point) for point in zip(times, errors, strict=True)]
    return [summary, detail]


def inverses(setting: Setting, widths: Sequence[int] = tuple(TABLE_2)) -> list[Table]:
    summary = Table("table2", "Table 2: distance of each inverse from the logarithm", _SUMMARY)
    plot = Plot("t", "error", "p", log="y")
    detail = Table("inverses", "Distance from the logarithm", _DETAIL, plot, False)
    times = np.linspace(0, 1, 51 if setting.full else 11)[1:].tolist()
    for p in widths:
        U, xi = setting.step(1000, p, np.pi / 2)
        geodesic = curve(U, xi, method="exp")
        for t in progress(f"inverses {p}", times):
            V = geodesic(t)
            for method in TABLE_2[p]:
                detail.add(
                    p, method, t, float(norms(inverse_retract(U, V, method=method) - t * xi))
                )
        for method, published in TABLE_2[p].items():
            summary.add(
                p, method, max(r[3] for r in detail.rows if r[:2] == (p, method)), published
            )
    return [summary, detail]
