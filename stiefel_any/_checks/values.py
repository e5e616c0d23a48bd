"""Checks on values. An O(np) estimate passes clean input; the rest is measured exactly."""

import math
from typing import NamedTuple

import numpy as np

from ..backends import Backend
from ..backends._frames.probes import estimate_defect, probes_exactly
from ..backends._frames.space import Space
from ..backends._linalg.dtypes import rounding_level
from ..backends._linalg.elementary import at_least, eye, largest, may_hold_nan, safe_scale, sym
from ..backends._linalg.guesses import Attempt, exceeds, hedge
from ..backends._typing import Array
from .errors import DomainError, NotOrthonormalError
from .inputs import entry
from .mass import check_definite

# Wide enough for frames saved with six decimals, and well below any real mistake.
_POINT_TOLERANCE = 2e-3
_TANGENT_TOLERANCE = 1e-3
_REMEDY = (
    "st.project gives the nearest frame. But if it is orthonormal in a mass matrix B, as "
    "finite-element bases are, pass mass=B: projecting would damage it."
)


class Failure(NamedTuple):
    """The first entry of a batch that fails a test."""

    at: tuple[int, ...]
    value: float

    @property
    def where(self) -> str:
        return f" at batch index {self.at[0] if len(self.at) == 1 else self.at}" if self.at else ""


def first_failure(b: Backend, values: Array, limit: float) -> Failure | None:
    """Look in (..., 1, 1) `values` for one that is above `limit`, or NaN."""
    if not exceeds(b, values, limit):
        return None
    host = b.to_host(values)[..., 0, 0]
    at = tuple(int(i) for i in np.argwhere(~(host <= limit))[0])
    return Failure(at, float(host[at]))


def point_tolerance(rounding: float) -> float:
    return max(_POINT_TOLERANCE, 1.25 * rounding)


def tangent_tolerance(rounding: float) -> float:
    return max(_TANGENT_TOLERANCE, 2 * rounding)


def point_defect(space: Space, U: Array) -> Array:
    """The largest entry of |UᴴU - I|."""
    return largest(space.b, space.gram(U, U) - eye(space.b, U))


def tangent_defect(space: Space, U: Array, xi: Array) -> Array:
    """‖sym(Uᴴξ)‖ / max(1, ‖ξ‖), less what U's own accepted defect accounts for."""
    b = space.b
    scale = safe_scale(b, xi, 1.0)
    xi = xi / scale
    defect = b.norm(sym(b, space.gram(U, xi))) / b.xp.maximum(space.norm(xi), 1 / scale)
    return at_least(b, defect - b.norm(space.gram(U, U) - eye(b, U)), 0.0)


def _clean(b: Backend, U: Array, estimate: Array, rounding: float) -> bool:
    """Whether the estimate settles it. An exact one is a bound, and so may be larger."""
    exact = probes_exactly(b, U)
    limit = point_tolerance(rounding) / 2 if exact else 8 * rounding_level(b, U)
    return hedge(b, estimate, limit, lambda _: True, lambda: False, Attempt.ROUGH)


def judge_step(space: Space, U: Array, xi: Array, rounding: float, estimate: Array) -> None:
    """`check_tangent`, given the estimate from a map's first pass."""
    if not _clean(space.b, U, estimate, rounding):
        # It probes again, now against ‖ξ‖, which spares a long step the exact products.
        check_tangent(space, U, xi, rounding)


def check_pair(space: Space, U: Array, V: Array, rounding: float) -> None:
    """`check_point` for both, in one test if they are clean."""
    b = space.b
    if b.known(U, V):
        estimate = b.xp.maximum(estimate_defect(space, U), estimate_defect(space, V))
        if _clean(b, U, estimate, rounding):
            return
    check_point(space, "U", U, rounding)
    check_point(space, "V", V, rounding)


def check_finite(b: Backend, name: str, X: Array) -> None:
    if may_hold_nan(b, X) and (bad := first_failure(b, 0 * largest(b, X), 0.0)):
        raise ValueError(f"{entry(name, bad.at)} contains NaN or infinity; remove those values.")


