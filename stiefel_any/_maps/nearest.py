"""The nearest frame, and the nearest square one of a given orientation.

With Y = QH the polar decomposition and det Q = -1, the nearest rotation is Q(I - 2vvᵀ), where v
belongs to the least eigenvalue of H. Either way RᵀY is symmetric, which gives the derivative.
"""

from .._checks.inputs import Inputs, entry
from .._checks.mass import check_definite
from .._checks.values import check_finite, failed_entry
from ..backends import Backend, get_backend
from ..backends._frames.orthonormal import nearest_frame
from ..backends._frames.space import Space
from ..backends._kernel import kernel
from ..backends._linalg.dtypes import eps, is_complex
from ..backends._linalg.elementary import adjoint, derivatives_up_to, eye, join, nan_unless, skew
from ..backends._linalg.factorisations import Spectrum, determinant_sign
from ..backends._typing import Array


@kernel("project")
def project_kernel(
    space: Space, Y: Array, *, check: bool, rounding: float, name: str = "Y"
) -> Array:
    b, U = space.b, nearest_frame(space, Y, any_scale=True)
    if check and (bad := failed_entry(b, U)):
        check_finite(b, name, Y)
        check_definite(space, Y)
        raise ValueError(
            f"{entry(name, bad.at)} is rank deficient in {Y.dtype}, so no frame is nearest to it; "
            "drop the dependent columns, or compute in higher precision."
        )
    return U


def require_real_square(b: Backend, name: str, Y: Array, option: str = "proper=True") -> None:
    if is_complex(b, Y) or Y.shape[-2] != Y.shape[-1]:
        fault = "is complex" if is_complex(b, Y) else f"has shape {tuple(Y.shape)}"
        raise ValueError(
            f"{name} {fault}, but {option} is for real square matrices. Other frames have no "
            "orientation, since a path joins any two of them; leave it out."
        )


def nearest_rotation(inputs: Inputs, check: bool, name: str = "Y") -> Array:
    b, (Y,) = inputs.b, inputs.arrays
    require_real_square(b, name, Y)
    with b.context(Y):
        W = eye(b, Y)
    if inputs.mass is not None:
        W = b.run(project_kernel, [W], inputs.mass, check=False, rounding=0.0)
    return inputs._replace(arrays=(Y, W)).run(oriented_kernel, check=check, name=name)


@kernel("project_oriented", generic="it needs a determinant and an eigenvector")
def oriented_kernel(
    space: Space, Y: Array, W: Array, *, check: bool, rounding: float, name: str = "Y"
) -> Array:
    """The nearest frame that is oriented as W is, which holds in any coordinates of the rows."""
    b = space.b
    U = b.combine((W, _nearest_rotation(b, space.gram(W, Y))))
    if check and (bad := failed_entry(b, U)):
        check_finite(b, name, Y)
        raise ValueError(
            f"{entry(name, bad.at)} has no one nearest rotation in {Y.dtype}: its two least "
            "singular values are both zero, or equal while its determinant is negative. Perturb "
            "it, or flip the column that should change."
        )
    return U


def _polar_factor(M: Array) -> Array:
    """By the library's whole map, which may reach the compiled engine."""
    return get_backend(M).run(project_kernel, [M], check=False, rounding=0.0)


def _nearest_rotation(b: Backend, M: Array) -> Array:
    """Where that is the polar factor, it keeps the derivatives of all orders that this has."""
    if M.shape[-1] == 1:
        return 0 * M + 1
    constant, sign = b.detach(M), determinant_sign(b, b.detach(M))
    # The polar factor's derivative loses digits near a singular M, where the rotation's does not.
    condition = b.norm(M) * b.norm(b.inv(constant)) if b.tracked(M) else 0 * sign
    size = b.xp.where(sign > 0, condition * eps(b, M) ** 0.25, 2.0)

    def general() -> Array:
        R, axes = _with_axes(b, constant, sign)
        return R + _change(b, R, axes, M - constant) if b.tracked(M) else R

    def polar(_: float) -> Array:
        Q = _polar_factor(M)
        return b.branch(0 * b.norm(Q), 0.0, lambda _: Q, general) if b.known(Q) else Q

    return b.branch(size, 1.0, polar, general)


def _with_axes(b: Backend, M: Array, sign: Array) -> tuple[Array, Spectrum]:
    """R, and the spectrum of RᵀM: the singular values, the least with the determinant's `sign`."""

    def reflected(Q: Array, sign: Array, sigma: Array, W: Array) -> tuple[Array, Spectrum]:
        sigma, v = join(b, [sign * sigma[..., :1], sigma[..., 1:]], -1), W[..., :1]
        unique = sigma[..., :1] + sigma[..., 1:2] > 8 * eps(b, M) * sigma[..., -1:]
        return nan_unless(b, unique, Q + ((sign - 1) * Q @ v) * adjoint(b, v)), Spectrum(sigma, W)

    def by_svd() -> tuple[Array, Spectrum]:
        left, s, right = b.svd(M)
        sigma, W = (b.xp.flip(X, axis=-1) for X in (s[..., None, :], adjoint(b, right)))
        return reflected(Q := left @ right, determinant_sign(b, Q), sigma, W)

    if not b.known(M):  # one route compiles faster than two
        return by_svd()
    Q = _polar_factor(M)  # NaN if M is singular
    return b.branch(0 * b.norm(Q), 0.0, lambda _: reflected(Q, sign, *b.eigh(b.gram(Q, M))), by_svd)


def _change(b: Backend, R: Array, axes: Spectrum, dM: Array) -> Array:
    """RΩ, where PΩ + ΩP = Rᵀ dM - dMᵀ R for P = RᵀM. Higher derivatives are NaN."""
    (sigma, W), RW = axes, R @ axes.W
    # Ω has no diagonal, where a singular value may vanish.
    sums = sigma + adjoint(b, sigma) + eye(b, R) * (4 * sigma[..., -1:])
    omega = skew(b, b.gram(RW, dM @ W)) * (2 / sums)
    first_order = derivatives_up_to(b, 1, b.xp.sum(dM, axis=(-2, -1), keepdims=True))
    return RW @ omega @ adjoint(b, W) + first_order
