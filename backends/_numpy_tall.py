"""NumPy's products and sums of frames. Tall ones go by blocks of rows, with no spare frame."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ._arrays import arrays_in
from ._generic import Backend
from ._in_place import LEAF, InPlaceBackend
from ._numpy_rows import View, is_narrow, is_tall, over_rows, sum_over_rows
from ._typing import Array, Sums, Term

# From this width, copying two frames side by side for one product beats adding two products.
_JOINED = 24


class TallProducts(InPlaceBackend):
    """The part of the NumPy backend that touches frames."""

    def product(self, X: Array, Y: Array) -> Array:
        # For one small product, `dot` has half the overhead.
        return X.dot(Y) if X.ndim == 2 == Y.ndim and X.size <= LEAF**2 else X @ Y

    def gram(self, X: Array, Y: Array) -> Array:
        # NumPy recognises X.mT @ X on one buffer, and makes it a symmetric rank-k update.
        if not is_tall(X) or Y.shape[-1] != X.shape[-1] or 0 in Y.shape + X.shape:
            return self.product(X.conj().mT, Y)
        if X.ndim > 2 or Y.ndim > 2:
            return _each(self.gram, X, Y)
        if not is_narrow(X) and not self.is_complex(X):
            return X.T @ Y
        return sum_over_rows(X, lambda v: [v.product(v(X).conj().mT, v(Y))])[0]

    def row_sums(self, sums: Sums, *frames: Array) -> list[Array]:
        if not _in_blocks(*frames):
            return sums(*frames)
        return sum_over_rows(frames[0], lambda v: sums(*map(v, frames)))

    def combine_with_sums(
        self, terms: Sequence[Term], sums: Sums, *frames: Array
    ) -> tuple[Array, list[Array]]:
        if not _in_blocks(*arrays_in(terms), *frames):
            return super().combine_with_sums(terms, sums, *frames)
        write, joined = _writer(out := _room_for(terms), terms)

        def task(v: View) -> list[Array]:
            write(v)
            return sums(v(out), *map(v, frames))

        return out, sum_over_rows(out, task, joined)

    def probe(self, U: Array, xi: Array | None = None) -> tuple[Array, ...]:
        if not is_tall(U) or U.ndim > 2 or (xi is not None and xi.ndim > 2):
            return super().probe(U, xi)
        # Blocks even if wide: the rounding in short sums stays below the defects.
        task = lambda v: Backend.probe(self, v(U), None if xi is None else v(xi))  # noqa: E731
        return tuple(sum_over_rows(U, task))

    def combine(self, *terms: Term) -> Array:
        if not is_tall(terms[0][0]):
            return _sum_of_products(terms) if terms[1:] else super().combine(*terms)
        out = _room_for(terms)
        for i in np.ndindex(batch := out.shape[:-2]):
            entry = [(_entry(X, batch, i), _entry(C, batch, i)) for X, C in terms]
            over_rows(entry[0][0], *_writer(out[i], entry))
        return out

    def subtract(self, X: Array, C: Array, Y: Array, *, overwrite: bool = False) -> Array:
        if not is_tall(X) or C.ndim > 2:
            out = X @ C
            out -= Y
            return out
        out = X if overwrite else np.empty(X.shape, X.dtype)
        over_rows(X, lambda v: np.subtract(v.product(v(X), C), v(Y), out=v(out)))
        return out

    def add_multiple(self, Y: Array, scale: float, X: Array) -> Array:
        Y += scale * X
        return Y

    def consume(self, Y: Array, C: Array) -> Array:
        if not is_tall(Y) or Y.shape[:-2] != C.shape[:-2]:
            return self.product(Y, C)
        for i in np.ndindex(Y.shape[:-2]):
            over_rows(Y[i], lambda v: np.matmul(v.fetch(Y[i]), C[i], out=v(Y[i])))  # noqa: B023
        return Y


def _in_blocks(X: Array, *others: Array) -> bool:
    """Whether a pass is bound by memory, so that its jobs should share each block of rows."""
    return is_tall(X) and is_narrow(X) and all(M.ndim == 2 for M in (X, *others))


def _room_for(terms: Sequence[Term]) -> Array:
    arrays = arrays_in(terms)
    (X, C), batch = terms[0], np.broadcast_shapes(*(M.shape[:-2] for M in arrays))
    width = (X if C is None else C).shape[-1]
    return np.empty((*batch, X.shape[-2], width), np.result_type(*arrays))


def _entry(X: Array, batch: tuple[int, ...], index: tuple[int, ...]) -> Array:
    return X if X is None or X.ndim == 2 else np.broadcast_to(X, (*batch, *X.shape[-2:]))[index]


def _each(function: Any, X: Array, Y: Array) -> Array:
    """A loop over a batch of tall frames, each of which is far more work than the loop."""
    batch = np.broadcast_shapes(X.shape[:-2], Y.shape[:-2])
    results = [function(_entry(X, batch, i), _entry(Y, batch, i)) for i in np.ndindex(batch)]
    return np.reshape(results, (*batch, *results[0].shape))


def _sum_of_products(terms: Sequence[Term]) -> Array:
    total, *parts = (X if C is None else X @ C for X, C in terms)
    ours = terms[0][1] is not None
    for part in parts:
        fits = ours and total.shape == part.shape and total.dtype == part.dtype
        total, ours = np.add(total, part, out=total if fits else None), True
    return total


def _writer(out: Array, terms: Sequence[Term]) -> tuple[Callable[[View], None], int]:
    """A task that writes a piece of the sum of `terms` to `out`, and how many frames it joins."""
    frames, factors = zip(*terms, strict=True)
    shapes = [C.shape for C in factors if C is not None]
    two_products = len(terms) == len(shapes) == 2 and shapes[0] == shapes[1]
    if two_products and is_narrow(frames[0]) and frames[0].shape[1] >= _JOINED:
        stacked = np.concatenate(factors)
        return lambda v: np.matmul(v.fetch(*frames), stacked, out=v(out)), 2

    def accumulate(v: View) -> None:
        piece, (X, C), rest = v(out), terms[0], terms[1:]
        total = v(X) if C is None else np.matmul(v(X), C, out=piece)
        for Y, D in rest:
            total = np.add(total, v(Y) if D is None else v.product(v(Y), D), out=piece)
        if total is not piece:
            piece[...] = total

    return accumulate, 1
