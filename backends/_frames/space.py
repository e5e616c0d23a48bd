"""Where the columns of a map live: every product over their rows goes through here."""

from __future__ import annotations

from .._linalg.elementary import adjoint, dot
from .._typing import Array, Backend
from .mass import Mass


class Space:
    """A backend, and the inner product of columns: XᴴBY for a mass matrix B, and else XᴴY."""

    def __init__(self, b: Backend, mass: Mass | None = None) -> None:
        self.b, self.mass = b, mass

    def detached(self) -> Space:
        """The same space, with its mass matrix as a constant for automatic differentiation."""
        if self.mass is None or not self.mass.is_array:
            return self
        return Space(self.b, self.mass._replace(B=self.b.detach(self.mass.B)))

    def weigh(self, X: Array) -> Array:
        """BX, for the mass matrix B."""
        return X if self.mass is None else self.mass.apply(self.b, X)

    def gram(self, X: Array, Y: Array) -> Array:
        """The inner products of the columns of X with those of Y: XᴴBY."""
        return self.b.gram(X, self.weigh(Y))

    def thin_gram(self, X: Array, y: Array) -> Array:
        """`gram` for very few columns y, with no conjugated copy of X."""
        return adjoint(self.b, adjoint(self.b, self.weigh(y)) @ X)

    def dot(self, X: Array, Y: Array) -> Array:
        """The real part of the trace of `gram`, shaped (..., 1, 1)."""
        return dot(self.b, X, self.weigh(Y))

    def norm(self, X: Array) -> Array:
        """The root of ``dot(X, X)``, with no derivative."""
        if self.mass is None:
            return self.b.norm(X)
        return self.b.xp.sqrt(self.b.detach(self.dot(X, X)))
