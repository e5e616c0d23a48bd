"""Accurate evaluation of the formulas that are written in U, K, A and G = KᴴK."""

import functools
from collections.abc import Callable
from typing import NamedTuple

from ..backends import Backend
from ..backends._frames.orthonormal import GRAM_LIMIT, polish, principal_axes, times_in_place
from ..backends._frames.tall import Tall, evaluate_with_gram, is_squat
from ..backends._linalg.elementary import adjoint, eye, skew, sym
from ..backends._typing import Array
from .step import Step


class Split(NamedTuple):
    """A frame U and the parts of a tangent UA + K, with G = KᴴK."""

    U: Tall
    K: Tall
    A: Array
    G: Array


def split_form(formula: Callable[..., Tall]) -> Callable[..., Tall]:
    """Make a retraction of ``formula(b, split)``, which must commute with changes of basis."""

    @functools.wraps(formula)
    def retract(b: Backend, step: Step, **options: float) -> Tall:
        space, (split, size) = step.space, _split(b, step)

        def short_step(_: float) -> Array:
            return formula(b, split, **options).evaluate()

        def long_step() -> Array:
            # Rounding would bury the small eigenvalues of G under ε‖ξ‖². On the principal axes of
            # K each entry of G is accurate relative to its own columns, and products keep it so.
            K = split.K.evaluate()
            W = principal_axes(space, K)
            K, A = times_in_place(space, K, W), skew(b, adjoint(b, W) @ step.A @ W)
            turned = Split(step.U @ W, Tall.of(space, K), A, space.gram(K, K))
            return (formula(b, turned, **options) @ adjoint(b, W)).evaluate()

        V = b.branch(size, GRAM_LIMIT, short_step, long_step)
        # These formulas pass on any defect of U, and some magnify it; so chains would drift.
        return Tall.of(space, polish(space, V))

    return retract


def _split(b: Backend, step: Step) -> tuple[Split, Array]:
    """The parts, and the norm of the Gram matrix whose rounding G carries."""
    if is_squat(step.U.terms[0].array):
        K, G = evaluate_with_gram(step.K)
        return Split(step.U, Tall.of(step.space, K), step.A, G), b.norm(G)
    H, overlap = step.square(), step.overlap()
    return Split(step.U, step.K, step.A, H - b.gram(overlap, overlap)), b.norm(H)


class Variation(NamedTuple):
    """The parts of a second tangent U dA + dK, and N = Kᴴ dK."""

    dK: Tall
    dA: Array
    N: Array

    def dG(self, b: Backend) -> Array:
        """The derivative of G = KᴴK."""
        return 2 * sym(b, self.N)


def varied_form(formula: Callable[..., Tall]) -> Callable[..., Tall]:
    """Make a map of two steps of ``formula(b, split, variation)``, as `split_form` does of one."""

    @functools.wraps(formula)
    def carry(b: Backend, step: Step, change: Step, **options: float) -> Tall:
        space, K = step.space, step.K.evaluate()
        G = space.gram(K, K)

        def on_principal_axes() -> tuple[Array, Array, Array]:
            # There, rounding does not bury the small eigenvalues of G under ε‖ξ‖².
            W = principal_axes(space, K)
            turned = b.combine((K, W))
            return turned, space.gram(turned, turned), W

        def as_it_is(_: float) -> tuple[Array, Array, Array]:
            return K, G, b.xp.broadcast_to(eye(b, G), G.shape)

        KW, GW, W = b.branch(b.norm(G), GRAM_LIMIT, as_it_is, on_principal_axes)
        A, dA = (skew(b, adjoint(b, W) @ X @ W) for X in (step.A, change.A))
        # K is normal to U, so Kᴴ dK is Kᴴη.
        variation = Variation(change.K @ W, dA, space.gram(KW, change.xi.evaluate()) @ W)
        split = Split(step.U @ W, Tall.of(space, KW), A, GW)
        carried: Tall = formula(b, split, variation, **options) @ adjoint(b, W)
        return carried

    return carry
