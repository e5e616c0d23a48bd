"""Interpolation of frames over one parameter or several."""

from typing import Any, Literal, TypeAlias, get_args

import numpy as np

from .._checks.inputs import Inputs, prepare
from .._checks.scalars import as_factor, choice
from .._checks.sharding import keeps_sharding
from .._checks.stacks import explaining_axes, stack
from .._checks.values import check_tangent
from .._maps.manifold import Manifold
from .._methods import Method, resolve
from ..backends._frames.space import Space
from ..backends._kernel import kernel
from ..backends._typing import Array, ArrayT, Stack
from .axes import Scale
from .interpolants import Cubic, Data, Interpolant, Lazy, Linear, Radial, Smoothing
from .radial import refuse_too_many
from .samples import Samples
from .smoothing import read_smoothing, smooth

_Kind: TypeAlias = Literal["linear", "cubic", "hermite", "rbf"]
_SCHEMES: dict[str, type[Interpolant]] = {"linear": Linear, "cubic": Cubic, "rbf": Radial}


@keeps_sharding("points", stacked=True)
def interpolate(
    parameters: Any,
    points: Stack[ArrayT],
    *,
    method: Method = "polar_light",
    kind: _Kind = "linear",
    derivatives: Stack[ArrayT] | None = None,
    smoothing: Smoothing = 0,
    scale: Scale = "linear",
    extrapolate: bool = False,
    mass: Any = None,
) -> Interpolant[ArrayT]:
    """A function of the parameter that passes through the frames, or near them, and is a frame.

    Parameters
    ----------
    parameters : shape (N,), or (N, d) for kind="rbf"
        Finite, in any order, and distinct unless they are smoothed: numbers, dates or durations.
        The columns of a DataFrame or a dictionary keep their names for the queries.
    points : sequence of (n, p) arrays, or one (N, n, p) array
        Pass bases from separate SVDs through `align` first, or use `subspaces.interpolate`.
    method : str, Exponential or pair of functions
        As for `retract`.
    kind : "linear", "cubic", "hermite" or "rbf"
        "linear" joins neighbours with `connect`, and is second order. "cubic" and "hermite" are
        fourth order, with a continuous derivative. "rbf" is a thin-plate spline in the chart at
        the most central sample, which must hold all the others; it takes up to 10,000 samples.
    derivatives : like `points`
        For "hermite": the derivative by the parameter at each frame, a tangent there. By a date
        or a duration, it is per second.
    smoothing : float or "auto"
        For noisy frames, with "cubic" or "rbf". Above 0 the result is the `project` of the spline Y
        with the least Σ ‖Y(xᵢ) - Uᵢ‖² + smoothing · ∫ ‖Y″‖², each parameter scaled to unit range.
        That needs no chart, and so no `method`. "auto" chooses by cross-validation.
    scale : "linear" or "log", or one of those for each parameter
        "log" interpolates over the logarithm, for positive parameters that span decades.
    extrapolate : bool
        Allow queries outside the range of the samples.
    mass : optional
        As for `retract`.

    Raises
    ------
    DomainError
        If two frames that must be joined lie outside each other's chart; with `smoothing`, if
        neighbours are turned by over 120°.

    Warns
    -----
    ChartWarning
        If the chart stretches the way between two such frames, their columns have mixed, or the
        parameters are so uneven that the spline swings.

    Examples
    --------
    >>> import stiefel_any as st
    >>> f = st.interpolate([10, 20], [[[1], [0]], [[0], [1]]], method="exp")
    >>> f(15).ravel().round(4)
    array([0.7071, 0.7071])
    """
    resolve(method)
    choice("kind", kind, get_args(_Kind))
    if (kind == "hermite") != (derivatives is not None):
        raise ValueError("derivatives and kind='hermite' go together; pass both or neither.")
    smoothing = read_smoothing(smoothing, kind)
    inputs, samples = read_samples(
        parameters, points, derivatives, kind, scale, extrapolate, mass, smoothing
    )
    with inputs.b.context(inputs.arrays[0]):
        if smoothing and inputs.b.splits_rows:
            return Lazy(inputs, samples, Manifold("polar"), smooth, smoothing)
        data = Data.of(inputs, samples, Manifold(method))
        if smoothing:
            return smooth(data, smoothing)
        if kind == "hermite":
            return Cubic(data, _given_slopes(inputs, samples))
        return _SCHEMES[kind](data)


def read_samples(
    parameters: Any,
    points: Any,
    derivatives: Any,
    kind: str,
    scale: Any,
    extrapolate: bool,
    mass: Any,
    smoothing: Smoothing,
) -> tuple[Inputs, Samples]:
    """The user's arguments, checked as far as that needs no values of frames."""
    if kind == "rbf" and isinstance(points, list | tuple):
        refuse_too_many(len(points))  # before they are copied
    named = {"points": stack("points", points)}
    count = named["points"].shape[0]
    if derivatives is not None:
        named["derivatives"] = stack("derivatives", derivatives)
        if len(counts := {x.shape[0] for x in named.values()}) > 1:
            raise ValueError(f"points and derivatives have lengths {counts}; give one per frame.")
    with explaining_axes(points):
        inputs = prepare(mass, **named)
        samples = Samples(
            parameters, count, kind == "rbf", scale, bool(extrapolate), smoothing != 0
        )
    if kind == "rbf":
        refuse_too_many(count)
    return inputs, samples


def _given_slopes(inputs: Inputs, samples: Samples) -> Array:
    """The derivatives by the samples' coordinate."""
    b = inputs.b
    slopes = b.run(_slopes, inputs.arrays, inputs.mass, rounding=inputs.rounding)
    slopes = b.take(slopes, samples.order)
    return (
        as_factor(b, np.exp(samples.x), slopes, 2) * slopes if samples.axes.each[0].log else slopes
    )


@kernel("slopes")
def _slopes(space: Space, U: Array, derivatives: Array, *, rounding: float) -> Array:
    check_tangent(space, U, derivatives, rounding, ("points", "derivatives"))
    return derivatives
