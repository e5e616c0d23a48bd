"""Tables of distances between frames."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._checks.errors import ConvergenceError, DomainError
from .._maps.riemannian import distance
from .._methods import Metric, beta_of
from ..backends import Backend
from ..backends._frames.space import Space
from ..backends._kernel import kernel
from ..backends._linalg.elementary import adjoint, eye, join
from ..backends._linalg.factorisations import Spectrum
from ..backends._typing import Array, ArrayT, Stack
from .overlaps import Pairs, overlaps
from .tiles import ENTRIES, Corner, Measure, Tile, table

# With no more rows than this for each column, a pair costs no more than its coordinates would.
_SHORT = 4


def pairwise_distances(
    points: Stack[ArrayT],
    others: Stack[ArrayT] | None = None,
    *,
    metric: Metric = "euclidean",
    callback: Callable[[int, int], object] | None = None,
    mass: Any = None,
) -> ArrayT:
    """The `distance` from each of `points` to each of `others`, as an (N, M) table.

    One Gram product takes each pair to coordinates of size 2p × p, where its logarithm is found.
    Tiny distances keep their accuracy. The work goes by tiles, so its memory is bounded.

    Parameters
    ----------
    points : sequence of (n, p) arrays, or one (N, n, p) array
        Pass bases from separate SVDs through `align`, or use `subspaces.pairwise_distances`.
    others : like `points`, optional
        By default `points` again. The table is then exactly symmetric, with a zero diagonal.
    metric : "euclidean", "canonical" or float
        As for `inner`.
    callback : callable, optional
        Called as ``callback(done, total)`` after each tile, with counts of pairs. Lazy and traced
        arrays do not call it.
    mass : optional
        As for `retract`.

    Raises
    ------
    DomainError, ConvergenceError
        As `log` does; the message names the pair.

    Examples
    --------
    >>> import stiefel_any as st
    >>> st.pairwise_distances([[[1], [0]], [[0], [1]]]).round(4)
    array([[0.    , 1.5708],
           [1.5708, 0.    ]])
    """
    beta = beta_of(metric)
    measure = Measure(_tile, {"beta": beta}, lambda U, V, B: distance(U, V, metric=beta, mass=B))
    return table(points, others, mass, measure, callback)


@kernel(
    "distance_tile",
    scalar=True,
    generic="it picks pairs from a stack, which then use other kernels",
)
def _tile(space: Space, U: Array, V: Array, *, beta: float, corner: Corner) -> Array:
    b, tile, (n, p) = space.b, Tile.of(U, V, corner), U.shape[-2:]

    def measured(i: Array, j: Array, X: Array, Y: Array, mass: Any) -> tuple[Array, Array, Array]:
        try:
            return i, j, distance(X, Y, metric=beta, mass=mass)
        except DomainError as error:
            at, pair = tile.locate(i[error.index[0]], j[error.index[0]])
            raise DomainError(
                f"{pair} are square with opposite determinants, so no path joins them. Flip one "
                "column; st.align does so where the signs are arbitrary.",
                at,
            ) from None
        except ConvergenceError as error:
            at, pair = tile.locate(i[error.index[0]], j[error.index[0]])
            raise ConvergenceError(
                f"The logarithm between {pair} did not converge. If column "
                "signs are arbitrary, fix them with st.align, or use subspaces.pairwise_distances. "
                "For one pair, st.distance takes tol and max_iter.",
                residual=error.residual,
                index=at,
            ) from None

    if n > _SHORT * p and not b.tracked(U, V):  # the root in those coordinates has no derivative
        sets = overlaps(space, tile.U, tile.V, tile.wanted, spans=False)
        return tile.filled(b, [measured(*x[:2], *_coordinates(b, x), None) for x in sets])
    (rows, columns), size = np.nonzero(tile.wanted), max(1, ENTRIES // (4 * n * p))
    groups = ((rows[k : k + size], columns[k : k + size]) for k in range(0, len(rows), size))
    return tile.filled(
        b, [measured(i, j, b.take(tile.U, i), b.take(tile.V, j), space.mass) for i, j in groups]
    )


def _coordinates(b: Backend, pairs: Pairs) -> tuple[Array, Array]:
    """[I; 0] and [M; √S], which an isometry takes to the two frames."""
    M, I = pairs.M, eye(b, pairs.M)
    S = Spectrum.of(b, I - b.gram(M, M) if pairs.S is None else pairs.S)
    return join(b, [I, 0 * I], -2), join(b, [M, adjoint(b, S.W * S.sigma)], -2)
