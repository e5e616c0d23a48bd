"""Curves that are decomposed once and evaluated many times."""

import contextlib
import dataclasses
from collections.abc import Sequence
from typing import Any, Generic, Literal, TypeAlias, get_args

from .._checks.inputs import Inputs, prepare
from .._checks.scalars import as_factor, on_host, read_parameters
from .._checks.sharding import Sharded, as_its_frames, keeps_sharding
from .._checks.values import check_chart, check_pair, check_step, check_tangent
from .._methods import METHODS, Key, Method, Retraction, as_method, formulas, resolve
from ..backends import Backend, get_backend
from ..backends._frames.orthonormal import GRAM_LIMIT, polish
from ..backends._frames.probes import estimate_defect
from ..backends._frames.space import Space
from ..backends._kernel import kernel
from ..backends._linalg.dtypes import cast, copy, eps, real_dtype, rounding_level
from ..backends._linalg.elementary import join, skew
from ..backends._native import is_tiny
from ..backends._typing import Array, ArrayLike, ArrayT, ArrayT_co, DType
from ..retractions import short_quasi_geodesic
from ..retractions.protocol import Coefficients
from .retraction import inverse_retract, retract

_Short: TypeAlias = Literal["short_quasi_geodesic", "short_quasi_geodesic_cayley"]
_SHORT = get_args(_Short)


@keeps_sharding("U", "xi")
def curve(
    U: ArrayLike[ArrayT],
    xi: ArrayLike[ArrayT],
    *,
    method: Method = "polar_light",
    check: bool = True,
    mass: Any = None,
) -> "Curve[ArrayT]":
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
    key, inputs = resolve(method), prepare(mass, check, U=U, xi=xi)
    return _made(inputs, key, bool(check), ends=False)


@keeps_sharding("U", "V")
def connect(
    U: ArrayLike[ArrayT],
    V: ArrayLike[ArrayT],
    *,
    method: Method | _Short = "polar_light",
    check: bool = True,
    mass: Any = None,
) -> "Curve[ArrayT]":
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
    key, inputs = resolve(method, _SHORT), prepare(mass, check, U=U, V=V)
    return _made(inputs, key, bool(check), ends=True)


def _made(inputs: Inputs, key: Key | Retraction, check: bool, ends: bool) -> "Curve":
    if inputs.b.splits_rows and not isinstance(key, Retraction):
        return _LazyCurve(inputs, key=key, ends=ends, check=check)
    return (_between if ends else _along)(inputs, key, check)


class Curve(Sharded, Generic[ArrayT_co]):
    """A path of frames, made by `curve` or `connect`. It can be pickled.

    It owns its data, except that it refers to the `mass` it was given.
    """

    def __init__(self, half: DType) -> None:
        self._half = half

    @as_its_frames
    def __call__(self, t: float | Sequence[float] | Array) -> ArrayT_co:
        """The frames at `t`: (..., n, p) for a scalar, and (T, ..., n, p) for T values."""
        like = self._like()
        b = get_backend(like)
        times = read_parameters("t", t, b)
        if times.ndim > 1:
            raise ValueError(f"t has shape {tuple(times.shape)}; pass a scalar or a 1-D array.")
        with b.context(like):
            frames = self._evaluate(b, times)
        return frames if self._half is None else cast(b, frames, self._half)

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
        method: Any = None,
        check: bool = False,
    ) -> None:
        super().__init__(inputs.half)
        self._columns = join(inputs.b, list(inputs.arrays), -1)  # a copy, and one product per point
        self._at, self._reach, self._method, self._check = at, reach, method, check
        self._mass = inputs.mass

    def __call__(self, t: float | Sequence[float] | Array) -> Array:
        """One point of a curve that was not decomposed should cost little more than its step."""
        usual = self._at is None and self._half is None and self._sharding is None
        if usual and isinstance(t, float) and abs(t) < 1e6 and self._method in METHODS:
            p = self._columns.shape[-1] // 2
            U, xi = self._columns[..., :p], float(t) * self._columns[..., p:]
            with contextlib.suppress(ValueError):  # the general way says what is wrong, if anything
                return retract(U, xi, method=self._method, check=self._check, mass=self._mass)
        return super().__call__(t)

    def _like(self) -> Array:
        return self._columns

    def _evaluate(self, b: Backend, times: Array) -> Array:
        columns, p = self._columns, self._columns.shape[-1] // 2
        if on_host(times) and times.ndim == 0 and b.waits(columns):  # filling uploads nothing
            dtype, device = real_dtype(b, columns), b.device(columns)
            t = b.xp.zeros((1,) * columns.ndim, dtype=dtype, device=device) + float(times)
        else:
            t = as_factor(b, times, columns, columns.ndim)
        near = on_host(times) and (abs(times) <= self._reach).all()
        sole = self._method is None  # there is no retraction to fall back on
        if self._at is not None and (sole or near):
            frames = columns @ join(b, list(self._at(b, t)), -2)
            if not sole:
                return frames
            frames = polish(Space(b, self._mass), frames)
        else:
            xi = t * columns[..., p:]
            frames = retract(
                columns[..., :p], xi, method=self._method, check=False, mass=self._mass
            )
        if self._check:
            check_step(b, frames, t, "t")
        return frames


