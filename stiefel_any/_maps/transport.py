"""Carrying tangents from one frame to another, and the Riemannian Hessian."""

from typing import Any

from .._checks.inputs import Inputs, prepare
from .._checks.mass import check_definite
from .._checks.values import check_finite, check_move, check_tangent, failed_entry
from .._methods import Key, Method, Metric, Retraction, beta_of, formulas, resolve
from ..backends._frames.space import Space
from ..backends._frames.tall import Tall
from ..backends._kernel import kernel
from ..backends._linalg.elementary import adjoint
from ..backends._linalg.flow import FLOW_LIMIT
from ..backends._typing import Array, ArrayLike, ArrayT
from ..geometry import connection, metrics
from ..geometry.step import Step
from ..retractions import cayley
from .retraction import gradient_kernel
from .riemannian import with_inverse_mass


def transport(
    U: ArrayLike[ArrayT],
    xi: ArrayLike[ArrayT],
    eta: ArrayLike[ArrayT],
    *,
    method: Method = "polar_light",
    check: bool = True,
    mass: Any = None,
) -> ArrayT:
    """Carry the tangent `eta` from `U` to ``retract(U, xi)``, by the retraction's differential.

    This is d/dt retract(U, ξ + tη) at t = 0, in closed form: the vector transport by
    differentiated retraction (Absil, Mahony and Sepulchre 2008, section 8.1.2). It is linear in
    η and defined for all tangents, but does not keep lengths; `parallel_transport` does. The cost
    is six to ten (n × p)(p × p) products, a few more for a long step, plus O(p³).

    Parameters
    ----------
    U : array, shape (..., n, p)
        Orthonormal columns.
    xi, eta : array, shape (..., n, p)
        Tangents at `U`: the step, and the one to carry. Batch axes broadcast.
    method : str or Exponential
        One of `METHODS`, or an `Exponential`. A pair of your own has no known differential.
    check, mass
        As for `retract`.

    Returns
    -------
    array, shape (..., n, p)
        A tangent at ``retract(U, xi, method=method)``.

    Examples
    --------
    >>> import stiefel_any as st
    >>> st.transport([[1.0], [0.0]], [[0.0], [0.75]], [[0.0], [1.0]]).ravel()
    array([-0.384,  0.512])
    """
    key = resolve(method)
    if isinstance(key, Retraction):
        raise ValueError(
            "transport needs the differential of the method, which your own pair does not give. "
            "Pass one of st.METHODS or an st.Exponential; or carry eta by projection, with "
            "st.project_tangent(st.retract(U, xi, method=method), eta)."
        )
    return prepare(mass, check, U=U, xi=xi, eta=eta).run(_transport, key=key, check=bool(check))


def parallel_transport(
    U: ArrayLike[ArrayT],
    xi: ArrayLike[ArrayT],
    eta: ArrayLike[ArrayT],
    *,
    metric: Metric = "euclidean",
    check: bool = True,
    mass: Any = None,
) -> ArrayT:
    """Carry the tangent `eta` along the geodesic exp(U, tξ) to t = 1, keeping inner products.

    It solves the transport equation of `metric` as the exponential of a linear map on p × p
    matrices (Nguyen and Sommer, "Parallel transport on matrix manifolds and exponential
    action"). The cost is eight (n × p)(p × p) products plus O(p³ (1 + ‖ξ‖)).

    Parameters
    ----------
    U, xi, eta : array, shape (..., n, p)
        As for `transport`.
    metric : "euclidean", "canonical" or float
        As for `inner`.
    check, mass
        As for `retract`.

    Returns
    -------
    array, shape (..., n, p)
        A tangent at ``exp(U, xi, metric=metric)``.

    Raises
    ------
    ValueError
        If the step is too long to follow, which takes ‖ξ‖ > 10⁴ / max(1, β). Without the check,
        and under tracing, the entry is NaN instead.

    Examples
    --------
    >>> import math, stiefel_any as st
    >>> st.parallel_transport([[1], [0]], [[0], [math.pi / 6]], [[0], [1]]).ravel().round(4)
    array([-0.5  ,  0.866])
    """
    return prepare(mass, check, U=U, xi=xi, eta=eta).run(
        _parallel_transport, beta=beta_of(metric), check=bool(check)
    )


