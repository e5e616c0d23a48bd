"""Stand-ins for arrays. A formula that runs on them writes its operations to a tape."""

from __future__ import annotations

import enum
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any, TypeVar, cast

from .._linalg.guesses import Attempt
from .._typing import Term

# Their results steer algorithms, and have no derivative.
_STEERING = ("norm", "largest", "spread", "exceeds", "ceiling", "taylor_degree", "require")


class Length(enum.IntEnum):
    """How many rows the frames have, as far as that changes what is recorded."""

    SQUARE = -2
    #: So few that products, and not passes over them, set the cost.
    SQUAT = -1
    SHORT = 0
    #: So many that a probe costs less than a Gram matrix.
    LONG = 1


class Tape:
    """The operations of one map, in order, for frames of one width and dtype."""

    def __init__(self, columns: int, dtype: str, length: Length) -> None:
        self.length = length
        self.columns, self.dtype, self.is_complex = columns, dtype, "complex" in dtype
        self.symbols: list[Symbol] = []
        #: Whether new symbols inherit `tracked`.
        self.tracking = True
        self._seen: dict[tuple[object, ...], Any] = {}

    def write(self, kind: type[S], op: str, *inputs: Symbol, x: float = 0.0, y: float = 0.0) -> S:
        """The result of an operation of src/program.hpp. One that is repeated is written once."""
        key = (op, x, y, *inputs)
        if key not in self._seen:
            self._seen[key] = kind(self, op, inputs, x, y)
        symbol: S = self._seen[key]
        return symbol

    def number(self, value: Number | float) -> Number:
        return value if isinstance(value, Number) else self.write(Number, "number", x=float(value))

    def identity(self, scale: float = 1.0) -> Matrix:
        return self.write(Matrix, "identity", x=scale)

    def sum_of(self, terms: Sequence[Term]) -> Rows:
        Y = Rows(self, "keep", [x for term in terms for x in term if isinstance(x, Symbol)])
        Y.terms = terms
        return Y


class Symbol:
    """The result of one operation. What has no counterpart in the engine is simply not defined."""

    #: The attempt that is left with an entry which this operation declines.
    retry = Attempt.GENERIC
    ndim = 2

    def __init__(
        self, tape: Tape, op: str, inputs: Sequence[Symbol] = (), x: float = 0.0, y: float = 0.0
    ) -> None:
        self.tape, self.op, self.inputs, self.x, self.y = tape, op, inputs, x, y
        self.dtype, self.shape = tape.dtype, (tape.columns, tape.columns)
        self.tracked: bool = (
            tape.tracking and op not in _STEERING and any(s.tracked for s in inputs)
        )
        tape.symbols.append(self)

    def view(self: S, *, tracked: bool = False, offset: int = 0) -> S:
        """The same value, or one in a later register, with no link for derivatives."""
        same = type(self)(self.tape, "view", [self], offset)
        same.tracked = tracked
        return same

    def __bool__(self) -> bool:
        raise NotImplementedError("A recorded value is unknown.")


S = TypeVar("S", bound=Symbol)


class _Linear(Symbol):
    """The operators that follow from + and *."""

    __add__: Any
    __mul__: Any

    def __rmul__(self, scale: float) -> Any:
        return self * scale

    def __truediv__(self, scale: Number | float) -> Any:
        return self * (1 / scale)

    def __neg__(self) -> Any:
        return self * -1

    def __sub__(self, other: Any) -> Any:
        return self + other * -1


class Rows(_Linear):
    """A tall array: an argument, or a sum of `terms`."""

    terms: Sequence[Term] = ()

    def __init__(self, tape: Tape, *args: Any, **options: Any) -> None:
        super().__init__(tape, *args, **options)
        # A program serves many numbers of rows; this one leads a formula to the routes for them.
        p = tape.columns
        self.shape = ({Length.SQUARE: p, Length.SQUAT: p + 1}.get(tape.length, max(p**2, 256)), p)

    def __matmul__(self, C: Matrix) -> Rows | Column:
        if C.op == "probe":
            return self.tape.write(Column, "column", self, C.mT)
        return self.tape.sum_of([Term(self, C)])

    def __add__(self, other: Rows) -> Rows:
        return self.tape.sum_of([Term(self), Term(other)])

    def __mul__(self, scale: Number | float) -> Rows:
        if isinstance(scale, Number):
            return self.tape.sum_of([Term(self, self.tape.identity() * scale)])
        return self if scale == 1 else self.tape.sum_of([Term(self, float(scale))])


