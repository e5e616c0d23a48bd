"""What a backend may do to a plain function: replace it, compile it, or apply its rule."""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar, cast

from .._typing import Array

if TYPE_CHECKING:
    from .._backend import Backend

T = TypeVar("T")
B = TypeVar("B", bound="Backend")

#: Beside the members of `Backend`, the functions of which a backend may register its own version.
REPLACEABLE = {
    # The compiled engine has these as primitives.
    *("expm_skew", "expm_companion", "angle_over_sine", "polar_decomposition"),
    *("expm_skew_frechet", "companion_frechet", "angle_over_sine_frechet", "taylor_degree"),
    *("solve_lyapunov", "solve_triangular_lyapunov", "triangle", "dot", "probe_vectors"),
    # For these it takes another route.
    *("evaluate_with_gram", "gram_spread", "safe_scale", "logarithm", "nan_unless"),
    *("unit_scaled", "weighted_sums"),
    # Sharded arrays need their own, and the engine the last three too.
    *("layout_of", "tall_qr", "largest", "may_hold_nan", "probes_exactly"),
    # So do PyTorch's devices.
    *("factorise", "table"),
}


def replaceable(function: Callable[..., T]) -> functools._SingleDispatchCallable[T]:
    """An override is registered by the backend's class, and computes the same function."""
    if function.__name__ not in REPLACEABLE:
        raise ValueError(f"{function.__name__} widens the contract; list it in REPLACEABLE.")
    return functools.singledispatch(function)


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


F = TypeVar("F", bound=Callable[..., Any])


def differentiable(rule: Rule) -> Callable[[F], F]:
    """Differentiate ``function(b, *arrays, **options)`` by this rule, not through its steps."""

    def decorate(function: F) -> F:
        @functools.wraps(function)  # which also passes on the registry of a replaceable one
        def call(b: Backend, *arrays: Array, **options: Any) -> Any:
            if not b.tracked(*arrays):
                return function(b, *arrays, **options)
            return b.differentiate(rule, functools.partial(function, **options), *arrays)

        return cast(F, call)

    return decorate
