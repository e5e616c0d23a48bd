"""Choose the penalty of a smoothing spline by leaving out one sample at a time."""

import functools
import math
from dataclasses import replace

import numpy as np

from .._checks.scalars import as_factor
from .._maps.manifold import Manifold
from ..backends import Backend
from ..backends._frames.space import Space
from ..backends._linalg.dtypes import eps
from ..backends._typing import Array
from .samples import weighted
from .smoothers import Smoother

# The samples that are left out have about so many entries in all, which makes a steady average.
_ENTRIES, _LEAST_SAMPLES, _MOST_SAMPLES = 2**19, 48, 2000
# The decades between the first penalties that are tried, and between the last.
_COARSE, _FINE = 1.6, 0.15


def best_penalty(space: Space, chart: Manifold, frames: Array, smoother: Smoother) -> float:
    """The one whose spline, once projected, best predicts the samples that it did not see.

    On a curved path the spline cuts corners, which the projection undoes. So a score of its plain
    entries, as generalised cross-validation has, would smooth too little.
    """
    b, space, counts = space.b, space.detached(), smoother.counts
    if not b.known(frames):
        raise TypeError(
            "smoothing='auto' needs values to choose by. Call it outside jit or vmap, and pass "
            "the `smoothing` of that interpolant here."
        )
    if not smoother.roughness.size:
        return 1.0  # any penalty gives the same straight line
    (N, n, p), frames = frames.shape, b.detach(frames)
    size = min(N, max(min(_ENTRIES // (n * p), _MOST_SAMPLES), _LEAST_SAMPLES))
    held = np.linspace(0, N - 1, size).round().astype(int)
    at, means = np.repeat(np.arange(len(counts)), counts)[held], knot_means(b, frames, counts)
    samples, own = b.take(frames, held), b.take(means, at)
    offsets = own - samples
    # Copies of a sample would vouch for its noise, so those are left out with it.
    copied = b.to_host(space.norm(offsets))[:, 0, 0] <= 64 * eps(b, frames) * math.sqrt(p)
    share = np.where(copied, 1.0, 1 / counts[at])

    chart = replace(chart, mass=space.mass)
    orientation = chart.orientation(frames)

    @functools.cache
    def score(exponent: float) -> float:
        removed = smoother.removed(10**exponent, at)
        # Without a sample, the fit misses it by its residual over 1 - its weight in that fit.
        rest = np.maximum(1 - share + share * removed[np.arange(size), at], 1e-12)
        apart = as_factor(b, np.where(copied, 0.0, 1 / rest), frames, 2) * offsets
        guess = samples + apart - weighted(b, removed / rest[:, None], means)
        errors = chart.squared_chords(chart.nearest(guess, orientation), samples)
        errors = np.nan_to_num(b.to_host(errors)[:, 0, 0], nan=4.0 * p)
        mean = rest**2 @ errors / (rest @ rest)  # the ends, which it must guess, count less
        # Few entries make the score erratic. A price on freedom then keeps it from fitting noise.
        return float(mean) * math.exp(smoother.freedom(10**exponent) / N / math.sqrt(n * p))

    low, high = -np.log10([100 * smoother.roughness.max(), smoother.roughness.min() / 100])
    grid = np.linspace(low, high, math.ceil((high - low) / _COARSE) + 1).tolist()
    best, step = min(grid, key=score), grid[1] - grid[0]
    while step > _FINE:
        step /= 2
        best = min(best, max(best - step, grid[0]), min(best + step, grid[-1]), key=score)
    return float(10**best)


def knot_means(b: Backend, frames: Array, counts: Array) -> Array:
    """The mean of each run of so many frames."""
    if len(counts) == frames.shape[0]:
        return frames
    ends, parts = np.cumsum(counts), []
    for k in range(0, len(counts), 32):  # a few at a time keeps the work linear
        group, start = counts[k : k + 32], int(ends[k] - counts[k])
        weights = np.repeat(np.diag(1 / group), group, axis=1)
        parts.append(weighted(b, weights, frames[start : start + weights.shape[1], ...]))
    return b.xp.concat(parts)
