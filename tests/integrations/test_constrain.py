import copy
import io

import numpy as np
import pytest
import truth
from networks import LAYERS, as_numpy, nearest, torch, train, weight_defect
from quadratics import problems, quadratic
from torch.utils._python_dispatch import TorchDispatchMode
from truth import DISTINCT

from stiefel_any.integrations.torch import constrain

nn, optim, close = torch.nn, torch.optim, torch.testing.assert_close


@pytest.fixture(autouse=True)
def seed():
    torch.manual_seed(0)


def parameter(*shape, dtype=torch.float64):
    return nn.Parameter(torch.randn(shape, dtype=dtype))


def step(optimizer, *weights):
    for W in weights:
        W.grad = torch.randn_like(W)
    optimizer.step()


@pytest.mark.parametrize("kind", LAYERS)
def test_reaches_far_targets(kind):
    layer = LAYERS[kind]()
    start, W = nearest(layer.weight), layer.weight
    optimizer = optim.SGD(layer.parameters(), 0.2)
    assert constrain(optimizer, [W]) is optimizer
    close(W.detach(), start)
    target = -start + 0.1 * torch.randn_like(W)
    train(layer, target, 120, optimizer)
    close(W.detach(), nearest(target), rtol=0, atol=1e-4)
    assert layer.weight is W and type(W) is nn.Parameter


@pytest.mark.parametrize("method", DISTINCT)
@pytest.mark.parametrize(
    ("shape", "count", "rate"),
    [
        ((7, 3), 1, 0.3),
        ((3, 7), 2, 0.3),
        ((150, 134), 2, 1e-3),
        ((34, 50), 1, 0.07),
        ((50, 34), 1, 0.5),
    ],
)
def test_a_step_of_sgd_is_a_retraction(method, shape, count, rate, double):
    weights = [parameter(*shape, dtype=getattr(torch, double.name)) for _ in range(count)]
    optimizer, wide = (
        constrain(optim.SGD(weights, rate), weights, method=method),
        shape[0] < shape[1],
    )
    expected = []
    for W in weights:
        W.grad = torch.randn_like(W)
        U, Z = (as_numpy(X.T if wide else X) for X in (W, W.grad))
        xi = Z - U @ (truth.H(U) @ Z + truth.H(Z) @ U) / 2
        expected.append(truth.retract(U, -rate * xi, method))
    optimizer.step()
    for W, V in zip(weights, expected, strict=True):
        truth.assert_close(as_numpy(W.T if wide else W), V, 1e-13)


@pytest.mark.parametrize(
    ("shape", "options", "matrices"),
    [
        ((4, 5, 2), {}, (4, 5, 2)),
        ((4, 5, 2), {"stack": False}, (4, 10)),
        ((4, 3, 2, 2), {}, (4, 12)),
        ((4, 3, 2, 5), {"stack": True}, (4, 3, 2, 5)),
        ((12, 6), {"blocks": 4}, (4, 3, 6)),
        ((2, 12, 3), {"blocks": 2}, (4, 6, 3)),
    ],
)
def test_layouts(shape, options, matrices):
    weights = [parameter(*shape), parameter(*shape)]
    if len(shape) == 4:
        weights[1].data = weights[1].data.contiguous(memory_format=torch.channels_last)
    step(constrain(optim.Adam(weights, 0.1), weights, **options), *weights)
    assert max(weight_defect(W, *matrices) for W in weights) < 1e-14


@pytest.mark.parametrize("dtype", ["float32", "float64", "complex64", "bfloat16"])
@pytest.mark.parametrize("method", ["polar", "cayley"])
@pytest.mark.parametrize("shape", [(6, 6), (90, 40)])
def test_orthonormal_after_steps_of_any_length(dtype, method, shape):
    W = parameter(*shape, dtype=getattr(torch, dtype))
    optimizer = constrain(optim.SGD([W]), W, method=method)
    for rate in 10.0 ** np.arange(-7, 10):
        optimizer.param_groups[0]["lr"] = rate
        W.grad = torch.randn_like(W[:, :1]) * torch.randn_like(W[:1])
        with torch.autocast("cpu"):
            optimizer.step()
        assert weight_defect(W) < (1 if dtype == "bfloat16" else 100) * torch.finfo(W.dtype).eps


