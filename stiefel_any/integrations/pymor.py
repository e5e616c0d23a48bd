"""pyMOR's `VectorArray` bases, product operators and parameter values, as arguments and results.

The vectors must offer `to_numpy`, and their space `from_numpy`. This needs the `pymor` extra.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .. import Barycenter, Curve, Interpolant, Minimum, pairwise_distances, subspaces
from .._checks.errors import NotOrthonormalError
from ._common import requires

with requires("pymor"):
    from pymor.operators.constructions import IdentityOperator
    from pymor.operators.interface import Operator
    from pymor.operators.numpy import NumpyMatrixOperator
    from pymor.parameters.base import Mu
    from pymor.vectorarrays.interface import VectorArray

__all__ = ["as_mass", "call", "interpolate"]

# Their results may have two axes, and yet are no frames.
_NUMBERS = (subspaces.angles, subspaces.pairwise_distances, pairwise_distances)


def interpolate(
    parameters: Any, bases: Any, *, product: Any = None, **options: Any
) -> Callable[[Any], Any]:
    """`subspaces.interpolate` for `VectorArray` bases that are orthonormal in `product`.

    `parameters` and queries are numbers or `Mu`, whose components are matched by name and stand in
    alphabetical order. One query gives a `VectorArray`, and a list of them gives a list.

    Examples
    --------
    >>> import numpy as np
    >>> from pymor.basic import Mu, NumpyVectorSpace
    >>> from stiefel_any.integrations.pymor import interpolate
    >>> bases = [NumpyVectorSpace.from_numpy(np.array(U)) for U in ([[1], [0]], [[0.28], [0.96]])]
    >>> interpolate([Mu(k=1), Mu(k=3)], bases)(Mu(k=2)).to_numpy().ravel()
    array([0.8, 0.6])
    """
    f: Callable[[Any], Any] = call(
        subspaces.interpolate, parameters, bases, product=product, **options
    )
    return f


def call(function: Callable[..., Any], *arguments: Any, product: Any = None, **options: Any) -> Any:
    """Call any function of `stiefel_any` or `subspaces` on pyMOR's objects.

    A `VectorArray` stands for the frame whose columns are its vectors, a list of them for a stack,
    and `product` for `mass`. Frames and tangents come back likewise, also from curves,
    interpolants, averages and minima. Numbers, such as angles, stay NumPy arrays. A chart, and a
    cost that you pass, work on NumPy arrays too.

    Examples
    --------
    >>> import numpy as np, stiefel_any as st
    >>> from pymor.basic import NumpyMatrixOperator
    >>> from stiefel_any.integrations.pymor import call
    >>> product = NumpyMatrixOperator(np.diag([4.0, 1.0]))
    >>> call(st.project, product.source.from_numpy(np.eye(2, 1)), product=product).to_numpy()
    array([[0.5],
           [0. ]])
    """
    spaces: list[Any] = []
    plain = [_to_arrays(value, spaces) for value in arguments]
    options = {name: _to_arrays(value, spaces) for name, value in options.items()}
    if product is not None:
        options["mass"] = as_mass(product)
        spaces.append(product.source)
    if not spaces:
        raise TypeError("No argument is a VectorArray; call the function itself on plain arrays.")
    for other in spaces:
        if other != spaces[0]:
            raise ValueError(
                f"The arguments live in {spaces[0]} and in {other}; bring the bases and the "
                "product to one space."
            )
    try:
        result = function(*plain, **options)
    except NotOrthonormalError as error:
        raise ValueError(
            f"{error.finding} If it is orthonormal in a mass matrix, as finite-element bases are, "
            "pass its operator as product=. Otherwise `project` gives the nearest frame."
        ) from None
    return result if function in _NUMBERS else _to_vectors(result, spaces[0])


def as_mass(product: Any) -> Any:
    """A product `Operator` as the argument `mass`: its matrix, or else a wrapper of it."""
    if not isinstance(product, Operator):
        raise TypeError(
            f"product must be a pyMOR Operator, not {type(product).__name__}; pass that as mass."
        )
    if product.parametric or not product.linear or product.source != product.range:
        raise ValueError(
            f"{product.name} is no inner product: that is linear, maps a space to itself and has "
            "no parameters. Pass one such as fom.l2_product, or product.assemble(mu)."
        )
    product = product.assemble()
    if isinstance(product, IdentityOperator):
        return None
    return product.matrix if isinstance(product, NumpyMatrixOperator) else _Product(product)


class _Product:
    def __init__(self, operator: Any) -> None:
        self._operator, self.shape = operator, (operator.source.dim,) * 2

    def __matmul__(self, X: Any) -> Any:
        return self._operator.apply(self._operator.source.from_numpy(X, True)).to_numpy()

    def solve(self, X: Any) -> Any:
        return self._operator.apply_inverse(self._operator.range.from_numpy(X, True)).to_numpy()


class _Path:
    """A curve or an interpolant that returns vectors of `space`."""

    def __init__(self, path: Curve | Interpolant, space: Any) -> None:
        self._path, self._space = path, space

    def __call__(self, parameter: Any) -> Any:
        query = _components(parameter) if isinstance(parameter, Mapping) else parameter
        return _to_vectors(self._path(_to_arrays(query, [])), self._space)


def _to_arrays(value: Any, spaces: list[Any]) -> Any:
    """`value` without pyMOR's types. The space of any vectors is added to `spaces`."""
    if isinstance(value, VectorArray):
        spaces.append(value.space)
        return value.to_numpy()
    if isinstance(value, Mu):
        return _components(value)
    if not isinstance(value, list | tuple) or not value:
        return value
    if all(isinstance(item, Mu) for item in value):
        rows = [_components(mu) for mu in value]
        if any(row.keys() != rows[0].keys() for row in rows):
            raise ValueError("The Mu differ in their parameters; give each the same ones.")
        return {name: [row[name] for row in rows] for name in rows[0]}
    if any(isinstance(item, VectorArray) for item in value):
        return [_to_arrays(item, spaces) for item in value]
    return value


def _components(mu: Any) -> dict[str, Any]:
    if getattr(mu, "has_time_dependent_values", False):
        raise ValueError("A Mu has values that depend on time; fix them with mu.at_time(t).")
    return {f"{name}[{i}]": x for name in sorted(mu) for i, x in enumerate(np.ravel(mu[name]))}


def _to_vectors(result: Any, space: Any) -> Any:
    if isinstance(result, Curve | Interpolant):
        return _Path(result, space)
    if isinstance(result, Barycenter):
        return replace(result, point=_to_vectors(result.point, space))
    if isinstance(result, Minimum):
        return result._replace(point=_to_vectors(result.point, space))
    if np.ndim(result) < 2:
        return result
    return space.from_numpy(result) if result.ndim == 2 else [_to_vectors(U, space) for U in result]
