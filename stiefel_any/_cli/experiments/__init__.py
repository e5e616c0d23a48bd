"""The five experiments of Jensen and Zimmermann, through the public interface."""

import importlib.util
from collections.abc import Callable
from pathlib import Path

from ...backends import get_backend
from ...backends._typing import Array
from . import accuracy, applications, timings
from .report import Table, draw, show, write
from .setting import Setting

EXPERIMENTS: dict[str, Callable[[Setting], list[Table]]] = {
    "curves": accuracy.curves,
    "inverses": accuracy.inverses,
    "timings": timings.timings,
    "pod": applications.pod,
    "barycenter": applications.triangles,
}


def reproduce(experiment: str, like: Array, full: bool, out: Path) -> None:
    out.mkdir(parents=True, exist_ok=True)
    plots = importlib.util.find_spec("matplotlib") is not None
    if not plots:
        print("No plots, because matplotlib is not installed: pip install '.[paper]'")
    for name in EXPERIMENTS if experiment == "all" else [experiment]:
        with get_backend(like).context(like):  # CuPy's arithmetic needs its device to be current
            tables = EXPERIMENTS[name](Setting(like, full))
        for table in tables:
            write(table, out)
            if table.printed:
                show(table)
            if table.plot and plots:
                draw(table, out)
    print(f"\nWrote the results to {out}")
