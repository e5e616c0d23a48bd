"""The parameter side of interpolation: checks, intervals and scalar weights."""

import bisect
import functools
import math
from typing import Any

import numpy as np

from .._checks.inputs import entry
from .._checks.scalars import as_factor, on_host
from ..backends import Backend, get_backend
from ..backends._linalg.dtypes import cast
from ..backends._linalg.elementary import nan_unless
from ..backends._typing import Array
from .axes import Axes


class Samples:
    """Where the frames were sampled: `x`, of shape (N,) or (N, d), sorted; `order` sorts them.

    `x` and the checked queries are in the coordinates of `axes`. Only `noisy` samples may repeat.
    """

    def __init__(
        self, parameters: Any, count: int, several: bool, scale: Any, extrapolate: bool, noisy: bool
    ) -> None:
        self.axes, self.extrapolate = Axes(parameters, scale, count), extrapolate
        x = self.axes.x
        x = x[:, 0] if not several and x.shape == (count, 1) else x
        if x.ndim == 2 and not several:
            raise ValueError(f"Each frame has {x.shape[1]} parameters; that needs kind='rbf'.")
        if count < 2:
            raise ValueError("points has one frame; interpolation needs at least two.")
        table = x.reshape(count, -1)
        self.order = np.lexsort(table.T)
        self.x = x[self.order]
        repeated = np.flatnonzero((np.diff(table[self.order], axis=0) == 0).all(axis=1))
        if noisy and repeated.size == count - 1:
            raise ValueError(
                f"All parameters are {self.axes.show(x[0])}; a spline needs two that differ. For "
                "the mean of the frames, use barycenter."
            )
        if repeated.size and not noisy:
            i, j = sorted(self.order[repeated[0] : repeated[0] + 2])
            raise ValueError(
                f"parameters[{i}] and parameters[{j}] are both {self.axes.show(x[i])}; remove one "
                "of these repeats, or pass smoothing with kind 'cubic' or 'rbf'."
            )
        low, high = self._range = table.min(axis=0), table.max(axis=0)
        # An end point that passed through single precision is still the end point.
        logs = [axis.log for axis in self.axes.each]
        size = np.where(logs, 1 + abs(table).max(axis=0), abs(self.axes.values).max(axis=0))
        self._slack = np.minimum(1.2e-7 * size, np.where(high > low, 1e-4 * (high - low), np.inf))
        self._slack = np.maximum(self._slack, 4 * np.spacing(size))

    def query(self, values: Any, like: Array) -> tuple[Array, bool]:
        """Checked coordinates with one leading axis, and whether the caller gave a single one."""
        q, shape, width = self.axes.read(values, like), self.x.shape[1:], len(self.axes.each)
        single = tuple(q.shape) == shape or (q.ndim == 0 and width == 1)
        if not single and tuple(q.shape[1:]) != (width,) and not (q.ndim == 1 and width == 1):
            raise ValueError(
                f"The query has shape {tuple(q.shape)}; pass one parameter of shape {shape}, or "
                "several along a leading axis."
            )
        c, count = get_backend(q), 1 if single else q.shape[0]
        q = self.axes.coordinates("parameter", c.xp.reshape(q, (count, width)), like)
        if not self.extrapolate:
            q = self._in_range(q, single)
        return c.xp.reshape(q, (count, *shape)), single

    def _in_range(self, q: Array, single: bool) -> Array:
        c, (low, high), show = get_backend(q), self._range, self.axes.show
        inside = (q >= c.constant(low - self._slack, q)) & (q <= c.constant(high + self._slack, q))
        if on_host(q) or (c.known(q) and c.read(q) is not None):
            for i, _ in np.argwhere(~c.to_host(inside))[:1]:
                raise ValueError(
                    f"{entry('parameter', [] if single else [i])} is {show(c.to_host(q)[i])}, "
                    f"outside the sampled range {show(low)} to {show(high)}; pass "
                    "extrapolate=True to allow that."
                )
        return nan_unless(c, inside, q)

    def locate_number(self, value: Any) -> tuple[int, float, float] | None:
        """`query` and `locate` for a plain number in range, and its interval's length; else None.

        Their arrays would cost several times what a small frame does.
        """
        x, axis = self._floats, self.axes.each[0]
        if not isinstance(value, float | int) or axis.kind or (axis.log and not value > 0):
            return None
        q = math.log(value) if axis.log else float(value) - axis.origin
        if not x[0] <= q <= x[-1]:
            return None
        i = bisect.bisect(x, q, 1, len(x) - 1) - 1
        h = x[i + 1] - x[i]
        return i, (q - x[i]) / h, h

    @functools.cached_property
    def _floats(self) -> list[float]:
        return list(self.x.tolist())

    def slope_weights(self) -> tuple[Array, Array]:
        """Indices and weights, (N, 5), for the slope at each sample of a spline near it."""
        from scipy.interpolate import CubicSpline  # slow to import

        count = len(self.x)
        width = min(5, count)  # a local window keeps the cost linear in N
        windows = np.clip(np.arange(count) - 2, 0, count - width)[:, None] + np.arange(width)
        splines = (CubicSpline(self.x[window], np.eye(width)) for window in windows)
        return windows, np.array([f(x, 1) for f, x in zip(splines, self.x, strict=True)])


def weighted(b: Backend, weights: Array, frames: Array) -> Array:
    """The sums of N frames, with real weights of shape (N,) or (T, N)."""
    return b.xp.tensordot(cast(b, as_factor(b, weights, frames, 0), frames.dtype), frames, axes=1)


def locate(knots: Array, q: Array) -> tuple[Array, Array]:
    """For each query its interval, and its position there from 0 to 1."""
    c = get_backend(q)
    xp, x = c.xp, c.constant(knots, q)
    i = xp.searchsorted(x[1:-1], c.detach(q), side="right")
    left, right = xp.take(x, i), xp.take(x, i + 1)
    return i, (q - left) / (right - left)