@pytest.mark.longer
@pytest.mark.parametrize("method", ["polar", "cayley"])
@pytest.mark.parametrize("columns", [5, 36])
def test_no_drift(method, columns):
    W = parameter(40, columns, dtype=torch.float32)
    optimizer = constrain(optim.Adam([W]), W, method=method)
    for _ in range(600):
        step(optimizer, W)
        assert weight_defect(W) < 2e-6


@problems
@pytest.mark.parametrize(
    ("name", "options", "steps"),
    [
        ("SGD", {"lr": 0.2, "momentum": 0.7, "weight_decay": 0.1}, 200),
        ("Adam", {"lr": 0.05, "weight_decay": 0.3}, 250),
        ("Adam", {"lr": 0.05, "weight_decay": 0.3, "maximize": True}, 250),
        ("AdamW", {"lr": 0.05, "weight_decay": 0.3, "fused": True}, 250),
        ("LBFGS", {"line_search_fn": "strong_wolfe"}, 6),
    ],
)
def test_closures_and_decay_reach_the_optimum(rng, problem, name, options, steps):
    C, B, minimum = map(torch.as_tensor, quadratic(rng, problem))
    U, sign = parameter(12, 3), -1 if options.get("maximize") else 1
    optimizer = constrain(getattr(optim, name)([U], **options), U)

    def closure():
        assert weight_defect(U) < 1e-13
        optimizer.zero_grad()
        cost = sign * torch.sum(U * (C @ U - B))
        cost.backward()
        nn.utils.clip_grad_norm_([U], 1e3 if name == "LBFGS" else 1)
        return cost

    for i in range(steps):
        cost = optimizer.step(closure) if i % 2 else optimizer.step(closure=closure)
    assert sign * cost.item() == pytest.approx(minimum.item(), abs=1e-6)


def test_a_line_search_sees_the_gradient_of_its_own_loss():
    class Probe(optim.Optimizer):
        def step(self, closure):
            closure()
            W.data += torch.randn_like(W)
            closure()
            found.append((W.grad * direction).sum())
            for h in (1e-6, -2e-6):
                W.data += h * direction
                found.append(closure())

    def closure():
        W.grad = None
        (loss := W.sin().sum()).backward()
        return loss.detach()

    for method in ("polar", "cayley"):
        W, direction, found = parameter(3, 5), torch.randn(3, 5), []
        constrain(Probe([W], {}), W, method=method).step(closure)
        close(found[0], (found[1] - found[2]) / 2e-6)


@pytest.mark.parametrize("fused", [False, True])
@pytest.mark.parametrize("method", ["polar", "cayley"])
def test_grad_scaler(fused, method):
    scaled, plain = parameter(7, 3, dtype=torch.float32), parameter(7, 3, dtype=torch.float32)
    plain.data.copy_(scaled)
    first, second = (
        constrain(optim.Adam([W], 0.1, weight_decay=0.1, fused=fused), W, method=method)
        for W in (scaled, plain)
    )
    scaler = torch.amp.GradScaler("cpu")
    for factor in (1, torch.inf, 1):
        before, scaled.grad, plain.grad = scaled.detach().clone(), None, None
        scaler.scale(factor * scaled.sin().sum()).backward()
        scaler.step(first)
        scaler.update()
        if factor == 1:
            plain.sin().sum().backward()
            second.step()
        assert torch.equal(scaled, before) == (factor != 1)
        close(scaled, plain)


