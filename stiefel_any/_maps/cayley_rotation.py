"""Carrying a vector by the rotation that a Cayley step applies to its frame."""

from .._checks.inputs import prepare
from ..backends._frames.space import Space
from ..backends._frames.tall import Tall
from ..backends._kernel import kernel
from ..backends._linalg.elementary import adjoint
from ..backends._typing import Array
from ..geometry.step import Step
from ..retractions import cayley


def cayley_rotation(U: Array, xi: Array, eta: Array) -> Array:
    """Qη, for the unitary Q with ``retract(U, xi, method="cayley")`` = QU. Nothing is checked.

    The step -Qξ from QU has the rotation Qᴴ, so it brings back both the frame and the vector.
    """
    return prepare(None, False, U=U, xi=xi, eta=eta).run(_rotation)


@kernel("cayley_rotation")
def _rotation(space: Space, U: Array, xi: Array, eta: Array, *, rounding: float) -> Array:
    """η - 2U Uᴴη + (V + U)(U - K/2)ᴴη, where V = QU."""
    b, step = space.b, Step(space, U, xi)
    V, along = cayley.retract(b, step), space.gram(U, eta)
    across = space.gram(xi, eta) - adjoint(b, step.A) @ along
    rotated = Tall.of(space, eta) - 2 * step.U @ along + (V + step.U) @ (along - across / 2)
    return rotated.evaluate()