class _LazyCurve(Curve):
    """A curve of row-blocked frames: the ordinary one, built on their coordinates in a task."""

    def __init__(self, inputs: Inputs, **options: Any) -> None:
        super().__init__(inputs.half)
        self._arrays = [copy(inputs.b, X) for X in inputs.arrays]
        self._options = {"mass": inputs.mass, "rounding": inputs.rounding, **options}

    def _like(self) -> Array:
        return self._arrays[0]

    def _evaluate(self, b: Backend, times: Array) -> Array:
        job = dataclasses.replace(_points, leading=times.shape)
        return b.run(job, self._arrays, times=times.tolist(), **self._options)


@kernel("curve", generic="it builds a whole curve, whose points then use other kernels")
def _points(space: Space, *frames: Array, times: Any, rounding: float, **options: Any) -> Array:
    return _made(Inputs(space.b, frames, None, rounding, space.mass), **options)(times)


def _along(inputs: Inputs, key: Key | Retraction, check: bool) -> Curve:
    b, space, (U, xi), rounding = inputs.b, inputs.space, inputs.arrays, inputs.rounding
    with b.context(U):
        if check:
            check_tangent(space, U, xi, rounding)
        at, reach = (None, 0.0) if isinstance(key, Retraction) else _decompose(space, U, xi, key)
        return _SpanCurve(inputs, at, reach, as_method(key), check)


def _decompose(space: Space, U: Array, xi: Array, key: Key) -> tuple[Coefficients | None, float]:
    """The decomposed formulas, if they apply, and the |t| up to which they keep their digits.

    They have no derivative at repeated values, take U and ξ to be exact, and square the step.
    """
    b = space.b
    is_replayed = (space.mass is None or space.mass.kind == "weights") and is_tiny(U)
    if is_replayed or not b.known(U, xi) or b.tracked(U, xi):
        return None, 0.0
    defect = b.read(estimate_defect(space, U, xi))
    if defect is None or defect > rounding_level(b, U):
        return None, 0.0
    H = space.gram(xi, xi)
    stiffness = max(1.0, 1.5 * getattr(formulas(key), "beta", 0.0))  # geodesics turn at 2βA
    reach = (GRAM_LIMIT / max(b.read(b.norm(H)) or 0.0, eps(b, H) ** 2)) ** 0.5 / stiffness
    return formulas(key).curve(b, skew(b, space.gram(U, xi)), H), reach


def _between(inputs: Inputs, key: Key | Retraction, check: bool) -> Curve:
    b, space, (U, V), rounding = inputs.b, inputs.space, inputs.arrays, inputs.rounding
    with b.context(U):
        if check and (rounding or key in _SHORT):
            check_pair(space, U, V, rounding)
        if rounding or key in _SHORT:
            U, V = polish(space, U), polish(space, V)
        if key not in _SHORT:
            xi = inverse_retract(U, V, method=as_method(key), check=check, mass=inputs.mass)
            return _along(inputs._replace(arrays=(U, xi)), key, check)
        M = space.gram(U, V)
        at = short_quasi_geodesic.connect(
            b, M, cayley=key == _SHORT[1], diagonalize=not b.tracked(M)
        )
        if check:
            check_chart(space, U, V, at(b, b.constant(0.5, U, real_dtype(b, U)))[1], repr(key))
        return _SpanCurve(inputs._replace(arrays=(U, V)), at, check=check)
