"""Optimisers that do not behave as torch.optim's do. `test_every_optimiser.py` runs many more."""

import copy
import gc
import io
import pickle
import weakref

import pytest
from linear_cost import Task, timms_lookahead, torch
from networks import nearest, weight_defect

from stiefel_any.integrations.torch import constrain

nn, optim, close = torch.nn, torch.optim, torch.testing.assert_close


class Subclass(optim.Adam):
    pass


class Overriding(optim.Adam):
    def step(self, closure=None):
        loss = super().step(closure)
        self.zero_grad()
        return loss


class Bare(optim.Optimizer):
    """Skips `Optimizer.__init__`, and rescales the weights after the inner step."""

    def __init__(self, inner):
        self.inner, self.param_groups = inner, inner.param_groups

    def step(self):
        self.inner.step()
        self.param_groups[0]["params"][0].data.mul_(1.5)


def wrapper(name):
    if name in ("bare", "timm"):
        return Bare if name == "bare" else timms_lookahead()
    return getattr(pytest.importorskip("pytorch_optimizer"), name)


@pytest.mark.parametrize("method", ["polar", "cayley"])
@pytest.mark.parametrize("by", ["step", "hook"])
def test_gradients_that_are_freed_early(by, method):
    task = Task()
    optimizer = (Overriding if by == "step" else optim.Adam)([task.W], 0.1)
    if by == "hook":
        optimizer.register_step_post_hook(lambda optimizer, *_: optimizer.zero_grad())
    task.train_with(constrain(optimizer, task.W, method=method))
    assert task.error() < 1e-3


@pytest.mark.parametrize("method", ["polar", "cayley"])
@pytest.mark.parametrize("name", ["Lookahead", "TRAC", "timm", "bare"])
def test_wrappers(name, method):
    task = Task()
    optimizer = wrapper(name)(optim.Adam([task.W], 0.1, weight_decay=0.1))
    task.train_with(constrain(optimizer, task.W, method=method), steps=300)
    assert task.error() < 1e-3


def test_a_method_that_moves_weights_between_steps():
    task = Task()
    optimizer = constrain(timms_lookahead()(optim.Adam([task.W], 0.1)), task.W)
    task.train_with(optimizer, steps=9)
    before = task.W.detach().clone()
    optimizer.sync_lookahead()
    task.assert_frame()
    assert not torch.allclose(task.W, before)


@pytest.mark.parametrize("method", ["polar", "qr"])
def test_sams_two_steps(method):
    task = Task()
    optimizer = wrapper("SAM")([task.W], optim.Adam, lr=0.1, weight_decay=0.1)
    constrain(optimizer, task.W, method=method)

    def step():
        task.closure()
        optimizer.first_step(zero_grad=True)
        task.assert_frame()
        task.closure()
        optimizer.second_step(zero_grad=True)

    task.train_with(optimizer, step, anneal=True)
    assert task.error() < 1e-3


def test_a_wrapper_added_afterwards_is_reported():
    task = Task()
    optimizer = Bare(constrain(optim.Adam([task.W], 0.1), task.W))
    with pytest.raises(ValueError, match="on the outermost"):
        constrain(optimizer, task.W)
    optimizer = timms_lookahead()(optimizer.inner, k=3)
    with pytest.warns(UserWarning, match="constrain that one instead") as caught:
        for _ in range(20):
            task.closure()
            optimizer.step()
    assert len(caught) == 1


def test_a_wrapper_that_makes_the_gradient_itself():
    class Private(Bare):
        def step(self):
            task.closure()
            self.inner.step()

    task = Task()
    optimizer = constrain(Private(optim.Adam([task.W], 0.1)), task.W)
    task.train_with(optimizer, optimizer.step)
    assert task.error() < 1e-3


@pytest.mark.parametrize("kind", [optim.Adam, Overriding])
@pytest.mark.parametrize("first", ["constrain", "others"])
def test_schedulers_hooks_and_a_step_fetched_earlier(kind, first, recwarn):
    task, seen = Task(), []
    optimizer = kind([task.W], 0.1)
    if first == "constrain":
        constrain(optimizer, task.W)
    schedule, step = optim.lr_scheduler.ExponentialLR(optimizer, 0.5), optimizer.step
    if first == "others":
        constrain(optimizer, task.W)
    optimizer.register_step_post_hook(lambda *_: seen.append(weight_defect(task.W)))
    for call in (optimizer.step, step):
        task.closure()
        call()
        schedule.step()
        assert seen[-1] < 1e-5
    assert optimizer.param_groups[0]["lr"] == 0.025 and not recwarn


