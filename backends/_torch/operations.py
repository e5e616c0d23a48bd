"""PyTorch's side of the contract."""

import contextlib
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any

import array_api_compat.torch
import torch
from torch.autograd.forward_ad import unpack_dual

from .._backend import Backend
from .._frames.mass import Mass, by_columns
from .._frames.sums import LONG_ROWS
from .._linalg import factorisations
from .._linalg.dispatch import Rule
from .._linalg.dtypes import as_double, as_single, is_double
from .._linalg.elementary import eye, largest, nan_unless, sym, table, table_slot
from .._typing import Array, DType, T, Term
from . import tall, transforms
from .gaps import linalg
from .precision import exact_products, off_host
from .private import in_forward_mode, transform_depth
from .transforms import recording, transformed


class TorchOperations(Backend):
    gram = tall.gram
    _times = tall.times

    def combine(self, *terms: tuple[Array, Array | None]) -> Array:
        Y = tall.accumulate(self, terms)
        return super().combine(*terms) if Y is None else Y

    def evaluate(self, terms: Sequence[Term], spare: Array = None) -> Array:
        Y = tall.accumulate(self, terms)
        return super().evaluate(terms) if Y is None else Y

    def inv(self, M: Array) -> Array:
        F, info = linalg(self, "inv_ex", M)
        return nan_unless(self, info[..., None, None] == 0, F)

    def inv_cholesky(self, S: Array) -> Array:
        L, info = linalg(self, "cholesky_ex", sym(self, S) if self.tracked(S) else S)
        F = linalg(self, "solve_triangular", L.mH, eye(self, S), upper=True)
        return nan_unless(self, info[..., None, None] == 0, F)

    def lu_factors(self, M: Array) -> tuple[Array, Array, Array]:
        if M.is_cpu and M.ndim == 2 and not self.tracked(M) and not self.waits(M):
            # Near the identity LAPACK finds no reason to pivot, and its factors are ours.
            LW, order, singular = torch.linalg.lu_factor_ex(M)
            if torch.equal(order, torch.arange(1, len(M) + 1).to(order) + singular):
                I, solve = eye(self, M), torch.linalg.solve_triangular
                L = LW.tril(-1) + I
                return L, solve(L, I, upper=False), solve(LW, I, upper=True)
        return super().lu_factors(M)

    def solve_mass(self, mass: Mass, X: Array) -> Array:
        if mass.kind != "dense":
            return super().solve_mass(mass, X)
        # Plain `solve` would wait for its status; a singular B leaves NaN or infinity anyway.
        return by_columns(self, lambda Y: linalg(self, "solve_ex", mass.B, Y)[0], X)

    def shifted(self, X: Array, scale: Array | float, shift: float) -> Array:
        if self.waits(X) and not isinstance(scale, torch.Tensor):
            return torch.add(eye(self, X, shift), X, alpha=scale)
        return super().shifted(X, scale, shift)

    def multiply_add(self, X: Array, Y: Array, Z: Array) -> Array:
        if X.ndim > 3 or X.shape != Y.shape or Z.shape not in (X.shape, X.shape[-2:]):
            return X @ Y + Z
        return (torch.addmm if X.ndim == 2 else torch.baddbmm)(Z, X, Y)

    def norm(self, X: Array) -> Array:
        return torch.linalg.vector_norm(self.detach(X), dim=(-2, -1), keepdim=True)

    def adopt(self, x: Array) -> Array:
        if x.layout != torch.strided:
            raise TypeError("Sparse tensors are not supported; convert with .to_dense().")
        return x

    def device(self, x: Array) -> Any:
        return x.device

    def waits(self, x: Array) -> bool:
        return not recording() and off_host(x)

    def constant(self, values: Any, like: Array, dtype: DType = None) -> Array:
        return torch.tensor(values, dtype=dtype or like.dtype, device=like.device)

    def gaussian(self, seed: Any, shape: tuple[int, ...], like: Array) -> Array:
        if not isinstance(seed, torch.Generator):
            return super().gaussian(seed, shape, like)
        draws = torch.randn(shape, generator=seed, dtype=like.dtype, device=seed.device)
        return draws.to(like.device)

    def to_host(self, x: Array) -> Array:
        return transforms.to_numpy(x)

    def detach(self, x: Array) -> Array:
        return x.detach()

    def context(self, like: Array) -> AbstractContextManager[Any]:
        return full_precision(like)

    def known(self, *arrays: Array) -> bool:
        return not recording() and not any(x.is_meta or transforms.under_vmap(x) for x in arrays)

    def tracked(self, *arrays: Array) -> bool:
        if recording() or (torch.is_grad_enabled() and any(x.requires_grad for x in arrays)):
            return True
        if not (transform_depth() or in_forward_mode()):  # which spares asking each tensor
            return False
        return any(transformed(x) or unpack_dual(x).tangent is not None for x in arrays)

    def _read(self, x: Array) -> float | None:
        if x.is_meta or recording():
            return None
        largest = transforms.Largest
        return float((largest.apply if transformed(x) else largest.forward)(x.detach()))

    def iterate(
        self, step: Callable[[T], T], state: T, remaining: Callable[[T], Array], limit: int
    ) -> T:
        first: Any = state
        while isinstance(first, tuple | list):
            first = first[0]
        # With no values, one step shows all that there is to see.
        return step(state) if first.is_meta else super().iterate(step, state, remaining, limit)

    def differentiate(self, rule: Rule, function: Callable[..., T], *arrays: Array) -> T:
        # Nested forward mode would take a rule for a constant. A guess is as short as `_Near`.
        if self.guesses or in_forward_mode() or recording() or any(x.is_meta for x in arrays):
            return function(self, *arrays)
        with contextlib.suppress(_Far):
            return function(_Near(self.xp, self.name), *arrays)
        result: Any = _ByRule.apply(self, rule, function, *arrays)
        # Copies, so that the caller may change them before the backward pass.
        copies: Any = tuple(X.clone() for X in result)
        return copies if len(copies) > 1 else copies[0]  # type: ignore[no-any-return]

    def solve_at_zero(
        self, solve: Callable[..., Array], residual: Array, constants: Sequence[Array] | None
    ) -> Array:
        return transforms.SolveAtZero.apply(solve, residual, *(constants or ()))


