"""Minimising in PyTorch: derivatives by autograd, which leave every `.grad` as it is."""

from collections.abc import Callable

import torch

from .._frames.driver import Cost, Driver, Vector
from .._linalg.equations import Operator
from .._typing import Array
from . import cpu
from .private import transform_depth
from .transforms import uncompiled


class TorchDriver(Driver):
    differentiates = changes_precision = True

    run = uncompiled(Driver.run)  # a compiler would unroll the loop, whose length it cannot know

    def prefers_numpy(self, x: Vector) -> bool:
        return cpu.are_plain(x) and cpu.are_small(x)

    def to_numpy(self, x: Vector) -> Vector:
        if not cpu.are_plain(x):
            return super().to_numpy(x)
        # Copies, because memory that NumPy has shared can never be resized.
        return [X.detach().clone().numpy() for X in x]

    def from_numpy(self, x: Vector, like: Array) -> Vector:
        return (
            list(map(cpu.from_numpy, x)) if cpu.are_plain([like]) else super().from_numpy(x, like)
        )

    def value_and_gradient(self, cost: Cost, x: Vector) -> tuple[Array, Vector]:
        if transform_depth():  # as under vmap, where autograd's own calls are refused
            value, pull_back = torch.func.vjp(cost, x)[:2]
            return value, pull_back(torch.ones_like(value))[0]
        with torch.inference_mode(False), torch.enable_grad():
            return _gradient(cost, _leaves(x), again=False)

    def tracked_gradient(self, cost: Cost, x: Vector) -> Vector:
        if transform_depth():
            return super().tracked_gradient(cost, x)
        with torch.enable_grad():
            leaves = [X if X.requires_grad else X.clone().requires_grad_() for X in x]
            return _gradient(cost, leaves, again=True)[1]

    def linearise(self, function: Operator, x: Array, adjoint: bool) -> Operator:
        if adjoint and not transform_depth():
            with torch.enable_grad():
                y = function(leaf := x.detach().requires_grad_())
            return lambda v: torch.autograd.grad(y, leaf, v, retain_graph=True)[0]
        pull_back = torch.func.vjp(function, x)[1]
        if adjoint:
            return lambda v: pull_back(v)[0]
        # As the adjoint of the adjoint, because forward mode cannot be nested in its own rule.
        push = torch.func.vjp(pull_back, x)[1]
        return lambda v: push((v,))[0]

    def hessian(self, cost: Cost, x: Vector) -> Callable[[Vector], Vector]:
        with torch.inference_mode(False), torch.enable_grad():
            leaves = _leaves(x)
            Z = _gradient(cost, leaves, again=True)[1]
        varying = [i for i, part in enumerate(Z) if part.requires_grad]

        def product(D: Vector) -> Vector:
            if not varying:  # a linear cost
                return [torch.zeros_like(part) for part in D]
            outputs, weights = [Z[i] for i in varying], [D[i] for i in varying]
            return _filled(
                leaves,
                torch.autograd.grad(outputs, leaves, weights, retain_graph=True, allow_unused=True),
            )

        return product

    def dot(self, X: Array, Y: Array, axes: int) -> Array:
        if not axes:
            return torch.vdot(X.ravel(), Y.ravel()).real
        entries = (X.conj() * Y).real
        # PyTorch reads an empty list of axes as all of them.
        return entries.sum(tuple(range(axes, X.ndim))) if X.ndim > axes else entries


def _leaves(x: Vector) -> Vector:
    return [(X.clone() if X.is_inference() else X.detach()).requires_grad_() for X in x]


def _gradient(cost: Cost, leaves: Vector, again: bool) -> tuple[Array, Vector]:
    value = cost(leaves)
    Z: tuple[Array, ...] = ()
    if value.requires_grad:
        # The graph is retained for the sake of tensors that the cost holds, made before the call.
        Z = torch.autograd.grad(
            value.sum(), leaves, retain_graph=True, create_graph=again, allow_unused=True
        )
    if all(part is None for part in Z):
        raise TypeError(
            "Autograd finds no path from the point to the cost; compute it with PyTorch's "
            "operations, without detach, item or NumPy, or pass gradient."
        )
    return value, _filled(leaves, Z)


def _filled(leaves: Vector, parts: tuple[Array, ...]) -> Vector:
    return [torch.zeros_like(X) if Z is None else Z for X, Z in zip(leaves, parts, strict=True)]
