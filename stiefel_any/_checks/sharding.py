"""Keep the sharding of frames in the functions that compute outside `Backend.run`."""

import dataclasses
import functools
import inspect
import typing
from collections.abc import Callable, Sequence
from typing import Any

from ..backends._frames.layout import Sharding, layout_of
from ..backends._registry import find_backend
from ..backends._typing import Decorated


def keeps_sharding(
    *names: str, stacked: bool = False, axes: int | None = None
) -> Callable[[Decorated], Decorated]:
    """The result is sharded as the arguments of these `names` are; see `Sharding` for the options.

    It may be an array, a record with a `point`, or a `Sharded` object.
    """

    def decorate(function: Decorated) -> Decorated:
        order = list(inspect.signature(function).parameters)
        positions = [(order.index(name), name) for name in names]

        @functools.wraps(function)
        def sharded(*args: Any, **options: Any) -> Any:
            given = [args[i] if i < len(args) else options.get(name) for i, name in positions]
            layout = _layout(given, stacked)
            if layout is None:
                return function(*args, **options)
            return _placed(layout, layout.call(function, *args, **options), axes)

        return typing.cast(Decorated, sharded)

    return decorate


class Sharded:
    """An object that gives frames. `keeps_sharding` tells it how its own were sharded."""

    _sharding: Sharding | None = None


def as_its_frames(method: Decorated) -> Decorated:
    """For the methods of such an object."""

    @functools.wraps(method)
    def sharded(self: Sharded, *args: Any, **options: Any) -> Any:
        if (layout := self._sharding) is None:
            return method(self, *args, **options)
        return layout.place(layout.call(method, self, *args, **options))

    return typing.cast(Decorated, sharded)


def _layout(given: Sequence[Any], stacked: bool) -> Sharding | None:
    frames = [x[0] if isinstance(x, list | tuple) and x else x for x in given]
    for x in frames:
        if (b := find_backend(x)) is not None:
            return layout_of(b, frames, stacked)
    return None


def _placed(layout: Sharding, result: Any, axes: int | None) -> Any:
    if result is None:
        return None
    if isinstance(result, Sharded):
        result._sharding = layout
        return result
    if hasattr(result, "point"):
        return dataclasses.replace(result, point=layout.place(result.point))
    return layout.place(result, axes)
