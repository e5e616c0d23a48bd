"""optax's wrappers that keep a second copy of the weights, or have an interface of their own."""

import inspect
import traceback
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from ..backends._typing import Array
from ._leaves import Leaves, Tree


def taking_extra_arguments(optimizer: Any) -> Any:
    """optax would drop them for anything but its own class, although `MultiSteps` takes them."""
    parameters = inspect.signature(optimizer.update).parameters.values()
    if not isinstance(optimizer, tuple) and any(p.kind is p.VAR_KEYWORD for p in parameters):
        return optimizer
    return optax.with_extra_args_support(optimizer)


def warn_if_wrapped() -> None:
    """From `init`. Nothing but the stack shows who will change our updates."""
    callers = {frame.f_globals.get("__name__") for frame, _ in traceback.walk_stack(None)}
    for outer in (optax.lookahead, optax.contrib.schedule_free):
        if outer.__module__ in callers:
            warnings.warn(
                f"{outer.__name__} averages the weights after constrain, which leaves the "
                f"manifold; write constrain({outer.__name__}(...)) instead.",
                stacklevel=3,
            )


def fast(tree: Tree) -> Tree:
    """Of `lookahead`'s two copies, the one that gradients belong to."""
    return tree.fast if isinstance(tree, optax.LookaheadParams) else tree


def for_each_copy(function: Callable[..., Tree], *trees: Tree) -> Tree:
    if isinstance(trees[0], optax.LookaheadParams):
        return optax.LookaheadParams(*map(function, *trees))
    return function(*trees)


def is_schedule_free(state: Tree) -> bool:
    return any(map(_has_sequence, jax.tree.leaves(state, is_leaf=_has_sequence)))


def with_sequence(state: Tree, z: Tree) -> Tree:
    return _replace_sequences(state, z, lambda part: z)


def with_average(
    state: Tree, leaves: Leaves, nearest: Callable[[Array], Array], reached: Tree, landing: Tree
) -> Tree:
    """The state from which optax will read a frame as the average.

    It keeps z, and derives the average x from the weights y = b x + (1 - b) z. These were to be
    `reached`, and are now `landing`. So choose z to suit them and the frame nearest to x.
    """

    def sequence(part: Any) -> Tree:
        def solved(z: Array, before: Array, y: Array) -> Array:
            b = part.b1.real.astype(z.real.dtype)
            x = nearest((before - (1 - b) * z) / b)
            return jnp.where(b < 1, (y - b * x) / (1 - b), z)

        return leaves.map(solved, part.z, reached, landing)

    return _replace_sequences(state, landing, sequence)


def _has_sequence(state: object) -> bool:
    return isinstance(state, optax.contrib.ScheduleFreeState)


def _replace_sequences(state: Tree, params: Tree, new: Callable[[Any], Tree]) -> Tree:
    """Under `masked` or `partition`, z has gaps, which `new` sees filled from `params`."""

    def is_gap(z: object) -> bool:
        return isinstance(z, optax.MaskedNode)

    def kept(z: Any, value: Any) -> Any:
        return z if is_gap(z) else jnp.array(value, z.dtype)  # a copy: both may be donated

    def replaced(part: Any) -> Any:
        if not _has_sequence(part):
            return part
        full = jax.tree.map(lambda z, W: W if is_gap(z) else z, part.z, params, is_leaf=is_gap)
        return part._replace(
            z=jax.tree.map(kept, part.z, new(part._replace(z=full)), is_leaf=is_gap)
        )

    return jax.tree.map(replaced, state, is_leaf=_has_sequence)
