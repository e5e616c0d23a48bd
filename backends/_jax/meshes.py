"""Arrays on a mesh of devices.

On explicit axes, JAX wants each product over the rows, each slice and each branch to state its
sharding. The formulas know nothing of that, so they run on the same mesh with automatic axes,
where the compiler splits them, and the result is given the sharding of the frames.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import NamedSharding, PartitionSpec

from .._backend import Backend
from .._frames.space import Space
from .._kernel import converting_iterate
from .._typing import Array

# Versions without this have no explicit axes by default, and tracers without a sharding.
_TYPED = hasattr(jax.sharding, "reshard")


def sharding_of(x: Any) -> Any:
    """Its sharding on a mesh, or None. A tracer shows only its explicit axes."""
    if isinstance(x, jax.core.Tracer):
        sharding = jax.typeof(x).sharding if _TYPED else None
        return None if sharding is None or sharding.mesh.empty else sharding
    sharding = x.sharding if isinstance(x, jax.Array) else None
    return sharding if has_axes(sharding) else None


def has_axes(sharding: Any) -> bool:
    """Whether it is on a mesh. A single device may have a `NamedSharding` too, without any."""
    return isinstance(sharding, NamedSharding) and bool(sharding.mesh.axis_names)


def _explicit_axes(sharding: Any) -> tuple[str, ...]:
    return tuple(sharding.mesh.explicit_axes) if _TYPED and sharding is not None else ()


def is_explicit(x: Array) -> bool:
    return bool(_explicit_axes(sharding_of(x)))


def device_count(x: Array) -> int:
    """Over how many devices the compiler may split it. Inside `shard_map`, that is one."""
    sharding = sharding_of(x)
    if sharding is None:
        return 1
    manual = sharding.mesh.manual_axes if _TYPED else ()
    return math.prod(size for name, size in sharding.mesh.shape.items() if name not in manual)


@dataclass(frozen=True)
class MeshLayout:
    """A `Sharding`: the size and the mesh axes of each axis of the frames."""

    sharding: Any
    sizes: tuple[int, ...]
    spec: tuple[Any, ...]

    def call(self, function: Callable[..., Any], /, *args: Any, **options: Any) -> Any:
        if not _explicit_axes(self.sharding):
            return function(*args, **options)
        automatic = _automatic_mesh(self.sharding).abstract_mesh
        with converting_iterate(self.place), jax.sharding.use_abstract_mesh(automatic):
            args, options = self._loosen((args, options))
            return function(*args, **options)

    def _loosen(self, arguments: Any) -> Any:
        def loosen(path: Any, x: Any) -> Any:
            if isinstance(x, Space):
                return Space(x.b, self._loosen(x.mass))
            is_mass = jax.tree_util.keystr(path[-1:]) in (".B", ".mass", "['mass']")
            if is_mass and callable(x) and not hasattr(x, "shape"):
                return _OnExplicitAxes(x, self)
            return _loosened(x)

        return jax.tree_util.tree_map_with_path(loosen, arguments)

    def place(self, X: Array, axes: int | None = None) -> Array:
        pairs = list(zip(self.sizes, self.spec, strict=True))
        pairs = pairs if axes is None else pairs[:-2] + [(1, None)] * axes
        pairs = ([(1, None)] * X.ndim + pairs)[len(pairs) :]
        spec = [on if size == own else None for own, (size, on) in zip(X.shape, pairs, strict=True)]
        return _moved(X, self.sharding.mesh, spec)

    def __reduce__(self) -> Any:
        return type(None), ()  # JAX pickles an array without its sharding

    def __deepcopy__(self, memo: Any) -> "MeshLayout":
        return self


def layout_of(b: Backend, frames: Sequence[Array], stacked: bool = False) -> MeshLayout | None:
    """Each axis is split as in the first of the frames that splits it."""
    found = [(x, s) for x in frames if (s := sharding_of(x)) is not None]
    known = [s for x, s in found if not isinstance(x, jax.core.Tracer)]
    usable = known or [s for _, s in found if _explicit_axes(s)]
    if not usable:
        return None  # traced on automatic axes, where the compiler places results too
    rank = max(x.ndim for x, _ in found)
    sizes, spec, used = [1] * rank, [None] * rank, set[str]()
    for x, sharding in found:
        for axis, on in enumerate(sharding.spec, -x.ndim):
            names = {on} if isinstance(on, str) else set(on or ())
            if names and spec[axis] is None and not names & used:
                sizes[axis], spec[axis], used = x.shape[axis], on, used | names
    return MeshLayout(usable[0], tuple(sizes), tuple(spec))


def _automatic_mesh(sharding: Any) -> Any:
    mesh, kinds = sharding.mesh, jax.sharding.AxisType
    types = tuple(kinds.Auto if kind == kinds.Explicit else kind for kind in mesh.axis_types)
    return mesh.update(axis_types=types)


def _loosened(x: Any) -> Any:
    """The same shards, on automatic axes."""
    if not _explicit_axes(sharding := sharding_of(x)):
        return x
    return _moved(x, _automatic_mesh(sharding), sharding.spec)


class _OnExplicitAxes:
    """A user's function X ↦ BX. The arrays that it holds cannot be used on automatic axes."""

    def __init__(self, function: Callable[[Array], Array], layout: MeshLayout | None) -> None:
        self.function, self.layout = function, layout
        if hasattr(function, "solve"):
            self.solve = _OnExplicitAxes(function.solve, layout)

    def __call__(self, X: Array) -> Array:
        if self.layout is None:  # after pickling
            return self.function(X)
        with jax.sharding.use_abstract_mesh(self.layout.sharding.mesh.abstract_mesh):
            image = self.function(self.layout.place(X))
        return _loosened(image)


def _moved(X: Array, mesh: Any, spec: Sequence[Any]) -> Array:
    target = NamedSharding(mesh, PartitionSpec(*spec))
    if not isinstance(X, jax.core.Tracer) and isinstance(mesh, jax.sharding.Mesh):
        return jax.device_put(X, target)
    if not _TYPED or not (_explicit_axes(target) or is_explicit(X)):
        return X
    typed = [_only(on, _explicit_axes(target)) for on in spec]
    return jax.sharding.reshard(X, NamedSharding(mesh.abstract_mesh, PartitionSpec(*typed)))


def _only(on: Any, names: tuple[str, ...]) -> Any:
    return tuple(name for name in ((on,) if isinstance(on, str) else on or ()) if name in names)


def tall_qr(b: Backend, X: Array) -> tuple[Array, Array]:
    """By blocks of rows, one for each device: JAX would gather the whole matrix on all of them."""
    count, (*batch, n, k) = device_count(X), X.shape
    if count == 1 or n % count or n < count * k:
        Q, R = jnp.linalg.qr(X)
        return Q, R
    blocks, tops = jnp.linalg.qr(X.reshape(*batch, count, n // count, k))
    turns, R = jnp.linalg.qr(tops.reshape(*batch, count * k, k))
    return (blocks @ turns.reshape(tops.shape)).reshape(X.shape), R
