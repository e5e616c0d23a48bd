"""Take the user's nested tuples, lists and dicts of unknowns apart, and put them together again."""

from collections.abc import Iterator, Mapping
from types import NoneType
from typing import Any

import numpy as np

from ..backends._frames.driver import Vector
from ..backends._registry import find_backend


class Tree:
    """The structure of `start`. Its parts are the arrays in it, or `start` itself."""

    def __init__(self, start: Any) -> None:
        self.type = type(start)
        self.branches: dict[Any, Tree] | None = None
        if isinstance(start, Mapping):
            self.branches = {key: Tree(x) for key, x in start.items()}
        elif isinstance(start, tuple) or (isinstance(start, list) and not _is_one_array(start)):
            self.branches = {i: Tree(x) for i, x in enumerate(start)}
        elif start is None:  # such as a missing bias
            self.branches = {}

    def names(self, name: str) -> list[str]:
        """What messages call the parts: start, start[0] or start['core']."""
        if self.branches is None:
            return [name]
        return [n for key, tree in self.branches.items() for n in tree.names(f"{name}[{key!r}]")]

    def parts(self, value: Any, name: str, spread: bool = False) -> list[Any]:
        """Those of a `value` of this structure. With `spread`, one value may serve several."""
        if self.branches is None:
            return [value]
        if self.type is NoneType:
            return []
        keyed = issubclass(self.type, Mapping)
        if spread and not isinstance(value, Mapping | tuple | list):
            return [value] * len(self.names(name))
        if keyed and (not isinstance(value, Mapping) or set(value) != set(self.branches)):
            got = f"the keys {list(value)}" if isinstance(value, Mapping) else type(value).__name__
            raise ValueError(
                f"{name} must be a dict with the keys of start, {list(self.branches)}; got {got}."
            )
        listed = isinstance(value, tuple | list)
        if not keyed and (not listed or len(value) != len(self.branches)):
            got = f"{len(value)}" if listed else type(value).__name__
            raise ValueError(
                f"{name} must be a tuple of {len(self.branches)} parts, like start; got {got}."
            )
        return [
            part
            for key, tree in self.branches.items()
            for part in tree.parts(value[key], f"{name}[{key!r}]", spread)
        ]

    def build(self, parts: Vector) -> Any:
        return parts[0] if self.branches is None else self._filled(iter(parts))

    def _filled(self, parts: Iterator[Any]) -> Any:
        if self.branches is None:
            return next(parts)
        if self.type is NoneType:
            return None
        filled = {key: tree._filled(parts) for key, tree in self.branches.items()}
        if issubclass(self.type, Mapping):
            return filled
        return getattr(self.type, "_make", self.type)(filled.values())


def _is_one_array(items: list[Any]) -> bool:
    """Whether a list holds only numbers, or rows of one length that NumPy can stack."""
    leaves = list(_leaves(items))
    arrays = [x for x in leaves if find_backend(x) is not None]
    if any(x is None or isinstance(x, Mapping) or getattr(x, "ndim", 0) > 1 for x in leaves):
        return False
    if not all(isinstance(x, np.ndarray | np.generic) for x in arrays):
        return False
    try:
        np.shape(items)
    except ValueError:  # ragged lists of plain numbers are a mistake, and get their own error
        return not arrays
    return True


def _leaves(items: Any) -> Iterator[Any]:
    for x in items:
        yield from _leaves(x) if isinstance(x, tuple | list) else [x]
