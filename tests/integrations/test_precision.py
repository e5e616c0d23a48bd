"""Products in place, while PyTorch is set to round their factors."""

import pytest
from networks import torch, weight_defect

from stiefel_any.backends._torch.operations import full_precision
from stiefel_any.integrations.torch import constrain


class Rounding(torch.overrides.TorchFunctionMode):
    """What a processor with bfloat16 units does. A dispatch mode would change the route."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        if func.__name__ in ("addmm_", "baddbmm_") and args[0].dtype == torch.float32:
            args = args[0], *(X.bfloat16().float() for X in args[1:])
        return func(*args, **(kwargs or {}))


@pytest.fixture(autouse=True)
def medium():
    torch.manual_seed(0)
    before = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("medium")
    yield
    torch.set_float32_matmul_precision(before)


@pytest.mark.parametrize(("name", "batch"), [("addmm_", ()), ("baddbmm_", (2,))])
def test_the_guard_covers_them(name, batch):
    C, X, Y = torch.randn(3, *batch, 40, 40)
    expected = 2 * C.double() - X.double() @ Y.double()
    with Rounding(), full_precision(C):
        assert getattr(C, name)(X, Y, beta=2, alpha=-1) is C
    torch.testing.assert_close(C, expected.float())


@pytest.mark.parametrize("count", [1, 2])
def test_a_normal_gradient_does_not_move_a_weight(count):
    weights = [torch.nn.Parameter(torch.randn(80, 40)) for _ in range(count)]
    optimizer = constrain(torch.optim.SGD(weights, 1.0), weights)
    for W in weights:
        W.grad = W.detach() * torch.linspace(1, 10, 40)
    before = weights[0].detach().clone()
    with Rounding():
        optimizer.step()
    torch.testing.assert_close(weights[0].detach(), before)
    assert weight_defect(weights[0]) < 1e-5
