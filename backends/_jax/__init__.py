"""JAX: concrete arrays take the eager routes; under tracing, branches and loops become `lax`'s."""

import functools
import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular

from .._backend import NO_SECOND_DERIVATIVE, Backend
from .._frames import layout
from .._frames.mass import Mass
from .._frames.probes import probes_exactly
from .._kernel import Kernel
from .._linalg import equations
from .._linalg.dispatch import variant
from .._linalg.elementary import adjoint, eye, largest, may_hold_nan
from .._numpy import run_on_views
from .._random import is_key, jax_traces
from .._registry import Library
from .._typing import Array, T
from . import cpu, meshes, products, rules
from .driver import JaxDriver


@functools.cache
def _compiled(function: Callable[..., Any]) -> Any:
    """It has no branch to guess at. And a copy that guesses is new, and would compile anew."""
    jitted = jax.jit(function, static_argnums=0)
    return lambda b, *args, **options: jitted(b.original or b, *args, **options)


class JaxBackend(Backend):
    driver = JaxDriver
    # One compiled call in place of several operations, each dispatched and compiled apart.
    fuse = staticmethod(_compiled)
    _gram = _compiled(products.gram)
    _times = products.times
    norm = _compiled(Backend.norm)
    eigh = _compiled(Backend.eigh)
    svd = _compiled(Backend.svd)
    polynomial = products.polynomial
    differentiate = rules.differentiate
    _tracks = True
    #: In a copy for one call, the backend that it was made from.
    original: "JaxBackend | None" = None

    @functools.cached_property
    def compiles_for_host(self) -> bool:
        return jax.default_backend() == "cpu"

    def untracked(self, *arrays: Array) -> "JaxBackend":
        """This backend for the inside of a primitive, where no derivative is taken."""
        return variant(self, _tracks=False) if self.tracked(*arrays) else self

    def gram(self, X: Array, Y: Array) -> Array:
        with self.context(X):
            if not (meshes.is_explicit(X) or meshes.is_explicit(Y)):
                return self._gram(X, Y)
            on_mesh: Any = meshes.layout_of(self, (X, Y))
            return on_mesh.place(on_mesh.call(self._gram, X, Y), 2)

    def combine(self, *terms: tuple[Array, Array | None]) -> Array:
        with self.context(terms[0][0]):
            return super().combine(*terms)

    def solve_mass(self, mass: Mass, X: Array) -> Array:
        on_mesh, solve = meshes.layout_of(self, [X]), super().solve_mass
        return solve(mass, X) if on_mesh is None else on_mesh.place(on_mesh.call(solve, mass, X))

    def device(self, x: Array) -> Any:
        return None  # uncommitted constants follow the arrays that they meet

    def waits(self, x: Array) -> bool:
        # Inside a trace, even the results of concrete arrays could not be read. And a maximum
        # across devices may drop the NaN that shows a guess to be wrong.
        concrete = isinstance(x, jax.Array) and not isinstance(x, jax.core.Tracer)
        alone = concrete and not cpu.holds(x) and meshes.device_count(x) == 1
        return alone and jax_traces() == ["EvalTrace"]

    def gaussian(self, seed: Any, shape: tuple[int, ...], like: Array) -> Array:
        if is_key(seed):
            draws = jax.random.normal(seed, shape, like.dtype)
        else:
            draws = super().gaussian(seed, shape, like)
        if on_mesh := meshes.layout_of(self, [like]):
            return on_mesh.place(draws)
        if any(isinstance(x, jax.core.Tracer) for x in (like, draws)) or len(like.devices()) > 1:
            return draws
        return jax.device_put(draws, like.device)

    def to_host(self, x: Array) -> Array:
        return np.array(_value(x))

    def detach(self, x: Array) -> Array:
        return lax.stop_gradient(x) if self.tracked(x) else x

    def context(self, like: Array) -> AbstractContextManager[Any]:
        # By default, GPUs and TPUs multiply float32 with fewer digits.
        context: AbstractContextManager[Any] = jax.default_matmul_precision("highest")
        return context

    def run(
        self, job: Kernel, arrays: Sequence[Array], mass: Mass | None = None, **options: Any
    ) -> Array:
        if mass is None or mass.is_array:
            given = arrays if mass is None else (*arrays, mass.B)
            if cpu.are_plain(given):  # JAX would dispatch each operation apart, and compile it
                return run_on_views(lambda X: cpu.beside(X, *arrays), job, arrays, mass, **options)
        on_mesh = meshes.layout_of(self, arrays)
        if on_mesh is None:
            return self._run(job, arrays, mass, options)
        result = on_mesh.call(lambda X, B: self._run(job, X, B, options), arrays, mass)
        return on_mesh.place(result, 0 if job.scalar else None)

    def _run(
        self, job: Kernel, arrays: Sequence[Array], mass: Mass | None, options: dict[str, Any]
    ) -> Array:
        if "DynamicJaxprTrace" in jax_traces():  # no result will have a value, so check nothing
            arrays = [X if isinstance(X, jax.core.Tracer) else jnp.copy(X) for X in arrays]
        if mass is not None or self.known(*arrays):
            return super().run(job, arrays, mass, **options)
        # Under a bare vmap, each branch would otherwise be compiled anew at every call.
        return self._run_cached(job, tuple(options.items()), arrays)

    @functools.partial(jax.jit, static_argnums=(0, 1, 2))
    def _run_cached(self, job: Kernel, options: Any, arrays: Sequence[Array]) -> Array:
        return super().run(job, arrays, **dict(options))

    def tracked(self, *arrays: Array) -> bool:
        return self._tracks and any(isinstance(x, jax.core.Tracer) for x in arrays)

    def known(self, *arrays: Array) -> bool:
        return all(_value(x) is not None for x in arrays)

    def _read(self, x: Array) -> float | None:
        value = _value(x)
        return None if value is None else float(_largest(value))

    def branch(
        self, size: Array, limit: float, near: Callable[[float], T], far: Callable[[], T]
    ) -> T:
        if self.known(size):
            return super().branch(size, limit, near, far)
        # Without the checkpoint, a gradient would allocate the far route's residuals on both.
        far = jax.checkpoint(far) if self._tracks else far
        result: T = lax.cond(_shared(size) <= limit, lambda: near(limit), far)
        return result

    def iterate(
        self, step: Callable[[T], T], state: T, remaining: Callable[[T], Array], limit: int
    ) -> T:
        if self.known(*jax.tree.leaves(state)):
            return super().iterate(step, state, remaining, limit)
        if not self._tracks:
            return self.search(step, state, remaining, limit)

        def body(_: Array, state: T) -> Any:
            return lax.cond(_unfinished(remaining(state)), step, lambda state: state, state)

        # A fixed length, because a while loop has no reverse mode.
        result: T = lax.fori_loop(0, limit, jax.checkpoint(body), state)
        return result

    def search(
        self, step: Callable[[T], T], state: T, remaining: Callable[[T], Array], limit: int
    ) -> T:
        if self.known(*jax.tree.leaves(state)):
            return super().search(step, state, remaining, limit)
        return lax.while_loop(
            lambda carry: (carry[0] < limit) & _unfinished(remaining(carry[1])),
            lambda carry: (carry[0] + 1, step(carry[1])),
            (0, state),
        )[1]

    def solve_at_zero(
        self, solve: Callable[..., Array], residual: Array, constants: Sequence[Array] | None
    ) -> Array:
        if constants is None:  # a rule must hold no tracers, so solve first; a compiler drops that
            return _solve_at_zero(lambda change, _: change, _linear(solve, residual), ())
        return _solve_at_zero(solve, residual, tuple(constants))

    def lu_factors(self, M: Array) -> tuple[Array, Array, Array]:
        return equations.lu_factors(self, M, lax.fori_loop)

    def inv(self, M: Array) -> Array:
        return jnp.linalg.inv(M)

    @_compiled
    def inv_cholesky(self, S: Array) -> Array:
        I = jnp.broadcast_to(eye(self, S), S.shape)
        return adjoint(self, solve_triangular(jnp.linalg.cholesky(S), I, lower=True))


