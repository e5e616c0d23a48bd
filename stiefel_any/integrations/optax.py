"""Orthonormal weights for JAX, trained with any optax optimiser."""

from collections.abc import Callable
from functools import partial, wraps
from typing import Any

from .. import project, project_tangent, retract
from .._methods import Method, resolve
from ..backends._typing import Array
from ._common import requires

with requires("optax"):
    import jax
    import jax.numpy as jnp
    import optax

from . import _optax_wrappers as wrappers
from ._layout import OutAxis
from ._leaves import Form, Leaves, Tree, widened

__all__ = ["constrain", "orthonormalize"]


def constrain(
    optimizer: optax.GradientTransformation,
    mask: Tree | Callable[[Tree], Tree] | None = None,
    *,
    method: Method = "polar",
    stack: bool | None = None,
    blocks: int = 1,
    out_axis: OutAxis = 0,
) -> optax.GradientTransformationExtraArgs:
    """Wrap `optimizer` so that its updates keep the chosen weights orthonormal.

    Their gradients are projected onto the tangent space before `optimizer` sees them, and their
    updates lead to the manifold, so nothing may rescale the updates afterwards. The state is that
    of `optimizer`. A weight that is not orthonormal yet steps from its nearest frame. A tall
    weight has orthonormal columns, and a wide one orthonormal rows.

    Parameters
    ----------
    optimizer : optax.GradientTransformation
        The whole chain, with the learning rate and any `lookahead` or `schedule_free`. It updates
        the other leaves as usual.
    mask : pytree of bool or function, optional
        As in `optax.masked`: a prefix of the parameters that is True where they are constrained,
        or a function that makes one from them. By default, every leaf with two axes or more.
    method : str, Exponential or pair of functions
        "polar" takes the frame nearest to where the optimiser went. Any other method of
        `stiefel_any.retract` follows the tangent part of the optimiser's move.
    stack : bool, optional
        True takes a weight as (..., rows, columns), with one constraint for each matrix. False
        takes it as a kernel, one matrix with a row for each output. By default three axes are a
        stack and more are a kernel.
    blocks : int
        Split the outputs into this many equal blocks, such as attention heads, each constrained.
    out_axis : int or tuple of int
        The axis of a weight's outputs: 0 in Equinox, and -1 in Flax. A
        tuple joins several axes, and makes the weight a kernel: (1, 2) for (in, heads, size).

    Raises
    ------
    ValueError
        From `update`, if a step is not finite. Under `jit` that update is NaN instead.

    Warns
    -----
    UserWarning
        From `init`, if a weight is zero or rank deficient.

    Examples
    --------
    >>> import jax.numpy as jnp, optax
    >>> from stiefel_any.integrations.optax import constrain
    >>> W, optimizer = jnp.eye(5, 2), constrain(optax.adam(0.1))
    >>> updates, state = optimizer.update(jnp.ones((5, 2)), optimizer.init(W), W)
    >>> W = optax.apply_updates(W, updates)
    >>> bool(jnp.allclose(W.T @ W, jnp.eye(2), atol=1e-5))
    True
    """
    resolve(method)
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"optimizer is {optimizer!r}; pass one such as optax.adam(1e-3).")
    inner, form = wrappers.taking_extra_arguments(optimizer), Form(stack, blocks, out_axis)
    polar = isinstance(method, str) and method == "polar"

    def retracted(Y: Array, U: Array) -> Array:
        if polar:
            return Y
        return retract(U, project_tangent(U, Y - U, check=False), method=method, check=False)

    def landed(Y: Array, U: Array) -> Array:
        return project(retracted(Y, U), check=False)

    def to_frame(step: Array, U: Array, W: Array) -> Array:
        idle = (step == 0).all((-2, -1), keepdims=True)  # as while gradients accumulate
        return jnp.where(idle, U, _nearest(retracted(U + step, U))) - W

    def init(params: Tree) -> Tree:
        wrappers.warn_if_wrapped()
        leaves = Leaves(fast := wrappers.fast(params), wrappers.fast(mask), form)
        _review(leaves, fast)
        state = inner.init(params)
        if wrappers.is_schedule_free(state):  # it copies the weights
            state = wrappers.with_sequence(state, _starts(leaves, fast))
        return state

    def update(updates: Tree, state: Tree, params: Tree = None, **extra: Any) -> tuple[Tree, Tree]:
        if params is None:
            raise ValueError("constrain needs the weights; call update(gradients, state, params).")
        leaves = Leaves(wrappers.fast(params), wrappers.fast(mask), form)
        all_starts = wrappers.for_each_copy(partial(_starts, leaves), params)
        starts = wrappers.fast(all_starts)
        if "grad" in extra:
            extra["grad"] = leaves.map(_tangent, extra["grad"], starts)
        if value_fn := extra.get("value_fn"):
            # A line search leaves the manifold; show it the loss where its step would land.
            @wraps(value_fn)
            def value(trial: Tree, *args: Any, **kwargs: Any) -> Any:
                return value_fn(leaves.map(landed, trial, starts), *args, **kwargs)

            extra["value_fn"] = value
        if grad_fn := extra.get("grad_fn"):
            # So does SAM's ascent, and the gradient there must be a tangent at the start.
            def gradient(trial: Tree, *args: Any, **kwargs: Any) -> Tree:
                ends = leaves.map(landed, trial, starts)
                there = leaves.map(_tangent, grad_fn(ends, *args, **kwargs), ends)
                return leaves.map(_tangent, there, starts)

            extra["grad_fn"] = gradient
        tangents = leaves.map(_tangent, updates, starts)
        steps, state = inner.update(tangents, state, all_starts, **extra)
        if name := leaves.not_finite(wrappers.fast(steps)):
            raise ValueError(
                f"The step for {name} contains NaN or infinity; lower the learning rate, or skip "
                "such steps with optax.apply_if_finite."
            )
        updates = wrappers.for_each_copy(
            lambda *trees: leaves.map(to_frame, *trees, like=trees[-1]), steps, all_starts, params
        )
        if wrappers.is_schedule_free(state):
            reached = optax.apply_updates(starts, wrappers.fast(steps))
            landing = wrappers.fast(optax.apply_updates(params, updates))
            state = wrappers.with_average(state, leaves, _nearest, reached, landing)
        return updates, state

    return optax.GradientTransformationExtraArgs(init, update)


