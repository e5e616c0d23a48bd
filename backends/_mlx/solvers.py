"""MLX's factorisations. They run only on its CPU stream, have no derivatives, mostly refuse complex
matrices, and raise for a singular one when some later result is evaluated.
"""

import math
from typing import Any

import mlx.core as mx
import numpy as np

from .._backend import Backend
from .._linalg.dispatch import Rule, differentiable
from .._linalg.dtypes import is_complex
from .._linalg.elementary import adjoint, diagonal, eye, nan_unless, sym, triangle
from .._typing import Array


def _embedded(b: Backend, M: Array) -> Array:
    """Each x + iy as the block [[x, -y], [y, x]], which keeps products, adjoints and triangles."""
    if not is_complex(b, M):
        return M
    rows = [mx.stack(pair, axis=-1) for pair in ([M.real, -M.imag], [M.imag, M.real])]
    return mx.stack(rows, axis=-3).reshape(*M.shape[:-2], 2 * M.shape[-2], 2 * M.shape[-1])


def _extracted(b: Backend, E: Array, like: Array) -> Array:
    return E[..., ::2, ::2] + 1j * E[..., 1::2, ::2] if is_complex(b, like) else E


def _inv_upper(b: Backend, R: Array, ok: Array) -> Array:
    """R⁻¹, or NaN unless all its pivots are `ok`."""
    ok = mx.all(ok & mx.isfinite(R), axis=(-2, -1), keepdims=True)
    F = mx.linalg.tri_inv(mx.where(ok, R, eye(b, R)), upper=True, stream=mx.cpu)
    return nan_unless(b, ok, F)


@differentiable(
    Rule(
        lambda b, _, F, dM: -F @ dM[0] @ F, lambda b, _, F, G: (-adjoint(b, F) @ G @ adjoint(b, F),)
    )
)
def inv(b: Backend, M: Array) -> Array:
    if M.shape[-1] == 1:  # MLX's LU of this order writes beyond its memory
        return 1 / M
    rows, L, R = mx.linalg.lu(_embedded(b, M), stream=mx.cpu)
    F = _inv_upper(b, R, diagonal(b, R) != 0) @ mx.linalg.tri_inv(L, stream=mx.cpu)
    return _extracted(b, mx.take_along_axis(F, rows[..., None, :], axis=-1), M)


@differentiable(
    Rule(
        lambda b, _, F, dS: -F @ triangle(b, b.gram(F, sym(b, dS[0]) @ F), 0.5),
        lambda b, _, F, G: (-sym(b, F @ triangle(b, b.gram(F, G), 0.5) @ adjoint(b, F)),),
    )
)
def inv_cholesky(b: Backend, S: Array) -> Array:
    # A failure is silent, but leaves the pivot that was not positive.
    R = mx.linalg.cholesky(_embedded(b, S), stream=mx.cpu).mT
    return _extracted(b, _inv_upper(b, R, diagonal(b, R) > 0), S)


def _no_gradient(*_: Any) -> Any:
    raise NotImplementedError(
        "MLX has no derivative of eigh, svd or qr; for a polar factor use st.project, or else "
        "mx.stop_gradient."
    )


# Forward mode asks even for a derivative that is then dropped, so that must not raise.
@differentiable(Rule(lambda b, _, parts, __: tuple(x * math.nan for x in parts), _no_gradient))
def factorise(b: Backend, X: Array, *, name: str, mode: str = "reduced", **_: Any) -> Any:
    if name == "svd":
        return _thin_svd(b, X)
    if name == "qr":
        return _qr(b, X, mode)
    return tuple(getattr(mx.linalg, name)(X, stream=mx.cpu))


def _qr(b: Backend, X: Array, mode: Any = "reduced") -> tuple[Array, ...]:
    if is_complex(b, X):  # the real form has other factors where X is rank deficient
        if not b.known(X):
            raise TypeError(
                "MLX has no complex QR, which this call needs under mx.compile or mx.vmap; make "
                "it outside them, on the whole stack, or use method='polar_light'."
            )
        return tuple(b.constant(part, X) for part in np.linalg.qr(b.to_host(X), mode))
    n, p = X.shape[-2:]
    if mode == "reduced" or n <= p:
        return tuple(mx.linalg.qr(X, stream=mx.cpu))
    Q, R = _qr(b, mx.pad(X, [(0, 0)] * (X.ndim - 1) + [(0, n - p)]))
    return Q, R[..., :p]


def _thin_svd(b: Backend, M: Array) -> tuple[Array, Array, Array]:
    """MLX's is always full, and so would form an n × n matrix."""
    n, p = M.shape[-2:]
    if n < p:
        left, s, right = _thin_svd(b, adjoint(b, M))
        return adjoint(b, right), s, adjoint(b, left)
    if n > 2 * p:
        Q, R = _qr(b, M)
        left, s, right = _thin_svd(b, R)
        return Q @ left, s, right
    left, s, right = mx.linalg.svd(M, stream=mx.cpu)
    return left[..., :p], s, right
