"""The Stiefel and Grassmann manifolds for geoopt's parameters and optimisers."""

import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import stiefel_any as st

from .._maps.transport import cayley_rotation
from .._methods import Exponential, Method, Metric, Retraction, beta_of, formulas, resolve
from ..retractions.exponential import Geodesics
from ._common import at_frames, requires, span_step, step

with requires("geoopt"):
    import geoopt
    import torch

from ._torch_frames import nearest_frames

__all__ = ["Grassmann", "Stiefel"]

Tensor = torch.Tensor
Verdict = tuple[bool, str | None]


class _Frames(geoopt.Stiefel):  # type: ignore[misc]
    """What holds for points that are stored as real or complex frames."""

    reversible = False

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        return object.__new__(cls)  # geoopt's own would read the method as `canonical`

    def projx(self, x: Tensor) -> Any:
        return nearest_frames(_plain(x), "x")

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Any:
        return self.proju(y, v)

    def _check_point_on_manifold(
        self, x: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5
    ) -> Verdict:
        identity = torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)
        return _vanishes("x^H x - I", x.mH @ x - identity, atol)


class Stiefel(_Frames):
    """A drop-in for `geoopt.Stiefel` that forms no n × n matrix, with `logmap` and `dist`.

    Frames may be complex. A point that is not orthonormal, as after rounding to bfloat16, stands
    for its nearest frame in steps and distances. geoopt's samplers need a reversible method:
    "cayley" or an exponential, and real frames.

    Parameters
    ----------
    method : str, Exponential or pair of functions
        The retraction, as for `stiefel_any.retract`. A bool here is geoopt's `canonical`.
    metric : "euclidean", "canonical" or float
        The metric of gradients, inner products and geodesics. The default is Euclidean.
    canonical : bool, optional
        geoopt's way to choose the metric: canonical if True, and Euclidean if False.
    """

    name = "Stiefel(stiefel_any)"

    def __init__(
        self,
        method: Method = "polar_light",
        *,
        metric: Metric | None = None,
        canonical: bool | None = None,
    ) -> None:
        super().__init__()
        if isinstance(method, bool) and canonical is None:
            method, canonical = "polar_light", method
        resolve(method)
        beta = 0.5 if canonical else 1.0
        self.method, self.beta = method, beta if metric is None else beta_of(metric)
        if canonical is not None and self.beta != beta:
            raise ValueError(f"metric={metric!r} contradicts canonical={canonical}; pass only one.")

    def retr(self, x: Tensor, u: Tensor) -> Any:
        try:  # testing that u is tangent, as it usually is, costs much less than making it so
            return st.retract(_plain(x), u, method=self.method)
        except ValueError:
            return _at_frames(lambda U: step(U, u, self.method), x)

    @property
    def reversible(self) -> bool:  # type: ignore[override]
        """Whether a step of `retr_transp` can be retraced. Only geoopt's samplers ask."""
        if (reversible := _reversible_transport(self.method) is not None) and self.beta != 1:
            warnings.warn(
                "geoopt's samplers draw their noise for the Euclidean metric, and with another "
                "they sample a different distribution; pass metric='euclidean'.",
                stacklevel=2,
            )
        return reversible

    def retr_transp(self, x: Tensor, u: Tensor, v: Tensor) -> tuple[Any, Any]:
        _refuse_complex_sampling(x)
        if (carry := _reversible_transport(self.method)) is None:
            return (y := self.retr(x, u)), self.proju(y, v)
        try:  # as in `retr`
            return st.retract(_plain(x), u, method=self.method), carry(_plain(x), u, v)
        except ValueError:
            return self.retr(x, u), _carried(carry, x, u, v)

    def expmap(self, x: Tensor, u: Tensor) -> Any:
        return _at_frames(lambda U: step(U, u, Exponential(self.beta)), x)

    def logmap(self, x: Tensor, y: Tensor) -> Any:
        return _at_frames(lambda U, V: st.log(U, V, metric=self.beta), x, y)

    def dist(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Any:
        value = _at_frames(lambda U, V: st.distance(U, V, metric=self.beta), x, y)
        return value[..., None, None] if keepdim else value

    def inner(self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False) -> Any:
        v = u if v is None else v
        if self.beta == 1 and x.shape == u.shape == v.shape and x.ndim > 1:  # on every Adam step
            return _dot(u, v, keepdim)
        value = st.inner(_plain(x), u, v, metric=self.beta, check=False)
        return value[..., None, None] if keepdim else value

    def proju(self, x: Tensor, u: Tensor) -> Any:
        return st.project_tangent(_plain(x), u, check=False)

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Any:
        _refuse_complex_sampling(x)
        return st.riemannian_gradient(_plain(x), u, metric=self.beta, check=False)

    def transp_follow_retr(self, x: Tensor, u: Tensor, v: Tensor) -> Any:
        if isinstance(resolve(self.method), Retraction):  # its derivative is not known
            return self.proju(self.retr(x, u), v)
        return _carried(st.transport, x, u, v, method=self.method)

    def transp_follow_expmap(self, x: Tensor, u: Tensor, v: Tensor) -> Any:
        return _carried(st.parallel_transport, x, u, v, metric=self.beta)

    def expmap_transp(self, x: Tensor, u: Tensor, v: Tensor) -> tuple[Any, Any]:
        return self.expmap(x, u), self.transp_follow_expmap(x, u, v)

    def _check_vector_on_tangent(
        self, x: Tensor, u: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5
    ) -> Verdict:
        A = x.mH @ u
        return _vanishes("x^H u + u^H x", A + A.mH, atol)

    def extra_repr(self) -> str:
        return f"method={self.method!r}, beta={self.beta}"


class Grassmann(_Frames):
    """The manifold of subspaces, for costs that depend only on the span of a frame.

    Points are frames as for `Stiefel`, and tangents are orthogonal to them. It retracts by the
    polar factor. Geodesics and distances are those of `stiefel_any.subspaces`.
    """

    name = "Grassmann(stiefel_any)"

    def retr(self, x: Tensor, u: Tensor) -> Any:
        return _at_frames(lambda U: span_step(U, u, geodesic=False), x)

    def expmap(self, x: Tensor, u: Tensor) -> Any:
        return _at_frames(lambda U: span_step(U, u, geodesic=True), x)

    def logmap(self, x: Tensor, y: Tensor) -> Any:
        return _at_frames(st.subspaces.log, x, y)

    def dist(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Any:
        value = _at_frames(st.subspaces.distance, x, y)
        return value[..., None, None] if keepdim else value

    def inner(self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False) -> Any:
        return _dot(torch.broadcast_tensors(x, u)[1], u if v is None else v, keepdim)

    def proju(self, x: Tensor, u: Tensor) -> Any:
        return st.subspaces.project_tangent(_plain(x), u, check=False)

    egrad2rgrad = proju

    def _check_vector_on_tangent(
        self, x: Tensor, u: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5
    ) -> Verdict:
        return _vanishes("x^H u", x.mH @ u, atol)


def _dot(u: Tensor, v: Tensor, keepdim: bool) -> Tensor:
    return (u.conj() * v).real.sum((-2, -1), keepdim=keepdim)


def _refuse_complex_sampling(x: Tensor) -> None:
    """A sampler never tells the manifold its dtype, so only the caller's module gives it away."""
    if x.is_complex() and sys._getframe(2).f_globals["__name__"].startswith("geoopt.samplers"):
        raise TypeError(
            "geoopt's samplers are for real frames: their complex noise has half the variance, so "
            "they would sample the square of the density. Use a real dtype, or your own sampler."
        )


def _reversible_transport(method: Method) -> Callable[..., Any] | None:
    """The transport with which the opposite step leads back, if the method has one."""
    if (key := resolve(method)) == "cayley":
        return cayley_rotation
    maps = key if isinstance(key, Retraction) else formulas(key)
    return partial(st.parallel_transport, metric=maps.beta) if isinstance(maps, Geodesics) else None


def _carried(carry: Callable[..., Any], x: Tensor, u: Tensor, v: Tensor, **options: Any) -> Any:
    return _at_frames(
        lambda U: carry(U, st.project_tangent(U, u), st.project_tangent(U, v), **options), x
    )


def _plain(x: Tensor) -> Tensor:
    """The compiled kernels decline subclasses of Tensor; a view of geoopt's is a plain one."""
    return x.view_as(x) if isinstance(x, geoopt.ManifoldTensor) else x


def _at_frames(function: Callable[..., Any], *points: Tensor) -> Any:
    return at_frames(
        function, *map(_plain, points), nearest=lambda x: nearest_frames(x, "The point")
    )


def _vanishes(name: str, residual: Tensor, atol: float) -> Verdict:
    """As geoopt does, compare with zero, where its `rtol` has no effect."""
    if (residual.abs() <= atol).all():
        return True, None
    return False, f"`{name}` reaches {residual.abs().max().item():.2g}, above atol={atol}"
