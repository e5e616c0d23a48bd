"""What one would write from the paper with SciPy alone, for one real frame."""

import numpy as np
from scipy import linalg

from .common import Array

METHODS = ["polar_light", "polar_light_cayley", "polar", "cayley", "qr", "quasi_geodesic"]


def retract(U: Array, xi: Array, method: str) -> Array:
    I = np.eye(U.shape[1])
    if method == "polar":
        left, _, right = np.linalg.svd(U + xi, full_matrices=False)
        return left @ right
    if method == "qr":
        Q, R = np.linalg.qr(U + xi)
        return Q * np.sign(R.diagonal())
    A = U.T @ xi
    if method.startswith("polar_light"):
        turn = np.linalg.solve(I - A / 2, I + A / 2) if "cayley" in method else linalg.expm(A)
        w, W = np.linalg.eigh(I + xi.T @ xi + A @ A)
        return (U @ (turn - A) + xi) @ (W * w**-0.5 @ W.T)
    K = xi - U @ A
    if method == "cayley":
        return (2 * U + K) @ np.linalg.inv(I + K.T @ K / 4 - A / 2) - U
    Q, angles, Wt = np.linalg.svd(K, full_matrices=False)
    return (U @ (Wt.T * np.cos(angles)) + Q * np.sin(angles)) @ (Wt @ linalg.expm(A))


def inverse(U: Array, V: Array, method: str) -> Array:
    I, M = np.eye(U.shape[1]), U.T @ V
    if method == "polar":
        return V @ linalg.solve_continuous_lyapunov(M, 2 * I) - U
    if method == "cayley":
        F = np.linalg.inv(I + M)
        return U @ (2 * F.T - 2 * I) + V @ (2 * F)
    if method == "qr":  # column by column, as published
        R = np.zeros_like(M)
        for j in range(1, len(M) + 1):
            R[:j, j - 1] = np.linalg.solve(M[:j, :j], I[j - 1, :j] - M[j - 1] @ R[:, :j])
        return V @ R - U
    left, cosines, right = np.linalg.svd(M)
    Q = left @ right
    A = 2 * np.linalg.solve(I + Q, Q - I) if "cayley" in method else linalg.logm(Q).real
    if method != "quasi_geodesic":
        return U @ (A - Q) + V @ (right.T / cosines @ right)
    basis, sines, Wt = np.linalg.svd((V - U @ M) @ Q.T, full_matrices=False)
    return U @ A + basis @ (np.arcsin(sines.clip(max=1))[:, None] * Wt)


def there_and_back(U: Array, xi: Array, method: str) -> Array:
    return inverse(U, retract(U, xi, method), method)
