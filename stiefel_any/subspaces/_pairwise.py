"""Tables of distances between subspaces."""

import math
from collections.abc import Callable
from typing import Any

from .._applications.overlaps import Pairs, overlaps
from .._applications.tiles import Measure, Tile, table
from ..backends import Backend
from ..backends._frames.space import Space
from ..backends._kernel import kernel
from ..backends._linalg.dtypes import eps
from ..backends._linalg.elementary import dot, eye
from ..backends._typing import Array, ArrayT, Stack
from ._formulas import log_factor
from ._maps import distance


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
        # Off the host, the backend's own SVD makes up for what a device lacks.
        quick = hasattr(xp.linalg, "svdvals") and not b.waits(M)
        cosines = xp.linalg.svdvals(M) if quick else b.svd(M)[1]
        return xp.sqrt(xp.sum(xp.acos(xp.where(cosines < 1, cosines, 1.0)) ** 2, axis=-1))
    if S is None:  # the logarithm is KL, where K has the Gram matrix S; that differentiates
        L = log_factor(b, M)
        square = dot(b, L, (eye(b, M) - b.gram(M, M)) @ L)[:, 0, 0]
    else:
        square = _squared_arcsines(b, S)
    return xp.where(square > 0, xp.sqrt(xp.where(square > 0, square, 1.0)), 0.0)


def _squared_arcsines(b: Backend, S: Array) -> Array:
    """Σ θ², for a small S with the eigenvalues sin² θ: the series of arcsin² √s."""
    size, I = b.read(b.norm(S)) or 0.0, eye(b, S)
    degree = 1 + int(math.log(eps(b, S)) / math.log(max(size, eps(b, S))))
    F = I
    for k in range(degree - 1, 0, -1):
        F = I + 2 * k**2 / ((k + 1) * (2 * k + 1)) * (S @ F)
    return dot(b, S, F)[:, 0, 0]
