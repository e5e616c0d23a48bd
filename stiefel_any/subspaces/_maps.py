"""Angles, geodesics and their inverse, between subspaces."""

import math
from dataclasses import replace
from typing import Any, Literal, TypeAlias, get_args

from .._checks.inputs import prepare, prepare_any_widths
from .._checks.mass import check_definite
from .._checks.scalars import choice
from .._checks.sharding import keeps_sharding
from .._checks.values import check_finite, check_move, check_point, first_failure, tangent_tolerance
from .._maps.curves import Curve, curve
from .._maps.projections import exact_frames
from ..backends._frames.orthonormal import polish
from ..backends._frames.space import Space
from ..backends._kernel import kernel
from ..backends._linalg.dtypes import cast
from ..backends._linalg.elementary import join, safe_scale
from ..backends._typing import Array, ArrayLike, ArrayT
from ..geometry import metrics
from ..geometry.step import Pair, Step
from ._formulas import geodesic, logarithm, principal_angles, transported

SpanMetric: TypeAlias = Literal["geodesic", "chordal"]


@keeps_sharding("U", "V", axes=1)
def angles(
    U: ArrayLike[ArrayT], V: ArrayLike[ArrayT], *, check: bool = True, mass: Any = None
) -> ArrayT:
    """The principal angles between two spans, in radians and ascending.

    Each is found from both its sine and its cosine (Björck and Golub 1973), so its error is a few
    ε, near 0 as near π/2. The cost is four tall products.

    Parameters
    ----------
    U : array, shape (..., n, p)
    V : array, shape (..., n, q)
        Orthonormal columns. The widths may differ, and batch axes broadcast.
    check, mass
        As for `stiefel_any.retract`.

    Returns
    -------
    array, shape (..., min(p, q))

    Examples
    --------
    >>> from stiefel_any import subspaces
    >>> subspaces.angles([[1, 0], [0, 1], [0, 0]], [[0.6], [0], [0.8]]).round(4)
    array([0.9273])
    """
    inputs = prepare_any_widths(mass, check, U=U, V=V)
    b, (U, V) = inputs.b, inputs.arrays
    q, width = sorted((U.shape[-1], V.shape[-1]))
    with b.context(U):
        if b.splits_rows:  # row blocks are reduced side by side, at one width
            padded = [_padded(inputs.space, X, width) for X in (U, V)]
            theta = inputs._replace(arrays=tuple(padded)).run(
                replace(_angles, leading=(q,)), p=U.shape[-1], q=V.shape[-1], check=bool(check)
            )
            return b.xp.moveaxis(theta, 0, -1)
        if check:
            U, V = exact_frames(inputs, 0, "U"), exact_frames(inputs, 1, "V")
        else:
            U, V = (b.run(_repair, [X], inputs.mass) for X in (U, V))
        return inputs.restore(principal_angles(inputs.space, *_wider_first(U, V)))


def distance(
    U: ArrayLike[ArrayT],
    V: ArrayLike[ArrayT],
    *,
    metric: SpanMetric = "geodesic",
    check: bool = True,
    mass: Any = None,
) -> ArrayT:
    """The length of the shortest geodesic between two spans: the 2-norm of their `angles`.

    With ``metric="chordal"`` it is the 2-norm of their sines, ‖V - UUᴴV‖. That is cheaper, is
    smooth at right angles, and gives Gaussian kernels that are positive definite.

    The other arguments are as for `log`, and the result has shape (...). Its gradient is taken to
    be zero where the spans agree exactly.

    Examples
    --------
    >>> from stiefel_any import subspaces
    >>> float(subspaces.distance([[1, 0], [0, 1], [0, 0]], [[0, 1], [1, 0], [0, 0]]))
    0.0
    """
    job = _chordal_distance if is_chordal(metric) else _distance
    return prepare(mass, check, U=U, V=V).run(job, check=bool(check))


def exp(
    U: ArrayLike[ArrayT], xi: ArrayLike[ArrayT], *, check: bool = True, mass: Any = None
) -> ArrayT:
    """A basis of the span that the geodesic from `U` with velocity `xi` reaches.

    It is U cos √G + ξ sinc √G with G = ξᴴξ, at four tall products. The columns are carried along
    without turning inside the span.

    Parameters
    ----------
    U : array, shape (..., n, p)
        Orthonormal columns.
    xi : array, shape (..., n, p)
        Orthogonal to them, Uᴴξ = 0, as from `log` or `project_tangent`.
    check, mass
        As for `stiefel_any.retract`.

    Examples
    --------
    >>> import math
    >>> from stiefel_any import subspaces
    >>> subspaces.exp([[1], [0]], [[0], [math.pi / 3]]).ravel().round(4)
    array([0.5  , 0.866])
    """
    return prepare(mass, check, U=U, xi=xi).run(_exp, check=bool(check))


def log(
    U: ArrayLike[ArrayT], V: ArrayLike[ArrayT], *, check: bool = True, mass: Any = None
) -> ArrayT:
    """The shortest `xi` with Uᴴξ = 0 for which ``exp(U, xi)`` has the span of `V`.

    With UᴴV = P cos Θ Wᴴ it is (V - UUᴴV) W (Θ / sin Θ) Pᴴ, at three tall products. It exists for
    all spans. At a right angle several tangents are equally short, and this is one of them.

    Parameters
    ----------
    U, V : array, shape (..., n, p)
        Orthonormal columns. Batch axes broadcast.
    check, mass
        As for `stiefel_any.retract`.

    Examples
    --------
    >>> from stiefel_any import subspaces
    >>> subspaces.log([[1], [0]], [[-0.6], [-0.8]]).ravel().round(4) + 0
    array([0.    , 0.9273])
    """
    return prepare(mass, check, U=U, V=V).run(log_kernel, aligned=False, check=bool(check))


