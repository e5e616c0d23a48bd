"""Fill a table of distances tile by tile, so that little memory is needed beyond it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._checks.inputs import Inputs, convert, prepare
from .._checks.scalars import check_callback
from .._checks.sharding import keeps_sharding
from .._checks.stacks import explaining_axes, stack
from .._maps.projections import exact_frames
from ..backends import Backend
from ..backends._frames.mass import Mass
from ..backends._frames.space import Space
from ..backends._kernel import KERNELS, Kernel, kernel
from ..backends._linalg.dtypes import real_dtype
from ..backends._registry import find_backend
from ..backends._typing import Array
from .overlaps import side_by_side, stacked

#: The frames along one side of a tile have about so many entries, and so many columns in all.
ENTRIES = 2**22
_LEAST_COLUMNS, _MOST_COLUMNS = 128, 768
_MOST_FRAMES = 128

Callback = Callable[[int, int], object]


class Corner(NamedTuple):
    """Where a tile begins in the table, and the argument that gives its columns."""

    row: int
    column: int
    second: str


class Measure(NamedTuple):
    """A distance. `tile` takes exact frames, (k, 1, n, p) and (1, m, n, p), and their `corner`."""

    tile: Kernel
    options: dict[str, Any]
    #: The public function, as (U, V, mass) ↦ distances.
    direct: Callable[[Array, Array, Mass | None], Array]


@keeps_sharding("points", "others", stacked=True, axes=0)
def table(
    points: Any, others: Any, mass: Any, measure: Measure, callback: Callback | None
) -> Array:
    """The user's table. If `others` is None, its upper triangle is computed and mirrored."""
    check_callback(callback)
    inputs, within = _read(points, others, mass), others is None
    b, U, V = inputs.b, inputs.arrays[0], inputs.arrays[-1]
    shape = U.shape[0], V.shape[0]
    with b.context(U):
        if is_whole := not b.splits_rows:  # for row blocks, each tile's task checks its own
            with explaining_axes(points):
                U = exact_frames(inputs, 0, "points")
            with explaining_axes(others, "others"):
                V = U if within else exact_frames(inputs, 1, "others")
        if 0 in shape:
            return inputs.restore(_zeros(b, shape, U))
        if is_whole and not b.known(U, V):
            return inputs.restore(_row_by_row(inputs.space, U, V, within, measure))
        tiles = _tiles(inputs, U, V, within, measure, callback, is_whole)
        in_place = is_whole and not (b.tracked(U, V) or hasattr(U, "at"))
        return _assembled(b, tiles, shape, within, in_place)


class Tile(NamedTuple):
    """Two sets of frames, the host mask of the pairs to measure, and where those stand."""

    U: Array
    V: Array
    wanted: Array
    corner: Corner

    @classmethod
    def of(cls, U: Array, V: Array, corner: Corner) -> "Tile":
        """From a kernel's arguments."""
        U, V, (i, j, second) = U[:, 0, ...], V[0, ...], corner
        wanted, diagonal = np.ones((U.shape[0], V.shape[0]), bool), second == "points" and i == j
        V, wanted = (U, np.triu(wanted, 1)) if diagonal else (V, wanted)
        return cls(U, V, wanted, Corner(*corner))

    def locate(self, row: int, column: int) -> tuple[tuple[int, int], str]:
        """A pair's index in the table, and its name."""
        i, j = self.corner.row + int(row), self.corner.column + int(column)
        return (i, j), f"points[{i}] and {self.corner.second}[{j}]"

    def filled(self, b: Backend, parts: Sequence[tuple[Array, Array, Array]]) -> Array:
        """From parts (rows, columns, distances), with zeros for the pairs not wanted."""
        order, count = np.zeros(self.wanted.shape, int), 1
        for rows, columns, _ in parts:
            order[rows, columns], count = count + np.arange(len(rows)), count + len(rows)
        values = b.xp.concat([_zeros(b, (1,), self.U), *(part[2] for part in parts)])
        return b.xp.reshape(b.take(values, order.ravel()), order.shape)


def _read(points: Any, others: Any, mass: Any) -> Inputs:
    """As `prepare`, for sets of different sizes. An array of no frames is a set too."""
    named = {"points": points} | ({} if others is None else {"others": others})
    for name, X in named.items():
        empty = find_backend(X) is not None and X.ndim == 3 and X.shape[0] == 0
        named[name] = X if empty else stack(name, X)
    with explaining_axes(points):
        inputs = convert(named)
        U, V = inputs.arrays[0], inputs.arrays[-1]
        first = prepare(mass, points=U)
    if V.shape[1:] != U.shape[1:]:
        raise ValueError(
            f"others has shape {tuple(V.shape)} but points has shape {tuple(U.shape)}; their "
            "frames need the same n rows and p columns."
        )
    arrays = first.arrays + (() if others is None else prepare(first.mass, others=V).arrays)
    return inputs._replace(arrays=arrays, mass=first.mass)


