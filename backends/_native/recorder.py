"""A backend that computes nothing: it records a map as the engine's primitives.

Its guesses become instructions. An entry that fails one is declined, and left to a later attempt
or to the generic code. So that alone raises errors, marks NaN, and takes the routes for long steps
and the edges of charts.
"""

from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any

from .._backend import Backend
from .._linalg.dispatch import Rule
from .._linalg.dtypes import eps
from .._linalg.guesses import Attempt, Guesses
from .._typing import Array, T, Term
from .sweep import Ruled, pull_back
from .symbols import Matrix, Number, Rows, Symbol, Tape


class _Requirements(Guesses):
    def __init__(self, tape: Tape, attempt: Attempt) -> None:
        self.tape, self.attempt = tape, attempt

    def assume(self, size: Array, limit: float, retry: Attempt = Attempt.GENERIC) -> None:
        self.tape.write(Symbol, "require", size, x=limit, y=retry).retry = retry

    def read_bound(self, size: Array, limit: float) -> float | None:
        """The engine runs loops, but a backward pass needs them written out."""
        if not any(s.tracked for s in self.tape.symbols):
            return None
        self.assume(size, limit)
        return limit

    def end(self) -> None:
        raise NotImplementedError("It reads a value on the host.")


class Recorder(Backend):
    guesses: _Requirements

    def __init__(self, tape: Tape, attempt: Attempt, checks: bool = True) -> None:
        def where(condition: Number, x: Any, y: Any) -> Any:
            if condition.ordered == (y, tape.number(x)):
                return y.apply("maximum", x)
            return condition * x + (1 - condition) * y

        def constant(x: Symbol, value: float) -> Symbol:
            return tape.number(value) if isinstance(x, Number) else tape.identity(value)

        xp = SimpleNamespace(
            **{name: name for name in ("float32", "float64", "complex64", "complex128")},
            eye=lambda *_, **__: tape.identity(),
            zeros_like=lambda x: constant(x, 0.0),
            astype=lambda x, *_, **__: x,
            broadcast_to=lambda x, _: x,
            sqrt=lambda x: x.apply("root"),
            ceil=lambda x: x.apply("ceiling"),
            maximum=lambda x, y: tape.number(x).apply("maximum", y),
            where=where,
        )
        super().__init__(xp, "the recorder")
        self.tape, self.guesses, self._checks = tape, _Requirements(tape, attempt), checks

    def known(self, *arrays: Array) -> bool:
        return self._checks

    def device(self, x: Array) -> Any:
        return None

    # Products and factorisations.

    def gram(self, X: Array, Y: Array) -> Array:
        if isinstance(X, Matrix):
            return X.adjoint @ Y
        product = self.tape.write(Matrix, "gram", X, Y)
        return product.apply("fold") if self.tape.is_complex else product

    def combine(self, *terms: tuple[Array, Array | None]) -> Array:
        return self.evaluate([Term(X) if C is None else Term(X, C) for X, C in terms])

    def evaluate(self, terms: Sequence[Term], spare: Array = None) -> Array:
        terms = [Term(X, C.x if getattr(C, "op", "") == "identity" else C) for X, C in terms]
        return terms[0].array if terms == [Term(terms[0].array)] else self.tape.sum_of(terms)

    def norm(self, X: Array) -> Array:
        if isinstance(X, Rows):
            return self.detach(self.tape.write(Number, "tall_dot", X, X)).apply("root")
        return self.tape.write(Number, "norm", X, x=0.5**0.5 if self.tape.is_complex else 1.0)

    def inv(self, M: Array) -> Array:
        return M.apply("inverse", x=M.is_hermitian)

    def inv_cholesky(self, S: Array) -> Array:
        F = S.apply("inverse_cholesky")
        return F.folded() if self.guesses.attempt >= Attempt.DISTANT else F

    def inv_sqrtm(self, S: Array, /) -> Array:
        return S.apply("inverse_root")

    # Loops.

    def iterate(
        self, step: Callable[[T], T], state: T, remaining: Callable[[T], Array], limit: int
    ) -> T:
        """The step runs at least once. Only small matrices and numbers can change in a loop."""
        tape, first = self.tape, [*_leaves(state), self.tape.number(limit)]
        if any(isinstance(x, Rows) for x in first):
            raise NotImplementedError("The engine has no loop over passes.")
        *variables, count = (type(x)(tape, "variable", [x]) for x in first)
        start, last = Symbol(tape, "start", [*variables, count]), step(_like(state, variables))
        again, values = remaining(last) * (count - 1), [*_leaves(last), count - 1]
        if self.tracked(*values):
            raise NotImplementedError("The engine has no derivative of a loop.")
        if any(value in variables[:i] for i, value in enumerate(values)):
            raise NotImplementedError("A loop's variables cannot change places.")
        for variable, value in zip([*variables, count], values, strict=True):
            Symbol(tape, "assign", [value, variable])
        Symbol(tape, "repeat", [again, start])
        return last

    search = iterate

    # Derivatives.

    def tracked(self, *arrays: Array) -> bool:
        return self.tape.tracking and any(x.tracked for x in arrays)

    def detach(self, x: Array) -> Array:
        return x.view() if x.tracked else x

    def differentiate(self, rule: Rule, function: Callable[..., Any], *arrays: Array) -> Any:
        start = len(self.tape.symbols)
        result = function(self, *map(self.detach, arrays))
        node = Ruled(rule, arrays, result, self.tape.symbols[start:])
        return node.shaped(node.results)

    def at_fixed_point(
        self, update: Callable[..., tuple[Matrix, ...]], *point: Matrix, limit: int
    ) -> Any:
        """The constant `point`, with the derivative that it has as a fixed point of `update`."""
        leaves = [x.view(tracked=True) for x in point]
        images = update(*leaves)

        def pull(b: Backend, _: Any, __: Any, given: tuple[Matrix, ...]) -> Any:
            """Solve λ = given + (∂ update)ᴴ λ by the same iteration, which contracts as fast."""

            def size(parts: Sequence[Matrix]) -> Any:
                return sum(b.norm(x) for x in parts)

            def step(state: tuple[Any, Number]) -> tuple[Any, Number]:
                back = pull_back(b, self.tape, dict(zip(images, state[0], strict=True)), leaves)
                new = tuple(x + y for x, y in zip(given, back, strict=True))
                change = size([x - y for x, y in zip(new, state[0], strict=True)])
                return new, change - 16 * eps(b, point[0]) * size(new)

            solution, excess = b.search(step, (given, size(given)), lambda s: s[1] > 0, limit)
            self.guesses.assume(excess, 0.0)
            return solution

        node = Ruled(Rule(NotImplemented, pull), images, point)
        return node.shaped(node.results)


def _leaves(state: Any) -> list[Any]:
    return [x for part in state for x in _leaves(part)] if isinstance(state, tuple) else [state]


def _like(state: Any, leaves: Sequence[Symbol]) -> Any:
    """Those leaves, in nested tuples like `state`."""
    rest = iter(leaves)

    def build(part: Any) -> Any:
        if not isinstance(part, tuple):
            return next(rest)
        return getattr(part, "_make", tuple)(map(build, part))

    return build(state)
