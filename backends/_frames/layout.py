"""Frames that are sharded over several devices. A backend overrides these functions."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

from .._linalg.dispatch import replaceable
from .._linalg.factorisations import factorise
from .._typing import Array, Backend


class Sharding(Protocol):
    """How the frames of one call are sharded."""

    def call(self, function: Callable[..., Any], /, *args: Any, **options: Any) -> Any:
        """The function's result, with the library left to shard what it makes on the way."""

    def place(self, X: Array, axes: int | None = None) -> Array:
        """X, sharded as the frames are. With `axes`, it has so many in place of their (n, p)."""


@replaceable
def layout_of(b: Backend, frames: Sequence[Array], stacked: bool = False) -> Sharding | None:
    """None if they are not sharded. `stacked` says that they are a set of frames, and no batch."""
    return None


@replaceable
def tall_qr(b: Backend, X: Array) -> tuple[Array, Array]:
    """The reduced Householder QR."""
    Q, R = factorise(b, "qr", X)
    return Q, R
