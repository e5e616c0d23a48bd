"""The overlaps UᵢᴴVⱼ of two sets of frames, from one product, with the digits of near pairs.

A distance d is a function of M = UᴴV and S = I - MᴴM, the Gram matrix of V's part normal to U. But
that difference leaves d an error of ε/d. Frames within r of a third one have small offsets from
it, whose Gram product gives S again, and d to εr²/d.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..backends import Backend
from ..backends._frames.space import Space
from ..backends._linalg.dtypes import eps, is_double
from ..backends._linalg.elementary import adjoint, diagonal, dot, eye, real
from ..backends._linalg.polar import nearest_unitary
from ..backends._typing import Array

# A pair is settled if d ≥ this times r², where r is 1 for the frames themselves. Double
# precision has more digits to spare, and measuring again is dear.
_NEAR = {"single": 0.1, "double": 0.05}
# If no frame has more near neighbours than this, a common centre does not pay.
_FEW = 4


class Pairs(NamedTuple):
    """Some pairs, by their positions in the two sets. S is None where I - MᴴM is good enough."""

    rows: Array
    columns: Array
    M: Array
    S: Array | None


def overlaps(space: Space, U: Array, V: Array, wanted: Array, spans: bool) -> Iterator[Pairs]:
    """Each pair of the host mask `wanted`, once. With `spans`, M may be of other bases."""
    b, M = space.b, _products(space, U, V)
    pending = wanted & _is_near(b, M, spans).reshape(wanted.shape)
    if (far := np.flatnonzero(wanted & ~pending)).size:
        yield Pairs(*np.divmod(far, V.shape[0]), b.take(M, far), None)
    while pending.sum(axis=1).max(initial=0) > _FEW:
        # The pairs around one frame. Its own are settled in any case, so this ends.
        anchor = int(pending.sum(axis=1).argmax())
        rows = np.flatnonzero(pending[:, pending[anchor]].any(axis=1))
        columns = np.flatnonzero(pending[rows].any(axis=0))
        if V is U:
            rows = columns = np.union1d(rows, columns)
        centre, (i, j) = b.detach(U[anchor, ...]), np.nonzero(pending[np.ix_(rows, columns)])
        left = _Offsets.of(space, centre, U, rows, spans)
        right = left if V is U else _Offsets.of(space, centre, V, columns, spans)
        T, S, radii = _near(space, left, right, i, j)
        squares = _trace(b, S) if spans else _trace(b, S) + dot(b, T, T)
        beyond_rounding = (_on_host(b, squares) - 8 * eps(b, U) * radii).clip(0)
        settled = np.sqrt(beyond_rounding) + eps(b, U) >= _near_limit(b, U) * radii
        k = np.flatnonzero(settled | (rows[i] == anchor))
        pending[rows[i[k]], columns[j[k]]] = False
        yield Pairs(rows[i[k]], columns[j[k]], eye(b, T) + b.take(T, k), b.take(S, k))
    (rows, columns), size = np.nonzero(pending), U.shape[0] + V.shape[0]
    for start in range(0, len(rows), size):
        yield _directly(space, U, V, rows[start : start + size], columns[start : start + size])


def _directly(space: Space, U: Array, V: Array, rows: Array, columns: Array) -> Pairs:
    """From the difference of each pair's own frames."""
    b = space.b
    U = b.take(U, rows)
    E = b.take(V, columns) - U
    T = space.gram(U, E)
    K = b.combine((U, -T), (E, None))
    return Pairs(rows, columns, eye(b, T) + T, space.gram(K, K))


def side_by_side(b: Backend, U: Array) -> Array:
    """(N, n, p) as (n, Np)."""
    count, n, p = U.shape
    return b.xp.reshape(b.xp.moveaxis(U, 0, 1), (n, count * p))


def stacked(b: Backend, Z: Array, p: int) -> Array:
    """The inverse of `side_by_side`. As a view of Z, it makes that function free."""
    return b.xp.moveaxis(b.xp.reshape(Z, (Z.shape[0], Z.shape[1] // p, p)), 1, 0)


def _products(space: Space, U: Array, V: Array) -> Array:
    """All UᵢᴴVⱼ, row by row, with shape (NM, p, p)."""
    b, (N, _, p), M = space.b, U.shape, V.shape[0]
    left = side_by_side(b, U)
    gram = space.gram(left, left if V is U else side_by_side(b, V))
    blocks = b.xp.moveaxis(b.xp.reshape(gram, (N, p, M, p)), 2, 1)
    return b.xp.reshape(blocks, (N * M, p, p))


def _near_limit(b: Backend, like: Array) -> float:
    return _NEAR["double" if is_double(b, like) else "single"]


def _is_near(b: Backend, M: Array, spans: bool) -> Array:
    """By the chord, on the host."""
    square = M.shape[-1] - dot(b, M, M) if spans else 2 * (M.shape[-1] - _trace(b, M))
    return _on_host(b, square) < _near_limit(b, M) ** 2


class _Offsets(NamedTuple):
    """D = U - C for a centre C, with UᴴC and DᴴD."""

    D: Array
    overlap: Array
    square: Array

    @classmethod
    def of(cls, space: Space, centre: Array, U: Array, chosen: Array, spans: bool) -> "_Offsets":
        b = space.b
        U = U if len(chosen) == U.shape[0] else b.take(U, chosen)
        overlap = space.gram(U, centre)
        Q = nearest_unitary(b, b.detach(overlap)) if spans else None
        D = b.combine((U, Q), (-centre, None))
        return cls(D, overlap if Q is None else b.gram(Q, overlap), space.gram(D, D))


def _near(space: Space, U: _Offsets, V: _Offsets, i: Array, j: Array) -> tuple[Array, Array, Array]:
    """With E = V - U: T = UᴴE, which is M - I; S = EᴴE - TᴴT; and about r², on the host."""
    b = space.b
    cross = b.take(_products(space, U.D, V.D), i * V.D.shape[0] + j)
    first, second = b.take(U.square, i), b.take(V.square, j)
    T = adjoint(b, b.take(V.overlap, j) - b.take(U.overlap, i)) + cross - first
    both = first + second
    return T, both - cross - adjoint(b, cross) - b.gram(T, T), _on_host(b, _trace(b, both))


def _trace(b: Backend, X: Array) -> Array:
    return b.xp.sum(real(b, diagonal(b, X)), axis=-1, keepdims=True)


def _on_host(b: Backend, sizes: Array) -> Array:
    return b.to_host(sizes)[:, 0, 0]
