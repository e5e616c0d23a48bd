"""A whole map as one object, so that a backend can choose where it runs."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from ._typing import Array


@dataclass(frozen=True, eq=False)  # it hashes by identity, which is quick
class Kernel:
    """A whole map, ``function(space, *matrices, **options)``, with literal options.

    It must commute with any isometry applied to the rows of all its arguments, so that a
    backend may run it on coordinates. It returns a matrix shaped like its arguments or, if
    `scalar`, one real number per batch entry; `leading` are any axes that it adds in front.
    """

    name: str
    function: Callable[..., Array]
    scalar: bool
    #: Why the compiled engine cannot serve it, if that is so.
    generic: str = ""
    leading: tuple[int, ...] = ()


KERNELS: dict[str, Kernel] = {}


def kernel(
    name: str, *, scalar: bool = False, generic: str = ""
) -> Callable[[Callable[..., Array]], Kernel]:
    """Declare a `Kernel`. Exported programs store its `name` and options, so those must stay."""

    def declare(function: Callable[..., Array]) -> Kernel:
        KERNELS[name] = Kernel(name, function, scalar, generic)
        return KERNELS[name]

    return declare


@contextlib.contextmanager
def converting_iterate(convert: Callable[[Array], Array]) -> Iterator[None]:
    """Around a kernel that runs on other arrays: its `ConvergenceError` holds one of those."""
    try:
        yield
    except RuntimeError as error:
        if hasattr(error, "iterate") and error.iterate is not None:
            error.iterate = convert(error.iterate)
        raise
