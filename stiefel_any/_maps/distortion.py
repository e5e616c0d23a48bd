"""Warn where a chart stretches the data, or columns have changed places. Both show in M = UᴴV."""

import math
from collections.abc import Callable

from .._checks.errors import warn
from .._checks.inputs import entry
from .._methods import Key, describe, formulas
from ..backends import Backend
from ..backends._frames.space import Space
from ..backends._frames.tall import Tall
from ..backends._kernel import kernel
from ..backends._linalg.elementary import at_least, eye, largest, real, sym
from ..backends._typing import Array
from ..geometry.step import Pair
from .retraction import checked_inverse

#: The names of the two frames at a batch index of M.
Names = Callable[[int], tuple[str, str]]

# A chart gives this angle 2.25 times its length, or twice this angle if it is Cayley's. The paper's
# POD samples are up to 62° apart.
_WIDE = math.radians(70)
#: Columns can only have changed places if one overlaps its namesake by less than this.
MIXED_DIAGONAL = 0.55


@kernel("reviewed_inverse", generic="its warnings read the angles on the host")
def reviewed_inverse(space: Space, U: Array, V: Array, *, key: Key, pairs: str) -> Array:
    """The inverse retraction, and warnings from its own M. `pairs` reads like "0-1 1-2"."""
    overlaps = []

    def inverse(b: Backend, pair: Pair) -> Tall:
        overlaps.append(pair.M)
        return formulas(key).inverse(b, pair)

    def names(k: int) -> tuple[str, str]:
        i, j = pairs.split()[k].split("-")
        return entry("points", [int(i)]), entry("points", [int(j)])

    xi = checked_inverse(space, U, V, inverse, describe(key), True, 0.0)
    square = U.shape[-2] == U.shape[-1]
    warn_if_stretched(space.b, overlaps[0], key, names, square)
    if not square:  # all square frames have one span, so their columns are the data
        warn_if_mixed(space.b, overlaps[0], names)
    return xi


def stretched_angles(key: Key, turns: bool) -> set[str]:
    """Those of `Traits.stretches` that count."""
    return {kind for kind in formulas(key).TRAITS.stretches if turns or kind != "turns"}


def warn_if_stretched(b: Backend, M: Array, key: Key, names: Names, turns: bool) -> None:
    """With `turns`, rotations inside the span count as well as angles between spans."""
    if not b.known(M):
        return
    M = b.detach(M)
    I = eye(b, M)
    # Each is a multiple of the angle, and a Hermitian matrix of its squared cosines.
    tests, stretched = [], stretched_angles(key, turns)
    if "turns" in stretched:
        tests.append((1, sym(b, M) @ sym(b, M)))
    elif "tilts" in stretched:
        tests.append((1, b.gram(M, M)))
    if "halves" in stretched:
        tests.append((2, (I + sym(b, M)) / 2))
    for multiple, squares in tests:
        if (b.read(b.norm(I - squares)) or 0.0) <= math.sin(_WIDE) ** 2:
            continue
        sines = 1 - b.eigh(squares)[0][..., :1]
        if (square := b.read(sines) or 0.0) > math.sin(_WIDE) ** 2:
            angle = math.asin(min(square, 1.0) ** 0.5)
            first, second = names(int(b.to_host(sines).argmax()))
            warn(
                f"{second} is {multiple * math.degrees(angle):.0f}° from {first}, and the chart of "
                f"{describe(key)} stretches that angle {math.tan(angle) / angle:.3g} times, which "
                "distorts the result. Pass method='quasi_geodesic' or 'exp', which do not stretch."
            )
            return


def warn_if_mixed(b: Backend, M: Array, names: Names) -> None:
    """A column has taken another's place if it holds most of it, or all that stayed in the span.

    The modes of a travelling wave each pass partly into the next, up to 0.74 in the paper's data.
    That is how such a basis moves, and draws no warning.
    """
    if not b.known(M):
        return
    xp, sizes = b.xp, b.xp.abs(b.detach(M))
    others = sizes * (1 - real(b, eye(b, M)))
    in_span = xp.sqrt(xp.sum(sizes**2, axis=-2, keepdims=True))
    limit = at_least(b, 0.97 * in_span, 0.5)
    excess = others / xp.where(limit > 0.85, 0.85, limit)
    if (b.read(excess) or 0.0) > 1:
        k = int(b.to_host(largest(b, excess)).argmax())
        worst = b.to_host(xp.reshape(excess, (-1, *M.shape[-2:]))[k, ...]).argmax()
        (i, j), (first, second) = divmod(int(worst), M.shape[-1]), names(k)
        warn(
            f"Column {j} of {second} lies mostly along column {i} of {first}: the columns have "
            "mixed, as when singular values cross, and no choice of signs undoes that. If the "
            'order is arbitrary, use st.align with mode="rotation", or the functions of '
            "stiefel_any.subspaces, which need no alignment."
        )
