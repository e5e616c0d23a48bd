"""Carrying tangents from one span to another."""

from typing import Any

from .._checks.inputs import prepare
from .._checks.values import check_move, check_point
from ..backends._frames.space import Space
from ..backends._kernel import kernel
from ..backends._typing import Array, ArrayLike, ArrayT
from ..geometry.step import Step
from ._formulas import geodesic
from ._maps import check_horizontal


def parallel_transport(
    U: ArrayLike[ArrayT],
    xi: ArrayLike[ArrayT],
    eta: ArrayLike[ArrayT],
    *,
    check: bool = True,
    mass: Any = None,
) -> ArrayT:
    """Carry the tangent `eta` along the geodesic exp(U, tξ) to t = 1, keeping inner products.

    It is the reflection η - 2YYᴴη in the midpoint Y = exp(U, ξ/2), as the Grassmann
    manifold is a symmetric space. The cost is that of `exp` and three more tall products.
    `stiefel_any.parallel_transport` differs: it would also turn the basis within its span.

    Parameters
    ----------
    U : array, shape (..., n, p)
        Orthonormal columns.
    xi, eta : array, shape (..., n, p)
        Orthogonal to them: the step, and the tangent to carry. Batch axes broadcast.
    check, mass
        As for `stiefel_any.retract`.

    Returns
    -------
    array, shape (..., n, p)
        A tangent at the basis V = ``exp(U, xi)``. For another basis VQ, multiply it by Q too.

    Examples
    --------
    >>> import math
    >>> from stiefel_any import subspaces
    >>> subspaces.parallel_transport([[1], [0]], [[0], [math.pi / 6]], [[0], [1]]).ravel().round(4)
    array([-0.5  ,  0.866])
    """
    return prepare(mass, check, U=U, xi=xi, eta=eta).run(_parallel_transport, check=bool(check))


@kernel("subspace_parallel_transport")
def _parallel_transport(
    space: Space, U: Array, xi: Array, eta: Array, *, check: bool, rounding: float
) -> Array:
    b, half_step = space.b, Step(space, U, 0.5 * xi)
    if check:
        check_point(space, "U", U, rounding)
    Y = geodesic(b, half_step).evaluate()
    if check:
        check_horizontal(space, 2 * half_step.overlap(), xi, rounding)
        check_move(space, Y, xi)
        check_horizontal(space, space.gram(U, eta), eta, rounding, "eta")
    return b.combine((Y, -2 * space.gram(Y, eta)), (eta, None))
