"""The user's functions, on lists of parts, with their results checked."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any, Literal, NamedTuple, Self

import numpy as np

from ..backends import Backend
from ..backends._frames.driver import Driver, Vector
from ..backends._linalg import dtypes
from ..backends._linalg.dtypes import cast, copy, is_complex, real_dtype
from ..backends._linalg.elementary import indicator
from ..backends._registry import find_backend, get_backend
from ..backends._typing import Array, DType
from .trees import Tree

Function = Callable[..., Any]


def numpy_driver() -> Driver:
    b = get_backend(np.empty(0))
    return b.driver(b)


class Functions(NamedTuple):
    """The user's arguments of these names."""

    cost: Function
    gradient: Function | bool | None
    hessian: Function | None
    preconditioner: Function | None

    def check(self, driver: Driver) -> None:
        if not callable(self.cost):
            raise TypeError(
                f"cost must be a function of the point, got {type(self.cost).__name__}."
            )
        for name, function in (("hessian", self.hessian), ("preconditioner", self.preconditioner)):
            if function is not None and not callable(function):
                raise TypeError(
                    f"{name} must be a function of the point and a direction, got "
                    f"{type(function).__name__}; for a matrix M, pass lambda U, X: M @ X."
                )
        if self.gradient is None and not driver.differentiates:
            raise TypeError(
                f"{driver.b.name} has no automatic differentiation; pass gradient, a function for "
                "the Euclidean gradient, or True if cost returns (value, gradient)."
            )
        if not (self.gradient is None or self.gradient is True or callable(self.gradient)):
            raise TypeError(
                f"gradient must be a function, True or None, got {type(self.gradient).__name__}."
            )


class Settings(ExitStack):
    """The backend's full precision. It holds for the solver, and not for the user's functions."""

    def __init__(self, driver: Driver, like: Array) -> None:
        super().__init__()
        self.driver, self.like = driver, like

    def __enter__(self) -> Self:
        self.enter_context(self.driver.b.context(self.like))
        return self

    def outside(self, function: Function, *arguments: Any) -> Any:
        if not self.driver.changes_precision:
            return function(*arguments)
        self.close()
        try:
            return function(*arguments)
        finally:
            self.__enter__()


