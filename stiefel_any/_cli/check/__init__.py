"""Run every public function on one library and device, and compare it with NumPy."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ... import __version__, show_config
from ...backends import get_backend
from ...backends._linalg.dtypes import eps, real_dtype
from ...backends._typing import Array
from ..hardware import describe, milliseconds, place, seconds, wait
from ..memory import is_out_of_memory, reserve
from ..namespaces import first_line
from .cases import CASES, Case, samples

SIZE = (300, 40)
#: The most frames that the host holds at once.
_HOST_FRAMES = 40
_ROW = "| {:35} | {:>7} | {:>7} | {:>9} | {:7} |"


class Outcome(NamedTuple):
    error: float | None = None
    seconds: float | None = None
    fault: str = ""


def check(likes: Sequence[Array], dtype: str, size: Sequence[int] | None) -> bool:
    """Print a Markdown table for each library and device of `likes`; return whether all is well."""
    n, p = size or SIZE
    reserve(_HOST_FRAMES, (n, p), dtype)
    host = samples(n, p, dtype)
    print(f"stiefel-any {__version__}")
    show_config()
    passed = [_report(like, host, f"{dtype}, {n} x {p}") for like in likes]
    return all(passed)


def _report(like: Array, host: dict[str, Array], setting: str) -> bool:
    b = get_backend(like)
    placed = {name: place(X, like) for name, X in host.items()}
    print(f"\n{b.name} on {describe(like)}, {setting}, against NumPy in double precision\n")
    print(_ROW.format("function", "error", "limit", "time (ms)", "result"))
    print(_ROW.format(*("-" * width for width in (35, 7, 7, 9, 7))))
    faults, skipped = [], 0
    rounding = 100 * eps(b, like) * math.sqrt(max(host["U"].shape[1], 8))
    for case in CASES:
        if (case.whole and b.splits_rows) or (case.real and "complex" in str(like.dtype)):
            print(_ROW.format(case.name, "", "", "", "skipped"))
            skipped += 1
            continue
        limit = max(4 * rounding, 1e-8) if case.iterative else rounding
        error, time, fault = _attempt(case, host, placed, like, limit)
        errors = ("", "") if error is None else (f"{error:.0e}", f"{limit:.0e}")
        elapsed = "" if time is None else milliseconds(time)
        print(_ROW.format(case.name, *errors, elapsed, "FAILED" if fault else "ok"), flush=True)
        if fault:
            faults.append(f"- {case.name}: {fault}")
    ran, others = len(CASES) - skipped, f" Skipped: {skipped}." if skipped else ""
    print("", *faults, f"{ran - len(faults)} of {ran} passed.{others}", sep="\n")
    return not faults


def _attempt(
    case: Case, host: dict[str, Array], placed: dict[str, Array], like: Array, limit: float
) -> Outcome:
    names = case.arguments.split()
    call = partial(case.function, *(placed[name] for name in names))
    try:
        result = wait(call())  # this also compiles whatever the library compiles
        if case.raises:
            return Outcome(fault=f"it returned, and should raise {case.raises.__name__}")
        expected = np.asarray(case.function(*(host[name] for name in names)))
        if fault := _misplaced(result, expected, like):
            return Outcome(fault=fault)
        found = get_backend(like).to_host(result).astype(complex)
        error = float(np.linalg.norm(found - expected)) / max(1.0, float(np.linalg.norm(expected)))
        fault = "" if error <= limit else f"it differs from NumPy by {error:.1e}"
        return Outcome(error, seconds(call, 1, 0.003), fault)
    except Exception as error:  # one failure must not hide the others
        if is_out_of_memory(error):
            raise
        if case.raises and isinstance(error, case.raises):
            return Outcome()
        return Outcome(fault=f"{type(error).__name__}: {first_line(error, 300)}")


def _misplaced(result: Array, expected: Array, like: Array) -> str:
    """What is wrong with the result's library, device, shape or dtype, if anything."""
    b, kind = get_backend(like), expected.dtype.kind
    if get_backend(result) is not b:
        return f"it returned a {get_backend(result).name} array"
    if getattr(result, "device", None) != getattr(like, "device", None):
        return f"it returned an array on {result.device}"
    if tuple(result.shape) != expected.shape:
        return f"it returned shape {tuple(result.shape)}, not {expected.shape}"
    dtype = b.xp.bool if kind == "b" else like.dtype if kind == "c" else real_dtype(b, like)
    return "" if result.dtype == dtype else f"it returned {result.dtype}, not {dtype}"
