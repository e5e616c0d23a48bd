"""Compiled kernels for narrow frames on a CPU.

The extension holds primitives only. A map's Python formula runs once on stand-ins, for each width
and dtype, and the extension replays what it recorded on each entry of a batch.
"""

import functools
import importlib
import math
import os
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._frames.mass import Mass
from .._frames.space import Space
from .._frames.tall import SQUAT_RATIO
from .._kernel import Kernel
from .._linalg.guesses import Attempt
from .._typing import Array, DType
from . import overrides  # noqa: F401  (it registers them)
from .assembly import assemble
from .recorder import Recorder
from .sweep import already_known, pull_back
from .symbols import Length, Rows, Symbol, Tape

_SETTING = "STIEFEL_ANY_KERNELS"
#: A thread must get this many multiply-adds of one product to be worth starting; and this many of
#: the rows of one frame, where it is started anew for each pass.
WORK_PER_THREAD, WORK_PER_PASS = 600_000, 1_500_000
#: The small matrices of a map cost about as much as this many more rows for each column.
ROWS_PER_COLUMN = 8
#: From this many rows for each column, probing a wide frame beats forming its Gram matrix.
PROBED_ROWS_PER_COLUMN = 4
#: Up to this n p², replaying a map beats evaluating a decomposed curve.
TINY_WORK = 1 << 17


class Engine(NamedTuple):
    """The extension, if it is in use, and which of its instruction sets."""

    module: Any
    instruction_set: int
    description: str

    @property
    def share(self) -> float:
        """Of the `widest` frames. With vectors half as long, BLAS catches up at half the width."""
        return 1.0 if "AVX2" in self.description else 0.5


@functools.cache
def engine() -> Engine:
    wanted = os.environ.get(_SETTING, "").lower()
    if wanted == "off":
        return Engine(None, 0, f"not in use, because {_SETTING} is 'off'")
    try:
        module = importlib.import_module(f"{__name__}._engine")
    except ImportError:
        remedy = "install again with a C++ compiler, and in a clone with pip install -e ."
        return Engine(None, 0, f"not built, so small frames are slower; {remedy}")
    names = [name.lower() for name in module.INSTRUCTION_SETS]
    if wanted and wanted not in names:
        raise ValueError(
            f"{_SETTING} is {wanted!r}; on this machine choose from {[*names, 'off']}."
        )
    chosen = names.index(wanted) if wanted else 0
    return Engine(module, chosen, f"in use, with {module.INSTRUCTION_SETS[chosen]} instructions")


def is_tiny(X: Array) -> bool:
    """Whether a whole compiled map of such frames costs less than a few calls of their library."""
    on_host = type(X) is np.ndarray or getattr(X, "is_cpu", False)
    n, p = X.shape[-2:]
    return bool(on_host and n * p * p <= TINY_WORK and engine().module)


class Buffers(NamedTuple):
    """How the engine reaches a library's arrays."""

    #: (like, shape, whether it is to be real) ↦ a new contiguous array.
    empty: Callable[[Array, tuple[int, ...], bool], Array]
    thread_limit: Callable[[], int]
    broadcast_to: Callable[[Array, tuple[int, ...]], Array]
    #: Beyond these numbers of real and complex columns, the library's own code is as fast.
    widest: tuple[int, int]
    #: The address of the function by which the library lends its own threads, or 0.
    pool: Callable[[], int] = int


def run_compiled(
    buffers: Buffers,
    job: Kernel,
    arrays: Sequence[Array],
    mass: Mass | None,
    options: dict[str, Any],
    generic: Callable[..., Array],
) -> Array:
    """The map by the engine where that serves, or ``generic(job, arrays, mass, **options)``."""
    plan = plan_for(buffers, job, arrays, mass, options)
    if plan is None:
        return generic(job, arrays, mass, **options)
    (result,), declined = plan.run(buffers, arrays, mass)
    if declined is None:
        return result
    if len(declined) < plan.entries:
        at = np.unravel_index(declined, plan.shape[:-2])
        try:
            hard = [buffers.broadcast_to(X, plan.shape)[at] for X in arrays]
            result[at] = generic(job, hard, mass, **options)
            return result
        except (ValueError, RuntimeError):
            pass  # its message would count only the declined entries
    return generic(job, arrays, mass, **options)


