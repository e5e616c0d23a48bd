"""The short quasi-geodesic between two frames (Bendokat and Zimmermann 2021, Algorithm 2).

It is the curve [U Q] expm(tS) [I; 0], and no retraction: S is not determined by a tangent.
"""

from functools import partial

from ..backends import Backend
from ..backends._spectra import Rotations, Spectrum
from ..backends._typing import Array
from ._protocol import Coefficients


def connect(b: Backend, M: Array, *, cayley: bool, diagonalize: bool) -> Coefficients:
    """The coefficients of U and V along the curve; NaN outside the polar-light chart."""
    R_h, inverse_cosine = b.polar(M)
    R = b.bounded(b.adjoint(R_h), by=inverse_cosine)
    cosine, I = b.sym(M @ R), b.eye(M)
    # The normal part of VR is (V - UM) R = Q · lower, and `upper` is its inner product with Q.
    if diagonalize:
        # An orthonormal Q makes S skew. The floor keeps Q finite where it plays no part.
        G = Spectrum.of(b, I - cosine @ cosine)
        sines = b.at_least(G.sigma, b.eps(M) ** 0.5)
        upper, to_basis, corner = G.W * sines, R @ G.W / sines, b.gram(G.W, cosine @ G.W)
        lower = b.adjoint(upper)
    else:
        # That square root has no derivative at zero, so take Q as the normal part itself.
        lower, upper, to_basis, corner = I, I - cosine @ cosine, R, cosine
    ratio = b.angle_over_sine(cosine)
    twist = b.expm(-lower @ ratio @ b.logm_unitary(R_h) @ ratio @ upper / 6)
    P = b.block([[cosine @ R_h, -upper @ twist], [lower @ R_h, corner @ twist]])
    logm = b.logm_unitary if diagonalize else b.logm_similar
    S = b.inverse_cayley(P) if cayley else logm(P)
    flow = Rotations.of(b, b.skew(S)) if diagonalize else None
    return partial(_at, M, to_basis, S, flow, cayley)


def _at(
    M: Array, to_basis: Array, S: Array, flow: Rotations | None, cayley: bool, b: Backend, t: Array
) -> tuple[Array, Array]:
    if flow is None:
        E = b.cayley(t * S) if cayley else b.expm(t * S)
    else:
        E = flow.cayley(b, t) if cayley else flow.expm(b, t)
    p = M.shape[-1]
    C2 = to_basis @ E[..., p:, :p]
    return E[..., :p, :p] - M @ C2, C2