def test_a_wrappers_step_that_was_fetched_earlier():
    task = Task()
    optimizer = wrapper("Lookahead")(optim.Adam([task.W], 0.1))
    step = optimizer.step
    task.train_with(constrain(optimizer, task.W), lambda: (task.closure(), step()), steps=12)


def test_a_step_that_raises_leaves_the_optimiser_usable():
    task = Task()
    optimizer = constrain(Overriding([task.W], 0.1, weight_decay=0.1), task.W)
    with pytest.raises(ZeroDivisionError):
        optimizer.step(lambda: 1 / 0)
    assert optimizer.state_dict()["param_groups"][0]["weight_decay"] == 0.1
    task.train_with(optimizer)
    assert task.error() < 1e-3


def test_a_copy_moves_its_own_weights_only():
    class Whole(Bare):
        def __getstate__(self):
            return {**vars(self), "defaults": {}}

    task = Task()
    twin = copy.deepcopy(constrain(Whole(optim.SGD([task.W], 0.1)), task.W))
    before = task.W.detach().clone()
    twin.step()
    assert torch.equal(task.W, before)
    close(twin.param_groups[0]["params"][0].detach(), 1.5 * before)
    assert type(pickle.loads(pickle.dumps(constrain(Overriding([task.W]), task.W)))) is Overriding


def test_pytorchs_optimisers_are_freed_with_their_last_name():
    task = Task()
    optimizer = constrain(optim.Adam([task.W]), task.W)
    task.train_with(optimizer, steps=1)
    gone = weakref.ref(optimizer)
    gc.disable()
    try:
        del optimizer
        assert gone() is None
    finally:
        gc.enable()


@pytest.mark.parametrize(
    ("kind", "shared"), [(Subclass, False), (Subclass, True), (Overriding, False)]
)
def test_coupled_decay_in_a_subclass(kind, shared):
    task, free = Task(), nn.Parameter(torch.ones(2))
    groups = [task.W, free] if shared else [{"params": [task.W]}, {"params": [free]}]
    optimizer = constrain(kind(groups, 0.1, weight_decay=0.1), task.W)

    def step():
        task.closure()
        free.grad = torch.zeros(2)
        optimizer.step()

    task.train_with(optimizer, step)
    assert task.error() < 1e-3 and free.abs().max() < 1e-3


def test_unknown_decay_in_a_shared_group_is_reported():
    task = Task()
    with pytest.warns(UserWarning, match="a parameter group of their own"):
        constrain(Overriding([task.W, nn.Parameter(torch.ones(2))], weight_decay=0.1), task.W)


def test_lbfgs_needs_its_line_search(recwarn):
    torch.manual_seed(0)
    C, best = torch.randn(300, 200).double(), nearest(torch.randn(200, 5).double())
    W = nn.Parameter(torch.randn(200, 5).double())
    with pytest.warns(UserWarning, match="pass line_search_fn='strong_wolfe'"):
        constrain(optim.LBFGS([W]), W)
    optimizer = constrain(optim.LBFGS([W], line_search_fn="strong_wolfe"), W)

    def closure():
        optimizer.zero_grad()
        (cost := (C @ (W - best)).square().sum()).backward()
        return cost.detach()

    for _ in range(10):
        optimizer.step(closure)
    close(W.detach(), best, rtol=0, atol=1e-4)
    assert not recwarn


@pytest.mark.skipif(not hasattr(optim, "Muon"), reason="needs PyTorch 2.9")
def test_muon():
    task = Task()
    task.train_with(constrain(optim.Muon([task.W], 0.05), task.W), anneal=True)
    assert task.error() < 1e-3


