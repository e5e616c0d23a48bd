"""Which combinations of a test's parameters each pass runs; see docs/contributing.md."""

import collections
import zlib

from libraries import NAMES

#: How many the quick pass takes on each library, on none, and on any other.
QUICK, QUICK_ON_OTHERS = {"numpy": 24, None: 8, "jax": 0, "mlx": 0, "torch.cpu": 0}, 2
#: JAX and MLX are slow, so the quick pass takes them only for these files.
QUICK_ON_ALL = {"test_basics.py", "test_retractions.py", "test_mlx.py"}


def parameters(item):
    return getattr(getattr(item, "callspec", None), "params", {})


def library_of(params):
    """The name of the library that a test runs on, such as "jax" for the parameter "jax.jit"."""
    names = (value.partition(".")[0] for value in params.values() if isinstance(value, str))
    return next((name for name in names if name in NAMES), None)


def chosen(items, longer):
    """The set of those that the quick pass runs, or the `longer` one."""
    groups, kept = collections.defaultdict(list), set()
    for item in items:
        params = parameters(item)
        library = "torch.cpu" if params.get("lib") == "torch.cpu" else library_of(params)
        groups[item.nodeid.partition("[")[0], library].append(item)
    for (_, library), group in groups.items():
        cover, rest = covering(group)
        run = cover + rest if library in ("numpy", None) else cover
        for mark in group[0].iter_markers("sampled"):
            if not mark.args or library in mark.args:
                run = run[: mark.kwargs.get("count", 2)]
        count = QUICK.get(library, QUICK_ON_OTHERS) or int(group[0].path.name in QUICK_ON_ALL)
        quick = [item for item in run if not item.get_closest_marker("longer")][:count]
        kept.update(set(run) - set(quick) if longer else quick)
    return kept


def covering(items):
    """Few items in which every value of every parameter occurs, and then the others.

    A checksum of their names settles ties, so that each library gets other combinations.
    """
    rest = sorted(items, key=lambda item: zlib.crc32(item.name.encode()))
    values = {item: {(k, id(v)) for k, v in parameters(item).items()} for item in items}
    cover, unseen = [], set().union(*values.values())
    while unseen or not cover:
        cover.append(max(rest, key=lambda item: len(values[item] & unseen)))
        rest.remove(cover[-1])
        unseen -= values[cover[-1]]
    return cover, rest
