"""The scalar weights of interpolation over scattered parameters."""

from typing import Any

import numpy as np

from .._checks.errors import warn
from .._checks.scalars import on_host
from ..backends import get_backend
from ..backends._typing import Array
from .samples import Samples
from .smoothers import Smoother
from .spacing import Edges, Swings, check_near_duplicates, warn_if_merged

#: The spline is a dense system: at this size it takes about 3 GB and some minutes.
MAX_SAMPLES = 10_000
# Samples that are this much thinner in one direction than in another are flat but for rounding.
_FLAT = 1e-3
# The least smoothing, 10⁻¹⁰, outweighs the kernel r² log r within this share of the range.
_RESOLUTION = 1e-5
# So many of the widest gaps are tried for swings.
_PROBES = 16


def refuse_too_many(count: int) -> None:
    if count > MAX_SAMPLES:
        raise ValueError(
            f"kind='rbf' takes at most {MAX_SAMPLES:,} samples, and got {count:,}: its matrix "
            f"alone would fill {8 * count**2 / 2**30:.1f} GiB. Pass the samples near your queries, "
            "or with one parameter use kind='cubic'."
        )


class RadialWeights:
    """The cardinal functions of a thin-plate spline, with each parameter scaled to unit range.

    `rounding` is the epsilon of the frames. If it is to `smooth`, it awaits a call of `fit`.
    """

    _smoothing = 0.0

    def __init__(self, samples: Samples, rounding: float, smooth: bool = False) -> None:
        x, size = samples.x.reshape(len(samples.x), -1), abs(samples.axes.values).max(axis=0)
        varies = np.ptp(samples.axes.values, axis=0) > 64 * np.spacing(size)
        self._mean, self._scale = x.mean(axis=0), np.where(varies, np.ptp(x, axis=0), np.inf)
        y = (x - self._mean) / self._scale
        self.centre = int(np.argmin((y**2).sum(axis=1)))
        _, spread, directions = np.linalg.svd(y, full_matrices=len(y) < y.shape[1])
        rank = max(1, int((spread > _FLAT * spread[0]).sum()))
        # A hyperplane of samples fixes no linear term, which thin plates need.
        self._thin_plate = int((spread > 1e-10).sum()) == y.shape[1]
        # Across a thin set that term would fit only rounding, so the plate then lies along it.
        thin = self._thin_plate and rank < y.shape[1]
        self._along = directions[:rank].T if thin else np.eye(y.shape[1])
        thickness = abs(y @ directions.T).max(axis=0)
        reach = np.where(np.arange(len(directions)) < rank, 5 * thickness, 0.02)
        self._reach = None if samples.extrapolate else directions.T / np.maximum(reach, 1e-300)
        self._nodes = y @ self._along
        self.edges = Edges.spanning(self._nodes)
        if smooth:
            warn_if_merged(samples, _RESOLUTION)
        else:
            check_near_duplicates(samples, self.edges, min(1e6, 1e-2 / rounding))
            self.fit(0.0)

    def fit(self, smoothing: float) -> None:
        from scipy.interpolate import RBFInterpolator  # slow to import

        # Beyond these bounds nothing changes, but that rounding takes over at repeated samples.
        self._smoothing = smoothing and min(max(smoothing, 1e-10), 1e10)
        kernel = "thin_plate_spline" if self._thin_plate else "linear"
        options: Any = {"kernel": kernel, "smoothing": self._smoothing}
        self._spline = RBFInterpolator(self._nodes, np.eye(len(self._nodes)), **options)

    def smoother(self) -> Smoother:
        """The spline at its own samples, for any smoothing."""
        count = len(self._nodes)
        first = np.flatnonzero(np.diff(self._nodes, axis=0, prepend=np.inf).any(axis=1))
        nodes = self._nodes[first]
        return Smoother.radial(self._basis(nodes, nodes), np.diff(first, append=count))

    def __call__(self, q: Array) -> Array:
        """Weights of shape (T, N)."""
        c = get_backend(q)
        q = c.xp.reshape(q, (q.shape[0], len(self._mean)))
        y = (q - c.constant(self._mean, q)) / c.constant(self._scale, q)
        if on_host(q):
            if self._reach is not None and (abs(y @ self._reach) > 1).any():
                warn(
                    "The samples lie near a line or plane of the parameters, and a query lies far "
                    "off it, where they say nothing. Add samples there, or pass extrapolate=True."
                )
            return self._spline(y @ self._along)
        # SciPy cannot follow a traced query, so evaluate the same spline in the query's library.
        rows, count = self._basis(self._nodes, self._nodes), len(self._nodes)
        rows[:, :count] += self._smoothing * np.eye(count)
        side = np.pad(rows[:, count:].T, ((0, 0), (0, rows.shape[1] - count)))
        cardinal = np.linalg.inv(np.vstack([rows, side]))[:, :count]
        return self._basis(y @ c.constant(self._along, y), self._nodes) @ c.constant(cardinal, y)

    def swings(self) -> Swings:
        """At the middle of the widest gaps between samples."""
        widest = np.argsort(self.edges.lengths)[-_PROBES:]
        starts, ends = self.edges.starts[widest], self.edges.ends[widest]
        weights = self._spline((self._nodes[starts] + self._nodes[ends]) / 2)
        for samples in (starts, ends):
            weights[np.arange(len(widest)), samples] -= 0.5
        return Swings(starts, ends, weights)

    def _basis(self, y: Array, nodes: Array) -> Array:
        """SciPy's kernel, r² log r or -r, and then the polynomials."""
        c = get_backend(y)
        xp = c.xp
        nodes = c.constant(nodes, y)
        # One parameter at a time, or the differences would fill a table for each.
        squares: Array = sum((y[:, k : k + 1] - nodes[:, k]) ** 2 for k in range(y.shape[1]))
        safe, one = xp.where(squares == 0, 1.0, squares), xp.ones_like(y[:, :1])
        if self._thin_plate:
            return xp.concat([squares * xp.log(safe) / 2, one, y], axis=1)
        return xp.concat([-squares / xp.sqrt(safe), one], axis=1)
