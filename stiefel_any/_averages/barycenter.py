"""The weighted mean of frames, and their median."""

from collections.abc import Callable
from typing import Any

from .._maps.manifold import Manifold
from .._methods import Method, resolve
from ..backends._typing import ArrayLike, ArrayT, Stack
from .averaging import Barycenter, Options, average
from .fields import MeanField, MedianField


def barycenter(
    points: Stack[ArrayT],
    *,
    weights: Any = None,
    method: Method = "polar_light",
    initial: ArrayLike[ArrayT] | None = None,
    step: float | None = None,
    tol: float | None = None,
    max_iter: int = 1000,
    callback: Callable[[int, float], object] | None = None,
    mass: Any = None,
) -> Barycenter[ArrayT]:
    """The frame U at which the gradient, Σ wᵢ ``inverse_retract(U, points[i])``, vanishes.

    With an exponential method this is the Riemannian centre of mass. It has first derivatives by
    the frames, the weights and `mass`. Under `jit` and `vmap`, a mean that fails is NaN. On Dask
    arrays it **computes** one pass over the data, and `point` is lazy.

    Parameters
    ----------
    points : sequence of (n, p) arrays, or one (..., N, n, p) array
        Leading axes are a batch of sets. They broadcast with those of `weights` and `initial`.
    weights : non-negative numbers of shape (..., N), optional
        Scaled to sum to 1. Equal by default. For one set, (N, 1) and (1, N) are one vector.
    method : str, Exponential or pair of functions
        As for `retract`.
    initial : array, shape (..., n, p), optional
        By default the frame nearest to the Euclidean mean or, with `step`, the first frame.
    step : float, optional
        Run Algorithm 1 of Jensen and Zimmermann, U ← retract(U, step · gradient). The default
        is limited-memory BFGS, which also leaves the saddles that symmetric data have.
    tol : float, optional
        The bound on the gradient. By default 1e-10, or 128 ε √p in single precision.
    max_iter : int
    callback : callable, optional
        Called as ``callback(iteration, residual)`` after each step. Not under `jit` or `vmap`.
    mass : optional
        As for `retract`.

    Raises
    ------
    DomainError
        If a frame lies outside the chart at an iterate.
    ConvergenceError
        If `tol` is not reached.

    Warns
    -----
    ChartWarning
        If the method's chart stretches the way to a frame, which then pulls too hard.

    Examples
    --------
    >>> import stiefel_any as st
    >>> st.barycenter([[[1], [0]], [[0], [1]]], method="exp").point.ravel().round(4)
    array([0.7071, 0.7071])
    """
    resolve(method)
    options = Options(weights, initial, step, tol, max_iter, callback, mass)
    return average(MeanField, Manifold(method), points, options)


def median(
    points: Stack[ArrayT],
    *,
    weights: Any = None,
    method: Method = "exp",
    initial: ArrayLike[ArrayT] | None = None,
    step: float | None = None,
    tol: float | None = None,
    max_iter: int = 1000,
    callback: Callable[[int, float], object] | None = None,
    mass: Any = None,
) -> Barycenter[ArrayT]:
    """The frame with the least weighted sum of distances to `points`, which outliers move little.

    At it the unit tangents towards the data balance, or it is a data frame whose own weight
    outweighs their sum. With an exponential method that is the geometric median in its metric
    (Fletcher, Venkatasubramanian and Joshi 2009). A closed-form method is several times cheaper,
    but its chart must hold the outliers too.

    Arguments, result and errors are those of `barycenter`. The full step is Weiszfeld's, changed
    so that it lands on a data frame if that is the median, and `tol` bounds its length.

    Examples
    --------
    >>> import stiefel_any as st
    >>> st.median([[[1], [0]], [[0.8], [0.6]], [[-0.6], [0.8]]]).point.ravel().round(4)
    array([0.8, 0.6])
    """
    resolve(method)
    options = Options(weights, initial, step, tol, max_iter, callback, mass)
    return average(MedianField, Manifold(method), points, options)
