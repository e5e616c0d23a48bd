"""A mass matrix on row blocks: project it onto the basis that the first pass found."""

import itertools
from collections.abc import Sequence
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from dask.delayed import delayed

from .._backend import Backend
from .._frames.mass import DEFINITE_REMEDY, NOT_DEFINITE, Mass
from .._registry import get_backend
from .._typing import Array
from .internals import meta_of
from .tasks import plain


def row_scales(mass: Mass, arrays: Sequence[Array]) -> Array:
    """A column d for which the rows of d·X can be reduced with no loss in the norm of B.

    It is the root of B's diagonal, raised for light rows whose entries are not large in return:
    their values would be lost in the rounding of the others.
    """
    first = arrays[0]
    diagonal = da.diagonal(mass.B) if mass.kind == "dense" else mass.B
    diagonal = da.from_array(diagonal.diagonal()) if mass.kind == "sparse" else diagonal
    w = abs(diagonal).astype(meta_of(first).real.dtype).rechunk((first.chunks[-2],))[:, None]
    meta = meta_of(first).real
    return da.map_blocks(
        _scales, w, w.max(), first.shape[-2], *arrays, chunks=(*first.chunks[:-1], (1,)), meta=meta
    )


def _scales(w: Array, heaviest: Array, n: int, *blocks: Array) -> Array:
    b = get_backend(w)
    with b.context(w):
        squares = sum(b.xp.mean(abs(plain(X)) ** 2, axis=-1, keepdims=True) for X in blocks)
        d = b.xp.sqrt(plain(w) + 1 / (n * squares + 1 / heaviest))
        return b.xp.where(d > 0, d, 1.0)  # NaN must stay in its own argument


def small_mass(b: Backend, mass: Mass, Q: Array) -> Array:
    """QᴴBQ, in one chunk for each chunk of the batch."""
    if mass.is_array:
        mass = mass._replace(B=mass.B.map_blocks(plain, meta=meta_of(mass.B)))
    image = _sparse_product(mass, Q) if mass.kind == "sparse" else mass.apply(b, Q)
    return b.gram(Q, image).rechunk({Q.ndim - 2: -1, Q.ndim - 1: -1}, method="tasks")


def _sparse_product(mass: Mass, Q: Array) -> Array:
    """Each row block of BQ reads only the blocks of Q that its nonzeros touch."""
    edges, batch = np.cumsum((0, *Q.chunks[-2])), (slice(None),) * (Q.ndim - 2)
    rows = []
    for start, stop in itertools.pairwise(edges):
        strip, parts = mass.B[start:stop], []
        if strip.nnz == 0:
            raise ValueError(f"{NOT_DEFINITE}: its row {start} is empty. {DEFINITE_REMEDY}")
        for j in np.unique(np.searchsorted(edges, strip.indices, side="right") - 1):
            piece = delayed(strip[:, edges[j] : edges[j + 1]], pure=True)
            chunks = (*Q.chunks[:-2], (int(stop - start),), Q.chunks[-1])
            block = Q.blocks[(*batch, int(j))]
            parts.append(block.map_blocks(_multiply, piece, chunks=chunks, meta=meta_of(Q)))
        rows.append(sum(parts[1:], parts[0]))
    return da.concatenate(rows, axis=-2)


def _multiply(X: Array, B: Any) -> Array:
    columns = np.moveaxis(X, -2, 0)
    product = B @ columns.reshape(len(columns), -1)
    return np.moveaxis(product.reshape(-1, *columns.shape[1:]), 0, -2).astype(X.dtype, copy=False)


def solve_by_columns(mass: Mass, X: Array) -> Array:
    """B⁻¹X. A solve needs whole columns, so here a task does hold all the rows."""
    if mass.kind == "dense":
        raise TypeError("Dask cannot solve with a dense mass; pass a SciPy sparse matrix.")
    columns = X.rechunk({X.ndim - 2: -1, X.ndim - 1: "auto"})
    return columns.map_blocks(partial(_solve, mass), meta=meta_of(X)).rechunk(X.chunks)


def _solve(mass: Mass, X: Array) -> Array:
    return get_backend(X).solve_mass(mass, plain(X))
