"""The weights that a schedule-free optimiser works on, kept apart from those of the model.

It derives its average from the weight and a second sequence. Projecting the weight alone would
shrink that average, step by step, to nothing. So between calls its own iterate waits in its state,
and the model holds the nearest frame.
"""

from typing import Any

from .._torch_frames import nearest_frames
from ._batches import Batch, Weight

#: Its key in `optimizer.state[W]`. Checkpoints store it.
_KEY = "stiefel_any_iterate"


def put_aside(members: list[Any], w: Weight) -> None:
    # An empty state tells an optimiser to initialise it, so those stay empty.
    if state := next(filter(None, _states(members, w)), None):
        state[_KEY] = w.tensor.detach().clone()


def bring_back(members: list[Any], w: Weight) -> None:
    """Unless the weight is no longer its nearest frame, as after loading only the model."""
    for state in _states(members, w):
        if (Y := state.pop(_KEY, None)) is not None:
            alone = Batch([w])
            nearest = nearest_frames(alone.frames([Y]), w.name)
            if (nearest - alone.values()).abs().max() <= w.tolerance:
                w.tensor.detach().copy_(Y)


def _states(members: list[Any], w: Weight) -> list[dict[Any, Any]]:
    return [getattr(member, "state", {}).get(w.tensor, {}) for member in members]
