"""Metrics, the exponential, the logarithm and distance."""

from collections.abc import Callable
from typing import Any

from .._checks.errors import ConvergenceError
from .._checks.inputs import Inputs, prepare
from .._checks.mass import check_definite, check_invertible
from .._checks.scalars import positive_number, whole_number
from .._checks.values import check_finite, check_tangent, failed_entry
from .._methods import Exponential, Metric, beta_of
from ..backends import Backend
from ..backends._frames.guesser import run_ahead
from ..backends._frames.space import Space
from ..backends._kernel import Kernel, kernel
from ..backends._typing import Array, ArrayLike, ArrayT
from ..geometry import metrics
from ..geometry.logarithm.solve import MAX_ITER
from ..retractions.exponential import Geodesics
from .retraction import checked_inverse, gradient_kernel, retract


def inner(
    U: ArrayLike[ArrayT],
    xi: ArrayLike[ArrayT],
    eta: ArrayLike[ArrayT],
    *,
    metric: Metric = "euclidean",
    check: bool = True,
    mass: Any = None,
) -> ArrayT:
    """The inner product Re[β tr(A_ξᴴ A_η) + tr(K_ξᴴ K_η)], where ξ = U A_ξ + K_ξ.

    Parameters
    ----------
    U, xi, eta : array, shape (..., n, p)
        A frame and two tangents at it.
    metric : "euclidean", "canonical" or float
        β = 1, β = 1/2, or any β > 0.
    check, mass
        As for `retract`.

    Returns
    -------
    array, shape (...)
        Real.

    Examples
    --------
    >>> import stiefel_any as st
    >>> turn = [[0, -1], [1, 0]]
    >>> float(st.inner([[1, 0], [0, 1]], turn, turn, metric="canonical"))
    1.0
    """
    return prepare(mass, check, U=U, xi=xi, eta=eta).run(
        _inner, beta=beta_of(metric), check=bool(check)
    )


def norm(
    U: ArrayLike[ArrayT],
    xi: ArrayLike[ArrayT],
    *,
    metric: Metric = "euclidean",
    check: bool = True,
    mass: Any = None,
) -> ArrayT:
    """The length of a tangent, the root of `inner`. Its gradient at zero is taken to be zero."""
    return prepare(mass, check, U=U, xi=xi).run(_norm, beta=beta_of(metric), check=bool(check))


def riemannian_gradient(
    U: ArrayLike[ArrayT],
    euclidean_gradient: ArrayLike[ArrayT],
    *,
    metric: Metric = "euclidean",
    check: bool = True,
    mass: Any = None,
) -> ArrayT:
    """The gradient under `metric`: U skew(UᴴZ)/β + (I - UUᴴ)Z for the Euclidean gradient Z.

    For complex input Z is the matrix with df = Re tr(Zᴴ dU). PyTorch returns that, and
    ``jax.grad`` its conjugate. Arguments are as for `inner`; the cost is two tall products.

    With `mass`, Z is first replaced by B⁻¹Z. An operator or function supplies that through an
    attribute ``solve(X)``; without one, conjugate gradients find it.
    """
    inputs = prepare(mass, check, U=U, euclidean_gradient=euclidean_gradient)
    beta, name = beta_of(metric), "euclidean_gradient"

    def gradient(solved: Inputs) -> Array:
        return solved.run(gradient_kernel, beta=beta, name=name, check=bool(check))

    return with_inverse_mass(inputs, {1: name}, check, gradient)


def exp(
    U: ArrayLike[ArrayT],
    xi: ArrayLike[ArrayT],
    *,
    metric: Metric = "euclidean",
    check: bool = True,
    mass: Any = None,
) -> ArrayT:
    """The end of the geodesic that leaves `U` with velocity `xi`.

    It is U E₁ + K E₂ with [E₁; E₂] = expm([[2βA, -KᴴK], [I, 0]]) [I; 0] expm((1 - 2β)A), from
    equation 11 of Zimmermann and Hüper (2022), at four tall products plus O(p³). Arguments are as
    for `retract`, and `metric` as for `inner`.

    Examples
    --------
    >>> import math, stiefel_any as st
    >>> st.exp([[1], [0]], [[0], [math.pi / 3]]).ravel().round(4)
    array([0.5  , 0.866])
    """
    return retract(U, xi, method=Exponential(beta_of(metric)), check=check, mass=mass)


