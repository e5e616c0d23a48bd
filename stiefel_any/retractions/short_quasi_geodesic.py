"""The short quasi-geodesic between two frames (Bendokat and Zimmermann 2021, Algorithm 2).

It is the curve [U Q] expm(tS) [I; 0], and no retraction: S is not determined by a tangent.
"""

from functools import partial

from ..backends import Backend
from ..backends._linalg import logarithm
from ..backends._linalg.dtypes import eps
from ..backends._linalg.elementary import adjoint, at_least, block, bounded, eye, skew, sym
from ..backends._linalg.exponential import cayley_transform
from ..backends._linalg.factorisations import Rotations, Spectrum
from ..backends._linalg.polar import polar_decomposition
from ..backends._typing import Array
from .protocol import Coefficients


def connect(b: Backend, M: Array, *, cayley: bool, diagonalize: bool) -> Coefficients:
    """The coefficients of U and V along the curve; NaN outside the polar-light chart."""
    R_h, inverse_cosine = polar_decomposition(b, M)
    R = bounded(b, adjoint(b, R_h), by=inverse_cosine)
    cosine, I = sym(b, M @ R), eye(b, M)
    # The normal part of VR is (V - UM) R = Q · lower, and `upper` is its inner product with Q.
    if diagonalize:
        # An orthonormal Q makes S skew. The floor keeps Q finite where it plays no part.
        G = Spectrum.of(b, I - cosine @ cosine)
        sines = at_least(b, G.sigma, eps(b, M) ** 0.5)
        upper, to_basis, corner = G.W * sines, R @ G.W / sines, b.gram(G.W, cosine @ G.W)
        lower = adjoint(b, upper)
    else:
        # That square root has no derivative at zero, so take Q as the normal part itself.
        lower, upper, to_basis, corner = I, I - cosine @ cosine, R, cosine
    ratio = logarithm.angle_over_sine(b, cosine)
    twist = b.expm(-lower @ ratio @ b.logm_unitary(R_h) @ ratio @ upper / 6)
    P = block(b, [[cosine @ R_h, -upper @ twist], [lower @ R_h, corner @ twist]])
    logm = logarithm.principal_logm if diagonalize else logarithm.logm_similar
    S = (logarithm.inverse_cayley if cayley else logm)(b, P)
    flow = Rotations.of(b, skew(b, S)) if diagonalize else None
    return partial(_at, M, to_basis, S, flow, cayley)


def _at(
    M: Array, to_basis: Array, S: Array, flow: Rotations | None, cayley: bool, b: Backend, t: Array
) -> tuple[Array, Array]:
    if flow is None:
        E = cayley_transform(b, t * S) if cayley else b.expm(t * S)
    else:
        E = flow.cayley(b, t) if cayley else flow.expm(b, t)
    p = M.shape[-1]
    C2 = to_basis @ E[..., p:, :p]
    return E[..., :p, :p] - M @ C2, C2
