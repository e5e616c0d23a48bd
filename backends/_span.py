"""Coordinates of tall columns in an orthonormal basis of their span."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

from ._typing import Array

if TYPE_CHECKING:
    from ._generic import Backend

# The condition of a Gram matrix up to which the basis it gives is orthonormal to rounding.
_CONDITION = 128.0


class Span(NamedTuple):
    """Z = Q @ coordinates, with Q held as small factors, so that it need not be stored.

    Q is Z times the `factors` in turn, or the Householder factor of Z if they are None.
    """

    coordinates: Array
    factors: tuple[Array, ...] | None

    @classmethod
    def of(cls, b: Backend, Z: Array) -> Span:
        """Whiten Z by its Gram matrix, twice if need be; use Householder if it is singular."""
        xp, Q, R = b.xp, Z, b.eye(Z)
        factors: tuple[Array, ...] = ()
        for _ in range(2 if Z.shape[-2] >= 2 * Z.shape[-1] else 0):
            if factors:
                Q = Q @ factors[-1]
            H = b.gram(Q, Q)
            lengths = xp.sqrt(b.real(b.diagonal(H)))
            lengths = xp.where(lengths > 0, lengths, 1.0)
            w, W = b.eigh(H / lengths / b.adjoint(lengths))
            sigma = xp.sqrt(b.at_least(w, b.eps(Z)))
            factors += (W / b.adjoint(lengths) / sigma,)
            R = b.adjoint(W * sigma) * lengths @ R
            condition = b.read(b.at_least(w[..., -1:], 1.0) / sigma**2)
            if condition is not None and condition <= _CONDITION:
                return cls(R, factors)
        return cls(xp.linalg.qr(Z)[1], None)

    def expand(self, b: Backend, Z: Array, C: Array) -> Array:
        """Q @ C, for the same Z as before."""
        if self.factors is None:
            return b.xp.linalg.qr(Z)[0] @ C
        # Z @ factor must round as it did before: the next factor corrects that very rounding.
        for factor in self.factors[:-1]:
            Z = Z @ factor
        return Z @ (self.factors[-1] @ C)
