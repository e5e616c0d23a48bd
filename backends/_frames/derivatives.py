"""The derivatives of the orthonormal factor V of a tall matrix Y."""

from __future__ import annotations

from typing import TYPE_CHECKING

from .._linalg.dispatch import Rule, self_adjoint
from .._linalg.elementary import adjoint, sym, triangle
from .._linalg.equations import solve_sylvester
from .._typing import Array
from .space import Space
from .tall import Tall, evaluated, gram

if TYPE_CHECKING:
    from .._backend import Backend


def polar_differential(b: Backend, Y: Tall, V: Tall, dY: Tall) -> Tall:
    """VΩ + (dY - VW) P⁻¹ for Y = VP, where W = Vᴴ dY and PΩ + ΩP = W - Wᴴ."""
    dY = evaluated(dY)
    P, W = sym(b, gram(V, Y)), gram(V, dY)
    S = b.inv(P)
    dV: Tall = V @ solve_sylvester(b, P, S, W - adjoint(b, W)) + (dY - V @ W) @ S
    return dV


def qr_differential(b: Backend, Y: Tall, V: Tall, dY: Tall) -> Tall:
    """dY R⁻¹ - VT for Y = VR, where T = dR R⁻¹ is upper triangular with a real diagonal.

    Vᴴ dV is skew, so T + Tᴴ = W + Wᴴ for W = Vᴴ dY R⁻¹.
    """
    F = _inverse_r(b, Y, V)
    W = gram(V, dY) @ F
    dV: Tall = dY @ F - V @ triangle(b, W + adjoint(b, W), 0.5)
    return dV


def _qr_adjoint(b: Backend, Y: Tall, V: Tall, G: Tall) -> Tall:
    T = triangle(b, gram(V, G), 0.5)
    gradient: Tall = (G - V @ (T + adjoint(b, T))) @ adjoint(b, _inverse_r(b, Y, V))
    return gradient


def _inverse_r(b: Backend, Y: Tall, V: Tall) -> Array:
    return b.inv(triangle(b, gram(V, Y), 1.0))


def _as_sums(b: Backend, *arrays: Array) -> list[Tall]:
    return [Tall.of(Space(b), X) for X in arrays]


POLAR = self_adjoint(lambda b, *arrays: polar_differential(b, *_as_sums(b, *arrays)).evaluate())
QR = Rule(
    lambda b, Y, V, dY: qr_differential(b, *_as_sums(b, *Y, V, *dY)).evaluate(),
    lambda b, Y, V, G: (_qr_adjoint(b, *_as_sums(b, *Y, V, G)).evaluate(),),
)
