"""A primitive's `Rule` as its derivative in JAX.

`custom_jvp` gives forward mode. JAX would get reverse mode by transposing the steps of `push`,
which its loops do not allow. So `push` and `pull` are one linear primitive and its transpose.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .._linalg.dispatch import Rule
from .._typing import Array


def differentiate(b: Any, rule: Rule, function: Callable[..., Any], *arrays: Array) -> Any:
    batch = jnp.broadcast_shapes(*(X.shape[:-2] for X in arrays))
    arrays = tuple(jnp.broadcast_to(X, (*batch, *X.shape[-2:])) for X in arrays)
    whole = partial(function)

    @jax.custom_jvp
    def primitive(*arrays: Array) -> Any:
        if b.known(*arrays):
            return function(b.untracked(*arrays), *arrays)
        # `jit` remembers the trace of a function, for the rule and for the map's other calls.
        traced = jax.jit(whole.func, static_argnums=0, static_argnames=tuple(whole.keywords))
        return traced(b.untracked(*arrays), *arrays, **whole.keywords)

    @primitive.defjvp
    def derivative(arrays: Any, changes: Any) -> Any:
        result = primitive(*arrays)
        results, tree = jax.tree.flatten(result)

        def push(b: Any, X: Any, Y: Any, dX: Any) -> Any:
            return jax.tree.leaves(rule.push(b, X, jax.tree.unflatten(tree, Y), dX))

        def pull(b: Any, Y: Any, X: Any, G: Any) -> Any:
            """JAX's transpose is the adjoint between conjugates."""
            Y, G = jax.tree.unflatten(tree, Y), jax.tree.unflatten(tree, map(jnp.conj, G))
            return [jnp.conj(part) for part in rule.pull(b, X, Y, G)]

        return result, jax.tree.unflatten(tree, _bind(b, (push, pull), arrays, results, changes))

    return primitive(*arrays)


#: Its operands are three lists: X, Y, and changes shaped like X. The first of `maps` takes them
#: to changes shaped like Y. The second is its transpose, for which X and Y trade places.
_linear = Primitive("stiefel_any_derivative")
_linear.multiple_results = True


def _bind(b: Any, maps: Any, X: Sequence[Array], Y: Sequence[Array], dX: Sequence[Array]) -> Any:
    return _linear.bind(*X, *Y, *dX, b=b, maps=maps, count=len(X))


def _parts(operands: Sequence[Any], count: int) -> tuple[Sequence[Any], ...]:
    return operands[:count], operands[count:-count], operands[-count:]


def _apply(*operands: Array, b: Any, maps: Any, count: int, tracked: bool = False) -> Any:
    with b.context(operands[0]):
        return maps[0](b if tracked else b.untracked(*operands), *_parts(operands, count))


def _transpose(gradients: Any, *operands: Any, b: Any, maps: Any, count: int) -> Any:
    X, Y, dX = _parts(operands, count)
    pulled = _bind(b, maps[::-1], Y, X, [ad.instantiate_zeros(G) for G in gradients])
    wanted = (G if ad.is_undefined_primal(d) else None for d, G in zip(dX, pulled, strict=True))
    return [None] * (len(X) + len(Y)) + list(wanted)


def _jvp(operands: Any, changes: Any, **options: Any) -> Any:
    """Higher derivatives follow the steps of the rule."""
    changes = tuple(map(ad.instantiate_zeros, changes))
    return jax.jvp(partial(_apply, tracked=True, **options), tuple(operands), changes)


def _batch(operands: Any, axes: Any, *, b: Any, maps: Any, count: int) -> Any:
    """Rules take stacks, so the mapped axis becomes their first."""
    size = next(X.shape[axis] for X, axis in zip(operands, axes, strict=True) if axis is not None)
    stacks = [
        jnp.broadcast_to(X, (size, *X.shape)) if axis is None else jnp.moveaxis(X, axis, 0)
        for X, axis in zip(operands, axes, strict=True)
    ]
    results = _bind(b, maps, *_parts(stacks, count))
    return results, [0] * len(results)


_linear.def_impl(_apply)
_linear.def_abstract_eval(lambda *operands, count, **_: _parts(operands, count)[1])
mlir.register_lowering(_linear, mlir.lower_fun(_apply, multiple_results=True))
ad.primitive_jvps[_linear] = _jvp
ad.primitive_transposes[_linear] = _transpose
batching.primitive_batchers[_linear] = _batch
