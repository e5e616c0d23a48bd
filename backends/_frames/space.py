"""Where the columns of a map live: every product over their rows goes through here."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

from .._linalg.elementary import adjoint, dot
from .._linalg.spectra import Spectrum
from .._typing import Array, Evaluated, RowSums, Term
from .mass import Mass

if TYPE_CHECKING:
    from .._backend import Backend


class Check(NamedTuple):
    """Sums over the rows of a map's arguments, and the function that raises if they are bad."""

    sums: RowSums
    judge: Callable[[list[Array]], None]


class Space:
    """The inner product of columns, and the passes over their rows, for one call of one map.

    A map need not fetch its arguments just to check them. It leaves a `waiting` check, which the
    first pass takes along and judges before anything is made of that pass's results.
    """

    def __init__(
        self, b: Backend, mass: Mass | None = None, axes: list[Spectrum] | None = None
    ) -> None:
        self.b, self.mass = b, mass
        #: If given, a polar factor leaves here what it has diagonalised, for its derivative.
        self.axes = axes
        self.waiting: Check | None = None
        #: Set if the values that `nearest_frame` has read show that its result is finite.
        self.is_finite = False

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
        return self.b.gram(X, Y) if self.mass is None else self.mass.gram(self.b, X, Y)

    def thin_gram(self, X: Array, y: Array) -> Array:
        """`gram` for very few columns y, with no conjugated copy of X."""
        b = self.b
        if self.mass is None:
            return adjoint(b, adjoint(b, y) @ X)
        sums = RowSums(lambda X, By: [adjoint(b, By) @ X], (X, self.weigh(y)))
        return adjoint(b, b.row_sums(sums)[0])

    def thin_product(self, X: Array, z: Array) -> Array:
        """X @ z for very few columns z.

        With a mass matrix X comes whole, so these two make passes of their own. A plain product
        would leave BLAS's threads spinning against those of the next pass.
        """
        return X @ z if self.mass is None else self.b.combine((X, z))

    def dot(self, X: Array, Y: Array) -> Array:
        """The real part of the trace of `gram`, shaped (..., 1, 1)."""
        return dot(self.b, X, self.weigh(Y))

    def norm(self, X: Array) -> Array:
        """The root of ``dot(X, X)``, with no derivative."""
        if self.mass is None:
            return self.b.norm(X)
        return self.b.xp.sqrt(self.b.detach(self.dot(X, X)))

    def row_sums(self, sums: RowSums) -> list[Array]:
        # A mass matrix couples the rows, so they cannot be taken by blocks.
        return self.b.row_sums(sums) if self.mass is None else sums.function(*sums.arrays)

    def evaluate(
        self,
        terms: Sequence[Term],
        measure: Callable[[Array], Array] | None = None,
        spare: Array = None,
    ) -> Evaluated:
        """Y, the sum of `terms`, and in the same pass ``measure(Y)``, a sum over its rows."""
        check, self.waiting = self.waiting, None

        def both(Y: Array, *arguments: Array) -> list[Array]:
            checked = check.sums.function(*arguments) if check else []
            return [measure(Y), *checked] if measure else checked

        sums = RowSums(both, check.sums.arrays if check else ()) if check or measure else None
        if self.mass is None or sums is None:
            result = self.b.evaluate(terms, sums, spare)
        else:
            Y = self.b.evaluate(terms, None, spare).array
            result = Evaluated(Y, both(Y, *sums.arrays))
        if check:
            check.judge(result.sums[1:] if measure else result.sums)
        return result