class _Unchecked(TorchOperations):
    """For a map inside a compiled graph or `vmap`: values steer it, but failures give NaN."""

    def known(self, *arrays: Array) -> bool:
        return False


UNCHECKED = _Unchecked(array_api_compat.torch, "PyTorch")


class _Far(Exception):
    """A primitive needs more than its near route."""


class _Near(TorchOperations):
    """Follows a primitive's near route, if that serves.

    That is a few products, which autograd has saved and a rule would have to make again. Their
    backward pass takes half the rule's time, and never waits for a device.
    """

    differentiate = Backend.differentiate

    def branch(
        self, size: Array, limit: float, near: Callable[[float], T], far: Callable[[], T]
    ) -> T:
        return super().branch(size, limit, near, self._give_up)

    def _give_up(self, *_: Any, **__: Any) -> Any:
        raise _Far

    iterate = lu_factors = _give_up


class _Stepwise(TorchOperations):
    """For tensors that a transform has wrapped: it follows every step, and writes to none."""

    differentiate = Backend.differentiate

    def tracked(self, *arrays: Array) -> bool:
        return True


class _ByRule(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(b: Backend, rule: Rule, function: Callable[..., Any], *arrays: Array) -> Any:
        b = _Stepwise(b.xp) if any(map(transformed, arrays)) else b
        result = function(b, *(X.detach() for X in arrays))
        return result if isinstance(result, tuple) else (result,)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, results: Any) -> None:
        ctx.b, ctx.rule, _, *arrays = inputs
        ctx.save_for_backward(*arrays, *results)

    @staticmethod
    def backward(ctx: Any, *gradients: Array) -> Any:
        b = ctx.b if all(map(transforms.has_memory, gradients)) else _Stepwise(ctx.b.xp)
        count, saved = len(gradients), ctx.saved_tensors
        given = (saved[-count:], gradients) if count > 1 else (saved[-1], gradients[0])
        with b.context(saved[0]):
            return None, None, None, *ctx.rule.pull(b, saved[:-count], *given)


@factorisations.factorise.register
def _factorise(b: TorchOperations, name: str, X: Array, **options: Any) -> Any:
    if name == "qr" and X.is_cpu and X.shape[-2] > LONG_ROWS and not is_double(b, X):
        # MKL's reflections add up their terms one by one.
        return [as_single(b, part) for part in linalg(b, name, as_double(b, X), **options)]
    return linalg(b, name, X, **options)


@table.register
def _table(b: TorchOperations, like: Array, make: Callable[..., Array], *key: Hashable) -> Array:
    if recording() or type(like) not in (torch.Tensor, torch.nn.Parameter):
        return b.constant(make(*key), like)
    if slot := table_slot(b, like, make, *key):
        return slot[0]
    with torch.inference_mode(False):  # a later call may save it for its backward pass
        uploaded = torch.func.debug_unwrap(b.constant(make(*key), like))
    if type(uploaded) is torch.Tensor:  # not a mode's stand-in, which ends with the mode
        slot.append(uploaded)
    return uploaded


@largest.register
def _largest(b: TorchOperations, X: Array) -> Array:
    if b.waits(X):  # one call, which on a CPU is the slower
        return torch.linalg.vector_norm(X.detach(), math.inf, dim=(-2, -1), keepdim=True)
    return X.detach().abs().amax((-2, -1), keepdim=True)


def full_precision(like: Array) -> AbstractContextManager[Any]:
    """A context without autocast or TF32. Asking first is much cheaper than entering one."""
    # A compiled graph runs each map as an operator, which asks again when it runs.
    products = contextlib.nullcontext() if recording() else exact_products(like)
    kind = "cpu" if like.is_cpu else like.device.type
    if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
        uncast = torch.autocast(kind, enabled=False)
        return uncast if recording() else _both(uncast, products)
    return products


@contextlib.contextmanager
def _both(outer: AbstractContextManager[Any], inner: AbstractContextManager[Any]) -> Iterator[None]:
    with outer, inner:
        yield
