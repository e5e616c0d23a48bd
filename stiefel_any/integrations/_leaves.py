"""The constrained leaves of a JAX pytree, and how those of one shape travel together."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from .. import project
from ..backends import get_backend
from ..backends._frames.layout import layout_of as sharding_of
from ..backends._linalg.elementary import may_hold_nan
from ..backends._typing import Array
from ._layout import BATCH_ENTRIES, OutAxis, layout_of, warn_rank_deficient

Tree = Any


def widened(X: Array) -> Array:
    """Half precision as single, so that a chain of maps rounds only once."""
    return X.astype(jnp.float32) if X.dtype.itemsize < 4 else X


@dataclass(frozen=True)
class Form:
    """How the user asked for leaves to be read as frames."""

    stack: bool | None
    blocks: int
    out_axis: OutAxis


class _Batch:
    """Leaves of one shape, dtype and sharding, by their positions in the flattened tree."""

    def __init__(self, name: str, W: Array, form: Form) -> None:
        if not jnp.issubdtype(W.dtype, jnp.inexact):
            raise TypeError(f"{name} has dtype {W.dtype}; convert it, or leave it out of the mask.")
        self.positions: list[int] = []
        self.sharding = sharding_of(get_backend(W), [W])
        self.layout = layout_of(name, W.shape, form.stack, form.blocks, form.out_axis)

    def map(self, function: Callable[..., Array], trees: list[list[Array]]) -> list[Array]:
        """The new leaves, sharded as the weights are."""

        def values(*groups: list[Array]) -> list[Array]:
            return self.split(function(*map(self.frames, groups)))

        def placed(first: list[Array]) -> list[Array]:
            if jnp.ndim(first[0]) > len(self.layout.shape):  # a gradient for each example
                return jax.vmap(placed)(first)
            if self.sharding is None:
                return values(first, *others)
            return [self.sharding.place(X) for X in self.sharding.call(values, first, *others)]

        first, *others = ([leaves[i] for i in self.positions] for leaves in trees)
        return placed(first)

    def frames(self, leaves: list[Array]) -> Array:
        parts = [self.layout.frames(jnp.asarray(X)) for X in leaves]
        return jnp.stack(parts) if len(parts) > 1 else parts[0]

    def split(self, frames: Array) -> list[Array]:
        parts = jnp.unstack(frames) if len(self.positions) > 1 else [frames]
        return [self.layout.weight(X) for X in parts]


class Leaves:
    """The leaves of `params` that `mask` chooses. Batches keep the compiled program short."""

    def __init__(self, params: Tree, mask: Any, form: Form) -> None:
        self.structure: Any
        pairs, self.structure = jax.tree_util.tree_flatten_with_path(params)
        self.names: dict[int, str] = {}
        self.batches: list[_Batch] = []
        filling: dict[object, _Batch] = {}
        for i, ((path, W), on) in enumerate(zip(pairs, _chosen(mask, params), strict=True)):
            if not on:
                continue
            self.names[i], W = "params" + jax.tree_util.keystr(path), jnp.asarray(W)
            batch = filling.get(key := (W.shape, W.dtype, sharding_of(get_backend(W), [W])))
            if batch is None or (len(batch.positions) + 1) * W.size > BATCH_ENTRIES:
                batch = filling[key] = _Batch(self.names[i], W, form)
                self.batches.append(batch)
            batch.positions.append(i)

    def map(
        self, function: Callable[..., Array], *trees: Tree, like: Tree = None, widen: bool = True
    ) -> Tree:
        """The first tree, with `function` of the frames in all trees for its chosen leaves.

        These take the dtypes of `like`, by default the first tree. A missing leaf stays None.
        """
        given = [self.structure.flatten_up_to(tree) for tree in trees]
        result = list(given[0])
        models = given[0] if like is None else self.structure.flatten_up_to(like)
        filled = [last if X is None else X for X, last in zip(given[0], given[-1], strict=True)]

        def of_frames(*frames: Array) -> Array:
            return function(*(map(widened, frames) if widen else frames))

        for batch in self.batches:
            # A user's strict rules are meant for their own code.
            with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
                values = batch.map(of_frames, [filled, *given[1:]])
            for i, X in zip(batch.positions, values, strict=True):
                if result[i] is not None:
                    result[i] = X.astype(jnp.result_type(models[i]))
        return self.structure.unflatten(result)

    def warn_if_rank_deficient(self, params: Tree) -> None:
        """As far as values are known."""
        leaves = self.structure.flatten_up_to(params)
        for batch in self.batches:
            for i in batch.positions:
                U = project(batch.layout.frames(widened(jnp.asarray(leaves[i]))), check=False)
                if may_hold_nan(get_backend(U), U):
                    warn_rank_deficient(self.names[i])

    def not_finite(self, tree: Tree) -> str | None:
        """The name of the first such leaf, as far as values are known."""
        leaves = self.structure.flatten_up_to(tree)
        for i, name in self.names.items():
            finite = leaves[i] is None or jnp.isfinite(leaves[i]).all()
            if not isinstance(finite, jax.core.Tracer) and not finite:
                return name
        return None


def _chosen(mask: Any, params: Tree) -> list[bool]:
    if mask is None:
        leaves = jax.tree.leaves(params)
        return [jnp.ndim(W) > 1 and jnp.issubdtype(W.dtype, jnp.inexact) for W in leaves]
    # An Equinox model of bools is callable too, but its leaves are not.
    if callable(mask) and all(map(callable, jax.tree.leaves(mask))):
        mask = mask(params)
    flags = jax.tree.map(
        lambda on, part: [bool(on)] * len(jax.tree.leaves(part)),
        mask,
        params,
        is_leaf=lambda on: on is None,
    )
    return jax.tree.leaves(flags)