@pytest.mark.parametrize("known", [True, False])
def test_a_neighbour_never_takes_the_place_of_a_removed_weight(known):
    W, neighbour = Task().W, Task().W if known else nn.Parameter(torch.randn(12, 3))
    optimizer = constrain(optim.SGD([W, neighbour] if known else [W], 0.0), W)
    optimizer.param_groups[0]["params"][:] = [neighbour]
    before, neighbour.grad = neighbour.detach().clone(), torch.ones(12, 3)
    with pytest.raises(ValueError, match="has left the optimiser"):
        optimizer.step()
    assert torch.equal(neighbour, before)


@pytest.mark.parametrize("method", ["polar", "cayley"])
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32])
def test_reading_a_distributed_state_dict_changes_no_bit(dtype, method):
    from torch.distributed.checkpoint.state_dict import get_state_dict

    torch.manual_seed(0)
    model = nn.Sequential(*(nn.Linear(n, 48) for n in (8, 8, 40))).to(dtype)
    optimizer = optim.AdamW(model.parameters())
    constrain(optimizer, [layer.weight for layer in model], method=method)
    before = copy.deepcopy(model.state_dict())
    get_state_dict(model, optimizer)
    assert optimizer.state  # so it did step
    close(model.state_dict(), before, rtol=0, atol=0)


def test_a_weight_that_a_closure_gives_no_gradient_keeps_every_bit():
    task, idle = Task(), nn.Parameter(torch.randn(12, 3))
    optimizer = constrain(optim.Adam([task.W, idle], 0.1), [task.W, idle])
    before = idle.detach().clone()
    optimizer.step(task.closure)
    assert torch.equal(idle, before)


def schedule_free(task, lr=0.1):
    optimizer = pytest.importorskip("schedulefree").AdamWScheduleFree([task.W], lr)
    constrain(optimizer, task.W).train()
    return optimizer


def test_schedule_free_weights_are_frames_in_both_modes():
    task, twin = Task(), Task()
    optimizer, undisturbed = schedule_free(task), schedule_free(twin)
    for _ in range(4):
        task.train_with(optimizer, steps=5)
        trained = task.W.detach().clone()
        optimizer.eval()
        optimizer.eval()
        task.assert_frame()
        assert (task.W - trained).abs().max() > 1e-3
        optimizer.train()
    twin.train_with(undisturbed, steps=20)
    close(task.W, twin.W)


@pytest.mark.longer
def test_a_schedule_free_average_survives_long_noisy_training():
    task = Task()
    optimizer = schedule_free(task, 1.0)
    for _ in range(4000):
        task.W.grad = 3 * torch.randn(12, 3) - task.A
        optimizer.step()
    optimizer.eval()
    task.assert_frame()
    assert task.error() < 0.1


@pytest.mark.parametrize("mode", ["train", "eval"])
@pytest.mark.parametrize("load_first", [False, True])
def test_resuming_a_schedule_free_optimiser_changes_no_bit(mode, load_first):
    task, resumed, stream = Task(), Task(), io.BytesIO()
    task.train_with(optimizer := schedule_free(task), steps=10)
    getattr(optimizer, mode)()
    torch.save((task.state_dict(), optimizer.state_dict()), stream)
    weights, state = torch.load(io.BytesIO(stream.getvalue()))
    assert "stiefel_any_iterate" in state["state"][0]  # a stored name
    second = type(optimizer)([resumed.W])
    if not load_first:
        constrain(second, resumed.W)
    second.load_state_dict(state)
    resumed.load_state_dict(weights)
    if load_first:
        constrain(second, resumed.W)
    for model, solver in ((task, optimizer), (resumed, second)):
        solver.train()
        model.train_with(solver, steps=5)
    assert torch.equal(task.W, resumed.W)


def test_a_schedule_free_optimiser_does_not_undo_loading_a_model():
    task = Task()
    task.train_with(optimizer := schedule_free(task), steps=5)
    task.load_state_dict({"W": task.best})
    optimizer.train()
    assert torch.equal(task.W, task.best)


@pytest.mark.longer
def test_a_compiled_step_of_a_wrapper():
    task, twin = Task(), Task()
    first, second = (constrain(Bare(optim.Adam([t.W], 0.1)), t.W) for t in (task, twin))
    compiled = torch.compile(lambda: first.step(), backend="eager")
    task.train_with(first, lambda: (task.closure(), compiled()), steps=3)
    twin.train_with(second, steps=3)
    close(task.W, twin.W)
