"""Retractions and their inverses."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._checks import values
from .._checks.inputs import Inputs, prepare
from .._checks.values import check_chart, check_finite, check_point, check_tangent
from .._methods import Key, Method, Retraction, describe, formulas, resolve
from ..backends import Backend
from ..backends._frames.orthonormal import polish
from ..backends._frames.space import Space
from ..backends._frames.tall import Tall
from ..backends._kernel import kernel
from ..backends._linalg.dtypes import cast
from ..backends._linalg.elementary import largest, nan_unless, skew
from ..backends._linalg.exponential import expm_skew
from ..backends._registry import find_backend
from ..backends._typing import Array, ArrayLike, ArrayT
from ..geometry import metrics
from ..geometry.step import Pair, Step


def retract(
    U: ArrayLike[ArrayT],
    xi: ArrayLike[ArrayT],
    *,
    method: Method = "polar_light",
    check: bool = True,
    mass: Any = None,
    project: bool = False,
) -> ArrayT:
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
    mass : weights, matrix, LinearOperator or function, optional
        A Hermitian positive definite B, for frames with UᴴBU = I: n weights, a dense or sparse
        (n, n) matrix of the frames' library, an operator, or a function X ↦ BX of (n, k) arrays.
        Every XᴴY then stands for XᴴBY. B is applied about once to each argument.
    project : bool
        Take any matrix as `xi`, such as a multiple of a Euclidean gradient, and step along its
        tangent part. That is quicker than calling `project_tangent` first, above all on a device
        and for square frames.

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
    key, inputs = resolve(method), prepare(mass, check, U=U, xi=xi)
    if not isinstance(key, Retraction):
        return inputs.run(_retract_any if project else _retract, key=key, check=bool(check))
    b, space, (U, xi), rounding = inputs.b, inputs.space, inputs.arrays, inputs.rounding
    if project:
        options = {"beta": 1.0, "name": "xi", "check": bool(check), "rounding": rounding}
        xi = b.run(gradient_kernel, (U, xi), inputs.mass, **options)
        inputs = inputs._replace(arrays=(U, xi))
    if check:
        with b.context(U):
            check_tangent(space, U, xi, rounding)
    V = _call_own(inputs, key.retract, "retract")
    if check:
        with b.context(U):
            check_point(space, "The result of your retract", V, rounding)
    return inputs.restore(V)


def inverse_retract(
    U: ArrayLike[ArrayT],
    V: ArrayLike[ArrayT],
    *,
    method: Method = "polar_light",
    check: bool = True,
    mass: Any = None,
) -> ArrayT:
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
    mass : optional
        As for `retract`.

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
    key, inputs = resolve(method), prepare(mass, check, U=U, V=V)
    if not isinstance(key, Retraction):
        return inputs.run(_inverse, key=key, check=bool(check))
    b, space, (U, V), rounding = inputs.b, inputs.space, inputs.arrays, inputs.rounding
    if check:
        with b.context(U):
            values.check_pair(space, U, V, rounding)
    xi = _call_own(inputs, key.inverse, "inverse")
    if check and b.known(xi):
        with b.context(U):
            check_chart(space, U, V, largest(b, xi), "your method")
            check_tangent(space, U, xi, rounding, ("U", "The result of your inverse"))
    return inputs.restore(xi)


@kernel("retract")
def _retract(space: Space, U: Array, xi: Array, *, key: Key, check: bool, rounding: float) -> Array:
    b = space.b
    judge = partial(values.judge_step, space, U, xi, rounding) if check and b.known(U, xi) else None
    V = formulas(key).retract(b, step := Step(space, U, xi, judge)).evaluate()
    step.check()
    if check:
        values.check_move(space, V, xi)
    return V


@kernel("gradient")
def gradient_kernel(
    space: Space, U: Array, Z: Array, *, beta: float, name: str, check: bool, rounding: float
) -> Array:
    defect = check_point(space, "U", U, rounding) if check else None
    if check:
        check_finite(space.b, name, Z)
    return metrics.gradient(space, U, Z, beta, defect, rounding)


@kernel("project_and_retract")
def _retract_any(
    space: Space, U: Array, Z: Array, *, key: Key, check: bool, rounding: float
) -> Array:
    b, defect = space.b, check_point(space, "U", U, rounding) if check else None
    if check:
        check_finite(b, "xi", Z)
    U = polish(space, U, defect)
    if U.shape[-2] == U.shape[-1] and formulas(key).TRAITS.turns_exactly:
        V = b.combine((U, expm_skew(b, skew(b, space.gram(U, Z)))))
    else:
        xi = metrics.gradient(space, U, Z, 1.0)
        V = formulas(key).retract(b, Step(space, U, xi)).evaluate()
    if check:
        values.check_step(b, V, Z)
    return V


@kernel("inverse_retract")
def _inverse(space: Space, U: Array, V: Array, *, key: Key, check: bool, rounding: float) -> Array:
    return checked_inverse(space, U, V, formulas(key).inverse, describe(key), check, rounding)


def checked_inverse(
    space: Space,
    U: Array,
    V: Array,
    inverse: Callable[[Backend, Pair], Tall],
    name: str,
    check: bool,
    rounding: float,
) -> Array:
    b = space.b
    if check:
        values.check_pair(space, U, V, rounding)
    xi = inverse(b, Pair.of(space, U, V)).evaluate()
    if rounding:  # a tangent this long would lose U when it is rounded to half precision
        xi = nan_unless(b, space.norm(xi) < 0.25 * U.shape[-1] ** 0.5 / rounding, xi)
    if check:
        check_chart(space, U, V, xi, name)
    return xi


def _call_own(inputs: Inputs, function: Callable[[Array, Array], Array], name: str) -> Array:
    b, (U, X) = inputs.b, inputs.arrays
    with b.context(U):
        result, shape = function(U, X), np.broadcast_shapes(U.shape, X.shape)
    backend = find_backend(result)
    if backend is None or backend.xp is not b.xp:
        raise TypeError(f"Your {name} returned {type(result).__name__}; return a {b.name} array.")
    if tuple(result.shape) != shape:
        raise ValueError(f"Your {name} returned shape {tuple(result.shape)}; return {shape}.")
    return cast(b, result, U.dtype)
