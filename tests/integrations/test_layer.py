import copy
import io
import subprocess
import sys

import pytest
import truth
from networks import LAYERS, accuracy, as_numpy, nearest, torch, train, weight_defect
from truth import DISTINCT

from stiefel_any.integrations.torch import constrain, orthogonal, rebase

nn, close = torch.nn, torch.testing.assert_close
both_kinds = pytest.mark.parametrize("method", [None, "cayley"])


@pytest.fixture(autouse=True)
def seed():
    torch.manual_seed(0)


@pytest.mark.parametrize("kind", LAYERS)
@pytest.mark.parametrize("method", [None, *DISTINCT])
def test_layers_train_to_the_nearest_frame(kind, method):
    layer = orthogonal(LAYERS[kind](), method=method)
    target = layer.weight.detach() + 0.07 * torch.randn_like(layer.weight)
    train(layer, target, 50)
    close(layer.weight, nearest(target), rtol=0, atol=1e-4)
    assert weight_defect(layer.weight) < 1e-5


@pytest.mark.parametrize("kind", LAYERS)
def test_the_default_reaches_far_targets(kind):
    layer = orthogonal(LAYERS[kind]())
    target = nearest(-layer.weight + 0.1 * torch.randn_like(layer.weight))
    train(layer, target, 250, torch.optim.Adam(layer.parameters(), 0.05))
    close(layer.weight, target, rtol=0, atol=1e-3)


@pytest.mark.longer
def test_both_ways_learn_as_well_as_pytorchs_layer():
    def adam(layer):
        return torch.optim.Adam(layer.parameters(), 0.003)

    theirs = accuracy(lambda m: adam(nn.utils.parametrizations.orthogonal(m)))
    assert theirs > 0.9
    assert accuracy(lambda m: adam(orthogonal(m))) > theirs - 0.01
    assert accuracy(lambda m: constrain(adam(m), m.weight)) > theirs - 0.01


@pytest.mark.parametrize("kind", LAYERS)
@pytest.mark.parametrize("method", [None, "polar_light"])
def test_layers_survive_copying_moving_assignment_and_saving(kind, method):
    layer = orthogonal(LAYERS[kind](), method=method)
    train(layer, torch.randn_like(layer.weight), 3)
    weight = layer.weight.detach()

    twin, fresh, stream = (
        copy.deepcopy(layer),
        orthogonal(LAYERS[kind](), method=method),
        io.BytesIO(),
    )
    torch.save(layer.state_dict(), stream)
    fresh.load_state_dict(torch.load(io.BytesIO(stream.getvalue())))
    layer.weight = -3 * weight
    close(layer.weight, -weight)
    assert torch.equal(twin.weight, weight)
    assert torch.equal(fresh.weight, weight)

    if kind != "complex":
        assert twin.double().weight.dtype == torch.float64
        assert weight_defect(twin.weight) < 1e-14
        assert twin.bfloat16().weight.dtype == torch.bfloat16
        assert weight_defect(twin.weight) < 1e-2
    assert fresh.to("meta").weight.is_meta


def test_a_tall_layer_allocates_nothing_larger_than_its_weight():
    from torch.utils._python_dispatch import TorchDispatchMode

    class Largest(TorchDispatchMode):
        size = 0

        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            result = func(*args, **(kwargs or {}))
            self.size = max(self.size, result.numel() if torch.is_tensor(result) else 0)
            return result

    with Largest() as largest:
        layer = orthogonal(torch.nn.Linear(16, 50_000, bias=False))
        losses = train(layer, torch.eye(50_000, 16), 5)
    assert largest.size == 50_000 * 16
    assert losses[-1] < losses[0] / 2
    assert weight_defect(layer.weight) < 1e-5