def check_point(space: Space, name: str, U: Array, rounding: float) -> Array:
    """It returns the estimate of the defect, or None if values are unknown."""
    b = space.b
    estimate = estimate_defect(space, U) if b.known(U) else None
    if estimate is None or _clean(b, U, estimate, rounding):
        return estimate
    tolerance = point_tolerance(rounding)
    if bad := first_failure(b, point_defect(space, U), tolerance):
        check_finite(b, name, U)
        check_definite(space, U)
        remedy = "st.project with the same mass gives the nearest frame." if space.mass else _REMEDY
        finding = (
            f"{entry(name, bad.at)} is not orthonormal: its Gram matrix is off the identity by "
            f"{bad.value:.2e}, above {tolerance:.1e}."
        )
        raise NotOrthonormalError(f"{finding} {remedy}", finding)
    return estimate


def check_tangent(
    space: Space, U: Array, xi: Array, rounding: float, names: tuple[str, str] = ("U", "xi")
) -> None:
    """Check the point too."""
    b = space.b
    if not b.known(U, xi) or _clean(b, U, estimate_defect(space, U, xi), rounding):
        return
    check_point(space, names[0], U, rounding)
    tolerance = tangent_tolerance(rounding)
    if bad := first_failure(b, tangent_defect(space, U, xi), tolerance):
        check_finite(b, names[1], xi)
        check_definite(space, xi)
        raise ValueError(
            f"{names[1]} is not tangent at {names[0]}{bad.where}: its relative defect is "
            f"{bad.value:.2e}, above {tolerance:.1e}. st.project_tangent gives the nearest tangent."
        )


def failed_entry(b: Backend, result: Array) -> Failure | None:
    """Kernels mark a failure with NaN in a small factor, which spreads to every row."""
    if not may_hold_nan(b, result, 1):
        return None
    return first_failure(b, 0 * largest(b, result), 0.0)


def check_step(b: Backend, V: Array, step: Array, name: str = "xi") -> None:
    if bad := failed_entry(b, V):
        raise ValueError(
            f"The step{bad.where} is too long for {V.dtype}: with {name} up to "
            f"{b.read(largest(b, step)):.1e}, U is lost in its rounding. Shorten it."
        )


def check_move(space: Space, V: Array, xi: Array) -> None:
    """`check_step`, where a mass matrix that is not definite may be the cause instead."""
    if space.mass and failed_entry(space.b, V):
        check_definite(space, xi)
    check_step(space.b, V, xi)


def flipped_columns(M: Array) -> list[int]:
    """The first few, by M = UᴴV on the host."""
    return [int(j) for j in np.flatnonzero(M.diagonal().real < -0.5)[:8]]


def are_disconnected(U: Array, M: Array) -> bool:
    """Whether the frames are real and square, with opposite determinants."""
    return bool(U.shape[-2] == U.shape[-1] and np.isrealobj(M) and np.linalg.det(M) < 0)


def check_chart(space: Space, U: Array, V: Array, result: Array, method: str) -> None:
    """If an inverse failed, say why."""
    b, bad = space.b, failed_entry(space.b, result)
    if bad is None:
        return
    M = b.to_host(space.gram(U, V))[bad.at]
    cosine = np.linalg.svd(M, compute_uv=False)[-1]
    causes, remedy = [], "Use closer frames, or method='exp', which has the widest domain."
    if flipped := flipped_columns(M):
        causes.append(f"columns {flipped} look flipped")
        remedy = "If the signs are arbitrary, as after an SVD, fix them with st.align."
    if are_disconnected(U, M):
        causes.append("the frames are square with opposite determinants, so no path joins them")
        remedy = "Flip one column; st.align does so where the signs are arbitrary."
    angle = math.degrees(math.acos(min(cosine, 1.0)))
    causes.append(f"the largest angle between the spans is {round(angle, 4):g}°")
    causes.append(f"the leftmost eigenvalue of UᴴV is {min(np.linalg.eigvals(M), key=np.real):.3g}")
    raise DomainError(
        f"V{bad.where} lies outside the chart of {method} at U: {'; '.join(causes)}. {remedy}",
        bad.at,
    )
