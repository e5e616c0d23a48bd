"""The user's functions, on lists of parts, with their results checked."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..backends._frames.driver import Driver, Vector
from ..backends._linalg.dtypes import cast, eps, half_eps, is_complex, real_dtype
from ..backends._registry import find_backend
from ..backends._typing import Array
from .trees import Tree

Function = Callable[..., Any]


class Objective:
    """A cost with its derivatives. Its first value tells how many problems there are."""

    def __init__(
        self,
        driver: Driver,
        tree: Tree,
        kinds: list[str],
        cost: Function,
        gradient: Function | bool | None,
        hessian: Function | None,
        preconditioner: Function | None,
    ) -> None:
        if not callable(cost):
            raise TypeError(f"cost must be a function of the point, got {type(cost).__name__}.")
        for name, function in (("hessian", hessian), ("preconditioner", preconditioner)):
            if function is not None and not callable(function):
                raise TypeError(
                    f"{name} must be a function of the point and a direction, got "
                    f"{type(function).__name__}; for a matrix M, pass lambda U, X: M @ X."
                )
        if gradient is None and not driver.differentiates:
            raise TypeError(
                f"{driver.b.name} has no automatic differentiation; pass gradient, a function for "
                "the Euclidean gradient, or True if cost returns (value, gradient)."
            )
        if not (gradient is None or gradient is True or callable(gradient)):
            raise TypeError(
                f"gradient must be a function, True or None, got {type(gradient).__name__}."
            )
        self.driver, self.b, self.tree, self.kinds = driver, driver.b, tree, kinds
        self.cost, self.gradient = cost, gradient
        self.hessian, self.preconditioner = hessian, preconditioner
        #: The shape of the cost, and the epsilon of its dtype.
        self.shape: tuple[int, ...] | None = None
        self.eps = 0.0

    def __call__(self, x: Vector) -> tuple[Array, Vector]:
        """The cost and its Euclidean gradient, as constants for autodiff."""
        b, driver = self.b, self.driver
        if self.gradient is None:
            value, Z = driver.value_and_gradient(self.differentiable, x)
            return b.detach(value), [b.detach(part) for part in Z]
        point = self.tree.build(x)
        if callable(self.gradient):
            value, given = self.cost(point), self.gradient(point)
        else:
            pair = self.cost(point)
            if not isinstance(pair, tuple | list) or len(pair) != 2:
                raise TypeError(
                    "With gradient=True, cost must return (value, gradient), got "
                    f"{type(pair).__name__}."
                )
            value, given = pair
        value, *Z = driver.keep([self._value(value, x), *self.like(x, given, "gradient")])
        return b.detach(value), Z

    def gradient_at(self, x: Vector) -> Vector:
        if callable(self.gradient):
            return self.like(x, self.gradient(self.tree.build(x)), "gradient")
        return self(x)[1]

    def apply(self, function: Function, name: str, x: Vector, D: Vector) -> Vector:
        """The user's Hessian or preconditioner at x, applied to D."""
        return self.like(x, function(self.tree.build(x), self.tree.build(D)), name)

    def differentiable(self, x: Vector) -> Array:
        value = self.cost(self.tree.build(x))
        if isinstance(value, float | int | np.generic):
            raise TypeError(
                f"cost returned {type(value).__name__}, which autodiff cannot follow; return a "
                f"{self.b.name} array, or pass gradient."
            )
        return self._value(value, x)

    def _value(self, value: Any, x: Vector) -> Array:
        b, dtype = self.b, real_dtype(self.b, x[0])
        if find_backend(value) is b and value.dtype == dtype and value.shape == self.shape:
            return value
        if isinstance(value, complex) or "complex" in str(getattr(value, "dtype", "")):
            raise TypeError("The cost must be real, got a complex number; return its real part.")
        own = find_backend(value)
        if own is not None and (own.xp is b.xp or isinstance(value, np.generic)):
            coarse = half_eps(own, value.dtype) or (value.dtype == own.xp.float32) * 2.0**-23
            self.eps = max(self.eps, coarse)
        if isinstance(value, float | int | np.generic):
            value = b.constant(float(value), x[0], dtype)
        elif own is None or own.xp is not b.xp:
            hint = " If it returns (value, gradient), pass gradient=True." * isinstance(
                value, tuple
            )
            raise TypeError(
                f"cost must return a real number or a {b.name} array, got "
                f"{type(value).__name__}.{hint}"
            )
        shape = tuple(value.shape)
        if self.shape is None:
            self._check_batch(shape, x)
            self.shape, self.eps = shape, max(self.eps, eps(b, x[0]))
        if shape != self.shape:
            raise ValueError(f"cost returned shape {self.shape} at first, and then {shape}.")
        return cast(b, b.adopt(value), dtype)

    def _check_batch(self, shape: tuple[int, ...], x: Vector) -> None:
        for name, X, kind in zip(self.tree.names("start"), x, self.kinds, strict=True):
            leading = X.shape if kind == "free" else X.shape[:-2]
            if tuple(leading[: len(shape)]) != shape:
                raise ValueError(
                    f"cost returned shape {shape}, but {name} has shape {tuple(X.shape)}; return "
                    "one number, or one for each problem along the leading axes of every part."
                )

    def like(self, x: Vector, result: Any, name: str) -> Vector:
        """The result of the function of that name, as parts like those of x."""
        parts = self.tree.parts(result, f"The result of {name}")
        for i, X in enumerate(x):
            Z = parts[i]
            if type(Z) is not type(X) or Z.shape != X.shape or Z.dtype != X.dtype:
                Z = self._converted(Z, X, name, self.tree.names("start")[i])
            parts[i] = self.b.detach(Z)
        return parts

    def _converted(self, Z: Any, X: Array, name: str, part: str) -> Array:
        b = self.b
        Z = b.constant(Z, X) if isinstance(Z, float | int) else Z
        own = find_backend(Z)
        if own is None or own.xp is not b.xp:
            raise TypeError(
                f"{name} returned {type(Z).__name__} for {part}; return a {b.name} array."
            )
        if tuple(Z.shape) != tuple(X.shape):
            raise ValueError(
                f"{name} returned shape {tuple(Z.shape)}, but {part} has shape {tuple(X.shape)}; "
                "return that shape."
            )
        if is_complex(b, Z) and not is_complex(b, X):
            raise TypeError(
                f"{name} returned a complex array, but {part} is real; give it a complex dtype, "
                "or return the real part."
            )
        return cast(b, b.adopt(Z), X.dtype)
