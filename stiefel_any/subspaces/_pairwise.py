"""Tables of distances between subspaces."""

import math
from collections.abc import Callable
from typing import Any

from .._applications.overlaps import Pairs, overlaps
from .._applications.tiles import Measure, Tile, table
from ..backends import Backend
from ..backends._frames.space import Space
from ..backends._kernel import kernel
from ..backends._linalg.elementary import dot, eye, root
from ..backends._linalg.series import Series
from ..backends._typing import Array, ArrayT, Stack
from ._formulas import log_factor
from ._maps import distance

#: θ² / sin² θ at x = sin² θ.
_SQUARED_RATIO = Series(
    lambda k: 2 * 4**k / ((k + 1) ** 2 * math.comb(2 * k + 2, k + 1)), "hermitian"
)


def pairwise_distances(
    points: Stack[ArrayT],
    others: Stack[ArrayT] | None = None,
    *,
    callback: Callable[[int, int], object] | None = None,
    mass: Any = None,
) -> ArrayT:
    """The `distance` from each span of `points` to each of `others`, as an (N, M) table.

    The cost is one Gram product of all the columns, and the singular values of its p × p blocks.
    Arguments, accuracy and symmetry are as for `stiefel_any.pairwise_distances`.

    Examples
    --------
    >>> from stiefel_any import subspaces
    >>> subspaces.pairwise_distances([[[1], [0]]], [[[-1], [0]], [[0.6], [0.8]]]).round(4)
    array([[0.    , 0.9273]])
    """
    measure = Measure(_tile, {}, lambda U, V, B: distance(U, V, mass=B))
    return table(points, others, mass, measure, callback)


@kernel("subspace_distance_tile", scalar=True, generic="it needs singular values")
def _tile(space: Space, U: Array, V: Array, *, corner: str) -> Array:
    b, tile = space.b, Tile.of(U, V, corner)
    found = overlaps(space, tile.U, tile.V, tile.wanted, spans=True)
    return tile.filled(b, [(x.rows, x.columns, _lengths(b, x)) for x in found])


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
