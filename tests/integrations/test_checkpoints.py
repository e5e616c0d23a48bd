import copy
from pathlib import Path

import pytest
from networks import LAYERS, nearest, torch, train

from stiefel_any.integrations.torch import orthogonal

nn, close = torch.nn, torch.testing.assert_close
both_kinds = pytest.mark.parametrize("method", [None, "cayley"])
STEM = "parametrizations.weight."


@pytest.fixture(autouse=True)
def seed():
    torch.manual_seed(0)


def written(original, base, label, dtype):
    """A wide weight, written out as the manual describes it."""
    return {
        STEM + "original": torch.tensor([original]),
        STEM + "0.base": torch.tensor([base]).T,
        STEM + "0._extra_state": torch.tensor(list(label), dtype=dtype),
    }


def format_1():
    return written([5.0, 0.75, 0.0], [1.0, 0.0, 0.0], b"'polar_light'", torch.uint8)


def row(method=None):
    return orthogonal(nn.Linear(3, 1, bias=False), method=method)


def assert_loads(layer, state, **options):
    before = copy.deepcopy(state)
    layer.load_state_dict(state, **options)
    close(layer.weight, torch.tensor([[0.8, 0.6, 0.0]]))
    close(state, before, rtol=0, atol=0)


def test_the_formats_are_pinned():
    default = written([4.0, 3.0, 0.0], [0.0, 0.0, 0.0], b"nearest frame", torch.float32)
    chart = written([5.0, 0.75, 0.0], [1.0, 0.0, 0.0], b"'polar_light'", torch.float32)
    for method, state in ((None, default), ("polar_light", chart)):
        assert_loads(row(method), format_1())
        assert_loads(layer := row(method), state)
        close(dict(layer.state_dict()), state)
        with pytest.raises(ValueError, match=r"made with method (nearest frame|'polar_light')"):
            row("cayley").load_state_dict(state)
    with pytest.raises(ValueError, match="made with method 'cayley'"):
        row().load_state_dict(row("cayley").state_dict())


@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_format_1_through_the_distributed_loader(tmp_path):
    checkpoint = pytest.importorskip("torch.distributed.checkpoint")
    checkpoint.save(format_1(), checkpoint_id=Path(tmp_path))
    layer = row()
    checkpoint.load(state := layer.state_dict(), checkpoint_id=Path(tmp_path))
    layer.load_state_dict(state)
    close(layer.weight, torch.tensor([[0.8, 0.6, 0.0]]))


def test_partial_checkpoints():
    old, new = format_1(), written([4.0, 3.0, 0.0], [0.0, 0.0, 0.0], b"", torch.float32)
    for state in (old, new):
        del state[STEM + "0._extra_state"]
        assert_loads(row(), state, strict=False)
    del new[STEM + "0.base"]
    with pytest.warns(UserWarning, match="neither the base nor the method"):
        assert_loads(row(), new, strict=False)


@pytest.mark.parametrize("method", [None, "polar_light"])
@pytest.mark.parametrize("count", [2, 3, 7])
def test_averaged_state_dicts(method, count):
    assert_loads(layer := row(method), format_1())
    for state in (format_1(), layer.state_dict()):
        assert_loads(row(method), {k: sum([v] * count) / count for k, v in state.items()})
        average = state
        for _ in range(count):
            average = {k: 0.999 * average[k] + 0.001 * v for k, v in state.items()}
        assert_loads(row(method), average)


@both_kinds
@pytest.mark.parametrize("kind", LAYERS)
def test_plain_weights(kind, method):
    plain, model = nn.Sequential(LAYERS[kind]()), nn.Sequential(LAYERS[kind]())
    orthogonal(model[0], method=method)
    with pytest.warns(UserWarning, match="0.weight in the checkpoint is not orthonormal"):
        model.load_state_dict(plain.state_dict())
    close(model[0].weight, nearest(plain[0].weight))
    plain[0].weight.data = -nearest(plain[0].weight)
    model.load_state_dict(plain.state_dict(), assign=True)
    close(model[0].weight, plain[0].weight)
    with pytest.raises(RuntimeError, match="Unexpected key"):
        model.load_state_dict(nn.Sequential(nn.Linear(1, 1)).state_dict())


@both_kinds
@pytest.mark.parametrize("shape", [(4, 4), (3, 5), (5, 3), (1, 4)])
@pytest.mark.parametrize("options", [{}, {"use_trivialization": False}])
@pytest.mark.parametrize("steps", [0, 3])
def test_pytorchs_own_checkpoint_is_refused(method, shape, options, steps):
    theirs = nn.utils.parametrizations.orthogonal(nn.Linear(*shape), **options)
    train(theirs, torch.randn_like(theirs.weight), steps)
    expected = pytest.raises(ValueError, match="PyTorch's own orthogonal")
    if options and shape == (4, 4):  # only an arbitrary matrix is stored, with no mark on it
        expected = pytest.warns(UserWarning, match="neither the base nor the method")
    with expected:
        orthogonal(nn.Linear(*shape), method=method).load_state_dict(
            theirs.state_dict(), strict=False
        )


@both_kinds
def test_the_distributed_loader_lets_a_plain_weight_win(method):
    from torch.distributed.checkpoint.state_dict import StateDictOptions, set_model_state_dict

    layer, options = row(method), StateDictOptions(full_state_dict=True, strict=False)
    set_model_state_dict(layer, {"weight": torch.tensor([[0.8, 0.6, 0.0]])}, options=options)
    close(layer.weight, torch.tensor([[0.8, 0.6, 0.0]]))
    with pytest.warns(UserWarning, match="neither a plain weight nor its method"):
        set_model_state_dict(layer, {"other": torch.ones(1)}, options=options)
    close(layer.weight, torch.tensor([[0.8, 0.6, 0.0]]))
