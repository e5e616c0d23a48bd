"""The scalar side of smoothing: a spline's fit to its samples, for any penalty, on the host."""

from typing import NamedTuple

import numpy as np

from ..backends._typing import Array

#: The most knots that a spline in one parameter gets. Finding its modes is cubic in their number.
MAX_KNOTS = 1000
#: Samples that are nearer than this share of the range count as repeats.
REPEAT = 2.0**-26


class Smoother(NamedTuple):
    """A spline's modes of roughness, which a penalty λ damps by 1 / (1 + λ · roughness).

    Sorted samples that follow each other at one knot count as their mean, with their joint weight.
    """

    #: The number of samples at each of the K knots.
    counts: Array
    #: (K, m): orthonormal columns that leave out the linear functions, in rows scaled by √counts.
    modes: Array
    roughness: Array

    @classmethod
    def cubic(cls, knots: Array, counts: Array) -> "Smoother":
        """For the penalty ∫ f″² over a unit range, which is ‖L⁻¹Qf‖² (Reinsch 1967).

        Q takes second differences, and LLᵀ is tridiagonal. The singular values of that root span
        half as many decades as the eigenvalues of the penalty, so crowded knots lose nothing.
        """
        from scipy.linalg import solve_triangular  # slow to import

        h = np.diff(knots) / np.ptp(knots)
        if len(h) == 1:
            return cls(counts, np.empty((2, 0)), np.empty(0))
        Q = np.diff(np.diff(np.diag(counts**-0.5), axis=0) / h[:, None], axis=0)
        L = np.linalg.cholesky(np.diag(h[:-1] + h[1:]) / 3 + _beside_diagonal(h[1:-1] / 6))
        _, roots, modes = np.linalg.svd(solve_triangular(L, Q, lower=True), full_matrices=False)
        return cls(counts, modes.T, roots**2)

    @classmethod
    def radial(cls, basis: Array, counts: Array) -> "Smoother":
        """From a spline's `basis` at its K knots: the kernel's K columns, then the polynomials'."""
        from scipy.linalg import eigh  # slow to import

        size, root = len(counts), np.sqrt(counts)[:, None]
        Q, K = np.linalg.qr(root * basis[:, size:])[0], basis[:, :size] * root
        K *= root.T
        # Project out the polynomials Q, and give them the eigenvalue -scale to tell them by.
        KQ, scale = K @ Q, np.linalg.norm(K) + 1
        half = KQ - Q @ (Q.T @ KQ - scale * np.eye(Q.shape[1])) / 2
        K -= np.hstack([Q, half]) @ np.hstack([half, Q]).T
        values, vectors = eigh(K.T, overwrite_a=True, check_finite=False, driver="evd")
        values, vectors = values[Q.shape[1] :], vectors[:, Q.shape[1] :]
        return cls(counts, vectors, 1 / np.maximum(values, 1e-13 * values.max(initial=0.0)))

    def removed(self, penalty: float, at: Array) -> Array:
        """Those rows of I - S, where S takes the means at the knots to the fit there."""
        root, stiff = np.sqrt(self.counts), np.minimum(penalty, 1e100) * self.roughness
        return (self.modes[at] * (stiff / (1 + stiff)) / root[at, None]) @ self.modes.T * root

    def freedom(self, penalty: float) -> float:
        """About the number of modes that the fit keeps."""
        return float(np.sum(1 / (1 + min(penalty, 1e100) * self.roughness)))


def cells(x: Array) -> tuple[Array, Array, bool]:
    """The knots for sorted `x`, the counts at them, and whether that merged more than repeats."""
    share, width = (x - x[0]) / np.ptp(x), REPEAT
    while len(counts := np.unique(np.round(share / width), return_counts=True)[1]) > MAX_KNOTS:
        width *= 1.1
    return np.add.reduceat(x, np.cumsum(counts) - counts) / counts, counts, width > REPEAT


def _beside_diagonal(values: Array) -> Array:
    return np.diag(values, 1) + np.diag(values, -1)
