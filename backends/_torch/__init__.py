"""PyTorch: choose where a map runs."""

from collections.abc import Sequence
from typing import Any

import array_api_compat.torch
import torch

from .._frames.mass import Mass
from .._heap import retain_freed_memory
from .._kernel import Kernel
from .._registry import Library
from .._typing import Array
from . import cpu
from .driver import TorchDriver
from .operations import TorchOperations
from .operator import operator_serves, run_as_operator
from .precision import exact_products
from .transforms import recording

# An optimiser calls these at every step, so under TF32 they take the quick way to exact products.
_OF_EVERY_STEP = ("project", "gradient")


class TorchBackend(TorchOperations):
    driver = TorchDriver

    def run(
        self, job: Kernel, arrays: Sequence[Array], mass: Mass | None = None, **options: Any
    ) -> Array:
        if recording():
            if mass is None and operator_serves(arrays):
                return run_as_operator(job, arrays, options)
            return torch.compiler.disable(super().run)(job, arrays, mass, **options)
        given = arrays if mass is None else mass.kind == "weights" and [*arrays, mass.B]
        if given and cpu.are_plain(given):
            return cpu.run(job, arrays, mass, options, self._run_generic)
        if mass is None and cpu.wrap_plain(arrays):
            return cpu.Call(job, mass, options, self._run_generic).transformed(arrays)
        return self._run_generic(job, arrays, mass, **options)

    def _run_generic(
        self, job: Kernel, arrays: Sequence[Array], mass: Mass | None = None, **options: Any
    ) -> Array:
        retain_freed_memory(arrays[0].shape[-1] if arrays[0].is_cpu else 0)
        quick = job.name in _OF_EVERY_STEP and mass is None and self.waits(arrays[0])
        if not quick or self.tracked(*arrays):
            return super().run(job, arrays, mass, **options)
        with exact_products(arrays[0], quick=True):
            return super().run(job, arrays, mass, **options)


LIBRARY = Library(TorchBackend(array_api_compat.torch, "PyTorch"), (torch.Tensor,))
