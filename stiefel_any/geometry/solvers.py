"""The logarithm in coordinates: find z = [A; B] whose endpoint is v. The loop, and shooting."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from ..backends import Backend
from ..backends._frames.space import Space
from ..backends._linalg.dispatch import is_slight
from ..backends._linalg.dtypes import eps
from ..backends._linalg.elementary import adjoint, at_least, eye, indicator, join
from ..backends._typing import Array
from .anderson import Mixer
from .exponential import endpoint, halves, tangent_part
from .metrics import project_tangent

# Enough idle steps to give up on, for shooting, and for any solver once only rounding is left.
_PATIENCE = 8


class Problem(NamedTuple):
    v: Array
    beta: float
    tol: float
    max_iter: int

    def origin(self, b: Backend) -> Array:
        """[I; 0], the coordinates of U."""
        return eye(b, adjoint(b, self.v))[:, : self.v.shape[-1]]

    def noise(self, b: Backend) -> Array:
        """A fixed matrix shaped like v, with no symmetry, and columns of about unit length."""
        shape = tuple(self.v.shape[-2:])
        return b.gaussian(0, shape, self.v) / shape[0] ** 0.5


class Solution(NamedTuple):
    z: Array
    #: ‖v - endpoint(z)‖, measured at this very z.
    residual: Array


class State(NamedTuple):
    z: Array
    end: Array
    residual: Array
    best: Array
    #: The steps since the best residual last fell by a tenth.
    idle: Array
    active: Array
    memory: Any


class Solver(NamedTuple):
    #: state ↦ (z, memory).
    update: Callable[[State], tuple[Array, Any]]
    #: An entry gives up after this many idle steps.
    patience: int = _PATIENCE

    def run(self, b: Backend, problem: Problem, z: Array, memory: Any, wanted: Array) -> Solution:
        """Update the `wanted` entries. Each stops by itself, whatever the others do."""
        xp, (v, beta, tol, max_iter) = b.xp, problem
        rounding = 32 * eps(b, v) * v.shape[-1] ** 0.5
        # So that a compiler meets `endpoint` once, a first step then does nothing but measure z.
        blind = is_slight(b, z)

        def step(s: State) -> State:
            z, memory = self.update(s)
            sane = b.norm(z - s.z) < 4 * b.norm(v)
            moves = s.active & sane
            if blind:
                moves, sane = moves & (s.best < math.inf), sane | (s.best == math.inf)
            z = xp.where(moves, z, s.z)
            end = endpoint(b, z, beta)
            residual = b.norm(v - end)
            keep = s.active & ((s.residual > tol) | (residual < s.residual))
            z, end = xp.where(keep, z, s.z), xp.where(keep, end, s.end)
            residual = xp.where(keep, residual, s.residual)
            gained = residual < 0.9 * s.best
            best, idle = xp.where(gained, residual, s.best), xp.where(gained, 0.0, s.idle + 1)
            # Just under tol, one more good step buys the last digit.
            unfinished = xp.where(gained, residual > tol / 4, residual > tol)
            patient = (idle < self.patience) & ((idle < _PATIENCE) | (best > rounding))
            active = s.active & sane & unfinished & patient
            return State(z, end, residual, best, idle, active, memory)

        end = v if blind else endpoint(b, z, beta)
        residual = xp.full_like(b.norm(v), math.inf) if blind else b.norm(v - end)
        idle = xp.zeros_like(residual)
        first = State(z, end, residual, residual, idle, wanted & (residual > tol / 4), memory)
        last = b.search(step, first, lambda s: indicator(b, s.active), max_iter + blind)
        return Solution(last.z, last.residual)


def shoot(b: Backend, problem: Problem) -> Solution:
    """Shooting (Zimmermann and Hüper 2022), with Anderson mixing once the gap is small."""
    v, beta, space = problem.v, problem.beta, Space(b)

    def with_length(x: Array, length: Array) -> Array:
        return x * (length / at_least(b, b.norm(x), eps(b, x) ** 2))

    def update(s: State) -> tuple[Array, Any]:
        (mixer, was_close), gap = s.memory, v - s.end

        def transported() -> Array:
            middle = endpoint(b, s.z / 2, beta)
            carried = project_tangent(space, middle, project_tangent(space, s.end, gap))
            return with_length(tangent_part(b, carried), s.residual)

        # Along a short geodesic the tangent spaces barely turn, and one projection does.
        d = b.branch(b.norm(b.gram(s.z, s.z)), 0.5, lambda _: tangent_part(b, gap), transported)
        if beta != 1:
            # Projection suits the Euclidean metric; the others add (1 - β) BA to the endpoint.
            (A, B), (dA, dB) = halves(s.z), halves(d)
            d = join(b, [dA, dB - (1 - beta) * (dB @ A + B @ dA)], -2)
        close = s.residual < 0.3
        mixer, z = mixer.mix(b, s.z, d, close & was_close)
        return z, (mixer, close)

    chord = b.norm(v - problem.origin(b))
    z = tangent_part(b, v)
    # For nearby frames the projection is the better start, and rounding would spoil the chord.
    z = b.xp.where(chord > 0.1, with_length(z, chord), z)
    memory = (Mixer.empty(b, z, 4), chord < 0)
    return Solver(update).run(b, problem, z, memory, chord >= 0)
