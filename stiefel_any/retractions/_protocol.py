"""What a method must offer."""

from collections.abc import Callable
from typing import Protocol, TypeAlias

from ..backends import Backend
from ..backends._passes import Screen
from ..backends._typing import Array

Coefficients: TypeAlias = Callable[[Backend, Array], tuple[Array, Array]]


class Formulas(Protocol):
    """A module of this package, or an object that acts like one."""

    def retract(self, b: Backend, U: Array, xi: Array, screen: Screen) -> Array: ...

    def inverse(self, b: Backend, U: Array, V: Array, M: Array) -> Array: ...

    def curve(self, b: Backend, A: Array, H: Array) -> Coefficients: ...