@pytest.mark.parametrize("method", ["polar", "cayley"])
def test_missing_gradients_and_other_parameters(method):
    a, b, free = (parameter(5, 2) for _ in range(3))
    optimizer = constrain(optim.SGD([a, b, free], 0.1), [a, b, a], method=method)
    before = [W.detach().clone() for W in (a, b, free)]
    optimizer.step()
    step(optimizer, a, free)
    assert not torch.equal(a, before[0]) and torch.equal(b, before[1]) and b.grad is None
    close(free.detach(), before[2] - 0.1 * free.grad)


@pytest.mark.parametrize("size", [0, 1e-3, 0.2])
def test_a_step_that_nearly_removes_a_column(size):
    """Wide weights are iterated on as if that could not happen, and the result is then checked."""

    class Shrink(optim.Optimizer):
        def step(self):
            W.data[:, 0] *= size

    W = parameter(50, 40)
    optimizer = constrain(Shrink([W], {}), W)
    before = W.detach().clone()
    step(optimizer, W)
    assert weight_defect(W) < 1e-14
    close(W.detach()[:, (size == 0) :], before[:, (size == 0) :])


def test_sparse_gradients():
    sparse, dense = nn.Embedding(9, 3, sparse=True), nn.Embedding(9, 3)
    dense.load_state_dict(sparse.state_dict())
    for table, kind in ((sparse, optim.SparseAdam), (dense, optim.Adam)):
        optimizer = constrain(kind(table.parameters(), 0.1, eps=1e-12), table.weight)
        table(torch.tensor([1, 4, 4])).sin().sum().backward()
        optimizer.step()
    close(sparse.weight, dense.weight)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("load_first", [False, True])
def test_resuming_changes_no_bit(dtype, load_first):
    def start(saved=None):
        layer = nn.Linear(4, 9, dtype=dtype)
        optimizer = optim.Adam(layer.parameters(), 0.05)
        schedule = optim.lr_scheduler.ExponentialLR(optimizer, 0.9)
        if not load_first:
            constrain(optimizer, layer.weight)
        for part, state in zip((layer, optimizer, schedule), saved or (), strict=False):
            part.load_state_dict(state)
        if load_first:
            constrain(optimizer, layer.weight)
        return layer, optimizer, schedule

    def run(layer, optimizer, schedule):
        for _ in range(4):
            train(layer, target, 1, optimizer)
            schedule.step()
        return layer.weight

    target, parts, stream = torch.randn(9, 4), start(), io.BytesIO()
    run(*parts)
    torch.save([part.state_dict() for part in parts], stream)
    assert torch.equal(run(*start(torch.load(io.BytesIO(stream.getvalue())))), run(*parts))


@pytest.mark.parametrize("method", DISTINCT)
@pytest.mark.parametrize("value", [torch.nan, torch.inf])
@pytest.mark.parametrize("columns", [2, 40])
def test_a_step_that_is_not_finite_is_reported(method, value, columns):
    weights = [parameter(50, columns), parameter(50, columns), parameter(4, 4)]
    optimizer = constrain(optim.SGD(weights, 0.1), weights, method=method)
    weights[1].grad = torch.full_like(weights[1], value)
    with pytest.raises(ValueError, match=r"NaN or infinity in weights\[1\] of shape \(50, \d+\)\."):
        step(optimizer, weights[0], weights[2])
    assert max(weight_defect(weights[0]), weight_defect(weights[2])) < 1e-14


def test_follows_regrouped_and_swapped_parameters():
    W, other = parameter(5, 2), parameter(3)
    optimizer = constrain(optim.SGD([other, W], 0.1), W)
    parameters = optimizer.param_groups[0]["params"]
    parameters.reverse()
    step(optimizer, W)
    parameters[0] = twin = copy.deepcopy(W)
    step(optimizer, twin)
    assert max(weight_defect(W), weight_defect(twin)) < 1e-14
    del parameters[0]
    with pytest.raises(ValueError, match="has left the optimiser"):
        optimizer.step()


