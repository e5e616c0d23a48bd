"""Frames as plain real vectors: a chart, and an orthonormal basis of its tangent space."""

import math
from typing import Any, Generic, NamedTuple, Self

import numpy as np

from .._checks.inputs import Inputs, convert, prepare
from .._checks.mass import check_invertible
from .._checks.values import check_finite
from .._maps.projections import exact_frames
from .._maps.retraction import inverse_retract, retract
from .._methods import Method, Metric, beta_of, resolve
from ..backends import Backend, get_backend
from ..backends._frames.layout import layout_of
from ..backends._linalg.dtypes import cast, copy, is_complex
from ..backends._linalg.elementary import real, skew, sym
from ..backends._typing import Array, ArrayLike, ArrayT, ArrayT_co
from .reflector import Reflector


def chart(
    U: ArrayLike[ArrayT],
    *,
    method: Method = "polar_light",
    metric: Metric = "euclidean",
    mass: Any = None,
) -> "Chart[ArrayT]":
    """Coordinates for the frames around `U`: as many real numbers as the manifold has dimensions.

    They are those of ``inverse_retract(U, V)`` in a basis of the tangent space that is orthonormal
    under `metric`. So dot products of coordinates are inner products of tangents. The basis
    depends on the values of `U` alone, and each way costs O(np²).

    Parameters
    ----------
    U : array, shape (..., n, p)
        The base, which has the coordinates 0. Batch axes broadcast with those of later arguments.
    method : str, Exponential or pair of functions
        As for `retract`. With the exponential of `metric`, a norm is the distance from `U`.
    metric : "euclidean", "canonical" or float
        As for `inner`.
    mass : n weights, optional
        As for `retract`, but only a diagonal.

    Examples
    --------
    >>> import stiefel_any as st
    >>> around = st.chart([[1], [0], [0]])
    >>> around.dim, around.coordinates([[0.8], [0.6], [0]])
    (2, array([0.75, 0.  ]))
    >>> around.frame([0, 0.75]).ravel()
    array([0.8, 0. , 0.6])
    """
    resolve(method)
    return Chart(prepare(mass, U=U), method, beta_of(metric))


def dimension(n: int, p: int, is_complex: bool, spans: bool) -> int:
    """Of the manifold of frames, or of their spans, which no skew p × p matrix turns."""
    turns = 0 if spans else p * p if is_complex else p * (p - 1) // 2
    return turns + (1 + is_complex) * (n - p) * p


