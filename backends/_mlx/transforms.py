"""What `mx.grad`, `mx.vmap` and `mx.compile` need. MLX shows its tracers only by refusing them."""

from collections.abc import Callable, Sequence
from typing import Any

import mlx.core as mx

from .._linalg.dispatch import Rule
from .._typing import Array


def _refuses(evaluate: Callable[..., None], arrays: Sequence[Array]) -> bool:
    try:
        evaluate(arrays)
    except ValueError as error:
        if "transformation" not in str(error):
            raise
        return True
    return False


def are_traced(*arrays: Array) -> bool:
    """Whether any depends on an argument of a transform."""
    # New arrays, because one that has its value is not looked at.
    fresh = [mx.stop_gradient(x, stream=mx.cpu) for x in arrays if isinstance(x, mx.array)]
    return _refuses(mx.async_eval, fresh)


def lack_values(*arrays: Array) -> bool:
    """Whether any depends on an argument of `mx.compile` or `mx.vmap`."""
    return _refuses(mx.eval, arrays)


def require_visible_tracers() -> None:
    """If a release hid them, derivatives would follow routes that are right only in value."""

    def probe(x: Array) -> Array:
        if not are_traced(x):
            raise ImportError("stiefel-any cannot follow this MLX's transforms; install mlx 0.32.")
        return x

    mx.grad(probe)(mx.array(0.0))


def differentiate(b: Any, rule: Rule, function: Callable[..., Any], *arrays: Array) -> Any:
    if b.guesses:  # the rule runs after they would have been tested
        b.guesses.end()

    @mx.custom_function
    def primitive(*arrays: Array) -> Any:
        # Forward mode would go through the steps as well, and stop at a factorisation.
        return function(b.untracked(b.known(*arrays)), *map(b.detach, arrays))

    @primitive.vjp
    def pull(given: Any, gradient: Any, result: Any) -> Any:
        with b.context(arrays[0]):
            return rule.pull(b, _several(given), result, gradient)

    @primitive.jvp
    def push(given: Any, changes: Any) -> Any:
        pairs = zip(given := _several(given), _several(changes), strict=True)
        with b.context(arrays[0]):
            changes = tuple(mx.zeros_like(X) if dX is None else dX for X, dX in pairs)
            return rule.push(b, given, differentiate(b, rule, function, *given), changes)

    @primitive.vmap
    def stacked(given: Any, axes: Any) -> Any:
        """Primitives take stacks, so the mapped axis becomes their first."""
        pairs = zip(_several(given), _several(axes), strict=True)
        with b.context(arrays[0]):
            stacks = [X[None] if axis is None else mx.moveaxis(X, axis, 0) for X, axis in pairs]
            result = differentiate(b, rule, function, *stacks)
        return result, (0,) * len(result) if isinstance(result, tuple) else 0

    batch = mx.broadcast_shapes(*(X.shape[:-2] for X in arrays))
    return primitive(*(mx.broadcast_to(X, (*batch, *X.shape[-2:])) for X in arrays))


def _several(x: Any) -> tuple[Any, ...]:
    """MLX passes a single argument bare."""
    return x if isinstance(x, tuple) else (x,)
