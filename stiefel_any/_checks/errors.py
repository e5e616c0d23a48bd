"""The library's own exceptions, and its warning."""

import sys
import warnings
from typing import Any


class DomainError(ValueError):
    """`V` lies outside the chart at `U`: no tangent at `U` reaches it with this method.

    Attributes
    ----------
    index : tuple of int
        The batch index of the first such entry.
    """

    def __init__(self, message: str, index: tuple[int, ...] = ()) -> None:
        super().__init__(message)
        self.index = index


class ConvergenceError(RuntimeError):
    """An iteration stopped short of its tolerance.

    Attributes
    ----------
    iterate : array or None
        The last iterate: a tangent for `log`, a frame for an average, the best point for
        `minimize`. None inside a Dask task, which never holds a whole frame.
    residual : float
        Its residual; for a batch, the largest.
    result : Minimum or None
        From `minimize`, what it would have returned with ``strict=False``.
    index : tuple of int
        From a logarithm, the batch index of the first such entry.
    """

    def __init__(
        self,
        message: str,
        iterate: Any = None,
        residual: float = float("nan"),
        result: Any = None,
        index: tuple[int, ...] = (),
    ) -> None:
        super().__init__(message)
        self.iterate = iterate
        self.residual = residual
        self.result = result
        self.index = index


class ShapeError(ValueError):
    """The shapes of the arguments do not fit. Users catch it as a `ValueError`."""


class NotOrthonormalError(ValueError):
    """Likewise. Its `finding` is the message without the remedy."""

    def __init__(self, message: str, finding: str = "") -> None:
        super().__init__(message)
        self.finding = finding


class ChartWarning(UserWarning):
    """The answer is a valid frame, but its chart or the spacing of its samples distorts it."""


def warn(message: str, kind: type[Warning] = ChartWarning) -> None:
    """Warn at the line that called the library."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("stiefel_any."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, kind, stacklevel=level)
