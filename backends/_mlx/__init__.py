"""MLX: lazy arrays in unified memory, whose transforms can trace no branch and no loop."""

import copy
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import mlx.core as mx
import numpy as np

from .._backend import NO_SECOND_DERIVATIVE, Backend
from .._frames.mass import Mass
from .._kernel import Kernel
from .._linalg.dispatch import Rule
from .._linalg.factorisations import factorise
from .._numpy import run_on_views
from .._partial import PartialBackend
from .._registry import Library
from .._typing import Array
from . import cpu, solvers, transforms
from .driver import MlxDriver
from .namespace import xp


class MlxBackend(PartialBackend):
    driver = MlxDriver
    inv = solvers.inv
    inv_cholesky = solvers.inv_cholesky
    differentiate = transforms.differentiate
    _tracks, _has_values = True, False
    _tracers = "mx.compile and mx.vmap"

    def untracked(self, has_values: bool) -> "MlxBackend":
        """This backend where no derivative is taken. It spares asking each array, which is slow."""
        b = copy.copy(self)
        b._tracks, b._has_values = False, has_values
        return b

    def solve_mass(self, mass: Mass, X: Array) -> Array:
        return self.inv(mass.B) @ X if mass.kind == "dense" else super().solve_mass(mass, X)

    def device(self, x: Array) -> Any:
        return None

    def waits(self, x: Array) -> bool:
        return cpu.uses_gpu(x) and not transforms.are_traced(x)

    def to_host(self, x: Array) -> Array:
        return np.array(x.astype(mx.float32) if x.dtype == mx.bfloat16 else x)

    def context(self, like: Array) -> AbstractContextManager[Any]:
        stays = mx.default_device().type == mx.cpu or cpu.uses_gpu(like)
        return nullcontext() if stays else mx.stream(mx.cpu)

    def run(
        self, job: Kernel, arrays: Sequence[Array], mass: Mass | None = None, **options: Any
    ) -> Array:
        given = arrays if mass is None else (*arrays, mass.B)
        # A function may hold traced arrays of its own.
        if (mass is not None and not mass.is_array) or transforms.are_traced(*given):
            return super().run(job, arrays, mass, **options)
        if cpu.are_plain(given):  # MLX would hand each read of a scalar to another thread
            return run_on_views(cpu.from_numpy, job, arrays, mass, **options)
        return Backend.run(self.untracked(has_values=True), job, arrays, mass, **options)

    def known(self, *arrays: Array) -> bool:
        return self._has_values or not transforms.lack_values(*arrays)

    def tracked(self, *arrays: Array) -> bool:
        return self._tracks and transforms.are_traced(*arrays)

    def detach(self, x: Array) -> Array:
        if not self.tracked(x):
            return x
        # A copy, because each read beyond a `stop_gradient` would still walk all the graph before.
        return self.constant(self.to_host(x), x) if self.known(x) else mx.stop_gradient(x)

    def solve_at_zero(
        self, solve: Callable[..., Array], residual: Array, constants: Sequence[Array] | None
    ) -> Array:
        def derivative(adjoint: bool, residual: Array, change: Array) -> Array:
            def solved(b: Backend, _: Array, rhs: Array) -> Array:
                return solve(rhs, adjoint, *(constants or ()))

            return self.differentiate(Rule(_refuse, _refuse), solved, residual, change)

        rule = Rule(
            lambda b, given, _, changes: derivative(False, given[0], changes[0]),
            lambda b, given, _, gradient: (derivative(True, given[0], gradient),),
        )
        return self.differentiate(rule, lambda b, r: mx.zeros_like(r), residual)


def _refuse(*_: Any) -> Any:
    raise NotImplementedError(NO_SECOND_DERIVATIVE)


@factorise.register
def _factorise(b: MlxBackend, name: str, X: Array, **options: Any) -> Any:
    return solvers.factorise(b, X, name=name, **options)


transforms.require_visible_tracers()
LIBRARY = Library(MlxBackend(xp, "MLX"), (mx.array,))