def riemannian_hessian(
    U: ArrayLike[ArrayT],
    euclidean_gradient: ArrayLike[ArrayT],
    euclidean_hessian: ArrayLike[ArrayT],
    xi: ArrayLike[ArrayT],
    *,
    metric: Metric = "euclidean",
    check: bool = True,
    mass: Any = None,
) -> ArrayT:
    """The Hessian under `metric`, applied to the tangent `xi`.

    For the Euclidean gradient Z and Hessian product H, it is `riemannian_gradient` of
    H - ξ sym(UᴴZ) - (1 - β)(ΠZUᴴ + UZᴴΠ)ξ, with Π = I - UUᴴ. So it is self-adjoint, and its inner
    product with ξ is the second derivative of f(exp(U, tξ)) at t = 0 (Absil, Mahony and Sepulchre
    2008, section 5.5). The cost is six (n × p)(p × p) products, or eight if β is not 1.

    Parameters
    ----------
    U : array, shape (..., n, p)
        Orthonormal columns.
    euclidean_gradient : array, shape (..., n, p)
        The gradient at `U` of any smooth extension of f, as for `riemannian_gradient`.
    euclidean_hessian : array, shape (..., n, p)
        The derivative of that gradient along `xi`: the Euclidean Hessian applied to `xi`.
    xi : array, shape (..., n, p)
        A tangent at `U`. Batch axes broadcast.
    metric : "euclidean", "canonical" or float
        As for `inner`.
    check, mass
        As for `riemannian_gradient`. B⁻¹ is applied to both Euclidean arguments.

    Returns
    -------
    array, shape (..., n, p)
        A tangent at `U`.

    Examples
    --------
    A height on the circle, at its top:

    >>> import stiefel_any as st
    >>> st.riemannian_hessian([[1], [0]], [[1], [0]], [[0], [0]], [[0], [1]]).ravel()
    array([ 0., -1.])
    """
    beta, names = beta_of(metric), {1: "euclidean_gradient", 2: "euclidean_hessian"}
    euclidean = {"euclidean_gradient": euclidean_gradient, "euclidean_hessian": euclidean_hessian}
    inputs = prepare(mass, check, U=U, **euclidean, xi=xi)
    options = {"beta": beta, "check": bool(check), "rounding": inputs.rounding}

    def hessian(solved: Inputs) -> Array:
        b, (U, Z, H, xi) = solved.b, solved.arrays
        # Two kernels, because a compiled graph's operator takes three arrays at most.
        bending = b.run(_curvature_term, (U, Z, xi), solved.mass, **options)
        with b.context(U):
            H = H - bending  # before the projection, since at an optimum the two may cancel
        return solved.restore(b.run(gradient_kernel, (U, H), solved.mass, name=names[2], **options))

    return with_inverse_mass(inputs, names, check, hessian)


@kernel("transport")
def _transport(
    space: Space, U: Array, xi: Array, eta: Array, *, key: Key, check: bool, rounding: float
) -> Array:
    steps = _steps(space, U, xi, eta, check, rounding)
    carried = formulas(key).differential(space.b, *steps).evaluate()
    if check:
        check_move(space, carried, xi)
    return carried


@kernel("parallel_transport")
def _parallel_transport(
    space: Space, U: Array, xi: Array, eta: Array, *, beta: float, check: bool, rounding: float
) -> Array:
    b, steps = space.b, _steps(space, U, xi, eta, check, rounding)
    carried = connection.parallel_transport(b, *steps, beta=beta).evaluate()
    if check and (bad := failed_entry(b, carried)):
        check_definite(space, xi)
        raise ValueError(
            f"The step{bad.where} is too long for parallel transport, whose work grows with the "
            f"length: xi has a norm of up to {b.read(space.norm(xi)):.1e}. Keep it below "
            f"{FLOW_LIMIT / (4 * max(1.0, beta)):.1e}, or take the geodesic in pieces."
        )
    return carried


def _steps(
    space: Space, U: Array, xi: Array, eta: Array, check: bool, rounding: float
) -> tuple[Step, Step]:
    if check:
        check_tangent(space, U, xi, rounding)
        check_tangent(space, U, eta, rounding, ("U", "eta"))
    return Step(space, U, xi), Step(space, U, eta)


@kernel("hessian_term")
def _hessian_term(space: Space, U: Array, Z: Array, xi: Array, **options: Any) -> Array:
    """That term as a gradient in the metric. Only exported programs of format 2 call it."""
    return metrics.gradient(
        space, U, _curvature_term.function(space, U, Z, xi, **options), options["beta"]
    )


@kernel("hessian_bending")
def _curvature_term(
    space: Space, U: Array, Z: Array, xi: Array, *, beta: float, check: bool, rounding: float
) -> Array:
    if check:
        check_tangent(space, U, xi, rounding)
        check_finite(space.b, "euclidean_gradient", Z)
    return connection.hessian_term(space, U, Z, xi, beta).evaluate()


def cayley_rotation(U: Array, xi: Array, eta: Array) -> Array:
    """Qη, for the unitary Q with ``retract(U, xi, method="cayley")`` = QU. Nothing is checked.

    The step -Qξ from QU has the rotation Qᴴ, so it brings back both the frame and the vector.
    """
    return prepare(None, False, U=U, xi=xi, eta=eta).run(_rotation)


@kernel("cayley_rotation")
def _rotation(space: Space, U: Array, xi: Array, eta: Array, *, rounding: float) -> Array:
    """η - 2U Uᴴη + (V + U)(U - K/2)ᴴη, where V = QU."""
    b, step = space.b, Step(space, U, xi)
    V, along = cayley.retract(b, step), space.gram(U, eta)
    across = space.gram(xi, eta) - adjoint(b, step.A) @ along
    rotated = Tall.of(space, eta) - 2 * step.U @ along + (V + step.U) @ (along - across / 2)
    return rotated.evaluate()