def connect(
    U: ArrayLike[ArrayT], V: ArrayLike[ArrayT], *, check: bool = True, mass: Any = None
) -> Curve[ArrayT]:
    """The shortest geodesic c with c(0) = `U`, and the span of `V` at c(1).

    The `stiefel_any.Curve` continues beyond both ends. Arguments are as for `log`.

    Examples
    --------
    >>> from stiefel_any import subspaces
    >>> subspaces.connect([[1], [0]], [[-0.28], [-0.96]])(0.5).ravel()
    array([0.8, 0.6])
    """
    inputs = prepare(mass, check, U=U, V=V)
    U, xi = inputs.arrays[0], inputs.run(log_kernel, aligned=False, check=bool(check))
    if inputs.rounding and inputs.half is None:  # it would lose the tolerance of half precision
        U = inputs.b.run(_repair, [U], inputs.mass)
    U = cast(inputs.b, U, xi.dtype)
    return curve(U, xi, method="quasi_geodesic", check=check, mass=inputs.mass)


def project_tangent(
    U: ArrayLike[ArrayT], Z: ArrayLike[ArrayT], *, check: bool = True, mass: Any = None
) -> ArrayT:
    """The part of `Z` that moves the span of `U`: Z - UUᴴZ. Arguments are as for `exp`.

    Examples
    --------
    >>> from stiefel_any import subspaces
    >>> subspaces.project_tangent([[1], [0]], [[3], [4]]).ravel()
    array([0., 4.])
    """
    return prepare(mass, check, U=U, Z=Z).run(_project_tangent, check=bool(check))


def is_chordal(metric: SpanMetric) -> bool:
    return choice("metric", metric, get_args(SpanMetric)) == "chordal"


def _wider_first(U: Array, V: Array) -> tuple[Array, Array]:
    return (U, V) if U.shape[-1] >= V.shape[-1] else (V, U)


def _padded(space: Space, X: Array, width: int) -> Array:
    zeros = space.b.xp.zeros_like(X[..., :1])
    return join(space.b, [X, *[zeros] * (width - X.shape[-1])], -1)


def _exact(space: Space, U: Array, V: Array, check: bool, rounding: float) -> tuple[Array, Array]:
    """Both made orthonormal to rounding, or a defect that the checks accept would be an angle."""
    if check:
        check_point(space, "U", U, rounding)
        check_point(space, "V", V, rounding)
    return polish(space, U), polish(space, V)


@kernel("subspace_repair")
def _repair(space: Space, U: Array) -> Array:
    return polish(space, U)


@kernel("subspace_angles", scalar=True, generic="it needs singular values")
def _angles(
    space: Space, U: Array, V: Array, *, p: int, q: int, check: bool, rounding: float
) -> Array:
    U, V = _exact(space, U[..., :p], V[..., :q], check, rounding)
    return space.b.xp.moveaxis(principal_angles(space, *_wider_first(U, V)), -1, 0)


@kernel("subspace_log")
def log_kernel(
    space: Space, U: Array, V: Array, *, aligned: bool, check: bool, rounding: float
) -> Array:
    pair = Pair.of(space, *_exact(space, U, V, check, rounding))
    return logarithm(space.b, pair, aligned).evaluate()


@kernel("subspace_distance", scalar=True)
def _distance(space: Space, U: Array, V: Array, *, check: bool, rounding: float) -> Array:
    xi = log_kernel.function(space, U, V, aligned=False, check=check, rounding=rounding)
    return metrics.norm(space, U, xi, 1.0)[..., 0, 0]


@kernel("subspace_chordal_distance", scalar=True)
def _chordal_distance(space: Space, U: Array, V: Array, *, check: bool, rounding: float) -> Array:
    U, V = _exact(space, U, V, check, rounding)
    K = space.b.combine((U, -space.gram(U, V)), (V, None))
    return metrics.norm(space, U, K, 1.0)[..., 0, 0]


@kernel("subspace_exp")
def _exp(space: Space, U: Array, xi: Array, *, check: bool, rounding: float) -> Array:
    b, step = space.b, Step(space, U, xi)
    if check:
        check_point(space, "U", U, rounding)
    V = geodesic(b, step).evaluate()
    if check:
        check_horizontal(space, step.overlap(), xi, rounding)
        check_move(space, V, xi)
    return V


def check_horizontal(
    space: Space, overlap: Array, xi: Array, rounding: float, name: str = "xi"
) -> None:
    b, tolerance = space.b, tangent_tolerance(rounding)
    if not b.known(overlap) or not first_failure(b, b.norm(overlap), tolerance):
        return
    scale = safe_scale(b, xi, 1.0)
    defect = b.norm(overlap / scale) / b.xp.maximum(space.norm(xi / scale), 1 / scale)
    if bad := first_failure(b, defect, tolerance):
        check_finite(b, name, xi)
        check_definite(space, xi)
        raise ValueError(
            f"{name} is not tangent at the span of U{bad.where}: Uᴴ{name} has relative size "
            f"{bad.value:.2e}, above {tolerance:.1e}. subspaces.project_tangent removes that part."
        )


@kernel("subspace_project_tangent")
def _project_tangent(space: Space, U: Array, Z: Array, *, check: bool, rounding: float) -> Array:
    if check:
        check_point(space, "U", U, rounding)
        check_finite(space.b, "Z", Z)
    return metrics.gradient(space, polish(space, U), Z, math.inf, rounding=rounding)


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
    return transported(space, Y, eta)