def _tiles(
    inputs: Inputs,
    U: Array,
    V: Array,
    within: bool,
    measure: Measure,
    callback: Callback | None,
    is_whole: bool,
) -> Iterator[tuple[int, int, Array]]:
    """Each tile's first row and column, and its values; `within` one set, from the diagonal on."""
    b, (N, n, p), M = inputs.b, U.shape, V.shape[0]
    size = min(max(ENTRIES // n, _LEAST_COLUMNS), _MOST_COLUMNS) // p
    size = min(max(size, 1), _MOST_FRAMES)
    done, total = 0, N * (N - 1) // 2 if within else N * M

    def block(frames: Array, start: int) -> Array:
        part = frames[start : min(start + size, frames.shape[0]), ...]
        return stacked(b, side_by_side(b, part), p) if is_whole else part

    for i in range(0, N, size):
        X = block(U, i)
        for j in range(i if within else 0, M, size):
            diagonal = within and i == j
            Y = X if diagonal else block(V, j)
            corner = Corner(i, j, "points" if within else "others")
            k, m, options = X.shape[0], Y.shape[0], {"corner": corner, **measure.options}
            if not is_whole:
                options |= {"tile": measure.tile.name, "k": k, "m": m, "p": p}
                Z = b.xp.concat([*X] if diagonal else [*X, *Y], axis=-1)
                job = replace(_on_coordinates, leading=(k, m))
                tile = b.run(job, [Z], inputs.mass, rounding=inputs.rounding, **options)
            else:
                tile = b.run(measure.tile, (X[:, None, ...], Y[None, ...]), inputs.mass, **options)
            yield i, j, inputs.restore(tile + b.xp.matrix_transpose(tile) if diagonal else tile)
            done += k * (k - 1) // 2 if diagonal else k * m
            if callback is not None and is_whole:
                callback(done, total)


@kernel(
    "tile_on_coordinates",
    scalar=True,
    generic="it picks pairs from a stack, which then use other kernels",
)
def _on_coordinates(
    space: Space, Z: Array, *, tile: str, k: int, m: int, p: int, rounding: float, **options: Any
) -> Array:
    """For row blocks. Z holds the k frames of a tile's rows, and ends in the m of its columns."""
    b, frames, (i, j, second) = space.b, stacked(space.b, Z, p), options["corner"]
    inputs = Inputs(b, (frames[:k, ...], frames[-m:, ...]), None, rounding, space.mass)
    U = exact_frames(inputs, 0, "points" if i == 0 else f"points[{i}:]")
    V = exact_frames(inputs, 1, second if j == 0 else f"{second}[{j}:]")
    return KERNELS[tile].function(space, U[:, None, ...], V[None, ...], **options)


def _assembled(
    b: Backend,
    tiles: Iterator[tuple[int, int, Array]],
    shape: tuple[int, int],
    within: bool,
    in_place: bool,
) -> Array:
    """Written in place where the library allows that, and otherwise joined at the end."""
    xp, whole, kept = b.xp, None, {}
    for i, j, tile in tiles:
        if in_place and whole is None:
            whole = xp.zeros(shape, dtype=tile.dtype, device=b.device(tile))
        mirror = [(j, i, xp.matrix_transpose(tile))] if within and i != j else []
        for row, column, part in [(i, j, tile), *mirror]:
            if whole is None:
                kept[row, column] = part
            else:
                whole[row : row + part.shape[0], column : column + part.shape[1]] = part
    if whole is not None:
        return whole
    rows, columns = (sorted(set(starts)) for starts in zip(*kept, strict=True))
    return xp.concat([xp.concat([kept[i, j] for j in columns], axis=1) for i in rows])


def _row_by_row(space: Space, U: Array, V: Array, within: bool, measure: Measure) -> Array:
    """Without values, no near pairs can be singled out. A loop keeps the memory to one row's."""
    b, xp, N, M = space.b, space.b.xp, U.shape[0], V.shape[0]
    rows, columns = (xp.arange(count, dtype=xp.int32, device=b.device(U)) for count in (N, M))
    rows = rows[:, None]

    def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
        filled, i = state
        found = measure.direct(xp.take(U, i, axis=0), V, space.mass)
        return xp.where(rows == i, found, filled), i + 1

    def remaining(state: tuple[Array, Array]) -> Array:
        return xp.astype(N - state[1], xp.float32)

    filled, _ = b.iterate(step, (_zeros(b, (N, M), U), rows[0, :]), remaining, N)
    if not within:
        return filled
    upper = xp.where(rows < columns, filled, 0.0)
    return upper + xp.matrix_transpose(upper)


def _zeros(b: Backend, shape: tuple[int, ...], like: Array) -> Array:
    return b.xp.zeros(shape, dtype=real_dtype(b, like), device=b.device(like))
