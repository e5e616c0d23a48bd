"""The command line: a demonstration, a check of a device, and the paper's experiments."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from .. import __version__
from . import experiments
from .check import SIZE, check
from .demo import demo
from .hardware import available, empty
from .memory import is_out_of_memory
from .namespaces import CHOICES, Unavailable, first_line


def _parser() -> argparse.ArgumentParser:
    def hardware(parser: argparse.ArgumentParser, default: object, otherwise: str) -> None:
        libraries = f"{CHOICES} (default: {otherwise})"
        parser.add_argument("--backend", default=default, metavar="LIBRARY", help=libraries)
        parser.add_argument("--device", default=default, help="such as cpu, cuda or cuda:1")

    def frames(parser: argparse.ArgumentParser, dtype: object, size: object, text: str) -> None:
        dtypes = ("float64", "float32", "complex128", "complex64")
        parser.add_argument("--dtype", choices=dtypes, default=dtype)
        parser.add_argument(
            "--size", nargs=2, type=int, metavar=("N", "P"), default=size, help=text
        )

    parser = argparse.ArgumentParser(
        prog="stiefel-any",
        description="Map between two POD bases and back, with every method on every library.",
    )
    parser.add_argument("--version", action="version", version=__version__)
    # A command's options have no defaults, which would overwrite those given before it.
    everything, inherited = "each of the first five that is installed", argparse.SUPPRESS
    hardware(parser, None, everything)
    frames(parser, "float64", None, "random N × P frames instead")
    commands = parser.add_subparsers(dest="command")

    checking = commands.add_parser(
        "check",
        help="run every function on a library and device, against NumPy",
        description="Print the error and time of every function; exit with 1 if any fails.",
    )
    hardware(checking, inherited, everything)
    frames(checking, inherited, inherited, f"of the frames (default: {SIZE[0]} {SIZE[1]})")

    paper = commands.add_parser(
        "paper",
        help="reproduce the experiments of Jensen and Zimmermann",
        description="Print our figures beside the published ones; write CSV files and plots.",
    )
    paper.add_argument(
        "experiment", nargs="?", choices=["all", *experiments.EXPERIMENTS], default="all"
    )
    paper.add_argument("--full", action="store_true", help="the paper's sizes; this takes longer")
    paper.add_argument("--out", type=Path, default=Path("paper-results"), metavar="DIR")
    hardware(paper, inherited, "numpy")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a narrow encoding must not end the run
            stream.reconfigure(errors="replace")
    parser = _parser()
    options = parser.parse_args(arguments)
    if options.command == "paper" and (options.size or options.dtype != "float64"):
        parser.error("the paper fixes its own sizes and float64; drop --size and --dtype")
    if options.size and not (options.size[0] >= options.size[1] >= 1 and options.size[0] > 1):
        parser.error("--size needs N ≥ P ≥ 1 and N > 1; N counts the rows")
    try:
        return 0 if _run(options) else 1
    except Exception as error:
        if is_out_of_memory(error):
            remedy = "drop --full" if options.command == "paper" else "choose a smaller --size"
            print(f"Out of memory ({first_line(error)}); {remedy}", file=sys.stderr)
        elif isinstance(error, Unavailable | OSError):
            print(error, file=sys.stderr)
        else:
            raise
        return 1


def _run(options: argparse.Namespace) -> bool:
    if options.command == "paper":
        like = empty("numpy" if options.backend is None else options.backend, options.device)
        experiments.reproduce(options.experiment, like, options.full, options.out)
        return True
    likes, missing = available(options.backend, options.device, options.dtype)
    passed = True
    if options.command == "check":
        passed = check(list(likes.values()), options.dtype, options.size)
    else:
        demo(likes, options.dtype, options.size)
    for line in missing:
        print(f"Skipped: {line}")
    return passed
