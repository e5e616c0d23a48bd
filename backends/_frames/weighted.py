"""A basis for the span of some columns, orthonormal in a mass matrix B.

Householder's errors are relative to the largest rows, which graded weights may count least. Here
the columns are only ever multiplied from the right, so each row keeps its own digits.
"""

from .._linalg.dtypes import eps
from .._linalg.elementary import at_least, largest, nan_unless
from .._typing import Array
from .space import Space

# The condition of a Gram matrix up to which the basis it gives is orthonormal to rounding.
CONDITION = 128.0


def weighted_basis(space: Space, X: Array) -> Array:
    """As many columns as X has, or n. They end in zeros if B has a lower rank than that.

    NaN if B is indefinite on them.
    """
    b, width = space.b, min(X.shape[-2:])
    Q, shares = _whitened(space, _whitened(space, X, lift=True)[0], lift=False)
    Q, shares = Q[..., :width], shares[..., :width]

    def completed() -> Array:
        noise = b.gaussian(0, tuple(Q.shape[-2:]), Q)
        noise = b.xp.where(shares > _floor(space, Q), 0.0, noise / space.norm(noise))
        Y = _whitened(space, Q + noise, lift=True)[0]
        return _whitened(space, Y, lift=False)[0]

    return b.branch(1 - shares, 1 - 1 / CONDITION, lambda _: Q, completed)


def _floor(space: Space, X: Array) -> float:
    """The share of the largest eigenvalue of a Gram matrix below which all is rounding."""
    return 8 * eps(space.b, X)


def _whitened(space: Space, X: Array, lift: bool) -> tuple[Array, Array]:
    """X along its principal axes at unit length, and their shares of the first's square.

    Axes that are lost in rounding are cleared or, with `lift`, stretched for the next pass to see.
    """
    b, floor = space.b, _floor(space, X)
    w, W = (b.xp.flip(part, axis=-1) for part in b.eigh(space.gram(X, X)))
    top = largest(b, w)
    top = b.xp.where(top == 0, 1.0, top)
    shares = w / top
    scales = 1 / b.xp.sqrt(top * at_least(b, b.xp.abs(shares), floor))
    scales = scales if lift else b.xp.where(shares > floor, scales, 0.0)
    return b.combine((X, nan_unless(b, shares[..., -1:] > -1e-4, W * scales))), shares
