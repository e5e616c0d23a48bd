"""All of pytorch_optimizer, and part of HeavyBall and schedulefree, through `constrain`."""

import inspect
import sys

import pytest
from linear_cost import Task, torch

from stiefel_any.integrations.torch import constrain

po = pytest.importorskip("pytorch_optimizer")
pytestmark = [pytest.mark.longer, pytest.mark.filterwarnings("ignore:Using backward")]

CLASSES = {
    name: cls
    for name, cls in vars(po).items()
    if inspect.isclass(cls) and issubclass(cls, torch.optim.Optimizer)
}
#: What differs from lr=0.1. Centring and masks confine the moves, with or without a constraint.
OPTIONS = {
    **{name: {"lr": 1.0} for name in ("AdaMod", "DAdaptAdan", "DAdaptSGD", "Kate", "RACS")},
    **{name: {"lr": 1.0} for name in ("ScheduleFreeRAdam", "ScheduleFreeSGD", "Shampoo", "SPlus")},
    **{name: {"lr": 10.0} for name in ("AdaDelta", "AdamG", "DAdaptAdaGrad", "LARS")},
    **{name: {"lr": 0.03} for name in ("EmoLynx", "Lion", "Tiger")},
    "A2Grad": {"beta": 0.1, "lips": 2.0},
    "AdaFactor": {"relative_step": False},
    "AdaGO": {"eps": 0.01},
    "AliG": {"max_lr": 0.1},
    "BSAM": {"num_data": 1000},
    "DAdaptLion": {"d0": 0.3},
    "LBFGS": {"lr": 1.0, "line_search_fn": "strong_wolfe"},
    "Nero": {"constraints": False},
    "Ranger": {"use_gc": False},
    "Ranger21": {"num_iterations": 200, "centralize_gradients": False},
    "ROSE": {"centralize": False},
    "SaRA": {"threshold": 2.0},
    "SophiaH": {"p": 1.0},
}
SLOW = ("AdaGO", "AdamG", "Ranger", "ScheduleFreeWrapper", "TRAC")


@pytest.fixture
def one_process(tmp_path, monkeypatch):
    if not torch.distributed.is_available() or sys.platform == "win32":
        pytest.skip("needs gloo on a loopback interface")
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    torch.distributed.init_process_group("gloo", f"file://{tmp_path}/store", world_size=1, rank=0)
    yield
    torch.distributed.destroy_process_group()


def build(name, task):
    """With every optimiser's own weight decay at 0.1."""
    cls, options = CLASSES[name], {"lr": 0.1, **OPTIONS.get(name, {})}
    takes = inspect.signature(cls).parameters
    given = {"params": [task.W], "model": task, "base_optimizer": torch.optim.Adam}
    if "weight_decay" in takes:
        options["weight_decay"] = 0.1
    if "optimizer" in takes:
        return cls(torch.optim.Adam([task.W], 0.1, weight_decay=0.1))
    if "ns_steps" in takes and "adamw_lr" in takes:
        given["params"] = [{"params": [task.W], "use_muon": True}]
    if name == "GSAM":
        given["base_optimizer"] = base = torch.optim.Adam([task.W], 0.1)
        rates = torch.optim.lr_scheduler.ConstantLR(base, 1.0)
        given["rho_scheduler"] = po.ProportionScheduler(rates, 0.1, 0.0, 0.05, 0.0)
    return cls(**{key: value for key, value in given.items() if key in takes}, **options)


def stepper(name, task, optimizer):
    def fused():
        optimizer.fused_backward(task(), optimizer.param_groups[0]["lr"])

    def second_order():
        task.W.grad = None
        # On the manifold the added term is constant, but it gives a Hessian to estimate.
        (task() + task.W.square().sum()).backward(create_graph=True)
        optimizer.step()

    def with_closure():
        task.closure()
        optimizer.step(task.closure)

    if "LOMO" in name:
        return fused
    if name in ("AdaHessian", "SophiaH"):
        return second_order
    if name == "AliG":
        return lambda: optimizer.step(lambda: 100 + task.closure())
    if name == "GSAM":
        return lambda: optimizer.step(lambda: (None, task.closure()))
    return with_closure if "SAM" in name or name == "LBFGS" else None


@pytest.mark.parametrize("name", sorted(CLASSES.keys() - {"SafeFP16Optimizer", "LoRARite"}))
def test_pytorch_optimizer(name, request):
    if name in ("DeMo", "DistributedMuon"):
        request.getfixturevalue("one_process")
    task = Task()
    optimizer = constrain(build(name, task), task.W)
    if hasattr(optimizer, "train"):
        optimizer.train()
    steps = 600 if name in SLOW else 200
    task.train_with(optimizer, stepper(name, task, optimizer), steps, anneal=True)
    if hasattr(optimizer, "eval"):
        optimizer.eval()
    task.assert_frame()
    # BSAM multiplies its gradient by weight_decay, and finds no optimum unconstrained either.
    assert task.error() < 1e-2 or name == "BSAM"


def test_an_optimiser_for_pairs_of_factors():
    task = Task()
    other = torch.nn.Parameter(torch.eye(3))
    optimizer = constrain(po.LoRARite([other, task.W], lr=0.03), task.W)
    other.grad = torch.zeros(3, 3)
    task.train_with(optimizer, anneal=True)
    assert task.error() < 1e-2


def test_master_weights_are_refused():
    W = Task(torch.float16).W
    with pytest.raises(TypeError, match="make the layers orthogonal"):
        constrain(po.SafeFP16Optimizer(torch.optim.SGD([W])), W)


@pytest.mark.parametrize(
    "name", ["AdamW", "LaProp", "Muon", "SOAP", "PSGDKron", "SFAdamW", "MSAMLaProp", "SAMWrapper"]
)
def test_heavyball(name, monkeypatch):
    heavyball, task = pytest.importorskip("heavyball"), Task()
    monkeypatch.setattr(heavyball.utils, "compile_mode", None)  # its switch for torch.compile
    if name == "SAMWrapper":
        optimizer = heavyball.SAMWrapper([task.W], heavyball.SFAdamW([task.W], 0.1), ball=1e-3)
    else:
        optimizer = getattr(heavyball, name)([task.W], lr=0.1, weight_decay=0.1)
    constrain(optimizer, task.W)
    if hasattr(optimizer, "train"):
        optimizer.train()
    task.train_with(optimizer, stepper(name, task, optimizer), anneal=True)
    if hasattr(optimizer, "eval"):
        optimizer.eval()
    task.assert_frame()
    assert task.error() < 1e-2


@pytest.mark.parametrize(
    "name",
    [
        *("AdamWScheduleFree", "AdamWScheduleFreeReference", "SGDScheduleFree"),
        *("RAdamScheduleFree", "AdamWScheduleFreeClosure", "ScheduleFreeWrapper"),
    ],
)
def test_schedulefree(name):
    cls, task = getattr(pytest.importorskip("schedulefree"), name), Task()
    if "Wrapper" in name:
        optimizer = cls(torch.optim.SGD([task.W], 0.3, weight_decay=0.1))
    else:
        optimizer = cls([task.W], lr=0.3, weight_decay=0.1)
    constrain(optimizer, task.W)
    getattr(optimizer, "train", lambda: None)()
    task.train_with(optimizer, lambda: optimizer.step(task.closure), 400)
    getattr(optimizer, "eval", lambda: None)()
    task.assert_frame()
    assert task.error() < 1e-2
