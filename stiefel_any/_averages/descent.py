"""The iteration behind the averages: follow a field of steps to its zero, in each set apart.

The field is a downhill gradient, or nearly one, and its Jacobian is about -I for close frames. So
limited-memory BFGS suits it: the first step is the field's own, and unlike Anderson mixing it is
never drawn to a saddle. Each pass makes one evaluation, and a set that refuses its step tries a
shorter one in the next.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from .._checks.errors import ConvergenceError, DomainError
from ..backends._linalg.dtypes import eps
from ..backends._linalg.elementary import indicator
from ..backends._typing import Array
from .fields import Field

_PAIRS = 8


class _Secant(NamedTuple):
    s: Array
    y: Array
    #: 1 / ⟨s, y⟩, or 0 if the pair is not to be used.
    weight: Array


class Iterate(NamedTuple):
    U: Array
    #: The field's step at U, with its norm and its `Value.cost`.
    g: Array
    residual: Array
    cost: Array
    active: Array
    #: Whether the next step is to be g itself, and what to add to it to break a symmetry.
    is_plain: Array
    escape: Array
    #: The longest next step, and the multiple of the identity that the secants correct.
    radius: Array
    scale: Array
    secants: tuple[_Secant, ...]
    passes: Array


def descend(
    field: Field,
    start: Array,
    step: float | None,
    aim: float,
    max_iter: int,
    report: Callable[[Iterate], None],
) -> Iterate:
    """Until the residuals reach `aim`. With a fixed `step`, it is plain steepest descent."""
    b, xp, norm = field.b, field.b.xp, field.space.norm
    xi = field.checked_tangents(start)
    g, _, cost = field.of_tangents(start, xi)
    zero, escape = xp.zeros_like(cost), 0 * g if step else field.escape(start, xi) + 0 * g
    active = xp.logical_or(norm(g) > aim, norm(escape) > 0)
    # A traced loop needs all its slots from the start.
    secants = (_Secant(0 * g, 0 * g, zero),) * (0 if step or b.known(g) else _PAIRS)
    memory = zero == 0, escape, zero + _reach(g), zero + 1, secants

    def fixed(last: Iterate) -> Iterate:
        U = field.chart.exp(last.U, xp.where(last.active, step * last.g, 0.0))
        g = field.of_tangents(U, field.checked_tangents(U)).step
        return last._replace(U=U, g=g, residual=norm(g), active=norm(g) > aim)

    def advance(last: Iterate) -> Iterate:
        new = fixed(last) if step else _quasi_newton(field, last, aim)
        report(new := new._replace(passes=last.passes + 1))
        return new

    report(first := Iterate(start + xp.zeros_like(g), g, norm(g), cost, active, *memory, 0))
    return b.search(advance, first, lambda state: indicator(b, state.active), max_iter)


def _reach(U: Array) -> float:
    """The longest step: the norm of a frame."""
    return math.sqrt(U.shape[-1])


def _quasi_newton(field: Field, last: Iterate, aim: float) -> Iterate:
    b, xp, space, (U, g, residual, *_) = field.b, field.b.xp, field.space, last
    where, both, either = xp.where, xp.logical_and, xp.logical_or  # MLX's & and | fail under vmap
    d = field.chart.tangent(U, where(last.is_plain, g, _two_loops(field, last))) + last.escape
    length = space.norm(d)
    s = where(last.active, d * where(length > last.radius, last.radius / length, 1.0), 0.0)
    V, length = field.chart.exp(U, s), xp.minimum(length, last.radius)
    try:
        h, is_exact, cost = field(V)
    except (DomainError, ConvergenceError):  # a logarithm or a user's inverse refuses the step
        h, is_exact, cost = g * math.nan, last.is_plain, last.cost

    size = space.norm(h)
    is_finite = both(last.active, xp.isfinite(size))
    # A median's steps do not show the kinks that a leap has crossed; its cost does.
    rises = both(length > 4 * residual, cost - last.cost > 0.01 * length + 4 * eps(b, U) * cost)
    # By the trapezoidal rule, the cost has fallen by ⟨g + h, s⟩ / 2.
    falls = both(~rises, either(space.dot(g + h, s) > 0, size < residual / 2))
    escapes = space.norm(last.escape) > residual
    taken = both(is_finite, either(falls, escapes))
    y = where(both(is_finite, ~escapes), g - h, 0.0)  # that secant would lead straight back
    sy, yy = space.dot(s, y), space.dot(y, y)
    is_convex = sy > eps(b, U) * length * xp.sqrt(yy)
    radius = where(taken, xp.maximum(3 * length, last.radius), length / 3)
    residual = where(taken, size, residual)
    return Iterate(
        where(taken, V, U),
        where(taken, h, g),
        residual,
        where(taken, cost, last.cost),
        both(last.active, both(residual > aim, radius > eps(b, U))),
        either(both(taken, is_exact), rises),
        0 * last.escape,
        where(radius < _reach(U), radius, _reach(U)),
        # With negative curvature the secant gives no scale, so lengthen the next step.
        where(is_convex, sy / yy, where(both(taken, ~escapes), 3 * last.scale, last.scale)),
        (_Secant(s, y, where(is_convex, 1 / sy, 0.0)), *last.secants[: _PAIRS - 1]),
        last.passes,
    )


def _two_loops(field: Field, last: Iterate) -> Array:
    """The inverse Hessian that fits the secants, applied to g (Nocedal 1980)."""
    dot, d, shares = field.space.dot, last.g, []
    for s, y, weight in last.secants:
        shares.append(weight * dot(s, d))
        d = d - shares[-1] * y
    d = last.scale * d
    for (s, y, weight), share in zip(last.secants[::-1], shares[::-1], strict=True):
        d = d + (share - weight * dot(y, d)) * s
    return d
