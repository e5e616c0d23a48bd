"""What a minimiser asks of an array library beyond the maps, with a default for each part.

It works on k problems at once. Their arrays share some leading `axes`, and each has numbers of its
own, such as a cost or a step length, in arrays of just those axes. Unless they are traced, those
numbers are NumPy's: a device would launch an operation for each comparison of two of them.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from .._linalg.dtypes import cast
from .._linalg.elementary import conj, real
from .._linalg.equations import Operator
from .._typing import Array, Backend, T
from .mass import Mass, by_columns

#: One array for each unknown.
Vector: TypeAlias = list[Array]
Cost: TypeAlias = Callable[[Vector], Array]


class Driver:
    """Derivatives, sums over each problem's entries, and a store of earlier arrays."""

    #: Whether the library has automatic differentiation.
    differentiates = False
    #: Whether `Backend.context` changes how products round, which the user's cost must not feel.
    changes_precision = False

    def __init__(self, b: Backend) -> None:
        self.b = b
        #: The driver for the problems' numbers. The solver sets NumPy's if it `can_read` them.
        self.numbers = self

    def run(self, solve: Callable[[], T]) -> T:
        """The result of a whole minimisation."""
        return solve()

    def keep(self, arrays: Vector) -> Vector:
        """The same values, such that using them again repeats no work."""
        return arrays

    # Between the library and NumPy.

    def prefers_numpy(self, x: Vector) -> bool:
        """Whether the solver should keep even these in NumPy, and convert only for the cost."""
        return False

    def can_read(self, x: Vector) -> bool:
        return self.b.known(*x)

    def to_numpy(self, x: Vector) -> Vector:
        return list(map(self.b.to_host, x))

    def from_numpy(self, x: Vector, like: Array) -> Vector:
        return [self.b.constant(X, like, getattr(self.b.xp, X.dtype.name)) for X in x]

    def fetch(self, *x: Array) -> Sequence[Array]:
        """Arrays of one shape as `numbers`, in one read."""
        if self.numbers is self:
            return x
        return list(self.to_numpy([self.b.xp.stack(x) if len(x) > 1 else x[0][None, ...]])[0])

    def assign(self, X: Array, index: Any, values: Array) -> Array:
        """X with ``X[index] = values``. The one that was passed is used up."""
        X[index] = values
        return X

    # Derivatives, such that df = Re tr(Zᴴ dx). The costs of the problems are summed.

    def value_and_gradient(self, cost: Cost, x: Vector) -> tuple[Array, Vector]:
        raise NotImplementedError

    def tracked_gradient(self, cost: Cost, x: Vector) -> Vector:
        """The gradient, with derivatives by x and by whatever else the cost depends on."""
        return self.value_and_gradient(cost, x)[1]

    def linearise(self, function: Operator, x: Array, adjoint: bool) -> Operator:
        """The derivative at x of a function that keeps the shape, or its `adjoint`."""
        raise NotImplementedError

    def hessian(self, cost: Cost, x: Vector) -> Callable[[Vector], Vector]:
        raise NotImplementedError

    # Products.

    def dot(self, X: Array, Y: Array, axes: int) -> Array:
        """Re tr(XᴴY) for each problem."""
        b = self.b
        return b.xp.sum(real(b, conj(b, X) * Y), axis=tuple(range(axes, X.ndim)))

    def weigh(self, mass: Mass, X: Array) -> Array:
        return mass.apply(self.b, X)

    def inverse(self, mass: Mass, like: Array) -> Callable[[Array], Array]:
        """X ↦ B⁻¹X, for many calls."""
        b = self.b
        if mass.kind == "dense":
            return partial(by_columns, b, b.inv(mass.B).__matmul__)
        return mass.solver(b, like.dtype) if b.xp is np else partial(b.solve_mass, mass)

    # A store holds so many arrays of one shape, such that one product meets them all.
    # A matrix of numbers is a store of its rows.

    def store(self, like: Array, count: int, axes: int) -> Array:
        """One that holds zeros."""
        xp = self.b.xp
        row = xp.reshape(xp.zeros_like(like), (*like.shape[:axes], math.prod(like.shape[axes:])))
        return xp.stack([row] * count, axis=axes)

    def put(self, store: Array, slot: Any, X: Array, axes: int) -> Array:
        """The store with X in that slot. The one that was passed is used up."""
        store[..., slot, :] = self.b.xp.reshape(X, (*X.shape[:axes], store.shape[-1]))
        return store

    def overlaps(self, store: Array, X: Array, axes: int) -> Array:
        """`dot` of each slot with X, of shape (..., count)."""
        b = self.b
        column = b.xp.reshape(conj(b, X), (*X.shape[:axes], store.shape[-1], 1))
        return real(b, store @ column)[..., 0]

    def blend(self, store: Array, weights: Array, like: Array) -> Array:
        """The sum of the slots, each times its entry in the real `weights`, which are numbers."""
        weights = weights if self.numbers is self else self.from_numpy([weights], store)[0]
        row = cast(self.b, weights, store.dtype)[..., None, :]
        return self.b.xp.reshape(row @ store, like.shape)
