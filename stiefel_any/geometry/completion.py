"""A rotation of the whole space that takes [I; 0] to v (Zimmermann 2017, its first step)."""

import math

from ..backends import Backend
from ..backends._linalg.dtypes import eps, is_complex
from ..backends._linalg.elementary import adjoint, eye, indicator, join
from ..backends._linalg.factorisations import determinant_sign, factorise
from ..backends._linalg.polar import polar_by_products
from ..backends._typing import Array
from .solvers import Problem


def rotation_towards(b: Backend, problem: Problem, halvings: int) -> Array:
    """A small rotation that takes [I; 0] to v, or just beside it, when squared so many times."""
    xp, v, I = b.xp, problem.v, eye(b, adjoint(b, problem.v))
    # Flipped columns give the completion the eigenvalue -1, where it has no principal root.
    nudge = 100 * eps(b, v) ** 0.5 * problem.noise(b)

    def root(E: Array) -> Array:
        return polar_by_products(b, I + E, 1 / (128 * eps(b, v)))

    def missing(state: tuple[Array, Array]) -> Array:
        return ~xp.isfinite(b.norm(state[0]))

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        E, aim = state
        new = b.search(root, _complete(b, aim), lambda _: halvings * b.norm(I), halvings)
        aim = aim + nudge
        return xp.where(missing(state), new, E), aim @ b.inv_cholesky(b.gram(aim, aim))

    # Loops, so that a compiler meets the root once.
    first = (v @ adjoint(b, v) * math.nan, v)
    E, _ = b.search(attempt, first, lambda state: indicator(b, missing(state)), 3)
    return xp.where(xp.isfinite(E), E, I)


def _complete(b: Backend, v: Array) -> Array:
    """The unitary [v, C] whose last diagonal block is nearest to I; if real, a rotation."""
    p = v.shape[-1]
    if v.shape[-2] == p:
        return v
    C = factorise(b, "qr", v, mode="complete")[0][..., p:]
    left, _, right = b.svd(C[..., p:, :])
    C = C @ adjoint(b, right)
    if not is_complex(b, v):
        # Turning the weakest direction round costs least.
        sign = determinant_sign(b, join(b, [v, C @ adjoint(b, left)], -1))
        C = join(b, [C[..., :-1], sign * C[..., -1:]], -1)
    return join(b, [v, C @ adjoint(b, left)], -1)
