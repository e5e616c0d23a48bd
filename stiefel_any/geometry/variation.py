"""What the maps that carry a second tangent along a step have in common."""

import functools
from collections.abc import Callable
from typing import NamedTuple

from ..backends import Backend
from ..backends._frames.orthonormal import GRAM_LIMIT, principal_axes
from ..backends._frames.tall import Tall
from ..backends._linalg.elementary import adjoint, eye, skew, sym
from ..backends._typing import Array
from .split import Split
from .step import Step


class Variation(NamedTuple):
    """The parts of a second tangent U dA + dK, and N = Kᴴ dK."""

    dK: Tall
    dA: Array
    N: Array

    def dG(self, b: Backend) -> Array:
        """The derivative of G = KᴴK."""
        return 2 * sym(b, self.N)


def varied_form(formula: Callable[..., Tall]) -> Callable[..., Tall]:
    """Make a map of two steps of ``formula(b, split, variation)``, as `split_form` does of one."""

    @functools.wraps(formula)
    def carry(b: Backend, step: Step, change: Step, **options: float) -> Tall:
        space, K = step.space, step.K.evaluate()
        G = space.gram(K, K)

        def on_principal_axes() -> tuple[Array, Array, Array]:
            # There, rounding does not bury the small eigenvalues of G under ε‖ξ‖².
            W = principal_axes(space, K)
            turned = b.combine((K, W))
            return turned, space.gram(turned, turned), W

        def as_it_is(_: float) -> tuple[Array, Array, Array]:
            return K, G, b.xp.broadcast_to(eye(b, G), G.shape)

        KW, GW, W = b.branch(b.norm(G), GRAM_LIMIT, as_it_is, on_principal_axes)
        A, dA = (skew(b, adjoint(b, W) @ X @ W) for X in (step.A, change.A))
        # K is normal to U, so Kᴴ dK is Kᴴη.
        variation = Variation(change.K @ W, dA, space.gram(KW, change.xi.evaluate()) @ W)
        split = Split(step.U @ W, Tall.of(space, KW), A, GW)
        carried: Tall = formula(b, split, variation, **options) @ adjoint(b, W)
        return carried

    return carry
