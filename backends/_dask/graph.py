"""Tasks that make their own row blocks, so that no block is held from one pass to the next.

If two passes shared the tasks that load a block, the scheduler would keep every block until the
second one: the whole frame, in memory or spilled. Each task here has those steps fused into it.
"""

import collections
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import dask.array as da
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.utils import key_split

from .._typing import Array
from .internals import Alias, Task, TaskRef, task_objects

#: A result that more tasks than this depend on is shared, not part of one block.
SHARED_USES = 8
#: Keys that begin like this hold small results, which are kept and never computed again.
SMALL = "stiefel-small-"


class _FusedLayer(MaterializedLayer):
    """Fused tasks that remember their parts, so that a later map can share a block with them."""

    parts: dict[Any, Any]


def map_rows(
    prefix: str,
    function: Callable[..., Any],
    tall: Sequence[Array],
    small: Sequence[Array],
    chunks: tuple[tuple[int, ...], ...],
    meta: Array,
) -> Array:
    """``function(*small blocks, *tall blocks)`` for each block. Chunk grids broadcast."""
    name = f"{prefix}-{tokenize(function, tall, small)}"
    graph = HighLevelGraph.merge(*(x.dask for x in (*small, *tall)))
    steps = _private_steps(graph, math.prod(tall[0].numblocks[-2:]))
    tasks: dict[Any, Any] = {}
    parts: dict[Any, Any] = {}
    for index in itertools.product(*(range(len(sizes)) for sizes in chunks)):
        keys = [_key(x, index) for x in (*small, *tall)]
        task = Task((name, *index), function, *map(TaskRef, keys))
        fused, pending = {task.key: task}, keys[len(small) :]
        while pending:
            key = pending.pop()
            if key in steps and key not in fused:
                fused[key] = steps[key]
                pending.extend(steps[key].dependencies)
        tasks[task.key] = Task.fuse(*_guarded(fused), key=task.key)
        parts |= fused
    layer = _FusedLayer(tasks)
    layer.parts = parts
    # Name every layer that is read, or the optimiser would fuse it away into its other reader.
    read = {key for task in tasks.values() for key in task.dependencies}
    sources = {n for n, x in graph.layers.items() if not read.isdisjoint(x.get_output_keys())}
    graph = HighLevelGraph({**graph.layers, name: layer}, {**graph.dependencies, name: sources})
    return da.Array(graph, name, chunks, meta=meta)


def _guarded(steps: dict[Any, Any]) -> list[Any]:
    """The steps, with those that several others read hidden from Dask's optimiser.

    Inside a fused task it merges a slice into the slice before it, whoever else reads that one.
    """
    uses = collections.Counter(key for step in steps.values() for key in step.dependencies)
    return [
        Task(key, functools.partial(step.func), *step.args, **step.kwargs)
        if uses[key] > 1 and type(step) is Task
        else step
        for key, step in steps.items()
    ]


def _key(x: Array, index: tuple[int, ...]) -> Any:
    pairs = zip(index[len(index) - x.ndim :], x.numblocks, strict=True)
    return (x.name, *(i if count > 1 else 0 for i, count in pairs))


def _private_steps(graph: HighLevelGraph, blocks: int) -> dict[Any, Any]:
    """The tasks that serve one of so many row `blocks`, or very few."""
    nodes = task_objects(dict(graph))
    for layer in graph.layers.values():
        nodes |= getattr(layer, "parts", {})
    sizes = collections.Counter(map(_group, nodes))
    uses = collections.Counter(
        (key, _group(node.key)) for node in nodes.values() for key in node.dependencies
    )
    shared = {key for (key, _), count in uses.items() if count > SHARED_USES}
    return {
        key: node
        for key, node in nodes.items()
        if (isinstance(node, Task) or (isinstance(node, Alias) and node.target != key))
        and key not in shared
        and not str(key[0] if isinstance(key, tuple) else key).startswith(SMALL)
        and sizes[_group(key)] >= max(2, blocks / 4)  # fewer are a reduction over the rows
    }


def _group(key: Any) -> str:
    """An array's name; or for delayed calls, which have a name each, their function's."""
    of_array = isinstance(key, tuple) and not str(key[0]).startswith("from-value")
    return str(key[0] if of_array else key_split(key))
