"""Tables, and how they are printed, saved and drawn."""

import csv
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from ...backends._typing import T


class Plot(NamedTuple):
    """Columns to draw: `y` over `x`, with a line for each `series` and axes for each `panel`."""

    x: str
    y: str
    panel: str | None = None
    series: str = "method"
    log: str = ""


@dataclass
class Table:
    name: str
    title: str
    columns: Sequence[str]
    plot: Plot | None = None
    printed: bool = True
    rows: list[Sequence[Any]] = field(default_factory=list)

    def add(self, *row: Any) -> None:
        self.rows.append(row)

    def records(self) -> list[dict[str, Any]]:
        return [dict(zip(self.columns, row, strict=True)) for row in self.rows]


def progress(label: str, items: Sequence[T]) -> Iterator[T]:
    for done in range(len(items) + 1):
        bar = "#" * (30 * done // len(items))
        end = "\n" if done == len(items) else ""
        print(f"\r{label:12} [{bar:30}] {done}/{len(items)}", end=end, file=sys.stderr, flush=True)
        if done < len(items):
            yield items[done]


def show(table: Table) -> None:
    """Print it as Markdown, aligned."""

    def text(value: Any) -> str:
        return "" if value is None else f"{value:.5g}" if isinstance(value, float) else str(value)

    cells = [list(table.columns), *([text(value) for value in row] for row in table.rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    print(f"\n{table.title}\n")
    for row in cells:
        print("|", " | ".join(map(str.ljust, row, widths)), "|", flush=True)


def write(table: Table, out: Path) -> None:
    with (out / f"{table.name}.csv").open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([table.columns, *table.rows])


def draw(table: Table, out: Path) -> None:
    from matplotlib.figure import Figure  # optional; and without pyplot, it needs no screen

    assert table.plot is not None
    (x, y, panel, series, log), records = table.plot, table.records()
    panels = list(dict.fromkeys(r.get(panel or "") for r in records))
    names = list(dict.fromkeys(r[series] for r in records))
    columns = len(panels) if len(panels) < 4 else (len(panels) + 1) // 2
    rows = -(-len(panels) // columns)
    figure = Figure(figsize=(2.6 + 4 * columns, 0.5 + 3.2 * rows), layout="constrained")
    lines = {}
    for k, value in enumerate(panels):
        axes = figure.add_subplot(rows, columns, k + 1, xlabel=x, ylabel=y)
        for i, name in enumerate(names):
            points = [r for r in records if r[series] == name and r.get(panel or "") == value]
            if points:
                style = f"C{i}" + ("-", "--", "-.", ":")[i % 4] + ("o" if len(points) < 10 else "")
                (lines[name],) = axes.plot([r[x] for r in points], [r[y] for r in points], style)
        axes.set(xscale="log" if "x" in log else "linear", yscale="log" if "y" in log else "linear")
        if "x" in log:  # the default labels collide over a single decade
            ticks = sorted({r[x] for r in records if r.get(panel or "") == value})
            axes.set_xticks(ticks, [f"{tick:,}" for tick in ticks])
            axes.set_xticks([], minor=True)
        axes.set_title("" if panel is None else f"{panel}: {value}")
        axes.grid(alpha=0.3)
    figure.suptitle(table.title)
    figure.legend(lines.values(), lines.keys(), loc="outside right center")
    figure.savefig(out / f"{table.name}.png", dpi=80)
