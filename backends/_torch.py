"""PyTorch. Every kernel is made of its ordinary operations, so autograd needs no rules for them."""

import contextlib
import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import array_api_compat.torch
import torch
from torch.autograd.forward_ad import unpack_dual

from ._control import Kernel
from ._heap import retain_freed_memory
from ._in_place import LEAF, InPlaceBackend
from ._torch_compile import operator_serves, run_as_operator
from ._torch_transforms import Largest, SolveAtZero, transformed, under_vmap
from ._typing import Array, DType

T = TypeVar("T")


class TorchBackend(InPlaceBackend):
    matmul = staticmethod(torch.matmul)
    array_types = (torch.Tensor,)

    def adopt(self, x: Array) -> Array:
        if x.layout != torch.strided:
            raise TypeError("Sparse tensors are not supported; convert with .to_dense().")
        return x

    def device(self, x: Array) -> Any:
        return x.device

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
            return (x.float() if x.dtype == torch.bfloat16 else x).numpy(force=True).copy()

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

    def combine(self, *terms: tuple[Array, Array | None]) -> Array:
        (X, C), (Y, D) = terms[0], terms[-1]
        if len(terms) != 2 or C is None:
            return super().combine(*terms)
        arrays = (X, C, Y) if D is None else (X, C, Y, D)
        if X.ndim > 3 or any(M.shape[:-2] != X.shape[:-2] for M in arrays):
            return super().combine(*terms)
        # Accumulate inside the product, with no tall temporary.
        add = torch.addmm if X.ndim == 2 else torch.baddbmm
        if D is None:
            return add(Y, X, C)
        total = Y @ D
        return add(total, X, C) if self.tracked(*arrays) else add(total, X, C, out=total)

    def add_identity(self, X: Array, shift: float) -> Array:
        X.diagonal(0, -2, -1).add_(shift)
        return X

    def gram(self, X: Array, Y: Array) -> Array:
        return self.hermitian_product(X.mH, Y) if X is Y else X.mH @ Y

    def polynomial(self, blocks: Array, powers: list[Array], hermitian: bool) -> Array:
        if powers[0].numel() <= LEAF**2 or self.tracked(powers[0]):
            return super().polynomial(blocks, powers, hermitian)
        multiply: Any = self.hermitian_product if hermitian else torch.matmul
        while len(powers) < blocks.shape[1]:
            powers = [*powers, multiply(powers[-1], powers[0])]
        total = None
        for row in reversed(blocks.tolist()):
            total = torch.zeros_like(powers[0]) if total is None else multiply(powers[-1], total)
            for coefficient, power in zip(row, powers, strict=True):
                total.add_(power, alpha=coefficient)
        return self.add_identity(total, 1.0)

    def lu_factors(self, M: Array) -> tuple[Array, Array, Array]:
        if M.is_cpu and M.ndim == 2 and not self.tracked(M):
            # Near the identity LAPACK finds no reason to pivot, and its factors are ours.
            LW, order, singular = torch.linalg.lu_factor_ex(M)
            if torch.equal(order, torch.arange(1, len(M) + 1).to(order) + singular):
                I, solve = self.eye(M), torch.linalg.solve_triangular
                L = LW.tril(-1) + I
                return L, solve(L, I, upper=False), solve(LW, I, upper=True)
        return super().lu_factors(M)

    def divide_cholesky(self, Y: Array, S: Array) -> Array:
        if not self._large(Y):
            return super().divide_cholesky(Y, S)
        L, info = torch.linalg.cholesky_ex(S)
        return torch.linalg.solve_triangular(
            self.nan_unless(info == 0, L).mH, Y, upper=True, left=False
        )

    def may_diagonalize(self, X: Array) -> bool:
        return not self.tracked(X) and not _many_and_tiny(X)

    def inv(self, M: Array) -> Array:
        F, info = torch.linalg.inv_ex(M)
        return self.nan_unless(info[..., None, None] == 0, F)

    def inv_cholesky(self, S: Array) -> Array:
        if _many_and_tiny(S) and not self.tracked(S):
            return _inv_cholesky_entrywise(S)
        L, info = torch.linalg.cholesky_ex(self.sym(S) if self.tracked(S) else S)
        F = torch.linalg.solve_triangular(L.mH, self.eye(S), upper=True)
        return self.nan_unless(info[..., None, None] == 0, F)


def _recording() -> bool:
    return bool(torch.compiler.is_compiling() or torch._C._is_tracing())


def _many_and_tiny(X: Array) -> bool:
    """Whether LAPACK, looping over the stack, would spend more on calls than on arithmetic."""
    return bool(X.shape[-1] <= 8 and math.prod(X.shape[:-2]) >= 64)


def _inv_cholesky_entrywise(S: Array) -> Array:
    """Gaussian elimination with the batch as the fast axis, so each step is one vector sweep."""
    p = S.shape[-1]
    work = S.new_zeros((p, 2 * p, S.numel() // p**2))  # [S, I] becomes [R, R⁻ᴴ]
    work[:, :p] = S.reshape(-1, p, p).permute(1, 2, 0)
    work[:, p:].diagonal().fill_(1)
    for j in range(p):
        row = work[j, j : p + j + 1]
        row *= row[0].real.rsqrt()
        work[j + 1 :, j : p + j + 1] -= row[1 : p - j, None].conj() * row
    return work[:, p:].permute(2, 1, 0).conj().resolve_conj().contiguous().view(S.shape)


class _OpaqueBackend(TorchBackend):
    """Runs a map from inside a compiled graph: values steer it, but failures give NaN."""

    def known(self, *arrays: Array) -> bool:
        return False


retain_freed_memory()
BACKEND = TorchBackend(array_api_compat.torch, "PyTorch")
OPAQUE = _OpaqueBackend(array_api_compat.torch, "PyTorch")