@pytest.mark.parametrize("method", [None, *DISTINCT])
@pytest.mark.parametrize(
    ("shape", "distance", "dtype"),
    [((2, 4), 0.4, complex), ((2, 3, 3), 0.4, complex), ((4, 2), 0, float), ((3, 3), 0, float)],
)
def test_derivatives(method, shape, distance, dtype):
    holder = nn.Module()
    holder.weight = nn.Parameter(torch.randn(shape, dtype=dtype))
    maps = orthogonal(holder, method=method, stack=True).parametrizations.weight
    X = (maps.original + distance * torch.randn_like(maps.original)).detach().requires_grad_()
    assert torch.autograd.gradcheck(maps[0], X, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(maps[0], X, fast_mode=True)


@pytest.mark.parametrize("condition", [1, 19, 1000])
def test_the_default_is_the_polar_factor_at_any_condition(condition):
    layer, G = orthogonal(nn.Linear(4, 9)), torch.randn(9, 4)
    original = layer.parametrizations.weight.original
    original.data = original * torch.linspace(1, condition, 4) @ nearest(torch.randn(4, 4))
    Y = original.detach().double().requires_grad_()
    left, _, right = torch.linalg.svd(Y, full_matrices=False)
    close(layer.weight, (left @ right).float(), rtol=0, atol=3e-7 * max(condition, 3))
    assert weight_defect(layer.weight) < 2e-6
    if condition > 1:  # the SVD has no derivative at equal singular values
        found = torch.autograd.grad(layer.weight, original, G)[0]
        close(found, torch.autograd.grad(left @ right, Y, G)[0].float(), rtol=0, atol=1e-3)
    original.data[0, 0] = torch.nan
    assert torch.autograd.grad(layer.weight, original, G)[0].isnan().all()


@pytest.mark.parametrize("method", DISTINCT)
@pytest.mark.parametrize("rows", [5, 3])
def test_a_method_is_that_retraction(method, rows):
    layer = orthogonal(nn.Linear(3, rows).double(), method=method)
    maps, U = layer.parametrizations.weight, as_numpy(layer.weight)
    Z = torch.randn_like(maps.original)
    maps.original.data += Z
    xi = Z.numpy() - U @ (U.T @ Z.numpy() + Z.numpy().T @ U) / 2
    truth.assert_close(as_numpy(layer.weight), truth.retract(U, xi, method), 1e-13)


@pytest.mark.parametrize("method", [None, "exp"])
@pytest.mark.parametrize("rows", [3, 8])
def test_transforms_give_the_same_gradient(method, rows):
    layer, x = orthogonal(nn.Linear(8, rows, bias=False), method=method), torch.randn(5, 8)
    ((name, original),) = layer.named_parameters()

    def loss(X, x):
        return torch.func.functional_call(layer, {name: X}, x).sin().sum()

    def gradient(f):
        return torch.autograd.grad(f(x).sin().sum(), original)[0]

    expected = gradient(layer)
    close(gradient(torch.func.vmap(layer)), expected)
    close(torch.func.vmap(torch.func.grad(loss), (None, 0))(original, x).sum(0), expected)
    with torch.autocast("cpu"):
        weight = layer.weight
    close(gradient(lambda x: x @ weight.T), expected)


@pytest.mark.longer
@pytest.mark.parametrize("method", [None, "exp"])
@pytest.mark.parametrize("rows", [3, 8])
def test_a_compiled_layer_has_the_same_gradient(method, rows):
    layer, x = orthogonal(nn.Linear(8, rows, bias=False), method=method), torch.randn(5, 8)
    torch.compiler.reset()
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    close(*(torch.autograd.grad(f(x).sum(), list(layer.parameters())) for f in (layer, compiled)))


@both_kinds
def test_stacks_and_blocks(method):
    heads = orthogonal(nn.Linear(6, 12), method=method, blocks=4)
    stack = orthogonal(nn.Bilinear(5, 2, 3), method=method, stack=True)
    for layer, shape in ((heads, (4, 3, 6)), (stack, (3, 5, 2))):
        target = layer.weight.detach() + 0.07 * torch.randn_like(layer.weight)
        train(layer, target, 50)
        expected = torch.stack([nearest(X) for X in target.reshape(shape)])
        close(layer.weight.reshape(shape), expected, rtol=0, atol=1e-4)


@both_kinds
@pytest.mark.parametrize("kind", LAYERS)
def test_rebase_keeps_the_weight_and_its_storage(kind, method):
    layer = orthogonal(LAYERS[kind](), method=method)
    optimizer = torch.optim.Adam(layer.parameters(), 0.05)
    train(layer, torch.randn_like(layer.weight), 5, optimizer)
    weight, original = layer.weight.detach(), layer.parametrizations.weight.original
    address, state = original.data_ptr(), optimizer.state[original]
    rebase(nn.Sequential(layer), optimizer)
    close(layer.weight, weight)
    close(original.detach(), weight)
    assert state["exp_avg_sq"].any() and not state["exp_avg"].any()
    layer.weight = -weight
    assert layer.parametrizations.weight.original.data_ptr() == address


@pytest.mark.parametrize("name", ["SGD", "Adagrad", "ASGD"])
def test_rebase_leads_a_chart_to_far_targets(name):
    layer = orthogonal(nn.Linear(2, 5), method="polar")
    target = nearest(-layer.weight + 0.3 * torch.randn_like(layer.weight))
    optimizer = getattr(torch.optim, name)(layer.parameters(), lr=0.2)
    for _ in range(15):
        train(layer, target, 10, optimizer)
        rebase(layer, optimizer)
    close(layer.weight, target, rtol=0, atol=1e-3)


@both_kinds
def test_tied_weights(method):
    embedding, head = nn.Embedding(9, 4), nn.Linear(4, 9)
    head.weight = embedding.weight
    expected = nearest(head.weight)
    orthogonal(head, method=method)
    close(embedding.weight.detach(), expected)
    orthogonal(embedding, method=method)
    for _ in range(2):
        train(head, torch.randn(9, 4), 3)
        weight = head.weight.detach()
        rebase(nn.Sequential(embedding, head))
        close(embedding.weight, weight)
        close(head.weight, weight)


@both_kinds
def test_meta_initialisation(method):
    class Identity(nn.Linear):
        def reset_parameters(self):
            nn.init.eye_(self.weight)

    with torch.device("meta"):
        layers = [orthogonal(cls(3, 5), method=method) for cls in (nn.Linear, Identity)]
    for layer in layers:
        layer.to_empty(device="cpu")
        for tensor in (*layer.parameters(), *layer.buffers()):
            tensor.data.fill_(torch.nan)
        layer.reset_parameters()
    assert weight_defect(layers[0].weight) < 1e-5
    assert layers[0].bias.isfinite().all()
    close(layers[1].weight, torch.eye(5, 3))


@both_kinds
def test_init_has_no_effect_and_removal_leaves_a_plain_layer(method):
    layer = orthogonal(nn.Linear(3, 5), method=method)
    weight = layer.weight.detach().clone()
    nn.init.zeros_(layer.weight)
    assert torch.equal(layer.weight, weight)
    nn.utils.parametrize.remove_parametrizations(layer, "weight")
    torch.save(layer, stream := io.BytesIO())
    assert b"stiefel" not in stream.getvalue()
    close(layer.weight.detach(), weight)


@both_kinds
def test_weight_averaging_across_a_rebase(method):
    """As the manual says: the default needs nothing, and a method needs a new average."""
    layer = orthogonal(nn.Linear(3, 7), method=method)
    target = nearest(layer.weight + 0.2 * torch.randn(7, 3))
    train(layer, target, 60)
    average = torch.optim.swa_utils.AveragedModel(layer)
    average.update_parameters(layer)
    rebase(layer)
    if method:
        average = torch.optim.swa_utils.AveragedModel(layer)
    average.update_parameters(layer)
    close(average.module.weight, target, rtol=0, atol=1e-4)


def test_a_recurrent_layer():
    rnn = orthogonal(nn.LSTM(3, 4), "weight_hh_l0", blocks=4)
    rnn.reset_parameters()
    optimizer, x = torch.optim.SGD(rnn.parameters(), 0.5), torch.randn(6, 3)
    before = rnn.weight_hh_l0.detach()
    for _ in range(2):
        rnn(x)[0].sum().backward()
        optimizer.step()
        rebase(rnn)
    assert not torch.allclose(rnn.weight_hh_l0, before, atol=1e-3)
    assert weight_defect(rnn.weight_hh_l0, 4, 4, 4) < 1e-5


def test_beside_other_parametrisations():
    class Doubled(nn.Module):
        def forward(self, X):
            return 2 * X

    before, after = nn.Linear(3, 5), orthogonal(nn.Linear(3, 5))
    for layer in (before, after):
        nn.utils.parametrize.register_parametrization(layer, "weight", Doubled())
    orthogonal(before)
    rebase(after)
    assert max(weight_defect(before.weight), weight_defect(after.weight / 2)) < 1e-5
    with pytest.raises(ValueError, match="another parametrisation"):
        rebase(before)


@pytest.mark.longer
def test_an_exported_program_loads_in_a_new_process(tmp_path):
    model = nn.Sequential(orthogonal(nn.Linear(3, 5)), orthogonal(nn.Linear(5, 5), method="exp"))
    x = torch.randn(2, 3)
    torch.export.save(torch.export.export(model, (x,)), tmp_path / "model.pt2")
    torch.save((x, model(x).detach()), tmp_path / "data.pt")
    script = (
        "import sys, torch, stiefel_any.integrations.torch; x, y = torch.load(sys.argv[2]);"
        "torch.testing.assert_close(torch.export.load(sys.argv[1]).module()(x), y)"
    )
    command = [sys.executable, "-c", script, tmp_path / "model.pt2", tmp_path / "data.pt"]
    run = subprocess.run(command, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


def test_bad_layers():
    with pytest.raises(ValueError, match="no tensor 'kernel'"):
        orthogonal(torch.nn.Linear(2, 2), "kernel")
    with pytest.raises(ValueError, match="matrix or a kernel"):
        orthogonal(torch.nn.Linear(2, 2), "bias")
    with pytest.raises(ValueError, match="lazy module"):
        orthogonal(torch.nn.LazyLinear(2))
    with pytest.raises(ValueError, match="new value"):
        orthogonal(torch.nn.Linear(2, 2)).weight = torch.eye(3)
    with pytest.raises(ValueError, match="NaN"):
        orthogonal(nn.Linear(2, 2)).weight = torch.eye(2) / 0
    with pytest.raises(ValueError, match="divisor of the 5 rows"):
        orthogonal(nn.Linear(2, 5), blocks=2)
    with pytest.raises(ValueError, match="True or False"):
        orthogonal(nn.Linear(2, 4), stack=2)
    with pytest.raises(ValueError, match="no layer to rebase"):
        rebase(nn.Linear(2, 2))
