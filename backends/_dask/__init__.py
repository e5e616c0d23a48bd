"""Dask: run each map on coordinates, between one pass that reduces rows and one that expands them.

A row block is Zᵢ = QᵢRᵢ with orthonormal Qᵢ. Every map commutes with such isometries, so the
stacked Rᵢ stand for the frames. They are reduced again until one task can hold them, and that
task runs the ordinary map, checks and iterations included, on the blocks' own backend.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import array_api_compat.dask.array
import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.delayed import delayed

from .._backend import Backend
from .._frames.mass import Mass
from .._frames.span import Reduced, split_columns, whiten
from .._kernel import Kernel
from .._linalg.dtypes import is_complex, real_dtype
from .._registry import Library, get_backend
from .._typing import Array, DType
from . import tasks
from .driver import DaskDriver
from .graph import SMALL, map_rows
from .internals import meta_of
from .mass import row_scales, small_mass, solve_by_columns

#: Blocks of coordinates that one task reduces at the next level. More would make it a tall task.
FAN_IN = 16


class DaskBackend(Backend):
    driver = DaskDriver
    splits_rows = True

    def adopt(self, x: Array) -> Array:
        if any(np.isnan(size) for size in x.shape):
            raise ValueError(
                "A Dask array has unknown chunk sizes; call .compute_chunk_sizes() on it first."
            )
        if isinstance(meta_of(x), np.ma.MaskedArray):  # as netCDF gives
            return x.map_blocks(tasks.plain, meta=np.empty((0,) * x.ndim, x.dtype))
        return x

    def device(self, x: Array) -> Any:
        return None

    def known(self, *arrays: Array) -> bool:
        return False

    def to_host(self, x: Array) -> Array:
        value = tasks.plain(x.compute())
        return get_backend(value).to_host(value)

    def constant(self, values: Any, like: Array, dtype: DType = None) -> Array:
        host = da.from_array(np.asarray(values), chunks=-1)
        dtype = like.dtype if dtype is None else dtype
        return host.map_blocks(tasks.constant, meta_of(like), dtype, meta=_typed_meta(like, dtype))

    def take(self, X: Array, indices: Array) -> Array:
        # Slices keep the row chunks, which fancy indexing may merge.
        return da.concatenate([X[:0], *(X[i : i + 1] for i in indices)])

    def gaussian(self, seed: Any, shape: tuple[int, ...], like: Array) -> Array:
        same = like.ndim > 1 and like.shape[-2] == shape[-2]
        chunks = (*("auto",) * (len(shape) - 2), like.chunks[-2] if same else "auto", -1)
        seed = int(np.random.default_rng(seed).integers(2**63))
        draw = da.random.default_rng(seed).standard_normal
        draws = draw(shape, chunks=chunks)
        if is_complex(self, like):
            draws = draws + 1j * draw(shape, chunks=chunks)
        return draws.map_blocks(tasks.constant, meta_of(like), like.dtype, meta=meta_of(like))

    def run(
        self, job: Kernel, arrays: Sequence[Array], mass: Mass | None = None, **options: Any
    ) -> Array:
        arrays = _common_chunks(arrays)
        first, p = arrays[0], arrays[0].shape[-1]
        shape = (*job.leading, *(first.shape[:-2] if job.scalar else first.shape))
        dtype = real_dtype(self, first) if job.scalar else first.dtype
        if 0 in shape:
            return da.zeros(shape, dtype=dtype)
        R, expand = _reduce_scaled(arrays, mass)
        rows = () if job.scalar else (R.shape[-2], p + 1)
        small_shape = (*job.leading, *first.shape[:-2], *rows)
        task = functools.partial(tasks.run_small, job.name, len(arrays), options)
        small = [R] if mass is None else [R, small_mass(self, mass, _basis(R, expand))]
        result = _single_task(task, small, small_shape, dtype)
        return result if job.scalar else expand(result)

    def reduce(self, frames: Array, mass: Mass | None = None) -> Reduced:
        R, expand = _reduce_scaled(_common_chunks(list(frames)), mass)
        lazy = [] if mass is None else [small_mass(self, mass, _basis(R, expand))]
        R, *projected = da.compute(R, *lazy)
        b = get_backend(R)
        reduced = Reduced(
            b.xp.stack(split_columns(R, len(frames))),
            lambda C: expand(da.from_array(tasks.with_witness(C, R), chunks=-1)),
        )
        return whiten(b, reduced, *projected) if projected else reduced

    def solve_mass(self, mass: Mass, X: Array) -> Array:
        return super().solve_mass(mass, X) if mass.kind == "weights" else solve_by_columns(mass, X)

    def expm(self, A: Array, /) -> Array:
        return _small_primitive("expm", A, A.shape[-2:])

    def logm_unitary(self, Q: Array, /) -> Array:
        return _small_primitive("logm_unitary", Q, Q.shape[-2:])

    def inv_sqrtm(self, S: Array, /) -> Array:
        return _small_primitive("inv_sqrtm", S, S.shape[-2:])

    def schur_skew(self, A: Array, /) -> Any:
        return _small_primitive("schur_skew", A, A.shape[-2:], A.shape[-2:])

    def svd(self, M: Array, /) -> Any:
        (m, n), k = M.shape[-2:], min(M.shape[-2:])
        return _small_primitive("svd", M, (m, k), (k,), (k, n))


def _common_chunks(arrays: Sequence[Array]) -> list[Array]:
    """One batch shape, whole columns, and for each other axis the finest chunks on offer."""
    shape = np.broadcast_shapes(*(x.shape[:-1] for x in arrays))
    arrays = [da.broadcast_to(x, (*shape, x.shape[-1])) for x in arrays]
    finest = (min((x.chunks[axis] for x in arrays), key=max) for axis in range(len(shape)))
    chunks = [tuple(size for size in sizes if size) or (0,) for sizes in finest]
    return [x.rechunk((*chunks, -1), method="tasks") for x in arrays]


def _reduce_scaled(
    arrays: list[Array], mass: Mass | None
) -> tuple[Array, Callable[[Array], Array]]:
    """`_reduce`, to a basis in which the mass matrix is no longer graded."""
    if mass is None:
        return _reduce(arrays)
    d = row_scales(mass, arrays)
    R, expand = _reduce([d * X for X in arrays])
    return R, lambda C: expand(C) / d


def _reduce(arrays: list[Array], outermost: bool = True) -> tuple[Array, Callable[[Array], Array]]:
    """Coordinates of the joined columns in one block of rows, and the lazy map back from them.

    That map takes coordinates with a witness, and returns the tall array without it.
    """
    first, width, meta = arrays[0], sum(x.shape[-1] for x in arrays), meta_of(arrays[0])
    batch, rows = first.chunks[:-2], tuple(min(m, width) for m in first.chunks[-2])
    spans = map_rows(f"{SMALL}span", tasks.reduce_block, arrays, [], (*batch, rows, (width,)), meta)
    top, bases = (
        spans.map_blocks(operator.itemgetter(i), name=f"{spans.name}-{i}", meta=meta)
        for i in range(2)
    )
    expand_top: Callable[[Array], Array] = tasks.same
    if len(rows) > 1:
        merged = tuple(sum(rows[i : i + FAN_IN]) for i in range(0, len(rows), FAN_IN))
        top, expand_top = _reduce([top.rechunk({top.ndim - 2: merged}, method="tasks")], False)

    def expand(C: Array) -> Array:
        leading = tuple((1,) * size for size in C.shape[: C.ndim - first.ndim])
        C = expand_top(C).rechunk((*leading, *batch, rows, -1), method="tasks")
        C = C.map_blocks(tasks.same, name=f"{SMALL}result-{tokenize(C)}", meta=meta)
        chunks = (*leading, *first.chunks[:-1], (C.shape[-1] - outermost,))
        if not outermost:
            return map_rows(f"{SMALL}expand", tasks.expand_block, arrays, [bases, C], chunks, meta)
        name, ones = f"{SMALL}scale-{tokenize(top)}", (*batch, (1,), (1,))
        scale = top.map_blocks(tasks.block_norm, name=name, chunks=ones, meta=meta)
        small = [bases, C, scale]
        return map_rows("stiefel-expand", tasks.expand_and_check, arrays, small, chunks, meta)

    return top, expand


def _basis(R: Array, expand: Callable[[Array], Array]) -> Array:
    """The tall orthonormal basis in which R holds the coordinates."""
    chunks = (*R.chunks[:-1], (R.shape[-2] + 1,))
    name = f"{SMALL}identity-{tokenize(R)}"
    return expand(R.map_blocks(tasks.identity, name=name, chunks=chunks, meta=meta_of(R)))


def _typed_meta(like: Array, dtype: DType) -> Array:
    """`meta_of` for a task that returns another dtype."""
    return meta_of(like).real.astype(dtype)


def _single_task(
    function: Callable[..., Array], arrays: list[Array], shape: tuple[int, ...], dtype: DType
) -> Array:
    whole = [x.rechunk(-1, method="tasks").to_delayed(optimize_graph=False).item() for x in arrays]
    value = delayed(function)(*whole, dask_key_name=f"{SMALL}map-{tokenize(function, arrays)}")
    return da.from_delayed(value, shape, meta=_typed_meta(arrays[0], dtype))


def _small_primitive(name: str, X: Array, *shapes: tuple[int, ...]) -> Any:
    """One task for each chunk of the batch."""
    # Running it on one small matrix checks the shape, and shows the dtypes.
    sample = np.eye(*(min(size, 2 + (size != X.shape[-1])) for size in X.shape[-2:]), dtype=X.dtype)
    results = tasks.primitive(name, sample if X.ndim > 1 else sample[0])
    metas = (
        tuple(_typed_meta(X, x.dtype) for x in results)
        if shapes[1:]
        else _typed_meta(X, results.dtype)
    )
    names = {size: f"d{size}" for shape in (X.shape[-2:], *shapes) for size in shape}
    cores = [f"({','.join(names[size] for size in shape)})" for shape in (X.shape[-2:], *shapes)]
    return da.apply_gufunc(
        functools.partial(tasks.primitive, name),
        f"{cores[0]}->{','.join(cores[1:])}",
        X.rechunk({X.ndim - 2: -1, X.ndim - 1: -1}),
        meta=metas,
    )


LIBRARY = Library(DaskBackend(array_api_compat.dask.array, "Dask"), (da.Array,))
