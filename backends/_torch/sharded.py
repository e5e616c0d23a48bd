"""PyTorch's DTensor: each map runs on a rank's own entries of a batch, or on coordinates.

DTensor has no rules for most factorisations, and takes far longer over an operation than a small
matrix needs. So the formulas never see one.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import array_api_compat.torch
import numpy as np
import torch
from torch.distributed.tensor import DTensor, Partial, distribute_tensor

from .._backend import Backend
from .._frames.driver import Driver
from .._frames.layout import layout_of
from .._frames.mass import DEFINITE_REMEDY, NOT_DEFINITE, Mass
from .._frames.span import Reduced
from .._kernel import Kernel, converting_iterate
from .._linalg.elementary import largest, may_hold_nan
from .._registry import Library
from .._typing import Array, DType
from . import LIBRARY as PLAIN
from .coordinates import OnCoordinates, RowGroup
from .driver import TorchDriver
from .operations import TorchOperations
from .placements import ROWS, Axes, TensorLayout, axes_of, joined, placements, replicated, split
from .transforms import uncompiled

_plain = PLAIN.backend


class _Namespace:
    """PyTorch's, with a mesh for a device."""

    def __getattr__(self, name: str) -> Any:
        return getattr(array_api_compat.torch, name)

    def eye(self, n: int, *, dtype: DType, device: Any) -> Array:
        return replicated(torch.eye(n, dtype=dtype, device=device.device_type), device)

    def tensordot(self, weights: Array, stack: Array, axes: int) -> Array:
        """Over the leading `axes`. DTensor's own flattens the rows, which uneven shards forbid."""
        shares = [p if p.is_replicate() else Partial() for p in stack.placements]
        local = split(weights, (None,) * len(shares)).to_local(grad_placements=shares)
        shape = (*weights.shape[: weights.ndim - axes], *stack.shape[axes:])
        result = torch.tensordot(local, stack.to_local(), axes)
        return joined(result, stack.device_mesh, axes_of(stack), shape)


def _on_whole(name: str) -> Any:
    """That primitive for small matrices, which every rank computes for itself."""

    def primitive(b: Backend, X: Array, /) -> Any:
        result = getattr(_plain, name)(X.full_tensor())
        if isinstance(result, tuple):
            return tuple(replicated(part, X.device_mesh) for part in result)
        return replicated(result, X.device_mesh)

    return primitive


class _ShardedDriver(Driver):
    linearise = TorchDriver.linearise


class ShardedBackend(Backend):
    driver, splits_rows = _ShardedDriver, True
    solve_at_zero = TorchOperations.solve_at_zero

    expm, logm_unitary = _on_whole("expm"), _on_whole("logm_unitary")
    inv_sqrtm, schur_skew = _on_whole("inv_sqrtm"), _on_whole("schur_skew")
    svd, eigh, inv = _on_whole("svd"), _on_whole("eigh"), _on_whole("inv")

    def gram(self, X: Array, Y: Array) -> Array:
        """The ranks' partial sums are added up, and so are those of the gradient."""
        axes = axes_of(product := X.mH @ Y)
        return joined(split(product, axes).to_local(), product.device_mesh, axes, product.shape)

    def device(self, x: Array) -> Any:
        return x.device_mesh

    def constant(self, values: Any, like: Array, dtype: DType = None) -> Array:
        return replicated(_plain.constant(values, like, dtype), like.device_mesh)

    def to_host(self, x: Array) -> Array:
        return _plain.to_host(x.detach().full_tensor())

    def gaussian(self, seed: Any, shape: tuple[int, ...], like: Array) -> Array:
        # The first rank's draws, because the ranks' seeds may differ.
        parts = placements(TensorLayout.of([like]).axes_in(shape), len(shape))
        return distribute_tensor(_plain.gaussian(seed, shape, like), like.device_mesh, parts)

    def take(self, X: Array, indices: Array) -> Array:
        axes = tuple(None if axis == -X.ndim else axis for axis in axes_of(X))
        rows = _plain.take(split(X, axes).to_local(), indices)
        return joined(rows, X.device_mesh, axes, (len(indices), *X.shape[1:]))

    def context(self, like: Array) -> Any:
        return _plain.context(like)

    def known(self, *arrays: Array) -> bool:
        return False  # values are checked inside `run`

    def _read(self, x: Array) -> float | None:
        return _plain.read(x.detach().full_tensor())

    def tracked(self, *arrays: Array) -> bool:
        return torch.is_grad_enabled() and any(x.requires_grad for x in arrays)

    def detach(self, x: Array) -> Array:
        return x.detach()

    @uncompiled
    def run(
        self, job: Kernel, arrays: Sequence[Array], mass: Mass | None = None, **options: Any
    ) -> Array:
        layout, root = TensorLayout.of(arrays), _root_of_weights(mass)
        if root is not None:
            arrays, mass = [root * X for X in arrays], None

        def function(*frames: Array) -> Array:
            return _plain.run(job, frames, _whole(mass), **options)

        def finished(X: Array) -> Array:
            return layout.place(X if root is None else X / root)

        # A rank needs whole rows; and all of them, if a dense mass matrix couples them.
        axes = tuple(None if mass else ROWS if axis == -1 else axis for axis in layout.axes)
        with converting_iterate(finished), self.context(arrays[0]):
            result = _on_shards(job, function, arrays, axes)
        return layout.place(result, 0) if job.scalar else finished(result)

    def reduce(self, frames: Array, mass: Mass | None = None) -> Reduced:
        mesh, root = frames.device_mesh, _root_of_weights(mass)
        if mass is not None and root is None:
            whole = _plain.reduce(frames.full_tensor(), _whole(mass))
            return Reduced(whole.coordinates, lambda C: replicated(whole.expand(C), mesh))
        axes = tuple(None if axis is None else ROWS for axis in axes_of(frames))
        shards = split(frames if root is None else root * frames, axes).to_local()
        coordinates, expand = RowGroup(mesh, axes, frames.shape[-2]).reduce(shards.unbind())

        def expanded(C: Array) -> Array:
            X = joined(expand(C), mesh, axes, frames.shape[1:])
            return X if root is None else X / root

        return Reduced(torch.stack(coordinates), expanded)

    def solve_mass(self, mass: Mass, X: Array) -> Array:
        if mass.kind == "weights":
            return super().solve_mass(mass, X)
        solved = _plain.solve_mass(mass._replace(B=mass.B.full_tensor()), X.full_tensor())
        return TensorLayout.of([X]).place(replicated(solved, X.device_mesh))