def orthonormalize(
    params: Tree,
    mask: Tree | Callable[[Tree], Tree] | None = None,
    *,
    stack: bool | None = None,
    blocks: int = 1,
    out_axis: OutAxis = 0,
) -> Tree:
    """`params` with the chosen weights at their nearest frames; the arguments are `constrain`'s.

    An optax optimiser cannot change weights before its first update. Call this first if the first
    loss and gradient should already be those of orthonormal weights.
    """
    leaves = Leaves(wrappers.fast(params), wrappers.fast(mask), Form(stack, blocks, out_axis))
    _review(leaves, wrappers.fast(params))
    return wrappers.for_each_copy(partial(_starts, leaves), params)


def _review(leaves: Leaves, params: Tree) -> None:
    if not leaves.not_finite(params):  # which is an error of its own
        leaves.warn_if_rank_deficient(params)


def _starts(leaves: Leaves, params: Tree) -> Tree:
    if name := leaves.not_finite(params):
        raise ValueError(f"{name} contains NaN or infinity; initialise it first.")
    return leaves.map(_start, params, widen=False)


def _start(W: Array) -> Array:
    finfo: Any = jnp.finfo
    U = widened(W)
    return _unless_orthonormal(
        U, max(4 * float(finfo(W.dtype).eps), 100 * float(finfo(U.dtype).eps))
    )


def _tangent(G: Array, U: Array) -> Array:
    return project_tangent(U, G, check=False)


def _by_svd(Y: Array) -> Array:
    """A nearest frame even of a singular matrix; NaN for one that is not finite."""
    finite = jnp.isfinite(Y).all((-2, -1), keepdims=True)
    left, _, right = jnp.linalg.svd(jnp.where(finite, Y, 0), full_matrices=False)
    return jnp.where(finite, jnp.matmul(left, right, precision="highest"), jnp.nan)


@jax.jit
def _unless_orthonormal(U: Array, tolerance: float) -> Array:
    gram = jnp.matmul(U.conj().mT, U, precision="highest")
    defect = abs(gram - jnp.eye(U.shape[-1], dtype=U.dtype)).max()
    return jax.lax.cond(defect <= tolerance, lambda X: X, _by_svd, U)


@jax.jit
def _nearest(Y: Array) -> Array:
    V = project(Y, check=False)
    return jax.lax.cond(jnp.isfinite(V).all(), lambda: V, lambda: _by_svd(Y))