class Column(Symbol):
    """A real tall array times the probe. It lasts for one pass, and serves only as its adjoint."""

    @property
    def mT(self) -> Column:
        return self

    def __matmul__(self, X: Rows) -> Matrix:
        return self.tape.write(Matrix, "column_gram", self, X)


class Number(_Linear):
    """One real number for each entry of the batch. A condition is 1 or 0."""

    #: For the condition x < y, those two.
    ordered: tuple[Number, ...] = ()

    def apply(self, op: str, *others: Number | float) -> Number:
        return self.tape.write(Number, op, self, *map(self.tape.number, others))

    def __getitem__(self, index: Any) -> Number:
        if index != (..., 0, 0):
            raise NotImplementedError("A number has one entry.")
        return self

    def __add__(self, other: Number | float) -> Number:
        return self.apply("plus", other)

    __radd__ = __add__

    def __rsub__(self, other: float) -> Any:
        return -self + other

    def __mul__(self, other: Any) -> Any:
        return other * self if isinstance(other, Matrix | Rows) else self.apply("times", other)

    __and__ = __mul__

    def __or__(self, other: Number) -> Number:
        return self.apply("maximum", other)

    def __truediv__(self, other: Number | float) -> Number:
        return self.apply("over", other)

    def __rtruediv__(self, other: float) -> Number:
        return self.tape.number(other) / self

    def __pow__(self, power: float) -> Any:
        return self * {1.5: self.apply("root"), 2: self}[power]

    def __le__(self, other: Number | float) -> Any:
        return 1 - self.apply("exceeds", other)

    def __gt__(self, other: Number | float) -> Any:
        return self.apply("exceeds", other) * (self.tape.number(other) <= self)  # false at NaN

    def __lt__(self, other: Number | float) -> Any:
        below = self.tape.number(other) > self
        below.ordered = self, self.tape.number(other)
        return below


class Matrix(_Linear):
    """A p × p matrix."""

    def apply(self, op: str, *others: Symbol, x: float = 0.0, y: float = 0.0) -> Matrix:
        return self.tape.write(Matrix, op, self, *others, x=x, y=y)

    def __matmul__(self, other: Matrix) -> Matrix:
        if "identity" in (self.op, other.op):
            return other * self.x if self.op == "identity" else self * other.x
        if self.op == "transpose":
            return self.tape.write(Matrix, "transposed_product", self.inputs[0], other)
        return self.apply("product", other)

    def __mul__(self, scale: Number | float) -> Matrix:
        if isinstance(scale, Number):
            return self.apply("scale", scale)
        scale = float(scale)
        if self.op in ("identity", "shift", "sum"):  # linear in x and y
            return self.tape.write(
                Matrix, self.op, *self.inputs, x=scale * self.x, y=scale * self.y
            )
        return self if scale == 1 else self.apply("shift", x=scale)

    def __add__(self, other: Matrix) -> Matrix:
        if self.op == "identity":
            return self.tape.identity(self.x + other.x) if other.op == self.op else other + self
        (X, x), (Y, y) = self._as_multiple(), other._as_multiple()
        if other.op == "identity":
            return self.tape.write(Matrix, "shift", X, x=x, y=other.x) if other.x else self
        return self.tape.write(Matrix, "sum", X, Y, x=x, y=y)

    def _as_multiple(self) -> tuple[Symbol, float]:
        return (self.inputs[0], self.x) if self.op == "shift" and self.y == 0 else (self, 1.0)

    def folded(self) -> Matrix:
        """The nearest real form of a complex matrix; magnified rounding may leave those."""
        return self.apply("fold") / 2 if self.tape.is_complex else self

    @property
    def is_hermitian(self) -> bool:
        """Whether the way it was made shows that."""
        first: Any = self.inputs[0] if self.inputs else None
        if self.op == "sum":
            return self.x == self.y and self.inputs[1] is first.adjoint
        return self.op in ("shift", "scale", "view") and first.is_hermitian

    @property
    def adjoint(self) -> Matrix:
        if self.op == "transpose":
            return cast(Matrix, self.inputs[0])
        return self if self.op == "identity" else self.apply("transpose")

    # In the real form of a complex matrix, the transpose is the adjoint; so only that is offered.

    @property
    def mT(self) -> Matrix:
        if self.tape.is_complex:
            raise NotImplementedError("A complex matrix has only its adjoint.")
        return self.adjoint

    def conj(self) -> Any:
        return SimpleNamespace(mT=self.adjoint)
