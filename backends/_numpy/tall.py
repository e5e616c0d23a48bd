"""NumPy's products and sums of frames. Tall ones go by blocks of rows, with no spare frame."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from .._backend import Backend
from .._linalg.in_place import product
from .._typing import Array, Evaluated, RowSums, Term
from .rows import Piece, is_narrow, is_tall, over_rows, sum_over_rows


def gram(b: Backend, X: Array, Y: Array) -> Array:
    # NumPy recognises X.mT @ X on one buffer, and makes it a symmetric rank-k update.
    if not is_tall(X) or Y.shape[-1] != X.shape[-1] or 0 in Y.shape + X.shape:
        if X.shape[-1] != Y.shape[-1] == 1 or Y.shape[-1] != X.shape[-1] == 1:
            return Backend.gram(b, X, Y)  # OpenBLAS sums by blocks, except for a single column
        return X.conj().mT @ Y  # the method, unlike np.conj, does not copy a real array
    if X.ndim > 2 or Y.ndim > 2:
        # Each tall frame is far more work than this loop.
        batch = np.broadcast_shapes(X.shape[:-2], Y.shape[:-2])
        grams = [gram(b, _entry(X, batch, i), _entry(Y, batch, i)) for i in np.ndindex(batch)]
        return np.reshape(grams, (*batch, *grams[0].shape))
    if not is_narrow(X) and X.dtype.kind != "c":
        return X.T @ Y
    return sum_over_rows(X, lambda piece: [piece.product(piece.of(X).conj().mT, piece.of(Y))])[0]


def row_sums(b: Backend, sums: RowSums) -> list[Array]:
    function, arrays = sums
    if not _in_blocks(*arrays):
        return function(*arrays)
    return sum_over_rows(arrays[0], lambda piece: function(*map(piece.of, arrays)))


def evaluate(
    b: Backend, terms: Sequence[Term], sums: RowSums | None = None, spare: Array = None
) -> Evaluated:
    if not is_tall(terms[0].array):
        Y = _whole(b, terms)
        return Evaluated(Y, sums.function(Y, *sums.arrays) if sums else [])
    parts = [term.array for term in terms] + [term.factor for term in terms if term.is_product]
    Y = _room_for(terms, parts, spare)
    if sums and _in_blocks(*parts, *sums.arrays):

        def task(piece: Piece) -> list[Array]:
            _write(Y, terms, piece)
            return sums.function(piece.of(Y), *map(piece.of, sums.arrays))

        return Evaluated(Y, sum_over_rows(Y, task))
    for i in np.ndindex(batch := Y.shape[:-2]):
        entry = [Term(_entry(X, batch, i), _entry(C, batch, i)) for X, C in terms]
        over_rows(entry[0].array, partial(_write, Y[i], entry))
    return Evaluated(Y, sums.function(Y, *sums.arrays) if sums else [])


def _in_blocks(X: Array, *others: Array) -> bool:
    """Whether a pass is bound by memory, so that its jobs should share each block of rows."""
    return is_tall(X) and is_narrow(X) and all(M.ndim == 2 for M in (X, *others))


def _room_for(terms: Sequence[Term], parts: list[Array], spare: Array) -> Array:
    first, batch = terms[0], np.broadcast_shapes(*(M.shape[:-2] for M in parts))
    width = (first.factor if first.is_product else first.array).shape[-1]
    shape = (*batch, first.array.shape[-2], width)
    if spare is not None and len(terms) == 1 and first.is_product and spare.shape == shape:
        return spare
    return np.empty(shape, np.result_type(*parts))


def _entry(X: Array, batch: tuple[int, ...], index: tuple[int, ...]) -> Array:
    return X if np.ndim(X) <= 2 else np.broadcast_to(X, (*batch, *X.shape[-2:]))[index]


def _whole(b: Backend, terms: Sequence[Term]) -> Array:
    """The sum, accumulated in its first new array."""
    total, ours = None, False
    for X, C in terms:
        if not isinstance(C, float):
            part, C = product(b, X, C), 1.0
        elif total is None or abs(C) != 1:
            part, C = X if C == 1 else C * X, 1.0
        else:
            part = X
        if total is None:
            total, ours = part, part is not X
        else:
            fits = ours and total.shape == part.shape and total.dtype == part.dtype
            add = np.add if C > 0 else np.subtract
            total, ours = add(total, part, out=total if fits else None), True
    return total if ours else np.array(total)


def _write(Y: Array, terms: Sequence[Term], piece: Piece) -> None:
    """One piece of the sum of `terms`. A single product may be of Y itself: NumPy then copies."""
    out, ((X, C), *rest) = piece.of(Y), terms
    if not isinstance(C, float):
        total = np.matmul(piece.of(X), C, out=out)
    else:
        total = piece.of(X) if C == 1 and rest else np.multiply(piece.of(X), C, out=out)
    for X, C in rest:
        if not isinstance(C, float):
            total = np.add(total, piece.product(piece.of(X), C), out=out)
        else:
            total = np.add(total, piece.of(X) if C == 1 else C * piece.of(X), out=out)
