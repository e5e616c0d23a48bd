"""A mass matrix B, which is only ever applied to columns or, for gradients, solved with."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np

from .._linalg.dtypes import cast, is_complex
from .._linalg.equations import conjugate_gradients
from .._typing import Array, Backend, DType

# Enough for a condition number of 10⁵ or so in double precision.
_CG_STEPS = 10_000


class Mass(NamedTuple):
    """Weights and dense matrices are arrays like the frames. The others are as they were given."""

    B: Any
    kind: Literal["weights", "dense", "sparse", "operator", "function"]

    @property
    def is_array(self) -> bool:
        return self.kind in ("weights", "dense")

    def diagonal(self, b: Backend, like: Array) -> Array:
        """Its n diagonal entries, for weights and for matrices that are stored."""
        if not self.is_array:
            return b.constant(self.B.diagonal(), like)
        return self.B if self.kind == "weights" else b.xp.linalg.diagonal(self.B)

    def apply(self, b: Backend, X: Array) -> Array:
        """BX, for X of shape (..., n, k)."""
        if self.kind == "weights":
            return self.B[:, None] * X
        if self.kind == "dense":
            return self.B @ X
        return by_columns(b, self.B if self.kind == "function" else lambda X: self.B @ X, X)

    def solver(self, b: Backend, dtype: DType) -> Callable[[Array], Array]:
        """X ↦ B⁻¹X, for many calls. It gives NaN where an iteration does not reach that."""
        if self.kind == "weights":
            return lambda X: X / self.B[:, None]
        if self.kind == "dense":
            return partial(by_columns, b, partial(b.xp.linalg.solve, self.B))
        # A tensor has a method of that name, which means something else.
        if hasattr(self.B, "solve") and not hasattr(self.B, "layout"):
            return partial(by_columns, b, self.B.solve)
        if self.kind == "sparse" and type(self.B).__module__.startswith("scipy"):
            from scipy.sparse.linalg import splu  # slow to import

            B = self.B.tocsc().astype(np.result_type(self.B.dtype, dtype))
            return partial(by_columns, b, splu(B).solve)
        return lambda X: conjugate_gradients(b, partial(self.apply, b), X, _CG_STEPS)


def by_columns(b: Backend, function: Callable[[Array], Array], X: Array) -> Array:
    """Apply a function of (n, k) matrices to the columns of a whole batch at once."""
    xp, (*batch, n, k) = b.xp, X.shape
    if 0 in X.shape:
        return X
    transpose = xp.matrix_transpose  # torch.vmap cannot batch moveaxis
    columns = transpose(xp.reshape(transpose(X), (math.prod(batch) * k, n))) if batch else X
    result = function(columns)
    if tuple(getattr(result, "shape", ())) != tuple(columns.shape):
        raise ValueError(
            f"mass took shape {tuple(columns.shape)} to {type(result).__name__} of shape "
            f"{tuple(getattr(result, 'shape', ()))}; it must return an array of the same shape."
        )
    if isinstance(result, np.ndarray) != isinstance(X, np.ndarray):
        raise TypeError(f"mass returned {type(result).__name__}; return a {b.name} array.")
    result = b.adopt(result)
    if is_complex(b, result) and not is_complex(b, X):
        raise TypeError(COMPLEX_MASS)
    result = cast(b, result, X.dtype)
    return transpose(xp.reshape(transpose(result), (*batch, k, n))) if batch else result


COMPLEX_MASS = "mass is complex but the frames are real; convert the frames to a complex dtype."
NOT_DEFINITE = "mass is not positive definite"
DEFINITE_REMEDY = (
    "Pass the mass matrix, not the stiffness or system matrix, and check that boundary "
    "conditions have not cleared its rows."
)
