"""Curves that are decomposed once and evaluated many times."""

from collections.abc import Sequence
from typing import Any

from ._checks import check_chart, check_point, check_step, check_tangent
from ._inputs import Inputs, prepare
from ._maps import inverse_retract, retract
from ._methods import Key, Method, Retraction, as_method, formulas, resolve
from ._scalars import as_factor, on_host, read_parameters
from .backends import Backend, get_backend
from .backends._control import kernel
from .backends._tall import GRAM_LIMIT
from .backends._typing import Array, DType
from .retractions import short_quasi_geodesic
from .retractions._protocol import Coefficients

_SHORT = ("short_quasi_geodesic", "short_quasi_geodesic_cayley")


def curve(U: Array, xi: Array, *, method: Method = "polar_light", check: bool = True) -> "Curve":
    """The curve c(t) = ``retract(U, t * xi, method=method)``, for any real t.

    Building it costs two tall products and the p × p decompositions. Each point then costs one
    (n × 2p)(2p × p) product and a few small ones. Arguments are as for `retract`.

    Examples
    --------
    >>> import stiefel_any as st
    >>> c = st.curve([[1.0], [0.0]], [[0.0], [0.75]])
    >>> c([0, 1, -1])[..., 0]
    array([[ 1. ,  0. ],
           [ 0.8,  0.6],
           [ 0.8, -0.6]])
    """
    key, inputs = resolve(method), prepare(U=U, xi=xi)
    if inputs.b.blocked and not isinstance(key, Retraction):
        return _BlockedCurve(inputs, key=key, ends=False, check=bool(check))
    return _along(inputs, key, check)


def connect(U: Array, V: Array, *, method: Method = "polar_light", check: bool = True) -> "Curve":
    """The curve with c(0) = `U` and c(1) = `V`, which continues beyond both.

    It is `curve` along ``inverse_retract(U, V, method=method)``, and raises as that does. `method`
    may also be "short_quasi_geodesic" or "short_quasi_geodesic_cayley" (Bendokat and Zimmermann
    2021), which are no retractions; their domain is that of "polar_light".

    Examples
    --------
    >>> import stiefel_any as st
    >>> st.connect([[1], [0]], [[0], [1]], method="exp")(0.5).ravel().round(4)
    array([0.7071, 0.7071])
    """
    key, inputs = resolve(method, _SHORT), prepare(U=U, V=V)
    if inputs.b.blocked and not isinstance(key, Retraction):
        return _BlockedCurve(inputs, key=key, ends=True, check=bool(check))
    return _between(inputs, key, check)


class Curve:
    """A path of frames, made by `curve` or `connect`. It owns its data and can be pickled."""

    def __init__(self, half: DType) -> None:
        self._half = half

    def __call__(self, t: float | Sequence[float] | Array) -> Array:
        """The frames at `t`: (..., n, p) for a scalar, and (T, ..., n, p) for T values."""
        like = self._like()
        b = get_backend(like)
        times = read_parameters("t", t, b)
        if times.ndim > 1:
            raise ValueError(f"t has shape {tuple(times.shape)}; pass a scalar or a 1-D array.")
        with b.context(like):
            frames = self._evaluate(b, times)
        return frames if self._half is None else b.cast(frames, self._half)

    def _like(self) -> Array:
        raise NotImplementedError

    def _evaluate(self, b: Backend, times: Array) -> Array:
        raise NotImplementedError