def _whole(mass: Mass | None) -> Mass | None:
    return None if mass is None else mass._replace(B=mass.B.full_tensor())


def _root_of_weights(mass: Mass | None) -> Array | None:
    """√B as a column, if B is diagonal and has no zeros: √B U is an ordinary frame."""
    if mass is None or mass.kind != "weights":
        return None
    w = mass.B.detach().to_local()
    good = w.isfinite() & ((w - w.conj()).abs() <= 1e-4 * w.real)
    if not _on_any_rank(not (good & (w != 0)).all(), mass.B):
        return mass.B.sqrt()[:, None]
    if _on_any_rank(not good.all(), mass.B):
        good = joined(good.float(), mass.B.device_mesh, axes_of(mass.B), mass.B.shape)
        i = int(good.full_tensor().argmin())
        value = mass.B.full_tensor()[i].item()
        raise ValueError(f"{NOT_DEFINITE}: mass[{i}] is {value}. {DEFINITE_REMEDY}")
    return None


def _on_any_rank(condition: bool, like: Array) -> bool:
    mesh, flag = like.device_mesh, torch.tensor(float(condition), device=like.device)
    return bool(DTensor.from_local(flag, mesh, [Partial()] * mesh.ndim).full_tensor())


def _on_shards(
    job: Kernel, function: Callable[..., Array], arrays: Sequence[Array], axes: Axes
) -> Array:
    """The map, with the frames split along these axes of their rows and their batch."""
    mesh, shape = arrays[0].device_mesh, np.broadcast_shapes(*(X.shape for X in arrays))
    group = RowGroup(mesh, tuple(axis if axis == ROWS else None for axis in axes), shape[-2])
    batched, failed = group.axes != axes, False
    shards = [split(X.expand(shape) if any(axes) else X, axes).to_local() for X in arrays]
    try:
        if group.size > 1:
            result = OnCoordinates.apply(function, group, job.scalar, *shards)
        else:
            result = function(*shards)
    except (ValueError, RuntimeError) as error:
        if batched and _is_verdict(error):
            failed = True
        else:
            if hasattr(error, "iterate"):
                error.iterate = joined(error.iterate, mesh, axes, shape)
            raise
    if batched and _on_any_rank(failed, arrays[0]):
        # All ranks must raise, and name the entry by its place in the whole batch.
        return _on_shards(job, function, arrays, tuple(ROWS if axis else None for axis in axes))
    if job.scalar:
        axes = tuple(None if axis in (None, ROWS) else axis - ROWS for axis in axes)
    return joined(result, mesh, axes, (*job.leading, *(shape[:-2] if job.scalar else shape)))


def _is_verdict(error: Exception) -> bool:
    """Whether it is about the values, and not, say, a lack of memory."""
    return isinstance(error, ValueError) or hasattr(error, "iterate")


@layout_of.register
def _layout_of(b: ShardedBackend, frames: Sequence[Array], stacked: bool = False) -> TensorLayout:
    return TensorLayout.of(frames, stacked)


@may_hold_nan.register
def _may_hold_nan(b: ShardedBackend, X: Array, rows: int | None = None) -> bool:
    return _on_any_rank(not X.detach().to_local().isfinite().all(), X)


@largest.register
def _largest(b: ShardedBackend, X: Array) -> Array:
    """A maximum across ranks may drop NaN, so that counts as infinity."""
    sizes = X.detach().abs().nan_to_num(math.inf, math.inf)
    return sizes.amax((-2, -1), keepdim=True)


_XP: Any = _Namespace()
LIBRARY = Library(ShardedBackend(_XP, "DTensor"), (DTensor,))
