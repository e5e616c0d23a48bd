"""Tables of distances between subspaces."""

import math
from collections.abc import Callable
from typing import Any

from .._distances.overlaps import Pairs, overlaps
from .._distances.tiles import Corner, Measure, Tile, table
from ..backends import Backend
from ..backends._frames.space import Space
from ..backends._kernel import kernel
from ..backends._linalg.elementary import dot, eye, root
from ..backends._linalg.series import Series
from ..backends._typing import Array, ArrayT, Stack
from ._formulas import log_factor
from ._maps import SpanMetric, distance, is_chordal

#: θ² / sin² θ at x = sin² θ.
_SQUARED_RATIO = Series(
    lambda k: 2 * 4**k / ((k + 1) ** 2 * math.comb(2 * k + 2, k + 1)), "hermitian"
)


def pairwise_distances(
    points: Stack[ArrayT],
    others: Stack[ArrayT] | None = None,
    *,
    metric: SpanMetric = "geodesic",
    callback: Callable[[int, int], object] | None = None,
    mass: Any = None,
) -> ArrayT:
    """The `distance` from each span of `points` to each of `others`, as an (N, M) table.

    The cost is one Gram product of all the columns, and for the "geodesic" `metric` the singular
    values of its p × p blocks. The other arguments, the accuracy and the symmetry are as for
    `stiefel_any.pairwise_distances`.

    Examples
    --------
    >>> from stiefel_any import subspaces
    >>> subspaces.pairwise_distances([[[1], [0]]], [[[-1], [0]], [[0.6], [0.8]]]).round(4)
    array([[0.    , 0.9273]])
    """
    options = {"chordal": is_chordal(metric)}
    measure = Measure(_tile, options, lambda U, V, B: distance(U, V, metric=metric, mass=B))
    return table(points, others, mass, measure, callback)


@kernel("subspace_distance_tile", scalar=True, generic="it needs singular values")
def _tile(space: Space, U: Array, V: Array, *, corner: Corner, chordal: bool) -> Array:
    b, tile = space.b, Tile.of(U, V, corner)
    found = overlaps(space, tile.U, tile.V, tile.wanted, spans=True)
    lengths = _chords if chordal else _lengths
    return tile.filled(b, [(x.rows, x.columns, lengths(b, x)) for x in found])


def _chords(b: Backend, pairs: Pairs) -> Array:
    M, S = pairs.M, pairs.S
    return root(b, M.shape[-1] - dot(b, M, M) if S is None else dot(b, S, eye(b, S)))[:, 0, 0]


def _lengths(b: Backend, pairs: Pairs) -> Array:
    xp, M, S = b.xp, pairs.M, pairs.S
    if S is None and not b.tracked(M):
        cosines = b._singular_values(M)
        return xp.sqrt(xp.sum(xp.acos(xp.where(cosines < 1, cosines, 1.0)) ** 2, axis=-1))
    if S is None:  # the logarithm is KL, where K has the Gram matrix S; that differentiates
        L = log_factor(b, M)
        square = dot(b, L, (eye(b, M) - b.gram(M, M)) @ L)
    else:  # a small S
        square = dot(b, S, _SQUARED_RATIO(b, [S], b.read(b.norm(S)) or 0.0))
    return root(b, square)[:, 0, 0]