class Plan(NamedTuple):
    """All that follows from a call's shapes; working it out would cost as much as a small map."""

    #: The program of an attempt, or None; and that of the first.
    programs: Callable[[Attempt], Any]
    first: Any
    shape: tuple[int, ...]
    entries: int
    #: As many as the work is worth.
    threads: int
    #: How many tall results there are; 0 for a number.
    results: int

    def run(
        self, buffers: Buffers, arrays: Sequence[Array], mass: Mass | None
    ) -> tuple[tuple[Array, ...], Array | None]:
        """The results, and the flat indices of the entries that they lack, if there are any."""
        programs, program, shape, entries, threads, count = self
        empty, like = buffers.empty, arrays[0]
        if count > 1:
            results = tuple([empty(like, shape, False) for _ in range(count)])
        else:
            results = (empty(like, shape if count else shape[:-2], not count),)
        given, weights = (*results, *arrays), None if mass is None else mass.B
        threads = min(threads, buffers.thread_limit()) if threads > 1 else 1
        pool = threads > 1 and buffers.pool()
        pending = _FIRST * entries
        if program.run(given, weights, shape, threads, pool, pending):
            return results, None
        for attempt in _LATER:
            program = attempt in pending and programs(attempt)
            if program and program.run(given, weights, shape, threads, pool, pending):
                return results, None
        return results, np.flatnonzero(pending)


_FIRST, _LATER = bytearray([Attempt.FIRST]), list(Attempt)[1:-1]


def plan_for(
    buffers: Buffers,
    job: Kernel,
    arrays: Sequence[Array],
    mass: Mass | None,
    options: dict[str, Any],
    wanted: tuple[bool, ...] = (),
) -> Plan | None:
    """None if the engine does not serve the call.

    With `wanted`, it is the backward pass, which gives the gradients of the arguments so marked.
    That also takes a tall result and its gradient; for a number, it assumes the gradient 1.
    """
    dtype = arrays[0].dtype
    if job.generic or (mass is not None and (mass.kind != "weights" or mass.B.dtype != dtype)):
        return None
    call: Any = job, buffers.widest, dtype, wanted
    for X in arrays:
        call += (X.shape,)
    return _plan(*call, **options)


@functools.lru_cache(maxsize=1024)
def _plan(
    job: Kernel,
    widest: tuple[int, int],
    dtype: DType,
    wanted: tuple[bool, ...],
    /,
    *shapes: tuple[int, ...],
    **options: Any,
) -> Plan | None:
    if len({shape[-2:] for shape in shapes}) > 1:
        return None
    shape, name = np.broadcast_shapes(*shapes), str(dtype).rpartition(".")[2]
    (n, p), entries = shape[-2:], math.prod(shape[:-2])
    if engine().module is None or p > engine().share * widest["complex" in name] or not entries:
        return None
    length = Length.LONG if n >= PROBED_ROWS_PER_COLUMN * p else Length.SHORT
    length = Length.SQUAT if p**2 > SQUAT_RATIO * n else length
    length = Length.SQUARE if n == p else length
    literal = tuple(options.items())
    programs = functools.partial(_program, job, len(shapes), name, p, length, wanted, literal)
    first, results = programs(Attempt.FIRST), sum(wanted) if wanted else int(not job.scalar)
    return first and Plan(programs, first, shape, entries, _threads(entries, n, p), results)


def _threads(entries: int, n: int, p: int) -> int:
    """They share out the entries if each gets four, and else the rows of every pass."""
    row = p * max(p, 4)
    by_entries = min(entries * (n + ROWS_PER_COLUMN * p) * row // WORK_PER_THREAD, entries // 4)
    return max(by_entries, n * row // WORK_PER_PASS)


@functools.lru_cache(maxsize=512)
def _program(job: Kernel, *call: Any) -> Any:
    try:
        return record(job, *call)
    except NotImplementedError:  # the engine lacks something for these options, and says what
        return None
    except (AttributeError, TypeError) as error:
        message = f"The map {job.name!r} could not be compiled, and is slower for it: {error!r}."
        warnings.warn(f"{message} Please report this.", RuntimeWarning, stacklevel=2)
        return None


def record(
    job: Kernel,
    count: int,
    dtype: str,
    columns: int,
    length: Length,
    wanted: tuple[bool, ...],
    options: Any,
    attempt: Attempt,
) -> Any:
    """The program for one attempt at a map of `count` arrays, or at its backward pass."""
    tape = Tape(columns, dtype, length)
    b = Recorder(tape, attempt, checks=not wanted)  # the forward pass has made them
    arguments = [Rows(tape, "argument") for _ in range(count)]
    for X, tracked in zip(arguments, wanted, strict=False):
        X.tracked = tracked
    results = [job.function(Space(b), *arguments, **dict(options))]
    if wanted:
        leaves = [X for X in arguments if X.tracked]
        seed: Symbol = tape.number(1.0)
        if not job.scalar:
            arguments += [value := Rows(tape, "argument"), seed := Rows(tape, "argument")]
            already_known(tape, results[0], value)
        results = pull_back(b, tape, {results[0]: seed}, leaves)
    module, instruction_set, _ = engine()
    assembly, double = assemble(tape, arguments, results), dtype in ("float64", "complex128")
    return module.Program(assembly, attempt, columns, tape.is_complex, double, instruction_set)
