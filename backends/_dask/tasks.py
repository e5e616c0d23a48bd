"""What Dask's workers run. It takes blocks, and computes on their own backend."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from .._frames.span import Reduced, Span, parts_times, split_columns, whiten
from .._kernel import KERNELS, converting_iterate
from .._linalg.dtypes import eps
from .._linalg.elementary import adjoint, dot, eye, indicator, join, nan_unless, probe_vectors
from .._registry import get_backend
from .._typing import Array, DType


def plain(X: Array) -> Array:
    """A block as its library's plain array. Dask may not know that a block is a masked one."""
    return get_backend(X).adopt(X)


def primitive(name: str, X: Array) -> Any:
    return getattr(get_backend(X), name)(plain(X))


def constant(values: Array, like: Array, dtype: DType) -> Array:
    return get_backend(like).constant(values, like, dtype)


def same(x: Array) -> Array:
    return x


class _Basis(NamedTuple):
    """What the second pass needs of the first."""

    factors: tuple[Array, ...] | None
    offset: bool
    #: ‖Zz‖, for the z of `with_witness`.
    length: Array


def _columns(blocks: Sequence[Array], offset: bool) -> list[Array]:
    """What is reduced. Both passes must form it alike."""
    return [blocks[0], blocks[1] - blocks[0]] if offset else list(blocks)


def reduce_block(*blocks: Array) -> tuple[Array, _Basis]:
    blocks = tuple(map(plain, blocks))
    b, parts = get_backend(blocks[0]), list(blocks)
    with b.context(blocks[0]):
        size, ok = sum(map(b.norm, blocks)), None
        if b.read(0 * size) != 0:
            # Keep a NaN in its own column and entry, so that the check names the right argument.
            ok = join(b, [b.xp.all(b.xp.isfinite(X), axis=-2, keepdims=True) for X in blocks], -1)
            parts = [b.xp.where(b.xp.isfinite(X), X, 0.0) for X in blocks]
        # Two nearby frames are nearly dependent; one and their difference are not.
        offset = len(parts) == 2 and b.read(indicator(b, dot(b, *parts) <= size**2 / 5)) == 0
        R, factors = Span.of(b, _columns(parts, offset))
        if offset:
            first, difference = split_columns(R, 2)
            R = join(b, [first, first + difference], -1)
        basis = _Basis(factors, offset, b.norm(R @ probe_vectors(b, R)[:, :1]))
        return R if ok is None else nan_unless(b, ok, R), basis


def _expander(basis: _Basis, blocks: tuple[Array, ...]) -> Callable[[Array], Array]:
    parts = _columns(blocks, basis.offset)
    return Span(None, basis.factors).basis(get_backend(blocks[0]), parts)


def expand_block(basis: _Basis, C: Array, *blocks: Array) -> Array:
    with get_backend(C).context(C):
        return _expander(basis, blocks)(C)


def with_witness(C: Array, R: Array) -> Array:
    """Add the column Rz. It must expand to Zz, which shows that both passes had one basis."""
    b = get_backend(R)
    with b.context(R):
        return join(b, [C, R @ probe_vectors(b, R)[:, :1]], -1)


def expand_and_check(basis: _Basis, C: Array, scale: Array, *blocks: Array) -> Array:
    b, blocks = get_backend(blocks[0]), tuple(map(plain, blocks))
    with b.context(C):
        expand = _expander(basis, blocks)
        z = probe_vectors(b, join(b, [X[..., :1, :] for X in blocks], -1))
        Zz = parts_times(b, list(blocks), z[:, :1])
        change = b.norm(expand(C[..., -1:]) - Zz) + b.xp.abs(b.norm(Zz) - basis.length)
        if b.read(indicator(b, change > eps(b, C) ** 0.6 * scale)):
            raise RuntimeError(
                "A block changed between the two passes over it. Seed whatever is random in its "
                "graph, do not overwrite its store, or .persist() the array."
            )
        return expand(C[..., :-1])


def block_norm(R: Array) -> Array:
    b = get_backend(R)
    with b.context(R):
        return b.norm(R)


def identity(R: Array) -> Array:
    """The coordinates of the basis itself."""
    b = get_backend(R)
    with b.context(R):
        return with_witness(eye(b, adjoint(b, R)), R)


def run_small(
    name: str, count: int, options: dict[str, Any], R: Array, small_mass: Array = None
) -> Array:
    b, reduced = get_backend(R), Reduced(R, same)
    with b.context(R):
        reduced = reduced if small_mass is None else whiten(b, reduced, small_mass)
        with converting_iterate(lambda _: None):  # coordinates would pass for a frame
            result = b.run(KERNELS[name], split_columns(reduced.coordinates, count), **options)
        return result if KERNELS[name].scalar else with_witness(reduced.expand(result), R)