@pytest.mark.parametrize("method", ["polar", "cayley"])
def test_a_subclass_whose_step_calls_its_parents(method):
    class Child(optim.SGD):
        def step(self, closure=None):
            return super().step(closure)

    weights, gradient = [parameter(5, 2)], torch.randn(5, 2).double()
    weights.append(copy.deepcopy(weights[0]))
    for W, kind in zip(weights, (optim.SGD, Child), strict=True):
        W.grad = gradient.clone()
        constrain(kind([W], 0.1), W, method=method).step()
    close(*weights)


@pytest.mark.longer
@pytest.mark.parametrize("columns", [2, 40])
def test_a_compiled_step(columns):
    W = parameter(50, columns)
    optimizer = constrain(optim.Adam([W], 0.1), W)
    before, W.grad = W.detach().clone(), torch.randn_like(W)
    torch.compile(optimizer.step, backend="eager")()
    assert weight_defect(W) < 1e-14 and not torch.allclose(W, before)


class Traffic(TorchDispatchMode):
    """Counts what would cross between the host and a device."""

    def __init__(self):
        super().__init__()
        self.reads = self.uploads = self.products = 0

    def as_read(self, method):
        def counted(*args):
            self.reads += 1
            return method(*args)

        return counted

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name = func.__name__.partition(".")[0]
        # On CUDA the factorisations wait for their status.
        self.reads += name in ("_local_scalar_dense", "_linalg_check_errors", "equal", "nonzero")
        self.reads += name in ("_linalg_eigh", "_linalg_svd")
        self.uploads += name == "lift_fresh"
        self.products += name.removesuffix("_") in ("mm", "bmm", "addmm", "baddbmm")
        return func(*args, **(kwargs or {}))


def traffic(monkeypatch, count, length, method="polar"):
    weights = [parameter(80, 40, dtype=torch.float32) for _ in range(count)]
    optimizer = constrain(optim.SGD(weights, length), weights, method=method)
    for _ in range(2):
        for W in weights:
            W.grad = torch.randn(80, 1) * torch.randn(1, 40)
            W.grad /= W.grad.norm()
        with monkeypatch.context() as patch, Traffic() as counts:
            for name in ("tolist", "numpy"):
                patch.setattr(torch.Tensor, name, counts.as_read(getattr(torch.Tensor, name)))
            optimizer.step()
    return counts


@pytest.mark.parametrize("length", [1e-3, 0.3, 1])
def test_a_batch_uploads_nothing_and_reads_at_most_twice(monkeypatch, length):
    one, many = (traffic(monkeypatch, count, length) for count in (1, 12))
    assert one.uploads == many.uploads == 0
    assert max(one.reads, many.reads) <= 2
    assert 4 <= many.products < 2 * one.products


def test_bad_arguments():
    layer = nn.Linear(3, 5)
    optimizer, before = optim.SGD(layer.parameters()), layer.weight.detach().clone()
    for weights, options, error, message in [
        (layer.parameters(), {}, ValueError, r"weights\[1\] has shape \(5,\)"),
        (layer, {}, TypeError, "is a Linear"),
        (layer.weight.T, {}, ValueError, "not among the optimiser's"),
        ([], {}, ValueError, "empty"),
        (layer.weight, {"method": "svd"}, ValueError, "choose from"),
        (layer.weight, {"blocks": 0}, ValueError, "divisor"),
    ]:
        with pytest.raises(error, match=message):
            constrain(optimizer, weights, **options)
    assert torch.equal(layer.weight, before)
    with pytest.raises(ValueError, match="already constrained"):
        constrain(constrain(optimizer, layer.weight), layer.weight)
    with pytest.raises(TypeError, match="instance of"):
        constrain(optim.SGD, layer.weight)
    W = nn.Parameter(torch.empty(3, 2, device="meta"))
    with pytest.raises(ValueError, match="no values yet"):
        constrain(optim.SGD([W]), W)
