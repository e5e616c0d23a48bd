"""Where the experiments run, and the paper's way of drawing data."""

from typing import NamedTuple

import numpy as np

from ... import Metric, exp, project_tangent
from ...backends import get_backend
from ...backends._typing import Array
from ..hardware import place


class Setting(NamedTuple):
    """The published figures depend on draws that are uniform on [0, 1), not Gaussian."""

    like: Array
    full: bool = False

    def step(self, n: int, p: int, length: float) -> tuple[Array, Array]:
        """A frame and a tangent of that length."""
        rng = np.random.default_rng(0)
        U = np.linalg.qr(rng.random((n, p)))[0]
        return place(U, self.like), place(_tangent(rng, U, length, False), self.like)

    def triangle(self, n: int, p: int, metric: Metric) -> Array:
        """A frame, and the ends of two geodesics from it of Frobenius norm 0.8π."""
        rng = np.random.default_rng(0)
        U = np.linalg.qr(rng.random((n, p)))[0]
        ends = [exp(U, _tangent(rng, U, 0.8 * np.pi, True), metric=metric) for _ in range(2)]
        return place(np.stack([U, *ends]), self.like)


def _tangent(rng: np.random.Generator, U: Array, length: float, balanced: bool) -> Array:
    X, Z = rng.random((U.shape[1],) * 2), rng.random(U.shape)
    A = X - X.T
    if balanced:
        A, Z = A / np.linalg.norm(A), Z / np.linalg.norm(Z)
    xi = project_tangent(U, U @ (A - U.T @ Z) + Z)
    return xi * (length / np.linalg.norm(xi))


def norms(X: Array) -> Array:
    """Frobenius norms, on the host."""
    b = get_backend(X)
    return b.to_host(b.norm(X))[..., 0, 0]