class _SpanCurve(Curve):
    """[U X] times small coefficients, where those are accurate; else U retracted along tX."""

    def __init__(
        self,
        inputs: Inputs,
        at: Coefficients | None,
        reach: float = 0.0,
        method: Method = None,
        check: bool = False,
    ) -> None:
        super().__init__(inputs.half)
        self._columns = inputs.b.join(list(inputs.arrays), -1)  # a copy, and one product per point
        self._at, self._reach, self._method, self._check = at, reach, method, check

    def _like(self) -> Array:
        return self._columns

    def _evaluate(self, b: Backend, times: Array) -> Array:
        columns, p = self._columns, self._columns.shape[-1] // 2
        t = as_factor(b, times, columns, columns.ndim)
        near = on_host(times) and (abs(times) <= self._reach).all()
        sole = self._method is None  # there is no retraction to fall back on
        if self._at is not None and (sole or near):
            frames = columns @ b.join(list(self._at(b, t)), -2)
            if not sole:
                return frames
            frames = b.polish(frames)
        else:
            xi = t * columns[..., p:]
            frames = retract(columns[..., :p], xi, method=self._method, check=False)
        if self._check:
            check_step(b, frames, t, "t")
        return frames


class _BlockedCurve(Curve):
    """A curve of row-blocked frames: the ordinary one, built on their coordinates in a task."""

    def __init__(self, inputs: Inputs, **options: Any) -> None:
        super().__init__(inputs.half)
        self._arrays = [inputs.b.copy(X) for X in inputs.arrays]
        self._options = {"rounding": inputs.rounding, **options}

    def _like(self) -> Array:
        return self._arrays[0]

    def _evaluate(self, b: Backend, times: Array) -> Array:
        job = _points._replace(leading=times.shape)
        return b.run(job, self._arrays, times=times.tolist(), **self._options)


@kernel("curve")
def _points(
    b: Backend,
    U: Array,
    X: Array,
    *,
    times: Any,
    key: Key,
    ends: bool,
    check: bool,
    rounding: float,
) -> Array:
    return (_between if ends else _along)(Inputs(b, (U, X), None, rounding), key, check)(times)


def _along(inputs: Inputs, key: Key | Retraction, check: bool) -> Curve:
    b, (U, xi), _, rounding = inputs
    with b.context(U):
        if check:
            check_tangent(b, U, xi, rounding)
        at, reach = (None, 0.0) if isinstance(key, Retraction) else _decompose(b, U, xi, key)
        return _SpanCurve(inputs, at, reach, as_method(key), check)


def _decompose(b: Backend, U: Array, xi: Array, key: Key) -> tuple[Coefficients | None, float]:
    """The decomposed formulas, if they apply, and the |t| up to which they keep their digits.

    They have no derivative at repeated values, take U and ξ to be exact, and square the step.
    """
    defect = b.read(b.defects(U, xi)) if b.known(U, xi) and not b.tracked(U, xi) else None
    if defect is None or defect > b.rounding_level(U):
        return None, 0.0
    H = b.gram(xi, xi)
    stiffness = max(1.0, 1.5 * getattr(formulas(key), "beta", 0.0))  # geodesics turn at 2βA
    reach = (GRAM_LIMIT / max(b.read(b.norm(H)) or 0.0, b.eps(H) ** 2)) ** 0.5 / stiffness
    return formulas(key).curve(b, b.skew(b.gram(U, xi)), H), reach


def _between(inputs: Inputs, key: Key | Retraction, check: bool) -> Curve:
    b, (U, V), _, rounding = inputs
    with b.context(U):
        if check and (rounding or key in _SHORT):
            check_point(b, "U", U, rounding)
            check_point(b, "V", V, rounding)
        if rounding or key in _SHORT:
            U, V = b.polish(U), b.polish(V)
        if key not in _SHORT:
            xi = inverse_retract(U, V, method=as_method(key), check=check)
            return _along(inputs._replace(arrays=(U, xi)), key, check)
        M = b.gram(U, V)
        at = short_quasi_geodesic.connect(
            b, M, cayley=key == _SHORT[1], diagonalize=not b.tracked(M)
        )
        if check:
            check_chart(b, U, V, at(b, b.constant(0.5, U, b.real_dtype(U)))[1], repr(key))
        return _SpanCurve(inputs._replace(arrays=(U, V)), at, check=check)
