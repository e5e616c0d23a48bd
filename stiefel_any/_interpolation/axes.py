"""What each parameter is: its name, whether it is a time, and its scale."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

import numpy as np
from numpy.typing import NDArray

from .._checks.errors import ShapeError
from .._checks.inputs import entry
from .._checks.scalars import choice, is_traced, real_numbers, traced_numbers, widened
from .._checks.tables import holds_times, labelled, read_columns
from ..backends import get_backend
from ..backends._linalg.dtypes import cast, is_integer
from ..backends._typing import Array

_Scale: TypeAlias = Literal["linear", "log"]
Scale: TypeAlias = _Scale | Sequence[_Scale] | NDArray[np.str_]

_SECOND = np.timedelta64(1, "s")
_KINDS = {"M": "dates", "m": "durations", "": "numbers"}


class Axis(NamedTuple):
    """One parameter. Its coordinate is its logarithm, or its distance from `origin`.

    Times are first counted in seconds, and dates from the `epoch`.
    """

    kind: str
    epoch: Any = None
    log: bool = False
    #: A whole number that single precision holds, so that a query loses nothing by it.
    origin: float = 0.0

    def numbers(self, name: str, column: Array) -> Array:
        kind = _kind(column)
        if self.kind == "M" and column.dtype.kind == "U":
            column, kind = column.astype("datetime64"), "M"
        if kind != self.kind and column.size:
            raise TypeError(
                f"{name} holds {_KINDS[kind]} where the samples have {_KINDS[self.kind]}; convert "
                "one to the other."
            )
        if kind == "M":
            whole = column.astype("datetime64[s]")  # nanoseconds would overflow, or lose digits
            return (whole - self.epoch) / _SECOND + (column - whole) / _SECOND
        return column / _SECOND if kind else column

    def show(self, coordinate: float) -> str:
        value = np.exp(coordinate) if self.log else coordinate + self.origin
        if self.kind == "M":
            return str(self.epoch + np.timedelta64(round(value), "s"))
        return f"{value:.{14 if self.log else 16}g}{' s' if self.kind else ''}"


class Axes:
    """Learnt from the samples' `parameters`, whose coordinates are `x`; then it reads queries."""

    def __init__(self, parameters: Any, scale: Any, count: int) -> None:
        table = labelled(parameters)
        self._names = None if table is None else list(table)
        if table is None and getattr(parameters, "shape", None) == (1, count):
            parameters = parameters[0, :]  # a MATLAB vector
        self.each: list[Axis] = []
        if table is not None or holds_times(parameters):
            columns, stacked = read_columns("parameters", parameters, table, None)
            self.each = [Axis(_kind(c), _epoch(c)) for c in columns]
            parameters = self._join("parameters", columns, stacked)
        values = real_numbers("parameters", parameters)
        if values.ndim not in (1, 2) or len(values) != count or values.size == 0:
            raise ShapeError(
                f"parameters has shape {values.shape}; give one for each of {count} frames."
            )
        self.values = values.reshape(count, -1)
        origins = np.trunc(np.clip(0, self.values.min(axis=0), self.values.max(axis=0)))
        origins = np.where(abs(origins) < 1e38, origins, 0).astype(np.float32)
        logs = _logarithmic(scale, len(origins))
        self.each = [
            axis._replace(log=log, origin=0.0 if log else float(origin))
            for axis, log, origin in zip(
                self.each or [Axis("")] * len(logs), logs, origins, strict=True
            )
        ]
        if any(axis.log and axis.kind == "M" for axis in self.each):
            raise ValueError("Dates have no logarithm; subtract a starting date, or use 'linear'.")
        self.x = self.coordinates("parameters", self.values, values).reshape(values.shape)

    def read(self, query: Any, like: Array) -> Array:
        """The query as numbers, in its own shape: on the host, or as it is if it is traced."""
        if is_traced(query):
            if any(axis.kind for axis in self.each):
                raise TypeError(
                    "A traced query holds numbers where the samples have times; give the samples' "
                    "parameters as numbers too."
                )
            return traced_numbers("parameter", query, get_backend(like))
        table = self._by_name(query)
        if table is not None or holds_times(query) or any(axis.kind for axis in self.each):
            columns, stacked = read_columns("parameter", query, table, len(self.each))
            query = self._join("parameter", columns, stacked)
        return real_numbers("parameter", query)

    def coordinates(self, name: str, table: Array, like: Array) -> Array:
        """For numbers of shape (T, d). Traced ones get at least the precision of `like`."""
        logs = np.array([axis.log for axis in self.each])
        origins = np.array([axis.origin for axis in self.each])
        if isinstance(table, np.ndarray):
            for i, k in np.argwhere((table <= 0) & logs)[:1]:
                raise ValueError(
                    f"{entry(name, [i] if len(table) > 1 else [])} holds {table[i, k]}, which has "
                    "no logarithm; scale='log' needs positive values."
                )
            return np.where(logs, np.log(np.where(logs, table, 1.0)), table - origins)
        c = get_backend(table)
        coarse, fine = table, None
        if is_integer(c, table) and getattr(table.dtype, "itemsize", 0) == 4:
            fine = table % 4096  # single precision holds both parts of such an integer
            coarse = table - fine
        coarse = widened(c, coarse, like)
        x = coarse - c.constant(origins, coarse)
        x = x if fine is None else x + cast(c, fine, x.dtype)
        if not logs.any():
            return x
        mask = c.constant(logs, x, c.xp.bool)
        return c.xp.where(mask, c.xp.log(c.xp.where(mask, x, 1.0)), x)

    def show(self, coordinates: Array) -> str:
        words = [a.show(x) for a, x in zip(self.each, np.ravel(coordinates), strict=True)]
        return words[0] if len(words) == 1 else f"({', '.join(words)})"

    def _by_name(self, query: Any) -> dict[Any, Any] | None:
        """The columns of a labelled query, in the order of the samples' columns."""
        table, names = labelled(query), self._names
        if table is None and names and hasattr(query, "iloc"):  # a Series: one row, or one column
            table = dict(query.items()) if len(names) > 1 or list(query.index) == names else None
        if table is None or names is None:
            if isinstance(query, Mapping):
                raise TypeError("The samples' parameters have no names; pass the query's values.")
            return table
        if set(table) == set(names):
            return {name: table[name] for name in names}
        if list(table) == list(range(len(names))):  # pandas' labels for what has none
            return table
        raise ValueError(
            f"The query has the columns {list(table)} but the samples have {names}; give exactly "
            "those, in any order."
        )

    def _join(self, name: str, columns: list[Array], stacked: bool) -> Array:
        if len(columns) != len(self.each):
            raise ValueError(f"{name} has {len(columns)} columns; give {len(self.each)}.")
        parts = [axis.numbers(name, c) for axis, c in zip(self.each, columns, strict=True)]
        if not stacked or (len(parts) == 1 and parts[0].ndim == 0):
            return parts[0]
        if len({part.shape for part in parts} - {()}) > 1:
            raise ValueError(f"The columns of {name} differ in length; make them equal.")
        return np.stack(np.broadcast_arrays(*parts), axis=-1)


def _logarithmic(scale: Any, count: int) -> list[bool]:
    scales = list(scale) if isinstance(scale, list | tuple | np.ndarray) else [scale] * count
    if len(scales) != count:
        raise ValueError(f"scale has {len(scales)} entries; give one, or {count}: one a parameter.")
    return [choice("scale", word, get_args(_Scale)) == "log" for word in scales]


def _kind(column: Array) -> str:
    return str(column.dtype.kind) if column.dtype.kind in "Mm" else ""


def _epoch(column: Array) -> Any:
    dates = column[~np.isnat(column)] if _kind(column) == "M" else None
    return None if dates is None else np.append(dates.astype("M8[s]"), np.datetime64(0, "s"))[0]
