"""What the check calls: every public function, and the routes on which devices differ."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import stiefel_any as st

from ...backends import get_backend
from ...backends._linalg.elementary import adjoint, dot
from ...backends._typing import Array


class Case(NamedTuple):
    """A call, with the names of its arguments among the `samples`."""

    name: str
    function: Callable[..., Array]
    arguments: str
    #: Whether it stops at a tolerance, so that two libraries may differ by that much.
    iterative: bool = False
    #: The error that it must raise, if any.
    raises: type[Exception] | None = None
    #: Whether it needs whole frames. Dask draws each block by itself, and solves with no dense B.
    whole: bool = False
    #: Whether it is for real frames only.
    real: bool = False


def samples(n: int, p: int, dtype: str) -> dict[str, Array]:
    """The arguments on the host, in double precision. Only some have the size n × p."""
    like, rng = np.empty(0, np.result_type(dtype, float)), np.random.default_rng(0)
    U = st.random_point(n, p, like=like, rng=rng)
    xi, eta = (st.random_tangent(U, norm=0.8, rng=rng) for _ in range(2))
    V, Y = st.exp(U, xi), st.exp(U, eta)
    # Stacks go to other solvers than single matrices do.
    Us = st.random_point(12, 3, batch=50, like=like, rng=rng)
    xis = st.random_tangent(Us, rng=rng)
    sides = np.stack([0.5 * xis, st.random_tangent(Us, norm=0.5, rng=rng), 0 * xis], axis=1)
    A, weights = U.conj().T @ xi, rng.uniform(0.5, 2, 12)
    dense, Ub = np.diag(weights) + 0.1, Us[0]
    Uw, Ud = st.project(Ub, mass=weights), st.project(Ub, mass=dense)
    return {
        "squares": np.eye(3) + xis[:, :3],
        **{"U": U, "xi": xi, "eta": eta, "V": V, "Z": U + xi + Y, "points": np.stack([V, U, Y])},
        **{"H": xi - U @ A, "A": A, "Q": get_backend(A).expm(A), "S": np.eye(p) + A.conj().T @ A},
        **{"Us": Us, "xis": xis, "Vs": st.exp(Us, xis), "long": 8 * xis, "2U": 2 * Ub, "Ub": Ub},
        **{"weights": weights, "Uw": Uw, "xiw": st.random_tangent(Uw, rng=rng, mass=weights)},
        **{"dense": dense, "Ud": Ud, "Zd": xis[0], "-Ub": -Ub, "sets": st.exp(Us[:, None], sides)},
    }


def _primitive(name: str, X: Array, *others: Array) -> Any:
    return getattr(get_backend(X), name)(X, *others)


def _svd(M: Array) -> Array:
    """The product of the factors, since their signs are arbitrary."""
    b = get_backend(M)
    left, s, right = b.svd(M)
    with b.context(M):
        return (left * s[..., None, :]) @ right


def _schur(A: Array) -> Array:
    b = get_backend(A)
    T, W = b.schur_skew(A)
    with b.context(A):
        return W @ T @ adjoint(b, W)


def _own_pair(U: Array, xi: Array) -> Array:
    pair = st.Retraction(lambda U, xi: st.project(U + xi), lambda U, V: V - U)
    return st.retract(U, xi, method=pair)


def _interpolate(interpolate: Callable[..., Any], kind: str, points: Array) -> Array:
    return interpolate([0, 1, 2], points, kind=kind)([0.4, 1.5])


def _spanned(kind: str, points: Array, U: Array) -> Array:
    """The part of U in each interpolated span, since the bases may differ."""
    b, X = get_backend(U), _interpolate(st.subspaces.interpolate, kind, points)
    with b.context(U):
        return b.combine((X, b.gram(X, U)))


def _hermite(U: Array, V: Array, xi: Array) -> Array:
    slopes = [xi, st.project_tangent(V, xi)]
    return st.interpolate([0, 1], [U, V], kind="hermite", derivatives=slopes)([0.4, 0.9])


def _smooth(interpolate: Callable[..., Any], points: Array) -> Array:
    return interpolate([0, 1, 3], points, kind="cubic", smoothing=0.01)([0.4, 1.5])


def _there_and_back(chart: Callable[..., Any], U: Array, V: Array) -> Array:
    around = chart(U)
    return around.frame(around.coordinates(V))


def _fit(minimize: Callable[..., st.Minimum], U: Array, V: Array, solver: str = "lbfgs") -> Array:
    """Minimise the distance between the spans. Any basis may be found, so give a projection."""
    b = get_backend(U)

    def both(X: Array) -> tuple[Array, Array]:
        near = b.combine((V, b.gram(V, X)))
        return -dot(b, X, near)[..., 0, 0], -2 * near

    X = minimize(both, U, gradient=True, solver=solver).point
    return b.combine((X, b.gram(X, V)))


def _average(name: str, average: Any, arguments: str = "points", **options: Any) -> Case:
    whole = arguments != "points"
    return Case(name, lambda X: average(X, **options).point, arguments, True, whole=whole)


def _by_method(name: str, function: Callable[..., Array], arguments: str) -> list[Case]:
    iterates = function is st.inverse_retract
    return [
        Case(f"{name}, {m}", partial(function, method=m), arguments, iterates and "exp" in m)
        for m in st.METHODS
    ]


_KINDS = ("linear", "cubic", "rbf")
_spans = st.subspaces

CASES = [
    *_by_method("retract", st.retract, "U xi"),
    *_by_method("inverse_retract", st.inverse_retract, "U V"),
    Case("retract, own pair", _own_pair, "U xi"),
    Case("project", st.project, "Z"),
    Case("project, proper", partial(st.project, proper=True), "squares", real=True),
    Case("project_tangent", st.project_tangent, "U Z"),
    Case("is_point", st.is_point, "U"),
    Case("is_tangent", st.is_tangent, "U xi"),
    Case("exp", st.exp, "U xi"),
    Case("log", st.log, "U V", iterative=True),
    Case("distance", st.distance, "U V", iterative=True),
    Case("inner", partial(st.inner, metric="canonical"), "U xi eta"),
    Case("norm", st.norm, "U xi"),
    Case("riemannian_gradient", partial(st.riemannian_gradient, metric="canonical"), "U Z"),
    Case("riemannian_hessian", st.riemannian_hessian, "U Z V xi"),
    Case("transport", st.transport, "U xi eta"),
    Case("parallel_transport", st.parallel_transport, "U xi eta"),
    Case("curve", lambda U, xi: st.curve(U, xi)([0.3, 1.5]), "U xi"),
    Case("connect", lambda U, V: st.connect(U, V)([0.3, 1.5]), "U V"),
    Case("align", partial(st.align, mode="rotation"), "points"),
    _average("barycenter", st.barycenter),
    _average("median", st.median),
    _average("barycenter, batch", st.barycenter, "sets"),
    *(
        Case(f"interpolate, {k}", partial(_interpolate, st.interpolate, k), "points")
        for k in _KINDS
    ),
    Case("interpolate, hermite", _hermite, "U V xi"),
    Case("interpolate, smoothing", partial(_smooth, st.interpolate), "points"),
    Case("chart, coordinates", lambda U, V: st.chart(U).coordinates(V), "U V"),
    Case("chart, frame", partial(_there_and_back, st.chart), "U V"),
    Case("pairwise_distances", st.pairwise_distances, "points", iterative=True),
    Case("minimize", partial(_fit, st.minimize), "U V", iterative=True),
    Case(
        "minimize, stack, trust region",
        partial(_fit, st.minimize, solver="trust_region"),
        "Us Vs",
        iterative=True,
    ),
    Case("random_point", lambda U: st.random_point(*U.shape, like=U, rng=1), "U", whole=True),
    Case("random_tangent", partial(st.random_tangent, rng=1), "U", whole=True),
    Case("subspaces.angles", _spans.angles, "U V"),
    Case("subspaces.distance", _spans.distance, "U V"),
    Case("subspaces.distance, chordal", partial(_spans.distance, metric="chordal"), "U V"),
    Case("subspaces.exp", _spans.exp, "U H"),
    Case("subspaces.log", _spans.log, "U V"),
    Case("subspaces.project_tangent", _spans.project_tangent, "U Z"),
    Case("subspaces.connect", lambda U, V: _spans.connect(U, V)(0.3), "U V"),
    _average("subspaces.barycenter", _spans.barycenter),
    _average("subspaces.barycenter, chordal", _spans.barycenter, metric="chordal"),
    _average("subspaces.median", _spans.median),
    *(Case(f"subspaces.interpolate, {k}", partial(_spanned, k), "points U") for k in _KINDS),
    Case("subspaces.interpolate, smoothing", partial(_smooth, _spans.interpolate), "points"),
    Case("subspaces.chart", partial(_there_and_back, _spans.chart), "U V"),
    Case("subspaces.pairwise_distances", _spans.pairwise_distances, "points"),
    Case("subspaces.parallel_transport", _spans.parallel_transport, "U H H"),
    Case("subspaces.minimize", partial(_fit, _spans.minimize), "U V", iterative=True),
    Case("expm", partial(_primitive, "expm"), "A"),
    Case("logm_unitary", partial(_primitive, "logm_unitary"), "Q"),
    Case("inv_sqrtm", partial(_primitive, "inv_sqrtm"), "S"),
    Case("schur_skew", _schur, "A"),
    Case("svd", _svd, "S"),
    Case("gram", partial(_primitive, "gram"), "U V"),
    Case("combine", lambda U, Q, V: get_backend(U).combine((U, Q), (V, None)), "U Q V"),
    Case("retract, stack, qr", partial(st.retract, method="qr"), "Us xis"),
    Case("retract, stack, long steps", st.retract, "Us long"),
    Case("inverse_retract, stack", st.inverse_retract, "Us Vs"),
    Case("exp, stack, long steps", st.exp, "Us long"),
    Case("log, stack", st.log, "Us Vs", iterative=True),
    Case("curve, stack", lambda U, xi: st.curve(U, xi, method="exp")(0.3), "Us xis"),
    Case("svd, stack", _svd, "xis"),
    Case("retract, mass weights", lambda U, xi, B: st.retract(U, xi, mass=B), "Uw xiw weights"),
    Case("project, dense mass", lambda Y, B: st.project(Y, mass=B), "Ub dense"),
    Case(
        "riemannian_gradient, dense mass",
        lambda U, Z, B: st.riemannian_gradient(U, Z, mass=B),
        "Ud Zd dense",
        whole=True,
    ),
    Case("retract, refuses a non-frame", st.retract, "2U Zd", raises=ValueError),
    Case("inverse_retract, refuses -U", st.inverse_retract, "Ub -Ub", raises=st.DomainError),
]