class Chart(Generic[ArrayT_co]):
    """Made by `chart` or `subspaces.chart`. It owns its data and can be pickled.

    Attributes
    ----------
    dim : int
        The number of coordinates: np - p(p + 1)/2 for real frames, and 2np - p² for complex ones.
        For subspaces it is (n - p)p, or twice that.
    """

    def __init__(self, inputs: Inputs, method: Any, beta: float) -> None:
        b, mass, (U,) = inputs.b, inputs.mass, inputs.arrays
        if mass is not None and mass.kind != "weights":
            raise ValueError(
                "A chart takes mass only as n weights, because its coordinates need a root of B. "
                "Pass the diagonal of a diagonal or lumped B; or factor B = RᴴR, and take the "
                "chart of R @ U without mass."
            )
        self._method, self._beta, self._half = method, beta, inputs.half
        self._complex, (n, p) = is_complex(b, U), U.shape[-2:]
        self.dim = dimension(n, p, self._complex, self._spans)
        self._turns = dimension(p, p, self._complex, self._spans)
        self._layout = layout_of(b, [U])
        with b.context(U):
            if mass is not None:
                check_invertible(b, mass, "coordinates")
            self._mass = None if mass is None else mass._replace(B=copy(b, mass.B))
            self._base = copy(b, exact_frames(inputs, 0, "U"))
            self._reflector = self._on_mesh(Reflector.of, b, self._base, self._mass)
            self._triangle = _Triangle.of(b, U) if self._turns and not self._complex else None

    def coordinates(self, V: ArrayLike[Any]) -> ArrayT_co:
        """The real coordinates, of shape (..., dim), of the frames `V`, of shape (..., n, p).

        A frame outside the chart raises `DomainError`, or gives NaN under tracing.
        """
        inputs = prepare(U=self._base, V=V)
        b, (U, _) = inputs.b, inputs.arrays
        if is_complex(b, U) and not self._complex:
            raise TypeError("V is complex but the chart is real; make the chart of a complex U.")
        own = self._in_precision_of(U)
        with b.context(U):
            x = self._on_mesh(self._to_vector, b, own._reflector, own._log(V))
            return self._restore(inputs, V, x)

    def frame(self, x: ArrayLike[Any]) -> ArrayT_co:
        """The frames, of shape (..., n, p), at the real coordinates `x`, of shape (..., dim)."""
        inputs = convert({"U": self._base, "x": x})
        b, (U, vectors), batch = inputs.b, inputs.arrays, self._base.shape[:-2]
        if is_complex(*_alone(x)):
            raise TypeError("x is complex; coordinates are real, also those of complex frames.")
        if vectors.shape[-1:] != (self.dim,):
            raise ValueError(
                f"x has shape {tuple(vectors.shape)}; pass this chart's {self.dim} coordinates "
                "along the last axis."
            )
        if any(1 != i != j != 1 for i, j in zip(batch[::-1], vectors.shape[-2::-1], strict=False)):
            raise ValueError(
                f"The batch axes of x {tuple(vectors.shape)} and of the base {tuple(U.shape)} do "
                "not broadcast; make them equal or 1."
            )
        own = self._in_precision_of(U)
        with b.context(U):
            if self.dim:
                check_finite(b, "x", vectors[..., None, :])
            xi = self._on_mesh(self._to_tangent, b, own._reflector, real(b, vectors))
            return self._restore(inputs, x, own._exp(self._placed(xi)))

    # What differs for subspaces.

    _spans = False

    def _log(self, V: Array) -> Array:
        return inverse_retract(self._base, V, method=self._method, mass=self._mass)

    def _exp(self, xi: Array) -> Array:
        return retract(self._base, xi, method=self._method, mass=self._mass)

    # The order of the coordinates. Stored models depend on it.

    def _to_vector(self, b: Backend, reflector: Reflector, xi: Array) -> Array:
        xp, (A, C) = b.xp, reflector.split(b, xi)
        parts = [_flat(b, X) for X in ([xp.real(C), xp.imag(C)] if self._complex else [C])]
        if self._triangle is not None:
            parts.insert(0, math.sqrt(2 * self._beta) * self._triangle.pack(b, A))
        elif self._turns:  # Re A is skew and Im A symmetric, so their sum holds both
            parts.insert(0, math.sqrt(self._beta) * _flat(b, xp.real(A) + xp.imag(A)))
        return xp.concat(parts, axis=-1)

    def _to_tangent(self, b: Backend, reflector: Reflector, x: Array) -> Array:
        U, (n, p) = reflector.U, reflector.U.shape[-2:]

        def matrix(start: int, rows: int) -> Array:
            return cast(b, _unflat(b, x[..., start : start + rows * p], rows, p), U.dtype)

        C = matrix(self._turns, n - p)
        if self._complex:
            C = C + 1j * matrix(self._turns + (n - p) * p, n - p)
        if self._triangle is not None:
            A = self._triangle.unpack(b, x[..., : self._turns] / math.sqrt(2 * self._beta))
        elif self._turns:
            X = matrix(0, p) / math.sqrt(self._beta)
            A = skew(b, X) + 1j * sym(b, X)
        return reflector.join(b, A if self._turns else None, C)

    # Precision and place.

    def _in_precision_of(self, U: Array) -> Self:
        """This chart; or for an argument of more digits, the same one made with as many."""
        if U.dtype == self._base.dtype:
            return self
        b, mass = get_backend(U), self._mass
        mass = None if mass is None else mass._replace(B=cast(b, mass.B, U.dtype))
        return type(self)(Inputs(b, (U,), rounding=2.0**-23, mass=mass), self._method, self._beta)

    def _restore(self, inputs: Inputs, argument: Any, result: Array) -> Array:
        """The base is kept widened, which must not count if the argument is as narrow as it was."""
        b, half, dtype = inputs.b, self._half, getattr(argument, "dtype", None)
        narrow = half is not None and dtype is not None
        narrow = narrow and dtype in (half, b.xp.float32 if half == b.xp.complex64 else half)
        return (inputs._replace(half=half) if narrow else inputs).restore(result)

    def _on_mesh(self, function: Any, *arguments: Any) -> Any:
        layout = self._layout
        return function(*arguments) if layout is None else layout.call(function, *arguments)

    def _placed(self, X: Array) -> Array:
        return X if self._layout is None else self._layout.place(X)


class _Triangle(NamedTuple):
    """Between a real skew matrix and the entries above its diagonal, row by row."""

    upper: Array
    #: For each entry of the matrix, its place among those and its sign.
    places: Array
    signs: Array

    @classmethod
    def of(cls, b: Backend, like: Array) -> "_Triangle":
        i, j = np.indices((p := like.shape[-1], p))
        low, high = np.minimum(i, j), np.maximum(i, j)
        places = np.where(i == j, 0, low * (2 * p - low - 3) // 2 + high - 1)
        indices = np.flatnonzero(i < j), places.ravel()
        upper, places = (k if b.splits_rows else b.constant(k, like, b.xp.int32) for k in indices)
        return cls(upper, places, b.constant(np.sign(j - i), like))

    def pack(self, b: Backend, A: Array) -> Array:
        return _take(b, _flat(b, A), self.upper)

    def unpack(self, b: Backend, x: Array) -> Array:
        return _unflat(b, _take(b, x, self.places), *self.signs.shape) * self.signs


def _alone(x: Any) -> tuple[Backend, Array]:
    inputs = convert({"x": x})
    return inputs.b, inputs.arrays[0]


def _flat(b: Backend, X: Array) -> Array:
    return _reshaped(b, X, (*X.shape[:-2], X.shape[-2] * X.shape[-1]))


def _unflat(b: Backend, x: Array, rows: int, columns: int) -> Array:
    return _reshaped(b, x, (*x.shape[:-1], rows, columns))


def _reshaped(b: Backend, x: Array, shape: tuple[int, ...]) -> Array:
    if 0 in shape and not b.tracked(x):  # Dask loses track of an empty array's axes
        return b.constant(np.zeros(shape), x)
    return b.xp.reshape(x, shape)


def _take(b: Backend, x: Array, indices: Array) -> Array:
    """Along the last axis."""
    if isinstance(indices, np.ndarray):
        return x[..., indices]
    return b.xp.take(x, indices, axis=x.ndim - 1)
