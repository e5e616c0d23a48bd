"""Anderson mixing for x ← x + f(x), on stacks of matrices, with a history of fixed size."""

from __future__ import annotations

from typing import NamedTuple

from ..backends import Backend
from ..backends._linalg.dtypes import cast, eps
from ..backends._linalg.elementary import adjoint, at_least, eye, join, real
from ..backends._typing import Array


class Mixer(NamedTuple):
    """The last x + f and f, as rows, and their latest differences. Unused rows are zero."""

    image: Array
    f: Array
    d_image: Array
    d_f: Array

    @classmethod
    def empty(cls, b: Backend, x: Array, depth: int) -> Mixer:
        row = b.xp.zeros_like(_row(b, x))
        history = join(b, [row] * depth, -2)
        return cls(row, row, history, history)

    def mix(self, b: Backend, x: Array, f: Array, remember: Array) -> tuple[Mixer, Array]:
        """The next iterate. Entries where `remember` is false drop their history: x + f."""
        xp, image, f = b.xp, _row(b, x + f), _row(b, f)
        scale = xp.where(remember, 1 / at_least(b, b.norm(f - self.f), eps(b, x) ** 2), 0.0)
        d_f = join(b, [(f - self.f) * scale, self.d_f[..., :-1, :]], -2)
        d_image = join(b, [(image - self.image) * scale, self.d_image[..., :-1, :]], -2)
        d_f, d_image = xp.where(remember, d_f, 0.0), xp.where(remember, d_image, 0.0)
        # Real weights, because tangent spaces are real vector spaces. The rows have length 1 or 0.
        normal = real(b, d_f @ adjoint(b, d_f))
        F = b.inv_cholesky(normal + eps(b, x) ** 0.6 * eye(b, normal))
        weights = cast(b, real(b, f @ adjoint(b, d_f)) @ F @ adjoint(b, F), x.dtype)
        return Mixer(image, f, d_image, d_f), xp.reshape(image - weights @ d_image, x.shape)


def _row(b: Backend, x: Array) -> Array:
    return b.xp.reshape(x, (*x.shape[:-2], 1, x.shape[-2] * x.shape[-1]))
