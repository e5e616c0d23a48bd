"""Random frames and tangents."""

from collections.abc import Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np

from .._checks.errors import warn
from .._checks.inputs import convert, prepare
from .._checks.scalars import generator, positive_number, whole_number
from .._checks.values import check_point
from ..backends import Backend, get_backend
from ..backends._frames.orthonormal import UNBOUNDED_LIMIT, qr_factor
from ..backends._frames.space import Space
from ..backends._frames.tall import Tall
from ..backends._kernel import kernel
from ..backends._linalg.dtypes import eps, is_complex
from ..backends._linalg.elementary import at_least
from ..backends._random import array_for, other_stream, runs_once
from ..backends._typing import Array, ArrayLike, ArrayT, Dense
from ..geometry.metrics import project_tangent
from .nearest import nearest_rotation


class _TorchGenerator(Protocol):
    def initial_seed(self) -> int: ...


Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | _TorchGenerator | None


def random_point(
    n: int,
    p: int,
    *,
    batch: int | Sequence[int] = (),
    like: ArrayLike[ArrayT] | None = None,
    rng: Seed | Dense[ArrayT] = None,
    mass: Any = None,
    proper: bool = False,
) -> ArrayT:
    """Draw frames of shape ``(*batch, n, p)`` from the uniform (Haar) distribution.

    Parameters
    ----------
    n, p : int
        Rows and columns, n ≥ p ≥ 1.
    batch : int or tuple of int
        Leading axes.
    like : array, optional
        Gives the library, dtype and device. By default those of `rng`, or NumPy and float64.
    rng : int, numpy.random.Generator, JAX key or torch.Generator, optional
        An integer gives the same frames, to rounding, in every library but Dask. Under `jit`,
        `vmap` and `scan` pass a key, since any other draw is made once, while tracing.
    mass : optional
        As for `retract`. The span is still uniform in the Euclidean sense, not in that of B.
    proper : bool
        Draw rotations: real square frames of positive determinant.

    Examples
    --------
    >>> import stiefel_any as st
    >>> st.random_point(5, 2, batch=3, rng=0).shape
    (3, 5, 2)
    """
    n, p = whole_number("n", n), whole_number("p", p)
    if n < p:
        raise ValueError(f"n={n} is less than p={p}; a frame has n ≥ p, so swap them to transpose.")
    sizes: Any = batch if np.ndim(batch) else [batch]
    shape = (*(whole_number("Each size in batch", size, 0) for size in sizes), n, p)
    like = array_for(rng) if like is None else like
    inputs = convert({"like": np.empty(0) if like is None else like})
    b, like = inputs.b, inputs.arrays[0]
    with b.context(like):
        draws = b.gaussian(_source(rng, b, like), shape, like)
    drawn = prepare(mass, Y=draws)
    if proper:
        # Y ↦ RY keeps the draws' distribution, so the nearest rotation is uniform.
        return inputs.restore(nearest_rotation(drawn, False, "The frame"))
    return inputs.restore(drawn.restore(b.run(_orthonormalize, drawn.arrays, drawn.mass)))


def random_tangent(
    U: ArrayLike[ArrayT], *, norm: float = 1.0, rng: Seed | Dense[Any] = None, mass: Any = None
) -> ArrayT:
    """Draw a tangent at each frame in `U`, in a uniform direction, with Frobenius norm `norm`.

    `rng` is as for `random_point`. Equal seeds there and here give independent draws. With
    `mass`, as for `retract`, the norm is that of B, and the direction is no longer uniform.
    """
    length, inputs = positive_number("norm", norm, zero=True), prepare(mass, U=U)
    b, U = inputs.b, inputs.arrays[0]
    if U.shape[-2] == 1 and not is_complex(b, U) and length > 0:
        raise ValueError("A real 1 × 1 frame has only the zero tangent; pass norm=0.")
    # The draws that made U span U itself, so one seed used twice must not repeat them.
    seed = other_stream(_source(rng, b, U))
    with b.context(U):
        draws = b.gaussian(seed, tuple(U.shape), U)
    return inputs._replace(arrays=(U, draws)).run(_tangent, length=length)


def _source(rng: Any, b: Backend, like: Array) -> Any:
    """What `Backend.gaussian` takes as its seed."""
    if (native := array_for(rng)) is not None:
        own = get_backend(native)
        if own.xp.float32 is not b.xp.float32:
            raise TypeError(
                f"rng belongs to {own.name}, but the frames are {b.name} arrays; pass an integer, "
                "or convert the frames."
            )
        return rng
    varies = rng is None or isinstance(rng, np.random.Generator | np.random.BitGenerator)
    if varies and runs_once(like, b.known(like)):
        warn(
            "This draw is made once, while jit, vmap or scan traces it, and is then the same for "
            "every call and every entry. Pass a JAX key or a torch.Generator as rng, or draw a "
            "whole batch outside; for one fixed draw, pass an integer.",
            UserWarning,
        )
    return None if rng is None else generator(rng)


@kernel("orthonormalize")
def _orthonormalize(space: Space, Y: Array) -> Array:
    # With a positive diagonal in R, the Q of a Gaussian matrix is uniform.
    return qr_factor(Y.shape[-2] ** -0.5 * Tall.of(space, Y), UNBOUNDED_LIMIT).evaluate()


@kernel("random_tangent")
def _tangent(space: Space, U: Array, Z: Array, *, length: float, rounding: float) -> Array:
    check_point(space, "U", U, rounding)
    # Twice, because a draw can be nearly normal when the tangent space is small.
    xi = project_tangent(space, U, project_tangent(space, U, Z))
    b = space.b
    return xi * (length / b.xp.sqrt(at_least(b, space.dot(xi, xi), eps(b, xi) ** 2)))
