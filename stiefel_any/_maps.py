"""Retractions and their inverses."""

from collections.abc import Callable

import numpy as np

from ._checks import check_chart, check_point, check_step, check_tangent, pair_screen, step_screen
from ._inputs import Inputs, prepare
from ._methods import Key, Method, Retraction, describe, formulas, resolve
from .backends import Backend
from .backends._control import kernel
from .backends._registry import find_backend
from .backends._typing import Array


def retract(U: Array, xi: Array, *, method: Method = "polar_light", check: bool = True) -> Array:
    """Step from the frame `U` along the tangent `xi`, and land on the manifold.

    The default is the polar-light retraction of Jensen and Zimmermann,
    polar(U (expm A - A) + ξ) with A = Uᴴξ. It is second order under the Euclidean metric. Every
    method is defined for all tangents, and costs two to four (n × p)(p × p) products plus O(p³).

    Parameters
    ----------
    U : array, shape (..., n, p)
        Orthonormal columns.
    xi : array, shape (..., n, p)
        A tangent at `U`: Uᴴξ is skew. Batch axes broadcast.
    method : str, Exponential or pair of functions
        One of `METHODS`, an `Exponential`, or your own `Retraction`.
    check : bool
        Check the values of the arguments, at O(np). Skipped under tracing.

    Returns
    -------
    V : array, shape (..., n, p)
        In the library, dtype and device of the input.

    Examples
    --------
    >>> import stiefel_any as st
    >>> st.retract([[1.0], [0.0]], [[0.0], [0.75]]).ravel()
    array([0.8, 0.6])
    """
    key, inputs = resolve(method), prepare(U=U, xi=xi)
    if not isinstance(key, Retraction):
        return inputs.run(_retract, key=key, check=bool(check))
    b, (U, xi), _, rounding = inputs
    if check:
        with b.context(U):
            check_tangent(b, U, xi, rounding)
    V = _call_own(inputs, key.retract, "retract")
    if check:
        with b.context(U):
            check_point(b, "The result of your retract", V, rounding)
    return inputs.restore(V)


def inverse_retract(
    U: Array, V: Array, *, method: Method = "polar_light", check: bool = True
) -> Array:
    """The tangent `xi` at `U` with ``retract(U, xi, method=method) == V``.

    The default is U (logm Q - Q) + V S, with M = UᴴV, S = (MᴴM)^(-1/2) and Q = MS. It exists
    where M is invertible and Q has no eigenvalue -1. The closed-form methods cost two or three
    (n × p)(p × p) products plus O(p³); the exponential ones iterate, as `log` does.

    Parameters
    ----------
    U, V : array, shape (..., n, p)
        Orthonormal columns. Batch axes broadcast.
    method : str, Exponential or pair of functions
        As for `retract`.
    check : bool
        Check the values of the arguments, and raise outside the chart. Without the check, and
        under tracing, an entry outside the chart is NaN.

    Returns
    -------
    xi : array, shape (..., n, p)

    Raises
    ------
    DomainError
        If `V` lies outside the method's chart at `U`.

    Examples
    --------
    >>> import stiefel_any as st
    >>> st.inverse_retract([[1.0], [0.0]], [[0.8], [0.6]]).ravel()
    array([0.  , 0.75])
    """
    key, inputs = resolve(method), prepare(U=U, V=V)
    if not isinstance(key, Retraction):
        return inputs.run(_inverse, key=key, check=bool(check))
    b, (U, V), _, rounding = inputs
    if check:
        with b.context(U):
            check_point(b, "U", U, rounding)
            check_point(b, "V", V, rounding)
    xi = _call_own(inputs, key.inverse, "inverse")
    if check and b.known(xi):
        with b.context(U):
            check_chart(b, U, V, b.largest(xi), "your method")
            check_tangent(b, U, xi, rounding, ("U", "The result of your inverse"))
    return inputs.restore(xi)


@kernel("retract")
def _retract(b: Backend, U: Array, xi: Array, *, key: Key, check: bool, rounding: float) -> Array:
    V = formulas(key).retract(b, U, xi, step_screen(b, U, xi, rounding) if check else None)
    if check:
        check_step(b, V, xi)
    return V


@kernel("inverse_retract")
def _inverse(b: Backend, U: Array, V: Array, *, key: Key, check: bool, rounding: float) -> Array:
    return checked_inverse(b, U, V, formulas(key).inverse, describe(key), check, rounding)


def checked_inverse(
    b: Backend,
    U: Array,
    V: Array,
    inverse: Callable[[Backend, Array, Array, Array], Array],
    name: str,
    check: bool,
    rounding: float,
) -> Array:
    xi = inverse(b, U, V, b.overlap(U, V, pair_screen(b, U, V, rounding) if check else None))
    if rounding:  # a tangent this long would lose U when it is rounded to half precision
        xi = b.nan_unless(b.norm(xi) < 0.25 * U.shape[-1] ** 0.5 / rounding, xi)
    if check:
        check_chart(b, U, V, xi, name)
    return xi


def _call_own(inputs: Inputs, function: Callable[[Array, Array], Array], name: str) -> Array:
    b, (U, X) = inputs.b, inputs.arrays
    result, shape = function(U, X), np.broadcast_shapes(U.shape, X.shape)
    backend = find_backend(result)
    if backend is None or backend.xp is not b.xp:
        raise TypeError(f"Your {name} returned {type(result).__name__}; return a {b.name} array.")
    if tuple(result.shape) != shape:
        raise ValueError(f"Your {name} returned shape {tuple(result.shape)}; return {shape}.")
    return b.cast(result, U.dtype)
