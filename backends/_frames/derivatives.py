"""The derivatives of the orthonormal factor V of a tall matrix Y."""

from typing import Any

from .._linalg.dispatch import Rule, self_adjoint
from .._linalg.elementary import adjoint, sym, triangle
from .._linalg.equations import solve_sylvester
from .._typing import Array, Backend
from .space import Space
from .tall import Tall, evaluated, gram


def polar_differential(b: Backend, Y: Tall, V: Tall, dY: Tall) -> Tall:
    """VΩ + (dY - VW) P⁻¹ for Y = VP, where W = Vᴴ dY and PΩ + ΩP = W - Wᴴ."""
    dY = evaluated(dY)
    W, P = gram(V, dY), sym(b, gram(V, Y))
    S = b.inv(P)
    omega = solve_sylvester(b, P, S, W - adjoint(b, W))
    dV: Tall = V @ omega + (dY - V @ W) @ S
    return dV


def qr_differential(b: Backend, Y: Tall, V: Tall, dY: Tall) -> Tall:
    """dY R⁻¹ - VT for Y = VR, where T = dR R⁻¹ is upper triangular with a real diagonal.

    Vᴴ dV is skew, so T + Tᴴ = W + Wᴴ for W = Vᴴ dY R⁻¹.
    """
    F = _inverse_r(b, Y, V)
    W = gram(V, dY) @ F
    dV: Tall = dY @ F - V @ triangle(b, W + adjoint(b, W), 0.5)
    return dV


def _inverse_r(b: Backend, Y: Tall, V: Tall) -> Array:
    return b.inv(triangle(b, gram(V, Y), 1.0))


def _pull_qr(b: Backend, arrays: Any, result: Array, gradient: Array) -> tuple[Array]:
    Y, V, G = _as_sums(b, arrays[0], result, gradient)
    T = triangle(b, gram(V, G), 0.5)
    return (((G - V @ (T + adjoint(b, T))) @ adjoint(b, _inverse_r(b, Y, V))).evaluate(),)


POLAR = self_adjoint(lambda b, *arrays: polar_differential(b, *_as_sums(b, *arrays)).evaluate())
QR = Rule(lambda b, Y, V, dY: qr_differential(b, *_as_sums(b, Y[0], V, dY[0])).evaluate(), _pull_qr)


def _as_sums(b: Backend, X: Array, Y: Array, Z: Array) -> tuple[Tall, Tall, Tall]:
    space = Space(b)
    return Tall.of(space, X), Tall.of(space, Y), Tall.of(space, Z)