def log(
    U: ArrayLike[ArrayT],
    V: ArrayLike[ArrayT],
    *,
    metric: Metric = "euclidean",
    tol: float | None = None,
    max_iter: int = MAX_ITER,
    check: bool = True,
    mass: Any = None,
) -> ArrayT:
    """The tangent `xi` at `U` with ``exp(U, xi, metric=metric) == V``.

    For real frames, the geodesic is the shortest if its length is below π (Euclidean) or 0.89π
    (canonical). Otherwise it is the shortest that the solvers found. The cost is three tall
    products, a tall QR for far frames, and O(p³) per iteration.

    Parameters
    ----------
    U, V : array, shape (..., n, p)
        Orthonormal columns. Batch axes broadcast.
    metric : "euclidean", "canonical" or float
        As for `inner`.
    tol : float, optional
        The bound on ‖exp(U, xi) - V‖ in the Frobenius norm. By default 64 ε √p.
    max_iter : int
        The limit for each of the solvers that are tried in turn.
    check, mass
        As for `inverse_retract`.

    Raises
    ------
    DomainError
        For real square frames of opposite determinant.
    ConvergenceError
        If no solver reaches `tol`. Under tracing, the entry is NaN instead.

    Examples
    --------
    >>> import stiefel_any as st
    >>> st.log([[1], [0]], [[0], [1]]).ravel().round(4) + 0
    array([0.    , 1.5708])
    """
    return _solve(_log, prepare(mass, check, U=U, V=V), metric, tol, max_iter, check)


def distance(
    U: ArrayLike[ArrayT],
    V: ArrayLike[ArrayT],
    *,
    metric: Metric = "euclidean",
    tol: float | None = None,
    max_iter: int = MAX_ITER,
    check: bool = True,
    mass: Any = None,
) -> ArrayT:
    """The length of `log`'s geodesic, shaped (...): the distance, where that is the shortest."""
    return _solve(_distance, prepare(mass, check, U=U, V=V), metric, tol, max_iter, check)


def with_inverse_mass(
    inputs: Inputs, names: dict[int, str], check: bool, finish: Callable[[Inputs], Array]
) -> Array:
    """Apply B⁻¹ to the Euclidean derivatives, which `names` gives by position; then `finish`."""
    b, U = inputs.b, inputs.arrays[0]
    if not b.waits(U):
        return finish(_solved(inputs, names, check))

    def whole(b: Backend) -> Array:
        return finish(_solved(inputs._replace(b=b), names, check))

    with b.context(U):  # all their checks share one read
        return run_ahead(b, U, whole, rough=bool(inputs.rounding))


def _solved(inputs: Inputs, names: dict[int, str], check: bool) -> Inputs:
    b, mass, arrays = inputs.b, inputs.mass, list(inputs.arrays)
    if mass is None:
        return inputs
    if check:
        check_invertible(b, mass)
    for i, name in names.items():
        Z = arrays[i]
        with b.context(Z):
            arrays[i] = b.solve_mass(mass, Z)
            if check and failed_entry(b, arrays[i]):
                check_finite(b, name, Z)
                raise ConvergenceError(
                    f"Solving with mass for {name} did not converge; give the operator an "
                    "attribute solve(X) that returns B⁻¹X, and check that B is positive definite."
                )
    return inputs._replace(arrays=tuple(arrays))


def _solve(
    job: Kernel, inputs: Inputs, metric: Metric, tol: float | None, max_iter: int, check: bool
) -> Array:
    return inputs.run(
        job,
        beta=beta_of(metric),
        tol=None if tol is None else positive_number("tol", tol),
        max_iter=whole_number("max_iter", max_iter, 0),
        check=bool(check),
    )


@kernel("inner", scalar=True)
def _inner(
    space: Space, U: Array, xi: Array, eta: Array, *, beta: float, check: bool, rounding: float
) -> Array:
    if check:
        check_tangent(space, U, xi, rounding)
        check_tangent(space, U, eta, rounding, ("U", "eta"))
    return metrics.inner(space, U, xi, eta, beta)[..., 0, 0]


@kernel("norm", scalar=True)
def _norm(space: Space, U: Array, xi: Array, *, beta: float, check: bool, rounding: float) -> Array:
    if check:
        check_tangent(space, U, xi, rounding)
        check_definite(space, xi)
    return metrics.norm(space, U, xi, beta)[..., 0, 0]


@kernel("log")
def _log(space: Space, U: Array, V: Array, *, check: bool, rounding: float, **solver: Any) -> Array:
    inverse = Geodesics(**solver).inverse
    return checked_inverse(space, U, V, inverse, "the logarithm", check, rounding)


@kernel("distance", scalar=True)
def _distance(space: Space, U: Array, V: Array, *, beta: float, **options: Any) -> Array:
    xi = space.b.run(_log, (U, V), space.mass, beta=beta, **options)
    return metrics.norm(space, U, xi, beta)[..., 0, 0]
