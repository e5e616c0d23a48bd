"""Many tiny matrices on PyTorch. BLAS and LAPACK would loop over them, and spend it all on calls.

Here the batch is the fast axis in memory, so each step is one vector sweep. Shapes stay
(..., p, p); only the strides change, and elementwise operations pass them on.
"""

import math
from collections.abc import Callable
from typing import TypeVar

import torch

from ._generic import Backend
from ._polynomial import Polynomial
from ._typing import Array, Term

T = TypeVar("T")


def many_and_tiny(X: Array) -> bool:
    """Whether sweeps beat a factorisation of each matrix."""
    return bool(X.shape[-1] <= 8 and math.prod(X.shape[:-2]) >= 64)


def worth_packing(X: Array) -> bool:
    """Whether they also beat the batched product, which a GPU does in one launch."""
    return bool(X.is_cpu and X.shape[-1] < 8 and math.prod(X.shape[:-2]) >= 256)


def pack(X: Array) -> Array:
    """The same values, with the batch as the fast axis."""
    return _batch_first(_batch_last(X))


def _batch_last(X: Array) -> Array:
    return X.movedim((-2, -1), (0, 1)).contiguous()


def _batch_first(X: Array) -> Array:
    return X.movedim((0, 1), (-2, -1))


class Packed(Backend):
    """Operations on untracked, packed matrices that share one batch shape."""

    def on_stack(self, function: Callable[..., T], *matrices: Array) -> T:
        return function(self, *matrices)

    def product(self, X: Array, Y: Array) -> Array:
        return self.combine((X, Y)) if X.shape[-1] <= 8 else X.contiguous() @ Y.contiguous()

    def gram(self, X: Array, Y: Array) -> Array:
        return self.product(X.mH, Y)

    def hermitian_product(self, X: Array, Y: Array, out: Array = None) -> Array:
        return self.product(X, Y)

    def combine(self, *terms: Term) -> Array:
        total = None
        for X, C in terms:
            if C is None:
                total = X.clone() if total is None else total.add_(X)
                continue
            columns, rows = X[..., None].unbind(-2), C[..., None, :].unbind(-3)
            for column, row in zip(columns, rows, strict=True):
                total = column * row if total is None else total.addcmul_(column, row)
        return total

    def norm(self, X: Array) -> Array:
        X = _batch_last(X)
        return (X.conj() * X).real.flatten(0, 1).sum(0).sqrt_()[..., None, None]

    def polynomial(self, f: Polynomial, powers: list[Array]) -> Array:
        return Backend.polynomial(self, f, powers)  # a workspace would lose the layout

    def weighted_sums(self, weights: Array, matrices: list[Array]) -> list[Array]:
        stack = torch.stack([_batch_last(X) for X in matrices])
        return [_batch_first(X) for X in torch.tensordot(self.constant(weights, stack), stack, 1)]


def inv_cholesky(S: Array) -> Array:
    """R⁻¹ for S = RᴴR, by Gaussian elimination."""
    p = S.shape[-1]
    work = S.new_zeros((p, 2 * p, S.numel() // p**2))  # [S, I] becomes [R, R⁻ᴴ]
    work[:, :p] = S.reshape(-1, p, p).permute(1, 2, 0)
    work[:, p:].diagonal().fill_(1)
    for j in range(p):
        row = work[j, j : p + j + 1]
        row *= row[0].real.sqrt().reciprocal_()
        below = work[j + 1 :, j : p + j + 1]
        below.addcmul_(row[1 : p - j, None].conj(), row, value=-1)
    return work[:, p:].permute(2, 1, 0).conj().resolve_conj().contiguous().view(S.shape)
