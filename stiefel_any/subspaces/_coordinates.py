"""Subspaces as plain real vectors."""

from typing import Any

from .._checks.inputs import prepare
from .._coordinates.chart import Chart
from ..backends._typing import Array, ArrayLike, ArrayT
from ._maps import exp, log


def chart(U: ArrayLike[ArrayT], *, mass: Any = None) -> Chart[ArrayT]:
    """Coordinates for all spans: those of their `log` at `U`, in an orthonormal basis.

    The coordinates of `V` depend on its span alone, and their norm is its `distance` from `U`.
    ``frame`` returns the basis of `exp`, which is the one nearest to `U`. Another basis `U` of the
    same span gives rotated coordinates. Arguments and cost are as for `stiefel_any.chart`.

    Examples
    --------
    >>> from stiefel_any import subspaces
    >>> subspaces.chart([[1], [0], [0]]).coordinates([[-0.6], [0], [-0.8]]).round(4) + 0
    array([0.    , 0.9273])
    """
    return _SpanChart(prepare(mass, U=U), None, 1.0)


class _SpanChart(Chart):
    _spans = True

    def _log(self, V: Array) -> Array:
        return log(self._base, V, mass=self._mass)

    def _exp(self, xi: Array) -> Array:
        return exp(self._base, xi, mass=self._mass)
