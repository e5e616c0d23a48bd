"""What a method must offer."""

from collections.abc import Callable
from typing import Literal, NamedTuple, Protocol, TypeAlias

from ..backends import Backend
from ..backends._frames.tall import Tall
from ..backends._typing import Array
from ..geometry.step import Pair, Step

#: (b, t) ↦ (C₁, C₂), the point U C₁ + ξ C₂ of a curve. It must be picklable.
Coefficients: TypeAlias = Callable[[Backend, Array], tuple[Array, Array]]


class Traits(NamedTuple):
    """What other code must know of a method."""

    #: The angles θ that its chart stretches to tan θ: those between spans, those of rotations
    #: inside a span as well, or half of either. A wide one draws a warning.
    stretches: tuple[Literal["tilts", "turns", "halves"], ...]
    #: Whether it takes a tangent UA to U expm A.
    turns_exactly: bool


class Formulas(Protocol):
    """A module of this package, or an object that acts like one."""

    @property
    def TRAITS(self) -> Traits: ...

    def retract(self, b: Backend, step: Step) -> Tall: ...

    def inverse(self, b: Backend, pair: Pair) -> Tall:
        """NaN outside the chart, whose edge `bounded` draws."""

    def differential(self, b: Backend, step: Step, change: Step) -> Tall:
        """d/dt retract(U, ξ + tη) at t = 0, where `change` holds η."""

    def curve(self, b: Backend, A: Array, H: Array) -> Coefficients:
        """t ↦ retract(U, tξ), from decompositions that are made once."""
