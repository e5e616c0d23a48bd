"""Turn a tape into instructions, with few passes over the rows and little memory."""

import collections
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from .._linalg.guesses import Attempt
from .._typing import Term
from .symbols import Column, Number, Rows, Symbol, Tape


class Instruction(NamedTuple):
    """As in src/program.hpp."""

    op: str
    to: int = 0
    a: int = 0
    b: int = 0
    x: float = 0.0
    y: float = 0.0
    retry: int = Attempt.GENERIC


class Assembly(NamedTuple):
    """The fields of a `Program` in src/program.hpp."""

    code: list[Instruction]
    registers: int
    results: int
    arguments: int
    stored: int
    slots: int


_SUMS = ("gram", "tall_dot", "column_gram")
_TALL = (*_SUMS, "column", "keep")
_EFFECTS = ("require", "assign", "repeat", "answer")
#: A pass keeps its sums among the engine's temporaries.
_MOST_SUMS = 24

#: One small operation, or the tall ones of one pass.
Group = list[Symbol]


def assemble(tape: Tape, arguments: Sequence[Rows], results: Sequence[Symbol]) -> Assembly:
    """The program that writes `results`: tall arrays, or one number."""
    if isinstance(results[0], Number):
        Symbol(tape, "answer", results)
        results = []
    outputs: list[Symbol] = []
    for result in map(_source, results):  # each needs an array of its own
        fresh = result.op == "keep" and result not in outputs
        outputs.append(result if fresh else tape.sum_of([Term(result)]))
    steps = _schedule(_needed(tape, outputs), outputs)
    last = _last_uses(steps)
    registers, register_count = _registers(steps, last)
    slots, stored, counts = _slots(steps, outputs, arguments)
    place = registers | slots
    code: list[Instruction] = []
    for step in steps:
        if step[0].op == "start":
            place[step[0]] = len(code)
        elif step[0].op not in _TALL:
            code.append(_instruction(step[0], place))
        else:
            tall = [part for s in step for part in _tall(s, place, s in stored)]
            code += [Instruction("pass", a=len(tall)), *tall]
    return Assembly(code, register_count, len(outputs), len(arguments), *counts)


def _source(s: Symbol) -> Symbol:
    """The symbol that owns the memory."""
    return _source(s.inputs[0]) if s.op == "view" else s


def _needed(tape: Tape, outputs: list[Symbol]) -> list[Symbol]:
    needed = {*outputs, *(s for s in tape.symbols if s.op in _EFFECTS)}
    for s in reversed(tape.symbols):
        if s in needed:
            needed.update(s.inputs)
    return [s for s in tape.symbols if s in needed and s.op not in ("view", "argument")]


def _schedule(symbols: list[Symbol], outputs: list[Symbol]) -> list[Group]:
    """A stage is some small work, and then one pass. Each operation joins the first that it can."""
    stages: dict[Symbol, int] = {}
    for s in symbols:
        # A sum is known only after its pass. A loop must not straddle one.
        before = stages.keys() & (stages if s.op == "variable" else map(_source, s.inputs))
        stages[s] = max((stages[x] + (x.op in _SUMS) for x in before), default=0)
    # But new rows wait for their first use, so that they need less often be stored.
    first_use: dict[Symbol, int] = {}
    for s in reversed(symbols):
        if s.op == "keep" and s not in outputs:
            stages[s] = first_use[s]
        for x in map(_source, s.inputs):
            first_use[x] = min(first_use.get(x, stages[s]), stages[s])
            if isinstance(x, Column) and stages[x] != stages[s]:
                raise NotImplementedError("A probe's column lasts for one pass.")
    steps: list[Group] = []
    for stage in range(max(stages.values()) + 1):
        now = [s for s in symbols if stages[s] == stage]
        steps += [[s] for s in now if s.op not in _TALL] + [[s for s in now if s.op in _TALL]]
        if sum(s.op in _SUMS for s in now) > _MOST_SUMS:
            raise NotImplementedError("A pass has too many sums.")
    return [step for step in steps if step]


