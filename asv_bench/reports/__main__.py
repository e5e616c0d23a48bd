import argparse
import warnings
from pathlib import Path

from stiefel_any._cli.experiments.report import draw, show, write

from . import cluster, logarithm, speed

REPORTS = {
    "speed": speed.ratios,
    "calls": speed.calls,
    "crossing": speed.crossing,
    "steps": speed.precision_and_steps,
    "growth": speed.growth,
    "applications": speed.applications,
    "layers": speed.layers,
    "logarithm": logarithm.trials,
    "dask": cluster.larger_than_memory,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m asv_bench.reports")
    parser.add_argument("report", choices=REPORTS)
    parser.add_argument("--out", type=Path, default=Path("build/reports"), metavar="DIR")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    warnings.filterwarnings("ignore", "logm result may be inaccurate")
    for table in REPORTS[options.report]():
        write(table, options.out)
        if table.printed:
            show(table)
        if table.plot:
            draw(table, options.out)