def _value(x: Array) -> Array | None:
    """The concrete array behind `x`; a tracer has one under `grad`, but not `jit` or `vmap`."""
    return x.to_concrete_value() if isinstance(x, jax.core.Tracer) else x


@jax.jit
def _largest(x: Array) -> Array:
    return jnp.max(jnp.where(jnp.isnan(x), math.inf, x), initial=-math.inf if x.size else 0)


@jax.custom_batching.custom_vmap
def _across_batches(x: Array) -> Array:
    return _largest(x)


@_across_batches.def_vmap
def _across_vmap(axis_size: int, batched: Sequence[bool], x: Array) -> tuple[Array, bool]:
    return _across_batches(x), False


def _shared(x: Array) -> Array:
    """The largest entry, also across `vmap`, which would otherwise run both sides of a branch."""
    return _across_batches(lax.stop_gradient(x))


def _unfinished(remaining: Array) -> Array:
    return _shared(jnp.where(remaining > 0, remaining, 0)) > 0


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve_at_zero(solve: Callable[..., Array], residual: Array, constants: Any) -> Array:
    return jnp.zeros_like(residual)


@_solve_at_zero.defjvp
def _solve_at_zero_jvp(solve: Callable[..., Array], primals: Any, tangents: Any) -> Any:
    residual, constants = primals
    # The rule treats the constants as such, which is right once. Tie them to a tripwire.
    constants = _first_order_only(residual, constants)
    return jnp.zeros_like(residual), _linear(solve, tangents[0], *constants)


def _linear(solve: Callable[..., Array], rhs: Array, *constants: Array) -> Array:
    # This primitive is the public way to give a linear map, with loops inside, a transpose.
    # It reads its first argument only for derivatives of the constants, which cannot arise.
    return lax.custom_linear_solve(
        lambda x: x,
        rhs,
        lambda _, r: solve(r, False, *constants),
        lambda _, r: jnp.conj(solve(jnp.conj(r), True, *constants)),
    )


@jax.custom_jvp
def _first_order_only(residual: Array, constants: Any) -> Any:
    return constants


@_first_order_only.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise NotImplementedError(NO_SECOND_DERIVATIVE)


@probes_exactly.register
def _probes_exactly(b: JaxBackend, X: Array) -> bool:
    """On explicit axes, only `gram` can sum over the rows."""
    return meshes.is_explicit(X) or probes_exactly.dispatch(Backend)(b, X)


@may_hold_nan.register
def _may_hold_nan(b: JaxBackend, X: Array, rows: int | None = None) -> bool:
    """To slice off the first rows, JAX would gather them all."""
    return may_hold_nan.dispatch(Backend)(b, X, None if meshes.device_count(X) > 1 else rows)


def _largest_entry(b: JaxBackend, X: Array) -> Array:
    size = largest.dispatch(Backend)(b, X)
    if meshes.device_count(X) == 1:
        return size
    # A maximum across devices may drop NaN.
    return jnp.where(jnp.isnan(X).any((-2, -1), keepdims=True), math.nan, size)


layout.layout_of.register(JaxBackend, meshes.layout_of)
layout.tall_qr.register(JaxBackend, meshes.tall_qr)
largest.register(JaxBackend, _compiled(_largest_entry))

LIBRARY = Library(JaxBackend(jnp, "JAX"), (jax.Array,))
