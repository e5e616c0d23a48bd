"""What happens to constrained weights around one call of their optimiser.

It assumes nothing about the call. The weights are saved before it, and those that differ
afterwards are returned to the manifold.
"""

import contextlib
import functools
import warnings
import weakref
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ... import project_tangent, retract
from ..._methods import Method, Retraction, resolve
from ...backends._torch.precision import off_host
from ...backends._torch.private import writes
from .._torch_frames import defect, frames_of, nearest_frames
from . import _decay, _iterates
from ._batches import Batch, Weight, batches
from ._optimisers import family, has_modes, is_pytorchs, places
from ._sharded import is_sharded, whole


class Constraint:
    def __init__(self, optimizer: Any) -> None:
        self.foreign, self.knows_decay = not is_pytorchs(optimizer), _decay.is_documented(optimizer)
        # Where no wrapped method makes a cycle anyway, the optimiser is freed with its last name.
        self.members = family(optimizer) if self.foreign else [weakref.proxy(optimizer)]
        self.optimizer, self.name = self.members[0], type(optimizer).__name__
        self.keeps_iterate = has_modes(optimizer)
        self.weights: list[Weight] = []
        self.ids: set[int] = set()
        self.neighbours = weakref.WeakValueDictionary[int, Tensor]()
        self.key: object = None
        self.batches: list[Batch] = []
        self.warned: set[str] = set()
        #: During a call: where each batch began, what to undo, and whether `method` applies.
        self.starts: dict[Batch, Callable[[], Tensor]] = {}
        self.undo: list[Callable[[], Any]] = []
        self.retracts = False

    def add(self, weights: list[Weight]) -> None:
        ids = self.ids | {id(w.tensor) for w in weights}
        self._groups_to_silence(ids)
        self.weights, self.ids = self.weights + weights, ids
        groups = self.optimizer.param_groups
        self.neighbours.update({id(X): X for group in groups for X in group["params"]})

    def begin(self, stepping: bool) -> None:
        self._undo()  # no hook runs after a step that raised
        self._follow()
        # Other methods undo each other's moves, which only the nearest frame does not distort.
        self.retracts = stepping and not self.keeps_iterate
        self.starts = {batch: batch.saved() for batch in self._batches()}
        for group in self._groups_to_silence(self.ids):
            self.undo.append(functools.partial(group.update, weight_decay=group["weight_decay"]))
            group["weight_decay"] = 0.0
        for w in self.weights if self.keeps_iterate else ():
            _iterates.bring_back(self.members, w)
            w.writes = None

    def finish(self) -> None:
        self._undo()
        starts, self.starts = self.starts, {}
        for w in self.weights if self.keeps_iterate and starts else ():
            _iterates.put_aside(self.members, w)
        failed = []
        for batch, start in starts.items():
            failed += self._land(batch, start())
            for w in batch.weights:
                w.writes = writes(w.tensor)
        if failed:
            names = ", ".join(f"{w.name} of shape {w.layout.shape}" for w in failed)
            raise ValueError(
                f"The step left NaN or infinity in {names}. Resume from a checkpoint "
                "with a lower learning rate, or skip steps whose gradient is not finite."
            )

    def project_gradients(self) -> None:
        for batch, start in self.starts.items():
            if batch.has_gradients or any(w.tensor.grad is not None for w in batch.weights):
                self._review(batch, U := start())
                batch.set_gradients(project_tangent(U, batch.gradients(), check=False))

    def project_in_backward(self) -> None:
        """For a method that runs the backward pass itself, and may step on the way."""

        def project(alone: Batch, U: Tensor, G: Tensor) -> Tensor:
            Z = project_tangent(alone.frames([U]), alone.frames([G.to_dense()]), check=False)
            return alone.split(Z)[0].to(G.dtype)

        for batch, start in self.starts.items():
            if not any(is_sharded(w.tensor) for w in batch.weights):
                for w, U in zip(batch.weights, batch.split(start()), strict=True):
                    if w.tensor.requires_grad:
                        hook = w.tensor.register_hook(functools.partial(project, Batch([w]), U))
                        self.undo.append(hook.remove)

    def evaluate(self, closure: Callable[[], Any]) -> Any:
        """The loss where the step would land if it ended now, as a line search needs it."""
        if all(torch.equal(batch.values(), start()) for batch, start in self.starts.items()):
            loss = closure()
            self.project_gradients()
            return loss
        trials = []
        for batch, start in self.starts.items():
            with torch.enable_grad():
                Y = batch.values().clone().requires_grad_()
                trials.append((batch, Y, _retracted(start(), Y, self._method(batch))))
        try:
            for batch, _, V in trials:
                batch.set_values(V.detach())
            loss = closure()
        finally:
            for batch, Y, _ in trials:
                batch.set_values(Y.detach())
        for batch, Y, V in trials:
            batch.set_gradients(torch.autograd.grad(V, Y, batch.gradients())[0])
        return loss

    def _method(self, batch: Batch) -> Method | None:
        return batch.weights[0].method if self.retracts else None

    def _land(self, batch: Batch, U: Tensor) -> list[Weight]:
        """Return the batch to the manifold, except for the weights that are not finite."""
        Y, stored = batch.values(), batch.weights[0].tensor.dtype
        # What did not move keeps every bit. On a device, a likely move is not worth a read.
        unread = off_host(Y) and batch.has_gradients
        if not unread and Y.equal(U):
            return []
        try:
            V = _landing(U, Y, self._method(batch), stored)
        except ValueError:
            if len(batch.weights) > 1:
                parts = zip(batch.weights, batch.split(U), strict=True)
                singles = [(Batch([w]), X) for w, X in parts]
                return [bad for one, X in singles for bad in self._land(one, one.frames([X]))]
            if Y.isfinite().all():
                raise
            return batch.weights
        if unread or stored != Y.dtype or not batch.has_gradients:
            V = torch.where((Y == U).all((-2, -1), keepdim=True), Y, V)
        batch.set_values(V)
        return []

    def _batches(self) -> list[Batch]:
        """Regrouped when gradients come or go, or the model is moved."""
        key = [(id(X := w.tensor), X.grad is None, X.dtype, X.device) for w in self.weights]
        if key != self.key:
            self.key, self.batches = key, batches(self.weights)
        return self.batches

    def _review(self, batch: Batch, U: Tensor) -> None:
        """Look at weights that someone else has written to. A checkpoint would leave frames."""
        touched = False
        for w in batch.weights:
            touched |= w.writes not in (None, writes(w.tensor))
            w.writes = None
        if touched and "moved" not in self.warned and (found := defect(U)) > w.tolerance:
            self._warn(
                "moved",
                f"Something outside {self.name} moved a constrained weight of shape "
                f"{batch.layout.shape} off the manifold (defect {found:.2g}). If the optimiser is "
                "wrapped in another, constrain that one instead; if you set the weight yourself, "
                "pass it through stiefel_any.project.",
            )

    def _groups_to_silence(self, ids: set[int]) -> list[dict[str, Any]]:
        """How another library applies decay is not known, but it applies none at zero."""
        if not self.foreign:
            return []
        groups, shared = _decay.decaying(self.members, ids)
        if shared and not self.knows_decay:
            self._warn(
                "decay",
                f"{self.name} applies weight_decay to constrained weights, which may move the "
                "optimum; give them a parameter group of their own, with weight_decay=0.",
            )
        return groups

    def _undo(self) -> None:
        while self.undo:
            self.undo.pop()()

    def _warn(self, topic: str, message: str) -> None:
        if topic not in self.warned:
            warnings.warn(message, stacklevel=5)
            self.warned.add(topic)

    def _follow(self) -> None:
        """Keep up with tools that regroup parameters, or swap them for sharded ones."""
        groups = self.optimizer.param_groups
        for w in self.weights:
            try:
                present = groups[w.place[0]]["params"][w.place[1]]
            except IndexError:
                present = None
            if present is w.tensor:
                continue
            if place := places(self.optimizer).get(id(w.tensor)):
                w.place = place
            elif self._replaces(present, w):
                self.ids = self.ids - {id(w.tensor)} | {id(present)}
                w.tensor = self.neighbours[id(present)] = present
                w.writes = None
            else:
                raise ValueError(
                    f"{w.name} has left the optimiser; make a new one, and call constrain on it."
                )

    def _replaces(self, X: Any, w: Weight) -> bool:
        """A copy is new to the optimiser, and orthonormal already."""
        if X is None or id(X) in self.neighbours or X.shape != w.tensor.shape:
            return False
        return defect(w.layout.frames(whole(X.detach()))) <= max(w.tolerance, 1e-2)


def _landing(U: Tensor, Y: Tensor, method: Method | None, stored: torch.dtype) -> Tensor:
    if method is None:
        return nearest_frames(Y, "The step")
    # Some methods let a few roundings add up. Only a device does not repay the call to clear them.
    if off_host(Y) and not isinstance(resolve(method), Retraction):
        with contextlib.suppress(ValueError):  # as for a weight that someone else has moved
            # In its own dtype, U tells the checks what rounding to expect.
            return retract(U.to(stored), Y - U, method=method, project=True)
    return nearest_frames(_retracted(U, Y, method), "The step")


def _retracted(U: Tensor, Y: Tensor, method: Method | None) -> Tensor:
    return frames_of(Y if method is None else Y - U, U, method)
