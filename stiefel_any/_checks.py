"""Checks on values. An O(np) screen passes clean input; the rest is measured exactly."""

import math
from typing import NamedTuple

import numpy as np

from ._errors import DomainError
from ._inputs import entry
from .backends import Backend
from .backends._passes import Screen
from .backends._typing import Array

# Wide enough for frames saved with six decimals, and well below any real mistake.
_POINT_TOLERANCE = 2e-3
_TANGENT_TOLERANCE = 1e-3


class Failure(NamedTuple):
    """The first entry of a batch that fails a test."""

    at: tuple[int, ...]
    value: float

    @property
    def where(self) -> str:
        return f" at batch index {self.at[0] if len(self.at) == 1 else self.at}" if self.at else ""


def first_failure(b: Backend, values: Array, limit: float) -> Failure | None:
    """Look in (..., 1, 1) `values` for one that is above `limit`, or NaN."""
    worst = b.read(values)
    if worst is None or worst <= limit:
        return None
    host = b.to_host(values)[..., 0, 0]
    at = tuple(int(i) for i in np.argwhere(~(host <= limit))[0])
    return Failure(at, float(host[at]))


def point_tolerance(rounding: float) -> float:
    return max(_POINT_TOLERANCE, 1.25 * rounding)


def tangent_tolerance(rounding: float) -> float:
    return max(_TANGENT_TOLERANCE, 2 * rounding)


def point_defect(b: Backend, U: Array) -> Array:
    """The largest entry of |UᴴU - I|."""
    return b.largest(b.gram(U, U) - b.eye(U))


def tangent_defect(b: Backend, U: Array, xi: Array) -> Array:
    """‖sym(Uᴴξ)‖ / max(1, ‖ξ‖), less what U's own accepted defect accounts for."""
    xi = xi / b.at_least(b.largest(xi), 1.0)  # so that squares do not overflow
    defect = b.norm(b.sym(b.gram(U, xi))) / b.at_least(b.norm(xi), 1.0)
    return b.at_least(defect - b.norm(b.gram(U, U) - b.eye(U)), 0.0)


def _clean(b: Backend, U: Array, estimate: Array) -> bool:
    worst = b.read(estimate)
    return worst is not None and worst <= 8 * b.rounding_level(U)


def step_screen(b: Backend, U: Array, xi: Array, rounding: float) -> Screen:
    """`check_tangent`, for a map's first pass to take along."""

    def screen(estimate: Array) -> None:
        if not _clean(b, U, estimate):
            # It probes again, now against ‖ξ‖, which spares a long step the exact products.
            check_tangent(b, U, xi, rounding)

    return screen if b.known(U, xi) else None


def pair_screen(b: Backend, U: Array, V: Array, rounding: float) -> Screen:
    """`check_point` for both, likewise."""

    def screen(estimate: Array) -> None:
        if not (b.known(U, V) and _clean(b, U, estimate)):
            check_point(b, "U", U, rounding)
            check_point(b, "V", V, rounding)

    return screen if b.known(U) or b.known(V) else None


def check_finite(b: Backend, name: str, X: Array) -> None:
    if b.known(X) and (bad := first_failure(b, 0 * b.largest(X), 0.0)):
        raise ValueError(f"{entry(name, bad.at)} contains NaN or infinity; remove those values.")


def check_point(b: Backend, name: str, U: Array, rounding: float) -> None:
    if not b.known(U) or _clean(b, U, b.defects(U)):
        return
    tolerance = point_tolerance(rounding)
    if bad := first_failure(b, point_defect(b, U), tolerance):
        check_finite(b, name, U)
        raise ValueError(
            f"{entry(name, bad.at)} is not orthonormal: its Gram matrix is off the identity by "
            f"{bad.value:.2e}, above {tolerance:.1e}. st.project gives the nearest frame."
        )


def check_tangent(
    b: Backend, U: Array, xi: Array, rounding: float, names: tuple[str, str] = ("U", "xi")
) -> None:
    """Check the point too."""
    if not b.known(U, xi) or _clean(b, U, b.defects(U, xi)):
        return
    check_point(b, names[0], U, rounding)
    tolerance = tangent_tolerance(rounding)
    if bad := first_failure(b, tangent_defect(b, U, xi), tolerance):
        check_finite(b, names[1], xi)
        raise ValueError(
            f"{names[1]} is not tangent at {names[0]}{bad.where}: its relative defect is "
            f"{bad.value:.2e}, above {tolerance:.1e}. st.project_tangent gives the nearest tangent."
        )


def failed_entry(b: Backend, result: Array) -> Failure | None:
    """Kernels mark a failure with NaN in a small factor, which spreads to every row."""
    row = result[..., :1, :]
    if not b.known(row) or b.read(b.norm(row)) != math.inf:
        return None
    return first_failure(b, 0 * b.largest(row), 0.0)


def check_step(b: Backend, V: Array, step: Array, name: str = "xi") -> None:
    if bad := failed_entry(b, V):
        raise ValueError(
            f"The step{bad.where} is too long for {V.dtype}: with {name} up to "
            f"{b.read(b.largest(step)):.1e}, U is lost in its rounding. Shorten it."
        )


def check_chart(b: Backend, U: Array, V: Array, result: Array, method: str) -> None:
    """If an inverse failed, say why."""
    bad = failed_entry(b, result)
    if bad is None:
        return
    M = b.to_host(b.gram(U, V))[bad.at]
    cosine = np.linalg.svd(M, compute_uv=False)[-1]
    flipped = np.flatnonzero(M.diagonal().real < -0.5)
    causes, remedy = [], "Use closer frames, or method='exp', which has the widest domain."
    if flipped.size:
        causes.append(f"columns {flipped[:8].tolist()} look flipped")
        remedy = "If the signs are arbitrary, as after an SVD, fix them with st.align."
    if U.shape[-2] == U.shape[-1] and not b.is_complex(U) and np.linalg.det(M) < 0:
        causes.append("the frames are square with opposite determinants, so no path joins them")
        remedy = "Flip one column; st.align does so where the signs are arbitrary."
    angle = math.degrees(math.acos(min(cosine, 1.0)))
    causes.append(f"the largest angle between the spans is {round(angle, 4):g}°")
    causes.append(f"the leftmost eigenvalue of UᴴV is {min(np.linalg.eigvals(M), key=np.real):.3g}")
    raise DomainError(
        f"V{bad.where} lies outside the chart of {method} at U: {'; '.join(causes)}. {remedy}",
        bad.at,
    )
