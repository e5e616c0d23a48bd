"""Problems whose least cost is known from a factorisation, or was planted."""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
from array_api_compat import array_namespace
from truth import H, frame, gaussian


class Task(NamedTuple):
    cost: Any
    start: Any
    options: dict
    least: float
    #: The size of the cost's terms.
    scale: float


def inner(X, Y):
    """Re tr(XᴴY) for each matrix, in any library."""
    xp = array_namespace(X)
    if xp.isdtype(X.dtype, "complex floating"):
        return xp.sum(xp.real(xp.conj(X) * Y), axis=(-2, -1))
    return xp.sum(X * Y, axis=(-2, -1))


def hermitian(rng, *shape, dtype="float64"):
    """With the eigenvalues 1, 2, …, n."""
    Q = frame(rng, *shape, shape[-1], dtype=np.result_type(dtype, float))
    return (Q * np.arange(1, shape[-1] + 1) @ H(Q)).astype(dtype)


def quadratic(C):
    """tr(UᴴCU), and its gradient."""
    return lambda U: inner(U, C @ U), lambda U: 2 * (C @ U)


def sizes(rng):
    n = int(rng.integers(2, 30))
    return n, int(rng.choice([1, n, *rng.integers(1, n + 1, 4)]))


def eigenvalue_sum(rng, dtype):
    n, p = sizes(rng)
    X = gaussian(rng, (n, n), dtype)
    cost, gradient = quadratic(C := X + H(X))
    w = np.linalg.eigvalsh(C)
    options = {"gradient": gradient, "kinds": str(rng.choice(["frame", "subspace"]))}
    return Task(cost, frame(rng, n, p, dtype=dtype), options, w[:p].sum(), abs(w).max() * p)


def procrustes(rng, dtype):
    n, p = sizes(rng)
    A, Y = gaussian(rng, (p, 40), dtype), gaussian(rng, (n, 40), dtype)
    start = frame(rng, n, p, dtype=dtype)
    if n == p and np.linalg.det(start @ A @ H(Y)).real < 0:
        start[:, 0] *= -1  # no path changes the sign of a real determinant
    scale = inner(A, A) + inner(Y, Y)
    least = scale - 2 * np.linalg.svd(Y @ H(A), compute_uv=False).sum()
    options = {"gradient": lambda U: 2 * (U @ A - Y) @ H(A)}
    return Task(lambda U: inner(U @ A - Y, U @ A - Y), start, options, least, scale)


def singular_vectors(rng, dtype):
    m, n = rng.integers(5, 20, 2)
    A, w = gaussian(rng, (m, n), dtype), np.arange(3, 0, -1, dtype=np.finfo(dtype).dtype)
    start = {"left": frame(rng, m, 3, dtype=dtype), "right": frame(rng, n, 3, dtype=dtype)}
    best = np.linalg.svd(A, compute_uv=False)[:3] @ w

    def both(x):
        U, V = x["left"], x["right"]
        return -inner(U * w, A @ V), {"right": -H(A) @ U * w, "left": -A @ V * w}

    return Task(both, start, {"gradient": True}, -best, best)


def generalised_eigenvalues(rng, dtype):
    n, p = sizes(rng)
    X, B = gaussian(rng, (n, n), dtype), hermitian(rng, n, dtype=dtype)
    cost, gradient = quadratic(C := X + H(X))
    w = scipy.linalg.eigh(C, B, eigvals_only=True)
    options = {"gradient": gradient, "mass": B}
    return Task(cost, frame(rng, n, p, dtype=dtype), options, w[:p].sum(), abs(w).max() * p)


def tucker(rng, dtype, size=None):
    """A planted tensor of any norm. The start knows only that norm."""
    size, shapes = size or 10.0 ** int(rng.integers(-3, 4)), [(9, 3), (8, 2), (7, 3)]

    def draw():
        factors = (frame(rng, *shape, dtype=dtype) for shape in shapes)
        return size * gaussian(rng, (3, 2, 3), dtype), *factors

    def both(x):
        G, A, B, C = x
        GA = np.einsum("abc,ia->ibc", G, A)
        GAB = B @ GA
        R = GAB @ C.T - T
        RC = R @ C.conj()
        RBC = H(B) @ RC
        return np.vdot(R, R).real / 2, (
            np.einsum("ibc,ia->abc", RBC, A.conj()),
            np.einsum("ibc,abc->ia", RBC, G.conj()),
            np.einsum("ijc,ibc->jb", RC, GA.conj()),
            np.einsum("ijk,ijc->kc", R, GAB.conj()),
        )

    T = np.einsum("abc,ia,jb,kc->ijk", *draw())
    kinds = ("free", "frame", "subspace", "frame")
    return Task(both, draw(), {"gradient": True, "kinds": kinds}, 0.0, np.vdot(T, T).real)


FAMILIES = [eigenvalue_sum, procrustes, singular_vectors, generalised_eigenvalues, tucker]


def string(n):
    """Linear elements on a fixed string: stiffness, mass, and the exact discrete eigenvalues."""
    h, angles = 1 / (n + 1), np.pi * np.arange(1, n + 1) / (n + 1)
    K, B = (
        scipy.sparse.diags_array(band, offsets=[-1, 0, 1], shape=(n, n), format="csc")
        for band in ([-1 / h, 2 / h, -1 / h], [h / 6, 4 * h / 6, h / 6])
    )
    return K, B, 12 * np.sin(angles / 2) ** 2 / (h**2 * (2 + np.cos(angles)))
