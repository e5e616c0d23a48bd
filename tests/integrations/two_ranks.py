"""Training scenarios, each run by two processes on gloo, or by one for comparison.

As a script: two_ranks.py RANK FOLDER. Each rank saves what its scenarios return or raise.
"""

import datetime
import functools
import importlib.util
import os
import sys
import traceback

import torch
import torch.distributed as dist
from torch import nn

from stiefel_any.integrations.torch import constrain, orthogonal, rebase


def network(seed=0):
    torch.manual_seed(seed)
    sizes = [(4, 7), (7, 4), (4, 7), (7, 7), (7, 1)]  # odd rows, and a rank left without any
    return nn.Sequential(*(nn.Linear(*size) for size in sizes)).double()


def parametrised(model, method):
    for layer in model:
        orthogonal(layer, method=method)
    return model


def wrapped(model, kind, **options):
    if kind == "ddp":
        return nn.parallel.DistributedDataParallel(model, find_unused_parameters=True)
    if kind == "fsdp":
        from torch.distributed.device_mesh import init_device_mesh
        from torch.distributed.fsdp import fully_shard

        mesh = init_device_mesh("cpu", (2,))
        for part in (*model[:2], model):
            fully_shard(part, mesh=mesh, **options)
    return model


def run(model, optimizer, kind, steps=3, dtype=torch.float64):
    generator = torch.Generator().manual_seed(1)
    for _ in range(steps):
        x = torch.randn(8, 4, generator=generator, dtype=dtype)
        x = x.chunk(2)[dist.get_rank()] if kind else x
        optimizer.zero_grad()
        (model(x) - x[:, :1].sin()).square().mean().backward()
        nn.utils.clip_grad_norm_(model.parameters(), 0.5)
        optimizer.step()


def weights(model):
    found = [layer.weight for layer in model]
    return [(W.full_tensor() if hasattr(W, "full_tensor") else W).detach().clone() for W in found]


def constrained(kind, method):
    outer = wrapped(model := network(), kind)
    optimizer = torch.optim.Adam(outer.parameters(), 0.05, weight_decay=0.01)
    run(outer, constrain(optimizer, [layer.weight for layer in model], method=method), kind)
    return weights(model)


def swapped(kind):
    """As Accelerate shards a model whose optimiser exists already."""
    model = network()
    optimizer = torch.optim.Adam(model.parameters(), 0.05, weight_decay=0.01)
    constrain(optimizer, [layer.weight for layer in model])
    outer = wrapped(model, kind)
    optimizer.param_groups[0]["params"] = list(outer.parameters())
    run(outer, optimizer, kind)
    return weights(model)


def moved(kind, method, by):
    outer = wrapped(model := parametrised(network(), method), kind)
    optimizer = torch.optim.SGD(outer.parameters(), 0.3, momentum=0.5)
    run(outer, optimizer, kind)
    with torch.no_grad():
        outer(torch.ones(1, 4).double())  # FSDP2 leaves the root's parameters gathered
    if by == "rebase":
        rebase(outer, optimizer)
    else:
        for layer in model:
            layer.weight = layer.weight.detach()
    run(outer, optimizer, kind)
    return weights(model)


def seeded(kind, method):
    model = parametrised(network(dist.get_rank() if kind else 0), method)
    wrapped(model, kind)
    return weights(model)


def loaded(kind, method, plain):
    """A plain checkpoint, or one of another method, in the shards of a model like this."""
    source = network(5) if plain else parametrised(network(5), "polar_light")
    optimizer = torch.optim.SGD(source.parameters(), 0.3)
    if plain:
        constrain(optimizer, [layer.weight for layer in source])
    run(source, optimizer, None)
    wrapped(model := parametrised(network(), method), kind)
    wrapped(source, kind)
    model.load_state_dict(source.state_dict())
    return weights(model)


def loaded_whole(kind, method, meta=False, strict=True, **options):
    """A plain checkpoint, by the loader that FSDP2 recommends."""
    from torch.distributed.checkpoint.state_dict import StateDictOptions, set_model_state_dict

    source = network(5)
    constrain(torch.optim.SGD(source.parameters()), [layer.weight for layer in source])
    if kind is None:
        return weights(source)
    with torch.device("meta" if meta else "cpu"):
        model = parametrised(network(), method)
    if kind == "fsdp":
        wrapped(model, kind)
    else:
        options = {}  # every rank needs the checkpoint, before DDP adds its prefix
    state = {} if options and dist.get_rank() else source.state_dict()
    options = StateDictOptions(full_state_dict=True, strict=strict, **options)
    set_model_state_dict(model, state, options=options)
    return weights(model)


