"""Table 3 and the timing figures. The published times are from a MacBook Air M2."""

from functools import partial
from typing import Any, Final

import numpy as np

from ... import connect, exp, inverse_retract, retract
from ..hardware import seconds
from .report import Plot, Table, progress
from .setting import Setting, norms

#: Seconds and error of each inverse.
TABLE_3: dict[tuple[int, int], dict[Any, tuple[float, float]]] = {
    (1000, 400): {
        "polar": (0.099, 2.13e-13),
        "polar_light": (0.093, 1.54e-13),
        "polar_light_cayley": (0.021, 7.76e-14),
        "quasi_geodesic": (0.116, 1.54e-13),
        "qr": (0.298, 4.41e-14),
        "cayley": (0.004, 5.27e-14),
    },
    (10_000, 1000): {
        "polar": (1.374, 5.61e-13),
        "polar_light": (1.066, 7.60e-13),
        "polar_light_cayley": (0.354, 1.88e-13),
        "quasi_geodesic": (1.922, 7.68e-13),
        "qr": (4.621, 1.19e-13),
        "cayley": (0.210, 1.51e-13),
    },
}
_GROWTH: Final = ("polar", "polar_light", "polar_light_cayley", "cayley")
_SHORT = ("short_quasi_geodesic", "short_quasi_geodesic_cayley")
_QUERIES: tuple[Any, ...] = (*_GROWTH, "qr", "quasi_geodesic", *_SHORT)


def timings(setting: Setting) -> list[Table]:
    n, widths = (10_000, [500, 1000, 1500, 2000]) if setting.full else (2000, [100, 200, 300, 400])
    return [single(setting), growth(setting, n, widths), queries(setting, n, widths)]


def single(setting: Setting) -> Table:
    columns = ("n", "p", "method", "seconds", "published seconds", "error", "published error")
    table = Table("table3", "Table 3: time and round-trip error of each inverse", columns)
    for n, p in TABLE_3 if setting.full else [(1000, 400)]:
        U, xi = setting.step(n, p, np.pi / 2)
        for method in progress(f"inverse {p}", list(TABLE_3[n, p])):
            call = partial(inverse_retract, U, retract(U, xi, method=method), method=method)
            error, published = float(norms(call() - xi)), TABLE_3[n, p][method]
            table.add(n, p, method, seconds(call), published[0], error, published[1])
    return table


def growth(setting: Setting, n: int, widths: list[int]) -> Table:
    columns, plot = ("p", "method", "map", "seconds"), Plot("p", "seconds", "map")
    table = Table("growth", f"There and back, n = {n}", columns, plot, False)
    for p in progress("growth", widths):
        U, xi = setting.step(n, p, np.pi)
        for method in _GROWTH:
            there = partial(retract, U, xi, method=method)
            back = partial(inverse_retract, U, there(), method=method)
            table.add(p, method, "retraction", seconds(there, 2))
            table.add(p, method, "inverse", seconds(back, 2))
    return table


def queries(setting: Setting, n: int, widths: list[int]) -> Table:
    columns, plot = ("p", "method", "stage", "seconds"), Plot("p", "seconds", "stage")
    table = Table("queries", f"11 points between two frames, n = {n}", columns, plot, False)
    for p in progress("multi-query", widths):
        U, xi = setting.step(n, p, np.pi / 2)
        V = exp(U, xi)
        for method in _QUERIES:
            # No times: this builds the curve and waits for the device, but evaluates nothing.
            prepared = seconds(lambda: connect(U, V, method=method)([]), 2)  # noqa: B023
            evaluated = seconds(partial(connect(U, V, method=method), np.linspace(0, 1, 11)), 2)
            table.add(p, method, "preprocessing", prepared)
            table.add(p, method, "evaluation", evaluated)
    return table
