"""The mean and the median of subspaces."""

from collections.abc import Callable
from typing import Any

from .._averages.averaging import Barycenter, Options, average
from .._averages.fields import MeanField, MedianField
from ..backends._typing import ArrayLike, ArrayT, Stack
from ._manifold import ChordalGrassmann, Grassmann
from ._maps import SpanMetric, is_chordal


def barycenter(
    points: Stack[ArrayT],
    *,
    weights: Any = None,
    metric: SpanMetric = "geodesic",
    initial: ArrayLike[ArrayT] | None = None,
    step: float | None = None,
    tol: float | None = None,
    max_iter: int = 1000,
    callback: Callable[[int, float], object] | None = None,
    mass: Any = None,
) -> Barycenter[ArrayT]:
    """The span with the least weighted sum of squared `distance` to the spans of `points`.

    Arguments, result and errors are those of `stiefel_any.barycenter`. `point` is the basis nearest
    to the frame of greatest weight, or the first such.

    The "chordal" mean is the dominant eigenspace of Σ wᵢUᵢUᵢᴴ, and needs no `initial` or `step`.
    The "geodesic" one descends from there. Spans that lie far apart can give it several local
    minima; `initial` chooses among them, and the order of the spans does not.

    Examples
    --------
    >>> from stiefel_any import subspaces
    >>> subspaces.barycenter([[[1], [0]], [[-0.28], [-0.96]]]).point.ravel().round(4)
    array([0.8, 0.6])
    """
    options = Options(weights, initial, step, tol, max_iter, callback, mass)
    chart = ChordalGrassmann() if is_chordal(metric) else Grassmann()
    return average(MeanField, chart, points, options)


def median(
    points: Stack[ArrayT],
    *,
    weights: Any = None,
    initial: ArrayLike[ArrayT] | None = None,
    step: float | None = None,
    tol: float | None = None,
    max_iter: int = 1000,
    callback: Callable[[int, float], object] | None = None,
    mass: Any = None,
) -> Barycenter[ArrayT]:
    """The span with the least weighted sum of `distance` to the spans of `points`.

    Outliers move it little. The steps are those of `stiefel_any.median`, and the rest is as for
    `barycenter`.

    Examples
    --------
    >>> from stiefel_any import subspaces
    >>> subspaces.median([[[1], [0]], [[-0.8], [-0.6]], [[0.28], [0.96]]]).point.ravel().round(4)
    array([0.8, 0.6])
    """
    options = Options(weights, initial, step, tol, max_iter, callback, mass)
    return average(MedianField, Grassmann(), points, options)
