"""Sweep over the rows of tall NumPy arrays, in cache-sized pieces and on several threads.

OpenBLAS gains little from its own threads when the matrices are narrow. Here each thread takes
its own rows, in blocks so small that BLAS runs them on the calling thread, without packing.
"""

import contextlib
import contextvars
import math
import threading
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from .._threads import thread_limit
from .._typing import Array
from .thresholds import NARROW_WIDTH, PIECE_BYTES, PIECES_PER_THREAD, SERIAL_TERMS, TALL_ROWS

T = TypeVar("T")


class Piece:
    """One piece of the rows, as a stack of blocks. A thread's pieces share their scratch memory."""

    def __init__(self, start: int, stop: int, rows: int, scratch: dict[Any, Array]) -> None:
        self._piece, self._blocks = slice(start, stop), ((stop - start) // rows, rows)
        self._scratch = scratch

    def of(self, X: Array) -> Array:
        """This piece of any matrix with these rows: (blocks, rows, columns)."""
        return X[self._piece].reshape(*self._blocks, X.shape[1])

    def product(self, X: Array, Y: Array) -> Array:
        """X @ Y for a stack X, valid until the next product. Fresh memory would cost as much."""
        kind = (*X.shape[:-1], Y.shape[-1]), np.promote_types(X.dtype, Y.dtype)
        if kind not in self._scratch:
            self._scratch[kind] = np.empty(*kind)
        return np.matmul(X, Y, out=self._scratch[kind])


def is_tall(X: Array) -> bool:
    n = X.shape[-2]
    return bool(n >= TALL_ROWS and n * X.shape[-1] * X.itemsize >= PIECE_BYTES)


def is_narrow(X: Array) -> bool:
    return bool(X.shape[-1] <= NARROW_WIDTH.get(X.dtype.kind, 0))


def over_rows(X: Array, task: Callable[[Piece], T]) -> list[T]:
    """The results of `task` on each piece of the rows of the matrix X, in order."""
    n, p = X.shape
    if not is_narrow(X):  # large blocks, which repay BLAS for packing the small factor
        rows = piece = math.ceil(n / max(1, n // TALL_ROWS))
    else:
        rows = min(SERIAL_TERMS[X.dtype.kind] // p**2 // 8 * 8, 1024)
        piece = rows * max(1, PIECE_BYTES // (rows * p * X.itemsize))
    whole = n - n % rows
    bounds = [(i, min(i + piece, whole), rows) for i in range(0, whole, piece)]
    bounds += [(whole, n, n - whole)] * (whole < n)

    count = max(1, min(thread_limit(), len(bounds) // PIECES_PER_THREAD)) if is_narrow(X) else 1
    results: list[Any] = [None] * len(bounds)
    todo = deque([*enumerate(bounds), *[None] * count])  # each thread ends at a None

    def work() -> None:
        scratch: dict[Any, Array] = {}
        while job := todo.popleft():
            results[job[0]] = task(Piece(*job[1], scratch))

    _on_threads(count, work)
    return results


def _on_threads(count: int, work: Callable[[], None]) -> None:
    """Run it here, and on as many more threads as can start.

    The threads end with the call, so forking stays safe. A pool would refuse all work once the
    main thread has ended.
    """
    failures: list[BaseException] = []

    def guarded() -> None:
        try:
            work()
        except BaseException as error:
            failures.append(error)

    threads = []
    with contextlib.suppress(RuntimeError):  # no more threads, as when the interpreter shuts down
        for _ in range(count - 1):
            # The context holds NumPy's error state.
            thread = threading.Thread(target=contextvars.copy_context().run, args=(guarded,))
            thread.start()
            threads.append(thread)
    guarded()
    for thread in threads:
        thread.join()
    if failures:
        raise failures[0]


def sum_over_rows(X: Array, task: Callable[[Piece], Sequence[Array]]) -> list[Array]:
    """The sums of the stacks that `task` returns, over their blocks and over all pieces."""
    pieces = over_rows(X, lambda piece: [stack.sum(axis=0) for stack in task(piece)])
    return [np.sum(parts, axis=0) for parts in zip(*pieces, strict=True)]
