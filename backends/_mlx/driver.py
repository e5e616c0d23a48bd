"""Minimising in MLX."""

import warnings
from collections.abc import Callable

import mlx.core as mx

from .._frames.driver import Cost, Driver, Vector
from .._linalg.equations import Operator
from .._typing import Array

_NESTED = (
    "The cost holds arrays that an outer transform follows, and MLX's inner gradient cuts them "
    "off, so derivatives by them may be zero. Pass gradient to minimize."
)


class MlxDriver(Driver):
    differentiates, _is_first = True, True

    def value_and_gradient(self, cost: Cost, x: Vector) -> tuple[Array, Vector]:
        def total(x: Vector) -> tuple[Array, Array]:
            value = cost(x)
            if not self.b.tracked(value):
                raise TypeError(
                    "MLX finds no path from the point to the cost; compute it with MLX's "
                    "operations, without item or NumPy, or pass gradient."
                )
            return value.sum(), value

        if self._is_first and self.b.known(*x) and self.b.tracked(cost(x)):
            warnings.warn(_NESTED, RuntimeWarning, stacklevel=2)
        self._is_first = False
        (_, value), Z = mx.value_and_grad(total)(x)
        return value, Z

    def linearise(self, function: Operator, x: Array, adjoint: bool) -> Operator:
        return lambda v: (mx.vjp if adjoint else mx.jvp)(function, [x], [v])[1][0]

    def hessian(self, cost: Cost, x: Vector) -> Callable[[Vector], Vector]:
        # It is self-adjoint, and more of MLX's operations have a reverse mode than a forward one.
        return lambda D: mx.vjp(lambda *x: self.value_and_gradient(cost, list(x))[1], x, D)[1]
