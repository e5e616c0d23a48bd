"""Reverse-mode differentiation of a tape. It writes the backward pass to the same tape."""

from collections.abc import Iterator, Sequence
from typing import Any

from .._backend import Backend
from .._frames.space import Space
from .._frames.tall import Tall
from .._linalg.dispatch import Rule
from .._linalg.elementary import dot
from .symbols import Rows, Symbol, Tape


class Ruled(Symbol):
    """Stands for a primitive whose derivative is its rule, whatever operations computed it."""

    def __init__(
        self, rule: Rule, arrays: Sequence[Symbol], result: Any, steps: Sequence[Symbol] = ()
    ) -> None:
        super().__init__(arrays[0].tape, "rule", arrays)
        self.steps = steps
        self.rule, self.several = rule, isinstance(result, tuple)
        self.results = [x.view(tracked=True) for x in (result if self.several else [result])]

    def shaped(self, parts: list[Any]) -> Any:
        return tuple(parts) if self.several else parts[0]


def already_known(tape: Tape, result: Symbol, value: Rows) -> None:
    """If a primitive with a rule gave `result`, take that `value`, and drop the steps to it."""
    for node in [s for s in tape.symbols if isinstance(s, Ruled) and s.results == [result]]:
        result.inputs = [value]
        tape.symbols = [s for s in tape.symbols if s.op != "require" or s not in node.steps]


def pull_back(
    b: Backend, tape: Tape, gradients: dict[Symbol, Any], leaves: Sequence[Symbol]
) -> list[Any]:
    """From the `gradients` of some symbols, those of the `leaves`."""
    sums: dict[Symbol, Any] = {}
    space, first = Space(b), min(map(tape.symbols.index, leaves))
    tracking, tape.tracking = tape.tracking, False

    def add(s: Symbol, gradient: Any) -> None:
        gradient = Tall.of(space, gradient) if isinstance(gradient, Rows) else gradient
        sums[s] = sums[s] + gradient if s in sums else gradient

    def total(s: Any) -> Any:
        gradient = sums[s] if s in sums else 0 * s
        return gradient.evaluate() if isinstance(gradient, Tall) else gradient

    for s, gradient in gradients.items():
        add(s, gradient)
    for s in reversed(tape.symbols[first:]):
        if isinstance(s, Ruled) and any(x in sums for x in s.results):
            given = s.shaped([total(x) for x in s.results])
            parts: Sequence[Any] = s.rule.pull(b, tuple(s.inputs), s.shaped(s.results), given)
        elif s in sums and s.tracked and s.op not in ("view", "argument"):
            parts = _adjoint(space, s, total(s))
        else:
            continue
        for x, part in zip(s.inputs, parts, strict=True):
            if x.tracked:
                add(x, part)
    results = [total(s) for s in leaves]
    tape.tracking = tracking
    return results


def _adjoint(space: Space, s: Any, g: Any) -> Sequence[Any]:
    """The gradients of the inputs of one operation. Those that are never used are never run."""
    b, (first, second) = space.b, [*s.inputs, s][:2]
    match s.op:
        case "keep":
            return list(_of_terms(space, s, g))
        case "gram":
            return Tall.of(space, second) @ g.adjoint, Tall.of(space, first) @ g
        case "tall_dot":
            scale = s.tape.identity() * g
            return Tall.of(space, second) @ scale, Tall.of(space, first) @ scale
        case "fold":
            return [g]
        case "shift":
            return [s.x * g]
        case "sum":
            return s.x * g, s.y * g
        case "scale":
            return g * second, dot(b, g, first)
        case "product":
            return g @ second.adjoint, first.adjoint @ g
        case "transposed_product":
            return second @ g.adjoint, first @ g
        case "transpose":
            return [g.adjoint]
        case "triangle":
            return [g.apply("triangle", x=s.x, y=s.y)]
        case "inverse":
            return [-(s.adjoint @ g @ s.adjoint)]
        case "dot" | "times":
            return second * g, first * g
        case "plus":
            return g, g
        case "over":
            return g / second, -g * s / second
        case "maximum":
            return g * (second <= first), g * (second > first)
        case "root":
            return [g / (2 * s)]
    raise NotImplementedError(f"The engine has no derivative of its operation {s.op!r}.")


def _of_terms(space: Space, Y: Rows, g: Rows) -> Iterator[Any]:
    for X, C in Y.terms:
        if isinstance(C, float):
            yield C * Tall.of(space, g)
        else:
            yield Tall.of(space, g) @ C.adjoint
            yield space.gram(X, g)
