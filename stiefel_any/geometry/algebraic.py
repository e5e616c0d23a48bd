"""The algebraic iteration for the logarithm (Zimmermann 2017; any β: Mataigne et al. 2025).

It needs no first guess and finds its way between far frames. But its stopping quantity says
nothing about the residual, so here it only supplies a start for Gauss–Newton.
"""

from ..backends import Backend
from ..backends._typing import Array
from .solvers import Problem


def algebraic_start(b: Backend, problem: Problem) -> Array:
    """Complete v to a unitary P, then turn the completion until logm P has a zero corner."""
    xp, (v, beta, _, max_iter), p = b.xp, problem, problem.v.shape[-1]
    # Flipped columns give P the eigenvalue -1, where it has no logarithm. Aim just beside them.
    L = b.logm_unitary(_complete(b, v))
    nudge = 100 * b.eps(v) ** 0.5 * problem.noise(b)
    P = _complete(b, xp.where(xp.isfinite(b.norm(L)), v, b.polar_factor(v + nudge)))
    L = b.logm_unitary(P)
    if v.shape[-2] == p:
        return xp.where(xp.isfinite(L), L, 0.0)
    v = P[..., :p]

    def error(state: tuple[Array, Array, Array]) -> Array:
        A, _, L = state
        return b.norm(L[..., :p, :p] - 2 * beta * A) + b.norm(L[..., p:, p:])

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        A, completion, L = state
        A = A + (L[..., :p, :p] - 2 * beta * A) / max(1.0, 2 * beta - 1)
        # SΓ + ΓS = C with S = BBᴴ/12 - I/2, kept negative definite where B is long.
        B, C = L[..., p:, :p], L[..., p:, p:]
        w, W = b.eigh(B @ b.adjoint(B))
        gamma = -(b.adjoint(W) @ C @ W) / b.at_least(1 - (w + b.adjoint(w)) / 12, 0.2)
        completion = completion @ b.expm_skew(b.skew(W @ gamma @ b.adjoint(W)))
        L = b.logm_unitary(b.join([v @ b.expm_skew((2 * beta - 1) * A), completion], -1))
        keep = (error(state) > 1e-3) & xp.isfinite(b.norm(L))
        A, completion, L = (xp.where(keep, *x) for x in zip((A, completion, L), state, strict=True))
        return A, completion, L

    first = (xp.zeros_like(v[..., :p, :]), P[..., p:], L)
    A, _, L = b.search(step, first, lambda state: b.indicator(error(state) > 1e-3), max_iter)
    z = b.join([A, L[..., p:, :p]], -2)
    return xp.where(xp.isfinite(z), z, 0.0)


def _complete(b: Backend, v: Array) -> Array:
    """The unitary [v, C] whose last diagonal block is nearest to I; if real, a rotation."""
    xp, p = b.xp, v.shape[-1]
    if v.shape[-2] == p:
        return v
    C = xp.linalg.qr(v, mode="complete")[0][..., p:]
    left, _, right = b.svd(C[..., p:, :])
    C = C @ b.adjoint(right)
    if not b.is_complex(v):
        # Turning the weakest direction round costs least.
        sign = xp.linalg.slogdet(b.join([v, C @ b.adjoint(left)], -1))[0][..., None, None]
        C = b.join([C[..., :-1], sign * C[..., -1:]], -1)
    return b.join([v, C @ b.adjoint(left)], -1)