class Objective:
    """A cost with its derivatives. Its first value tells how many problems there are.

    The solver's arrays are those of the driver in `settings`. If that is NumPy's in place of the
    user's `driver`, they are converted here, to arrays like that of `settings`.
    """

    def __init__(
        self, driver: Driver, tree: Tree, kinds: list[str], functions: Functions, settings: Settings
    ) -> None:
        functions.check(driver)
        self.driver, self.b, self.tree, self.kinds = driver, driver.b, tree, kinds
        self.solver_driver, self._template = settings.driver, settings.like
        self.cost, self.gradient, self.hessian, self.preconditioner = functions
        self._outside = settings.outside
        #: The shape of the cost, and the epsilon of the coarsest dtype in or out of it.
        self.shape: tuple[int, ...] | None = None
        self.eps = 0.0
        #: The dtypes in which the functions get the parts, if not the solver's; and a second try.
        self._dtypes: list[DType] = []
        self._given: list[DType] = []

    def for_user(self, x: Vector) -> Vector:
        return x if self.solver_driver is self.driver else self.driver.from_numpy(x, self._template)

    def _for_solver(self, x: Vector) -> Vector:
        return x if self.solver_driver is self.driver else self.driver.to_numpy(x)

    def note_dtypes(self, given: list[Any], x: Vector, half: DType) -> None:
        """The parts x may have been widened from those `given`, as `Inputs.half` says."""
        b = self.b
        if half is not None:  # double precision is then only the solver's defence against TF32
            self._dtypes = [dtypes.as_single(b, X).dtype for X in x]
        self._given = [
            G.dtype if find_backend(G) is b and not dtypes.is_integer(b, G) else X.dtype
            for G, X in zip(given, x, strict=True)
        ]

    def __call__(self, x: Vector, watch: bool = False) -> tuple[Array, Vector]:
        """The cost and its Euclidean gradient, as constants for autodiff.

        With `watch`, it raises if the user's functions write to x.
        """
        x = self.for_user(x)
        value, Z = self._watched(x) if watch and self.b.known(*x) else self._call(x)
        value, *Z = self._for_solver([value, *Z])
        return value[()] if type(value) is np.ndarray else value, Z  # a scalar computes faster

    def _call(self, x: Vector) -> tuple[Array, Vector]:
        if self.shape is not None:
            return self._outside(self._evaluate, x)  # type: ignore[no-any-return]
        try:
            value, Z = self._outside(self._evaluate, x)
        except (RuntimeError, TypeError):
            # PyTorch multiplies no widened point with data in the dtype of the start.
            if self._given == (self._dtypes or [X.dtype for X in x]):
                raise
            self._dtypes = self._given
            value, Z = self._outside(self._evaluate, x)
        self.eps = max(self.eps, *(_eps(self.b, d) for d in self._dtypes or [x[0].dtype]))
        return value, Z

    def _watched(self, x: Vector) -> tuple[Array, Vector]:
        b, xp = self.b, self.b.xp
        lent = [copy(b, X) for X in x]
        result = self._call(lent)
        for name, X, Y in zip(self.tree.names("start"), x, lent, strict=True):
            changed = abs(b.detach(Y) - X) > 100 * self.eps * abs(X)
            if b.known(changed) and b.read(indicator(b, xp.any(changed))):
                raise ValueError(
                    f"cost or gradient has changed its argument, the point for {name}, which the "
                    "solver still needs; work on a copy, as with U = U * c in place of U *= c."
                )
        return result

    def _evaluate(self, x: Vector) -> tuple[Array, Vector]:
        b, driver = self.b, self.driver
        if self.gradient is None:
            value, Z = driver.value_and_gradient(self._differentiable, x)
            return b.detach(value), [b.detach(part) for part in Z]
        value, given = self._given_pair(x)
        value, *Z = driver.keep([self._value(value, x), *self._like(x, given, "gradient")])
        return b.detach(value), Z

    def _given_pair(self, x: Vector) -> Sequence[Any]:
        point = self._build(x)
        if callable(self.gradient):
            return self.cost(point), self.gradient(point)
        pair = self.cost(point)
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise TypeError(
                "With gradient=True, cost must return (value, gradient), got "
                f"{type(pair).__name__}."
            )
        return pair

    def tracked_value(self, x: Vector) -> Array:
        """For parts in the user's library, with derivatives by them and by the cost's own data."""
        return self._value(
            self._given_pair(x)[0] if self.gradient is True else self.cost(self._build(x)), x
        )

    def tracked_gradient(self, x: Vector) -> Vector:
        if self.gradient is None:
            return self.driver.tracked_gradient(self._differentiable, x)
        parts = self.tree.parts(self._given_pair(x)[1], "gradient")
        return [self._converted(Z, X, "gradient", "start") for Z, X in zip(parts, x, strict=True)]

    def _build(self, x: Vector) -> Any:
        """The parts as the user's functions take them."""
        if self._dtypes:
            x = [cast(self.b, X, dtype) for X, dtype in zip(x, self._dtypes, strict=True)]
        return self.tree.build(x)

    def gradient_at(self, x: Vector) -> Vector:
        if not callable(self.gradient):
            return self(x)[1]
        x = self.for_user(x)
        return self._for_solver(
            self._like(x, self._outside(self.gradient, self._build(x)), "gradient")
        )

    def apply(self, name: Literal["hessian", "preconditioner"], x: Vector, D: Vector) -> Vector:
        """The user's Hessian or preconditioner at x, applied to a copy of D."""
        x, D = self.for_user(x), [copy(self.b, X) for X in self.for_user(D)]  # as for Z /= d
        result = self._outside(getattr(self, name), self._build(x), self._build(D))
        return self._for_solver(self._like(x, result, name))

    def preconditioned(self, x: Vector, r: Vector) -> Vector:
        """As `apply`, for parts in the user's library."""
        function: Any = self.preconditioner
        return self._like(x, function(self._build(x), self._build(r)), "preconditioner")

    def hessian_by_autodiff(self, x: Vector) -> Callable[[Vector], Vector]:
        product = self._outside(self.driver.hessian, self._differentiable, self.for_user(x))
        return lambda D: self._for_solver(self._outside(product, self.for_user(D)))

    def _differentiable(self, x: Vector) -> Array:
        value = self.cost(self._build(x))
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
            self.eps = max(self.eps, _eps(own, value.dtype))
        if isinstance(value, float | int | np.generic):
            value = b.constant(float(value), x[0], dtype)
        elif own is None or own.xp is not b.xp:
            hint = " If it returns (value, gradient), pass gradient=True."
            raise TypeError(
                f"cost must return a real number or a {b.name} array, got "
                f"{type(value).__name__}.{hint if isinstance(value, tuple) else ''}"
            )
        shape = self._batch(tuple(value.shape), x)
        if self.shape is not None and shape != self.shape:
            raise ValueError(f"cost returned shape {self.shape} at first, and then {shape}.")
        self.shape = shape
        return cast(b, b.xp.reshape(b.adopt(value), shape), dtype)

    def _batch(self, given: tuple[int, ...], x: Vector) -> tuple[int, ...]:
        """The shape of the problems. The cost may have more axes of length 1, as uᵀAu has."""
        shape = given
        for name, X, kind in zip(self.tree.names("start"), x, self.kinds, strict=True):
            leading = tuple(X.shape if kind == "free" else X.shape[:-2])
            while leading[: len(shape)] != shape and shape[-1] == 1:
                shape = shape[:-1]
            if leading[: len(shape)] != shape:
                raise ValueError(
                    f"cost returned shape {given}, but {name} has shape {tuple(X.shape)}; return "
                    "one number, or one for each problem along the leading axes of every part."
                )
        return shape

    def _like(self, x: Vector, result: Any, name: str) -> Vector:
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


def _eps(b: Backend, dtype: DType) -> float:
    single = dtype in (b.xp.float32, b.xp.complex64)
    return dtypes.half_eps(b, dtype) or (2.0**-23 if single else 2.0**-52)
