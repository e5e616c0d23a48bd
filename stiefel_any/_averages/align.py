"""Remove the freedom of sign or rotation that separate SVDs leave in their bases."""

from typing import Any, Literal, TypeAlias, get_args

import numpy as np

from .._checks.inputs import entry
from .._checks.scalars import choice
from .._checks.sharding import keeps_sharding
from .._checks.stacks import explaining_axes, prepare_points
from .._checks.values import check_point
from .._maps.distortion import MIXED_DIAGONAL, warn_if_mixed
from ..backends._frames.space import Space
from ..backends._kernel import kernel
from ..backends._linalg.elementary import conj
from ..backends._linalg.polar import nearest_unitary
from ..backends._typing import Array, ArrayLike, ArrayT, Stack

Mode: TypeAlias = Literal["sign", "rotation"]


@keeps_sharding("points", stacked=True)
def align(
    points: Stack[ArrayT],
    *,
    mode: Mode = "sign",
    reference: ArrayLike[ArrayT] | None = None,
    mass: Any = None,
) -> ArrayT:
    """Turn each frame within its own span, to lie as near as it can to a reference.

    Parameters
    ----------
    points : sequence of (n, p) arrays, or one (..., N, n, p) array
    mode : "sign" or "rotation"
        "sign" multiplies each column by ±1, or by a phase if complex. "rotation" solves the
        Procrustes problem, which also undoes swapped or mixed columns.
    reference : array, shape (..., n, p), optional
        By default the first frame stays, and each other one follows the aligned one before it.
    mass : optional
        As for `retract`.

    Returns
    -------
    array, shape (..., N, n, p)

    Warns
    -----
    ChartWarning
        With "sign", if columns have changed places.

    Examples
    --------
    >>> import stiefel_any as st
    >>> st.align([[[1.0], [0.0]], [[-0.8], [-0.6]]])[1].ravel()
    array([0.8, 0.6])
    """
    choice("mode", mode, get_args(Mode))
    inputs = prepare_points(points, mass, reference=reference)
    if reference is None:
        U = inputs.arrays[0]
        with inputs.b.context(U):
            previous = inputs.b.xp.concat([U[..., :1, :, :], U[..., :-1, :, :]], axis=-3)
        inputs = inputs._replace(arrays=(U, previous))
    with explaining_axes(points):
        return inputs.run(_align, signs=mode == "sign", chain=reference is None)


@kernel("align", generic="each frame of a chain depends on those before it")
def _align(
    space: Space, U: Array, target: Array, *, signs: bool, chain: bool, rounding: float
) -> Array:
    b, xp = space.b, space.b.xp
    check_point(space, "points", U, rounding)
    if not chain:
        check_point(space, "reference", target, rounding)

    def unit(C: Array) -> Array:
        if signs:
            C = xp.where(C == 0, xp.ones_like(C), C)  # any sign is as good as another
            return C / xp.abs(C)
        return nearest_unitary(b, C)

    def names(k: int) -> tuple[str, str]:
        *at, i = map(int, np.unravel_index(k, C.shape[:-2]))
        return entry("points", [*at, i]), entry("points", [*at, i - 1]) if chain else "reference"

    if signs:
        C = xp.sum(conj(b, U) * space.weigh(target), axis=-2, keepdims=True)
        weak = b.known(C) and (b.read(MIXED_DIAGONAL - xp.abs(C)) or 0.0) > 0
        if weak and U.shape[-2] > U.shape[-1]:
            warn_if_mixed(b, space.gram(U, target), names)
    else:
        C = space.gram(U, target)
    C = unit(C)
    if chain:
        # Each frame also inherits its predecessor's turn: a running product, by doubling.
        shift = 1
        while shift < C.shape[-3]:
            later, earlier = C[..., shift:, :, :], C[..., :-shift, :, :]
            product = later * earlier if signs else later @ earlier
            C, shift = xp.concat([C[..., :shift, :, :], product], axis=-3), 2 * shift
        C = unit(C)
    return U * C if signs else U @ C