def _last_uses(steps: list[Group]) -> dict[Symbol, int]:
    """The step after which each symbol's register is free."""
    made = {s: i for i, step in enumerate(steps) for s in step}
    last = dict(made)
    for i, step in enumerate(steps):
        last |= {_source(x): i for s in step for x in s.inputs}
        if step[0].op == "repeat":  # what enters a loop is needed again in its next round
            start = made[step[0].inputs[1]]
            last |= {s: i for s in made if made[s] < start <= last[s]}
    return last


def _registers(steps: list[Group], last: dict[Symbol, int]) -> tuple[dict[Symbol, int], int]:
    """Each is used again as soon as it is free, which keeps wide ones in cache."""
    place: dict[Symbol, int] = {}
    free: dict[int, list[int]] = collections.defaultdict(list)  # by their size
    ending: dict[int, list[tuple[int, int]]] = collections.defaultdict(list)
    count = 0
    for i, step in enumerate(steps):
        for s in step:
            if type(s) in (Rows, Column, Symbol):
                continue
            pairs = s.op == "pair" or (s.op in ("expm", "angle_over_sine", "companion") and s.x)
            size = (2 if pairs else 1) * (2 if s.op == "companion" else 1)
            if not free[size]:
                free[size], count = [count], count + size
            place[s] = free[size].pop()
            ending[last[s]].append((size, place[s]))
        for size, register in ending.pop(i, []):
            free[size].append(register)
    return place, count


def _slots(
    steps: list[Group], outputs: list[Symbol], arguments: Sequence[Rows]
) -> tuple[dict[Symbol, int], set[Symbol], tuple[int, int]]:
    """The slots, the arrays that outlast their pass, and the counts `stored` and `slots`.

    Until a result is written, its memory holds other arrays.
    """
    times = {s: (i, j) for i, step in enumerate(steps) for j, s in enumerate(step)}
    last = {_source(x): times[s] for s in times for x in s.inputs}
    place: dict[Symbol, int] = {s: slot for slot, s in enumerate([*outputs, *arguments])}
    keeps = [s for s in times if s.op == "keep" and s not in place]
    stored = [s for s in keeps if last[s][0] > times[s][0]]
    count, counts = len(place), []
    for group, room in (stored, range(len(outputs))), ([s for s in keeps if s not in stored], ()):
        busy_until = dict.fromkeys(room, (0, 0))
        for s in group:
            fitting = (
                slot
                for slot, time in busy_until.items()
                if time <= times[s] and (slot >= len(outputs) or last[s] <= times[outputs[slot]])
            )
            place[s] = next(fitting, count)
            busy_until[place[s]], count = last[s], max(count, place[s] + 1)
        counts.append(count)
    place |= {s: place[_source(s.inputs[0])] for s in times if isinstance(s, Column)}
    return place, {*stored, *outputs}, (counts[0] - len(outputs) - len(arguments), count)


def _at(s: Symbol, place: dict[Symbol, int]) -> int:
    return _at(s.inputs[0], place) + int(s.x) if s.op == "view" else place[s]


def _instruction(s: Symbol, place: dict[Symbol, int]) -> Instruction:
    a, b = [*(_at(x, place) for x in s.inputs), 0, 0][:2]
    if s.op in ("variable", "assign"):
        copy = "same" if isinstance(s.inputs[0], Number) else "shift"
        return Instruction(copy, b if s.op == "assign" else place[s], a, x=1.0)
    return Instruction(s.op, place.get(s, 0), a, b, s.x, s.y, s.retry)


def _tall(s: Symbol, place: dict[Symbol, int], stored: bool) -> Iterator[Instruction]:
    if not isinstance(s, Rows):
        yield _instruction(s, place)
        return
    for k, (X, C) in enumerate(s.terms):
        if isinstance(C, Symbol):
            yield Instruction("add_product", a=_at(X, place), b=_at(C, place), y=k)
        else:
            yield Instruction("add_multiple", a=_at(X, place), x=C, y=k)
    yield Instruction("keep", place[s], x=stored)
