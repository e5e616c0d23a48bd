"""How many operations a device would launch. Each costs it microseconds, whatever its size."""

import cupy_standin
import numpy as np
import pytest
from libraries import Library
from truth import assert_close, frame, sample

import stiefel_any as st
from stiefel_any import subspaces
from stiefel_any.backends import get_backend

SHAPES = pytest.mark.parametrize("shape", [(300, 32), (50, 12, 3)], ids=str)
# They launch nothing.
FREE = (
    "_unsafe_view",
    "empty",
    "empty_like",
    "new_empty",
    "detach",
    "lift_fresh",
    "_local_scalar_dense",
)


def launches(lib, call):
    if lib.name == "cupy":
        if lib.module.ndarray is not cupy_standin.ndarray:
            pytest.skip("only the stand-in counts")
        call()  # it makes its tables
        before = cupy_standin.launches[0]
        call()
        return cupy_standin.launches[0] - before
    from torch.utils._python_dispatch import TorchDispatchMode

    class Counter(TorchDispatchMode):
        count = 0

        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            self.count += not function.is_view and function.__name__.partition(".")[0] not in FREE
            return function(*args, **(kwargs or {}))

    for _ in range(2):
        with Counter() as counter:
            call()
    return counter.count


@pytest.fixture(params=["torch", "cupy"])
def device(request):
    return Library(request.param)


@SHAPES
@pytest.mark.parametrize(
    ("name", "in_torch", "in_cupy"),
    [
        ("retract polar_light", 45, 65),
        ("retract qr", 21, 38),
        ("retract cayley", 34, 43),
        ("inverse polar_light", 54, 76),
        ("inverse cayley", 23, 30),
        ("project", 28, 40),
        ("minimize", 100, 125),
    ],
)
def test_calls_are_short(device, rng, shape, name, in_torch, in_cupy):
    action, _, method = name.partition(" ")
    U, xi = map(device.array, sample(rng, *shape, norm=0.5, dtype="float32"))
    V, Y = st.retract(U, xi, method=method or "polar"), U + xi
    w = device.array(np.linspace(1, 30, shape[-2], dtype="float32")[:, None])

    def search(steps):
        def cost(U):
            return get_backend(U).xp.sum(w * U * U, axis=(-2, -1)), 2 * w * U

        options = {"gradient": True, "max_iter": steps, "tol": 0, "strict": False}
        return launches(device, lambda: st.minimize(cost, U, **options))

    count = {
        "retract": lambda: launches(device, lambda: st.retract(U, xi, method=method)),
        "inverse": lambda: launches(device, lambda: st.inverse_retract(U, V, method=method)),
        "project": lambda: launches(device, lambda: st.project(Y)),
        "minimize": lambda: (search(12) - search(4)) / 8,
    }[action]()
    assert 10 < count <= (in_torch if device.name == "torch" else in_cupy)


def test_frames_in_both_sets_are_settled_together(device, rng):
    spans, others = (frame(rng, 64, 40, 4, dtype="float32") for _ in range(2))
    U, V, same = map(device.array, (spans, others, spans.copy()))
    apart = launches(device, lambda: subspaces.pairwise_distances(U, V))
    assert launches(device, lambda: subspaces.pairwise_distances(U, same)) < 3 * apart
    table = device.call(subspaces.pairwise_distances, spans, spans.copy())
    assert not table.diagonal().any()
    assert_close(table, subspaces.distance(spans[:, None], spans), 1e-5)


def test_cupy_takes_wide_overlaps_as_one_stack(rng, monkeypatch):
    lib, U = Library("cupy"), frame(rng, 5, 90, 40)
    monkeypatch.setattr(lib.module.linalg, "svd", None)
    table = lib.call(subspaces.pairwise_distances, U)
    assert_close(table, subspaces.distance(U[:, None], U), 1e-12)
