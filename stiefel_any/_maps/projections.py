"""Projections onto the manifold and its tangent spaces, and tests of membership."""

from typing import Any

from .._checks.inputs import Inputs, prepare
from .._checks.scalars import positive_number
from .._checks.values import (
    check_point,
    point_defect,
    point_tolerance,
    tangent_defect,
    tangent_tolerance,
)
from ..backends._frames.orthonormal import polish
from ..backends._frames.space import Space
from ..backends._kernel import kernel
from ..backends._linalg.elementary import nan_unless
from ..backends._typing import Array, ArrayLike, ArrayT
from .nearest import nearest_rotation, project_kernel
from .retraction import gradient_kernel


def project(
    Y: ArrayLike[ArrayT], *, check: bool = True, mass: Any = None, proper: bool = False
) -> ArrayT:
    """The frame nearest to `Y` in the Frobenius norm: its polar factor Y (YᴴY)^(-1/2).

    `Y` has shape (..., n, p) and full rank. A matrix that is rank deficient to rounding has no
    unique nearest frame: it raises `ValueError`, or gives NaN without `check`. The cost is two
    tall products if the columns are near orthogonal and of like length, and about six otherwise.
    With `mass`, as for `retract`, the frame is Y (YᴴBY)^(-1/2).

    With `proper`, `Y` must be real and square, and the result is the nearest rotation: a frame of
    positive determinant. That is unique also for a `Y` of rank n - 1. It has first derivatives
    only, unless it is the polar factor of a well-conditioned `Y`; higher ones are NaN.

    Examples
    --------
    >>> import stiefel_any as st
    >>> st.project([[3], [4]]).ravel()
    array([0.6, 0.8])
    """
    inputs = prepare(mass, check, Y=Y)
    if proper:
        return nearest_rotation(inputs, bool(check))
    return inputs.run(project_kernel, check=bool(check))


def project_tangent(
    U: ArrayLike[ArrayT], Z: ArrayLike[ArrayT], *, check: bool = True, mass: Any = None
) -> ArrayT:
    """The tangent at `U` nearest to `Z`: Z - U sym(UᴴZ). It costs two tall products.

    `check` and `mass` are as for `retract`.

    Examples
    --------
    >>> import stiefel_any as st
    >>> st.project_tangent([[1], [0]], [[3], [4]]).ravel()
    array([0., 4.])
    """
    return prepare(mass, check, U=U, Z=Z).run(
        gradient_kernel, beta=1.0, name="Z", check=bool(check)
    )


def is_point(U: ArrayLike[ArrayT], *, tol: float | None = None, mass: Any = None) -> ArrayT:
    """Whether each matrix in `U` has orthonormal columns: booleans of shape (...).

    `tol` bounds the entries of UᴴU - I. The default is what the maps accept: 2e-3, or the
    rounding of half precision if that is larger.

    `mass` is as for `retract`.
    """
    inputs = prepare(mass, U=U)
    rounding = inputs.rounding
    tol = point_tolerance(rounding) if tol is None else positive_number("tol", tol, zero=True)
    with inputs.b.context(inputs.arrays[0]):
        return inputs.b.run(_point_defect, inputs.arrays, inputs.mass) <= tol


def is_tangent(
    U: ArrayLike[ArrayT], xi: ArrayLike[ArrayT], *, tol: float | None = None, mass: Any = None
) -> ArrayT:
    """Whether each matrix in `xi` is tangent at the frame `U`: booleans of shape (...).

    `tol` bounds ‖sym(Uᴴξ)‖ / max(1, ‖ξ‖), beyond what rounding in `U` explains. The default is
    what the maps accept: 1e-3, or the rounding of half precision if that is larger.

    `mass` is as for `retract`.
    """
    inputs = prepare(mass, U=U, xi=xi)
    rounding = inputs.rounding
    tol = tangent_tolerance(rounding) if tol is None else positive_number("tol", tol, zero=True)
    with inputs.b.context(inputs.arrays[0]):
        return inputs.b.run(_tangent_defect, inputs.arrays, inputs.mass, rounding=rounding) <= tol


def exact_frames(inputs: Inputs, position: int, name: str) -> Array:
    """That argument, checked and made orthonormal to rounding. It may be the caller's array."""
    b, U = inputs.b, inputs.arrays[position]
    if b.splits_rows and not inputs.rounding and not b.tracked(U):
        return U  # not worth a pass: the maps that follow check it in their tasks
    return b.run(_polish, [U], inputs.mass, name=name, rounding=inputs.rounding)


@kernel("polish")
def _polish(space: Space, U: Array, *, name: str, rounding: float) -> Array:
    check_point(space, name, U, rounding)
    return polish(space, U)


@kernel("point_defect", scalar=True)
def _point_defect(space: Space, U: Array) -> Array:
    return point_defect(space, U)[..., 0, 0]


@kernel("tangent_defect", scalar=True)
def _tangent_defect(space: Space, U: Array, xi: Array, *, rounding: float) -> Array:
    on_manifold = point_defect(space, U) <= point_tolerance(rounding)
    return nan_unless(space.b, on_manifold, tangent_defect(space, U, xi))[..., 0, 0]
