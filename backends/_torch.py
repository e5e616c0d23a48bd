"""PyTorch. Every kernel is made of its ordinary operations, so autograd needs no rules for them."""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, TypeVar, cast

import array_api_compat.torch
import torch
from torch.autograd.forward_ad import unpack_dual

from . import _torch_tiny as tiny
from ._arrays import arrays_in
from ._control import Kernel
from ._heap import retain_freed_memory
from ._in_place import LEAF, InPlaceBackend
from ._torch_compile import operator_serves, run_as_operator
from ._torch_small import numpy_serves, run_on_numpy
from ._torch_transforms import Largest, SolveAtZero, transformed, under_vmap
from ._typing import Array, DType, Term

T = TypeVar("T")

# Tall frames on the CPU go by blocks of this many rows.
_ROWS = 512


class TorchBackend(InPlaceBackend):
    matmul = staticmethod(torch.matmul)
    array_types = (torch.Tensor,)
    #: Whether small maps may run on NumPy.
    lends = True

    def adopt(self, x: Array) -> Array:
        if x.layout != torch.strided:
            raise TypeError("Sparse tensors are not supported; convert with .to_dense().")
        return x

    def device(self, x: Array) -> Any:
        return x.device

    def on_cpu(self, X: Array) -> bool:
        return bool(X.is_cpu)

    def default_float(self, like: Array) -> DType:
        return torch.get_default_dtype()

    def is_complex(self, x: Array) -> bool:
        return bool(x.is_complex())

    def cast(self, x: Array, dtype: DType) -> Array:
        return x if x.dtype == dtype else x.to(dtype)

    def copy(self, x: Array) -> Array:
        return x.clone()

    def constant(self, values: Any, like: Array, dtype: DType = None) -> Array:
        return torch.tensor(values, dtype=dtype or like.dtype, device=like.device)

    def to_host(self, x: Array) -> Array:
        with torch._C._DisableFuncTorch():  # under torch.func.grad, even a plain view is wrapped
            x = torch.func.debug_unwrap(x)
            # Copy first: memory that NumPy has shared can never be resized.
            dtype = torch.float32 if x.dtype == torch.bfloat16 else x.dtype
            return x.detach().to("cpu", dtype, copy=True).numpy(force=True)

    def detach(self, x: Array) -> Array:
        return x.detach()

    def context(self, like: Array) -> AbstractContextManager[Any]:
        # Autocast would multiply in half precision.
        kind = like.device.type
        if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
            return torch.autocast(kind, enabled=False)
        return contextlib.nullcontext()

    def run(self, job: Kernel, arrays: Sequence[Array], **options: Any) -> Array:
        if not _recording():
            if self.lends and numpy_serves(arrays) and not self.tracked(*arrays):
                return run_on_numpy(job, arrays, options)
            return super().run(job, arrays, **options)
        if operator_serves(arrays):
            return run_as_operator(job, arrays, options)
        return torch.compiler.disable(super().run)(job, arrays, **options)

    def known(self, *arrays: Array) -> bool:
        return not _recording() and not any(x.is_meta or under_vmap(x) for x in arrays)

    def tracked(self, *arrays: Array) -> bool:
        return _recording() or any(
            (x.requires_grad and torch.is_grad_enabled())
            or transformed(x)
            or unpack_dual(x).tangent is not None
            for x in arrays
        )

    def read(self, x: Array) -> float | None:
        if x.is_meta or _recording():
            return None
        x = x.detach()
        value = float(Largest.apply(x) if transformed(x) else x.max() if x.numel() else 0.0)
        return math.inf if math.isnan(value) else value

    def iterate(
        self, step: Callable[[T], T], state: T, remaining: Callable[[T], Array], limit: int
    ) -> T:
        first: Any = state
        while isinstance(first, tuple):
            first = first[0]
        # With no values, one step shows all that there is to see.
        return step(state) if first.is_meta else super().iterate(step, state, remaining, limit)

    def solve_at_zero(
        self, solve: Callable[..., Array], residual: Array, constants: Sequence[Array]
    ) -> Array:
        return SolveAtZero.apply(solve, residual, *constants)

    def adjoint(self, X: Array) -> Array:
        return X.mH

    def conj(self, x: Array) -> Array:
        return x.conj()

    def norm(self, X: Array) -> Array:
        return torch.linalg.vector_norm(X.detach(), dim=(-2, -1), keepdim=True)

    def at_least(self, x: Array, floor: float) -> Array:
        return x.clamp(min=floor)

    def combine(self, *terms: Term) -> Array:
        arrays = arrays_in(terms)
        products = [(X, C) for X, C in terms if C is not None]
        addends, batch = [X for X, C in terms if C is None], arrays[0].shape[:-2]
        alike = len(batch) < 2 and all(M.shape[:-2] == batch for M in arrays)
        if not (alike and products and terms[1:]):
            return super().combine(*terms)
        # Accumulate inside the products, with no tall temporary.
        add, in_place = torch.baddbmm if batch else torch.addmm, not self.tracked(*arrays)
        X, C = products.pop()
        total = add(sum(addends[1:], addends[0]), X, C) if addends else X @ C
        for X, C in products:
            total = add(total, X, C, out=total) if in_place else add(total, X, C)
        return total

    def add_multiple(self, Y: Array, scale: float, X: Array) -> Array:
        return Y.add(X, alpha=scale) if self.tracked(X, Y) else Y.add_(X, alpha=scale)

    def subtract(self, X: Array, C: Array, Y: Array, *, overwrite: bool = False) -> Array:
        return X @ C - Y if self.tracked(X, C, Y) else (X @ C).sub_(Y)

    def on_stack(self, function: Callable[..., T], *matrices: Array) -> T:
        first = matrices[0]
        packs = tiny.worth_packing(first) and all(X.shape == first.shape for X in matrices)
        if not packs or self.tracked(*matrices):
            return function(self, *matrices)
        result: Any = function(_PACKED, *map(tiny.pack, matrices))
        single = not isinstance(result, tuple)
        return cast(T, result.contiguous() if single else tuple(X.contiguous() for X in result))

    def add_identity(self, X: Array, shift: float) -> Array:
        X.diagonal(0, -2, -1).add_(shift)
        return X

    def _tall(self, X: Array, other: Array) -> bool:
        tall = X.ndim == other.ndim == 2 and X.is_cpu and len(X) >= 16 * _ROWS
        return bool(tall and not self.tracked(X, other))

    def consume(self, Y: Array, C: Array) -> Array:
        if not self._tall(Y, C):
            return Y @ C
        for piece in Y.split(8 * _ROWS):  # faulting in a new frame would cost as much again
            torch.mm(piece.clone(), C, out=piece)
        return Y

    def gram(self, X: Array, Y: Array) -> Array:
        if self._tall(X, Y) and max(X.shape[1], Y.shape[1]) <= 2 * LEAF:
            # MKL shares out the small result, not the long sums. A batch gives each thread rows.
            whole = len(X) - len(X) % _ROWS
            left, right = (M[:whole].unflatten(0, (-1, _ROWS)) for M in (X, Y))
            return (left.mH @ right).sum(0, dtype=X.dtype) + X[whole:].mH @ Y[whole:]
        return self.hermitian_product(X.mH, Y) if X is Y else X.mH @ Y

    def weigh(self, weights: Array, stack: Array, out: Array) -> Array:
        torch.mul(stack[0], float(weights[0]), out=out)
        for weight, X in zip(weights[1:].tolist(), stack[1:], strict=True):
            out.add_(X, alpha=weight)
        return out

    def lu_factors(self, M: Array) -> tuple[Array, Array, Array]:
        if not M.is_cpu or M.ndim > 2 or self.tracked(M) or (LW := _unpivoted_lu(M)) is None:
            return super().lu_factors(M)
        I, solve = self.eye(M), torch.linalg.solve_triangular
        L = LW.tril(-1) + I
        return L, solve(L, I, upper=False), solve(LW, I, upper=True)

    def subtract_quotient(self, X: Array, M: Array, Y: Array) -> Array:
        if not (self._large(X, M, Y) and M.is_cpu) or (LW := _unpivoted_lu(M)) is None:
            return super().subtract_quotient(X, M, Y)
        solve = functools.partial(torch.linalg.solve_triangular, LW, X, left=False, out=X)
        solve(upper=True)
        return solve(upper=False, unitriangular=True).sub_(Y)

    def divide_cholesky(self, Y: Array, S: Array) -> Array:
        if not self._large(Y, S):
            return super().divide_cholesky(Y, S)
        L, info = torch.linalg.cholesky_ex(S)
        L.diagonal().masked_fill_(info != 0, math.nan)
        return torch.linalg.solve_triangular(L.mH, Y, upper=True, left=False, out=Y)

    def may_diagonalize(self, X: Array) -> bool:
        return not self.tracked(X) and not tiny.many_and_tiny(X)

    def inv(self, M: Array) -> Array:
        F, info = torch.linalg.inv_ex(M)
        return self.nan_unless(info[..., None, None] == 0, F)

    def inv_cholesky(self, S: Array) -> Array:
        if tiny.many_and_tiny(S) and not self.tracked(S):
            return tiny.inv_cholesky(S)
        L, info = torch.linalg.cholesky_ex(self.sym(S) if self.tracked(S) else S)
        F = torch.linalg.solve_triangular(L.mH, self.eye(S), upper=True)
        return self.nan_unless(info[..., None, None] == 0, F)


def _recording() -> bool:
    return bool(torch.compiler.is_compiling() or torch._C._is_tracing())


def _unpivoted_lu(M: Array) -> Array | None:
    """Both factors in one matrix, if LAPACK finds no reason to pivot, as near the identity."""
    LW, order, singular = torch.linalg.lu_factor_ex(M)
    return LW if torch.equal(order, torch.arange(1, len(M) + 1).to(order) + singular) else None


class _PackedBackend(tiny.Packed, TorchBackend):
    """Runs what `on_stack` has packed."""


class _OpaqueBackend(TorchBackend):
    """Runs a map from inside a compiled graph: values steer it, but failures give NaN."""

    lends = False

    def known(self, *arrays: Array) -> bool:
        return False


retain_freed_memory()
BACKEND = TorchBackend(array_api_compat.torch, "PyTorch")
_PACKED = _PackedBackend(array_api_compat.torch, "PyTorch")
OPAQUE = _OpaqueBackend(array_api_compat.torch, "PyTorch")
