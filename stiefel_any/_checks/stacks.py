"""Sets of frames: one (N, n, p) array, or any sequence of (n, p) ones."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..backends._registry import find_backend
from ..backends._typing import Array
from .errors import NotOrthonormalError, ShapeError
from .inputs import Inputs, check_shapes, convert, moveaxis_hint, prepare


def prepare_points(points: Any, mass: Any = None, **others: Any) -> Inputs:
    """As `prepare`, for sets of frames, (..., N, n, p); then any others that are not None.

    Those are one frame for each set. If they have batch axes, they get one of length 1 for the N.
    """
    named = {"points": stack("points", points, batches=True)}
    for name, value in others.items():
        if value is not None:
            named[name] = value[..., None, :, :] if getattr(value, "ndim", 0) > 2 else value
    with explaining_axes(points):
        inputs = prepare(mass, **named)
    for name, x in list(zip(named, inputs.arrays, strict=True))[1:]:
        if x.ndim > 2 and x.shape[-3] != 1:
            raise ValueError(f"{name} is a list of frames; pass one frame, or one stacked array.")
    return inputs


def stack(name: str, frames: Any, batches: bool = False) -> Array:
    """One (N, n, p) array, from that or a sequence of (n, p) ones; or `batches` of such."""
    if isinstance(frames, np.ndarray) and frames.dtype == object:
        frames = _cells(name, frames)
    if find_backend(frames) is None:
        with explaining_axes(frames, name):
            frames = _stack_sequence(name, frames)
    if frames.ndim < 3 or (frames.ndim > 3 and not batches):
        raise ValueError(
            f"{name} has shape {tuple(frames.shape)}; pass a sequence of (n, p) arrays or one "
            "(N, n, p) array."
        )
    if frames.shape[-3] == 0:
        raise ValueError(f"{name} is empty; pass at least one frame.")
    return frames


def _cells(name: str, cells: Array) -> list[Any]:
    """The entries of an object array, as `scipy.io.loadmat` makes of a cell array."""
    if cells.ndim == 3 and not any(map(np.ndim, cells.flat[:1])):
        return list(cells.tolist())  # NumPy has unpacked frames of equal shape to their numbers
    if cells.size and cells.size != max(cells.shape, default=1):
        raise ValueError(
            f"{name} is an object array of shape {cells.shape}, which has no one order; ravel it "
            "in the order of your parameters or weights."
        )
    return list(cells.flat)


def _stack_sequence(name: str, frames: Any) -> Array:
    try:
        named = {f"{name}[{i}]": frame for i, frame in enumerate(frames)}
    except TypeError:
        raise TypeError(
            f"{name} must be a sequence of (n, p) arrays or one (N, n, p) array, "
            f"got {type(frames).__name__}."
        ) from None
    if not named:
        raise ValueError(f"{name} is empty; pass at least one frame.")
    inputs = convert(named)
    check_shapes(list(named), inputs.arrays, batches=False)
    with inputs.b.context(inputs.arrays[0]):
        return inputs.restore(inputs.b.xp.stack(inputs.arrays))


@contextmanager
def explaining_axes(points: Any, name: str = "points") -> Iterator[None]:
    """Add a hint to the errors that an (n, p, N) stack causes, if `points` could be one.

    Read as (N, n, p), it fails one check or another, depending on its sizes.
    """
    try:
        yield
    except (ShapeError, NotOrthonormalError) as error:
        shape = tuple(getattr(points, "shape", ()))
        if len(shape) == 3 and shape[0] > shape[1]:
            raise ValueError(f"{error} {name} has shape {shape}. {moveaxis_hint(name)}") from None
        raise
