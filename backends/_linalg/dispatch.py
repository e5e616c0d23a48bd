"""What a backend may do to a plain function: replace it, compile it, or apply its rule."""

import copy
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

from .._typing import Array, Backend, Decorated, T

B = TypeVar("B", bound=Backend)

#: Beside the members of `Backend`, a backend may register its own version of a function so marked.
#: The compiled engine has most of them as primitives, and sharded arrays need the others.
replaceable = functools.singledispatch


def fused(function: Callable[..., T]) -> Callable[..., T]:
    """It is free of branches, so `Backend.fuse` may compile it as one operation."""

    @functools.wraps(function)
    def call(b: Backend, *args: Any, **options: Any) -> T:
        return (function if b.fuse is None else b.fuse(function))(b, *args, **options)

    return call


def is_tiny_trace(b: Backend, X: Array, entries: int = 16**2) -> bool:
    """Whether X is being compiled, and so small that only the number of operations matters."""
    compiled = getattr(b, "compiles_for_host", False) and not b.known(X)
    return compiled and math.prod(X.shape) <= entries


def far_routes_only(b: Backend, X: Array) -> Backend:
    """For a tiny traced X, a copy of `b` that skips the fast branches, to save compile time."""
    return variant(b, branch=_far) if is_tiny_trace(b, X) else b


def _far(size: Array, limit: float, near: Callable[[float], T], far: Callable[[], T]) -> T:
    return far()


def variant(b: B, **members: Any) -> B:
    """A copy with other members; always the same one, as compiled functions are kept for each."""
    return b if members.items() <= vars(b).items() else cast(B, _variant(b, *members.items()))


@functools.cache
def _variant(b: Backend, *members: tuple[str, Any]) -> Backend:
    b = copy.copy(b)
    vars(b).update(members)
    return b


class Rule(NamedTuple):
    """A primitive's derivative. Both parts take `b`, its arguments as a tuple, and its result."""

    #: With the changes of the arguments, it gives the change of the result.
    push: Callable[[Backend, Any, Any, Any], Any]
    #: The adjoint of that: with the gradient of the result, it gives those of the arguments.
    pull: Callable[[Backend, Any, Any, Any], tuple[Array, ...]]


def self_adjoint(derivative: Callable[..., Array]) -> Rule:
    """The rule of a function of one array, whose ``derivative(b, X, result, dX)`` is so."""
    return Rule(
        lambda b, arrays, result, changes: derivative(b, *arrays, result, *changes),
        lambda b, arrays, result, gradient: (derivative(b, *arrays, result, gradient),),
    )


def differentiable(rule: Rule) -> Callable[[Decorated], Decorated]:
    """Differentiate ``function(b, *arrays, **options)`` by this rule, not through its steps."""

    def decorate(function: Decorated) -> Decorated:
        @functools.wraps(function)  # which also passes on the registry of a replaceable one
        def call(b: Backend, *arrays: Array, **options: Any) -> Any:
            if not b.tracked(*arrays):
                return function(b, *arrays, **options)
            return b.differentiate(rule, functools.partial(function, **options), *arrays)

        return cast(Decorated, call)

    return decorate