def split_state(kind, parameters, **options):
    if kind != "ddp":
        return torch.optim.Adam(parameters, **options)
    from torch.distributed.optim import ZeroRedundancyOptimizer

    return ZeroRedundancyOptimizer(parameters, torch.optim.Adam, **options)


def zero_with_decay(kind):
    outer = wrapped(model := network(), kind)
    optimizer = split_state(kind, outer.parameters(), lr=0.05, weight_decay=0.1)
    run(outer, constrain(optimizer, [layer.weight for layer in model]), kind)
    return weights(model)


def zero_rebased(kind):
    outer = wrapped(model := parametrised(network(), "cayley"), kind)
    run(outer, optimizer := split_state(kind, outer.parameters(), lr=0.05), kind)
    rebase(outer, optimizer)
    run(outer, optimizer, kind)
    return weights(model)


def schedule_free(kind):
    from schedulefree import AdamWScheduleFree

    outer = wrapped(model := network(), kind)
    optimizer = AdamWScheduleFree(outer.parameters(), 0.05)
    constrain(optimizer, [layer.weight for layer in model]).train()
    run(outer, optimizer, kind)
    optimizer.eval()
    return weights(model)


def averaged():
    """The ranks step apart, and take their mean after every second step."""
    from torch.distributed.algorithms.model_averaging.averagers import PeriodicModelAverager
    from torch.distributed.optim import PostLocalSGDOptimizer

    model = network()
    inner = torch.optim.SGD(model.parameters(), 0.3)
    optimizer = PostLocalSGDOptimizer(inner, PeriodicModelAverager(period=2))
    run(model, constrain(optimizer, [layer.weight for layer in model]), "local")
    return weights(model)


def overlapped():
    model = network()
    optimizer = split_state("ddp", model.parameters(), overlap_with_ddp=True)
    try:
        constrain(optimizer, model[0].weight)
    except ValueError as error:
        return [str(error)]


def mixed_precision(method):
    from torch.distributed.fsdp import MixedPrecisionPolicy

    model = parametrised(network().float(), method)
    wrapped(model, "fsdp", mp_policy=MixedPrecisionPolicy(param_dtype=torch.bfloat16))
    before = weights(model)
    run(model, torch.optim.SGD(model.parameters(), 0.3), "fsdp", dtype=torch.float32)
    assert not torch.equal(before[0], weights(model)[0])
    return weights(model)


def from_meta(method):
    with torch.device("meta"):
        model = parametrised(network(), method)
    wrapped(model, "fsdp").to_empty(device="cpu")
    torch.manual_seed(dist.get_rank())
    for layer in model:
        layer.reset_parameters()
    run(model, torch.optim.SGD(model.parameters(), 0.3), "fsdp")
    return weights(model)


COMPARED = {
    **{f"constrain {m}": functools.partial(constrained, method=m) for m in ("polar", "cayley")},
    **{
        f"{by} {m}": functools.partial(moved, method=m, by=by)
        for by in ("rebase", "assign")
        for m in (None, "cayley")
    },
    **{f"seeds {m}": functools.partial(seeded, method=m) for m in (None, "cayley")},
    "plain checkpoint": functools.partial(loaded, method="cayley", plain=True),
    "first default": functools.partial(loaded, method=None, plain=False),
    **{
        f"whole checkpoint {name}": functools.partial(loaded_whole, method=method, **options)
        for name, method, options in [
            ("on every rank", None, {}),
            ("onto meta", "cayley", {"meta": True}),
            ("broadcast", "cayley", {"broadcast_from_rank0": True}),
            ("broadcast loosely", None, {"broadcast_from_rank0": True, "strict": False}),
        ]
    },
    "swapped": swapped,
    "zero with decay": zero_with_decay,
    "zero rebased": zero_rebased,
    **({"schedule-free": schedule_free} if importlib.util.find_spec("schedulefree") else {}),
}
SHARDED = {
    f"{f.__name__} {m}": functools.partial(f, m)
    for f in (mixed_precision, from_meta)
    for m in (None, "cayley")
} | {"averaged": averaged}


def main(rank, folder):
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    timeout = datetime.timedelta(seconds=60)
    dist.init_process_group("gloo", f"file://{folder}/store", timeout, 2, rank)
    jobs = {
        f"{kind} {name}": functools.partial(job, kind)
        for kind in ("ddp", "fsdp")
        for name, job in COMPARED.items()
    }
    results = {}
    for name, job in (jobs | SHARDED | {"overlapped": overlapped}).items():
        try:
            results[name] = job()
        except Exception:
            results[name] = traceback.format_exc()
    torch.save(results, f"{folder}/{rank}.pt")
    dist.barrier()
    dist.destroy_process_group()


if __name__ == "__main__":
    main(int(sys.argv[1]), sys.argv[2])
