"""Coordinates of tall columns in an orthonormal basis of their span."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from .._linalg.dtypes import eps
from .._linalg.elementary import adjoint, at_least, diagonal, indicator, join, real, skew, sym
from .._typing import Array, Backend
from .layout import tall_qr
from .mass import DEFINITE_REMEDY, Mass
from .space import Space
from .weighted import CONDITION, weighted_basis


class Span(NamedTuple):
    """Z = Q @ coordinates, with Q held as small factors, so that it need not be stored.

    Q is Z times the `factors` in turn, or the Householder factor of Z if they are None. Z is given
    as `parts` of equal shape that stand side by side, which spares a copy.
    """

    coordinates: Array
    factors: tuple[Array, ...] | None

    @classmethod
    def of(cls, b: Backend, parts: list[Array]) -> Span:
        """Whiten Z by its Gram matrix, twice if need be; use Householder if it is singular."""
        xp, (n, p) = b.xp, parts[0].shape[-2:]
        R = turn = None
        factors: tuple[Array, ...] = ()
        for _ in range(2 if n >= 2 * p * len(parts) else 0):
            H = _gram(b, [parts_times(b, parts, factors[0])] if factors else parts)
            lengths = xp.sqrt(real(b, diagonal(b, H)))
            lengths = xp.where(lengths > 0, lengths, 1.0)
            w, W = b.eigh(H / lengths / adjoint(b, lengths))
            sigma = xp.sqrt(at_least(b, w, eps(b, H)))
            factor, root = W / adjoint(b, lengths) / sigma, adjoint(b, W * sigma) * lengths
            R, turn = (root, W) if R is None else (root @ R, turn @ W)
            condition = b.read(at_least(b, w[..., -1:], 1.0) / sigma**2)
            if condition is not None and condition <= CONDITION:
                # Undo the eigenvectors' arbitrary turn, so that a second run finds the same basis.
                return cls(turn @ R, (*factors, factor @ adjoint(b, turn)))
            factors += (factor,)
        return cls(tall_qr(b, join(b, parts, -1))[1], None)

    def basis(self, b: Backend, parts: list[Array]) -> Callable[[Array], Array]:
        """The map C ↦ Q @ C, for the same parts as before."""
        if self.factors is None:
            Q = tall_qr(b, join(b, parts, -1))[0]
            return lambda C: Q @ C
        *first, last = self.factors
        # Z @ factor must round as it did before: the second factor corrects that very rounding.
        parts = [parts_times(b, parts, first[0])] if first else parts
        return lambda C: parts_times(b, parts, last @ C)


class Reduced(NamedTuple):
    """Frames as coordinates in an orthonormal basis of their joint span, and the map back."""

    coordinates: Array
    expand: Callable[[Array], Array]


def reduce(b: Backend, frames: Array, mass: Mass | None = None) -> Reduced:
    """Reduce (N, n, p) frames. Their coordinates are ordinary frames, whatever the mass matrix."""
    count = frames.shape[0]
    Z = [join(b, [frames[i, ...] for i in range(count)], -1)]
    if mass is None:
        span = Span.of(b, Z)
        small = b.xp.stack(split_columns(span.coordinates, count))
        return Reduced(small, lambda C: span.basis(b, Z)(C))
    space = Space(b, mass)
    Q = weighted_basis(space, Z[0])
    R = space.gram(Q, Z[0])
    _refuse_mass(b, ~b.xp.isfinite(b.norm(R)))
    return Reduced(b.xp.stack(split_columns(R, count)), lambda C: Q @ C)


def whiten(b: Backend, reduced: Reduced, small_mass: Array) -> Reduced:
    """Go from a basis Q to one that is orthonormal in B, given QᴴBQ, which may be singular."""
    (w, W), size = b.eigh(sym(b, small_mass)), b.norm(small_mass)
    _refuse_mass(b, (b.norm(skew(b, small_mass)) > 1e-4 * size) | ~(w > -1e-4 * size))
    sigma = b.xp.sqrt(b.xp.maximum(w, eps(b, w) * w[..., -1:]))
    # Descending, so that a map which needs a further direction takes one that B sees.
    R, F = (b.xp.flip(X, axis=-1) for X in (W * sigma, W / sigma))
    return Reduced(b.gram(R, reduced.coordinates), lambda C: reduced.expand(F @ C))


def _refuse_mass(b: Backend, bad: Array) -> None:
    if b.read(indicator(b, bad)):
        raise ValueError(
            f"mass is not Hermitian positive definite on the frames. {DEFINITE_REMEDY}"
        )


def split_columns(R: Array, count: int) -> list[Array]:
    """The columns of R as that many parts of equal width."""
    p = R.shape[-1] // count
    return [R[..., i * p : (i + 1) * p] for i in range(count)]


def parts_times(b: Backend, parts: list[Array], C: Array) -> Array:
    """Z @ C."""
    p = parts[0].shape[-1]
    return b.combine(*((X, C[..., i * p : (i + 1) * p, :]) for i, X in enumerate(parts)))


def _gram(b: Backend, parts: list[Array]) -> Array:
    blocks = {
        (i, j): b.gram(X, Y) for j, Y in enumerate(parts) for i, X in enumerate(parts[: j + 1])
    }
    order = range(len(parts))
    rows = [[blocks[i, j] if i <= j else adjoint(b, blocks[j, i]) for j in order] for i in order]
    return join(b, [join(b, row, -1) for row in rows], -2)
