"""The rotation that takes one basis of a span nearest to another frame."""

from ..backends import Backend
from ..backends._linalg.dtypes import eps
from ..backends._linalg.elementary import at_least, eye
from ..backends._linalg.polar import polar_decomposition
from ..backends._typing import Array


def nearest_unitary(b: Backend, M: Array) -> Array:
    """A polar factor of M = UᴴV. It exists at right angles too, though it is not unique there."""

    def far() -> Array:
        left, s, right = b.svd(b.detach(M))
        if not b.tracked(M):
            return left @ right
        # Raising the least singular values keeps the factor, and lets Newton's iteration invert.
        lift = at_least(b, eps(b, M) ** 0.5 - s, 0.0)[..., None, :]
        return polar_decomposition(b, M + (left * lift) @ right)[0]

    if b.guesses:  # then the decomposition itself holds only far from a right angle
        return polar_decomposition(b, M)[0]
    if b.tracked(M):
        return far()
    return b.branch(
        b.norm(b.gram(M, M) - eye(b, M)), 0.5, lambda _: polar_decomposition(b, M)[0], far
    )
