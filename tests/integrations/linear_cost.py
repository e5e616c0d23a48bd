"""The cost -⟨A, W⟩ on St(12, 3), whose minimiser is the polar factor of A."""

import importlib.metadata
import importlib.util

import pytest
from networks import nearest, torch, weight_defect


class Task(torch.nn.Module):
    def __init__(self, dtype=torch.float32):
        super().__init__()
        torch.manual_seed(0)
        self.A = torch.randn(12, 3).to(dtype)
        self.W = torch.nn.Parameter(nearest(torch.randn(12, 3)).to(dtype).contiguous())
        self.best = nearest(self.A)

    def forward(self):
        return -(self.A * self.W).sum()

    def closure(self):
        self.W.grad = None
        with torch.enable_grad():
            (loss := self()).backward()
        return loss.detach()

    def error(self):
        return (self.W - self.best).abs().max().item()

    def assert_frame(self):
        assert weight_defect(self.W) < 1e-5

    def train_with(self, optimizer, step=None, steps=200, anneal=False):
        """With `anneal`, the rate falls to zero, as steps of a fixed length need."""
        rates = [group.get("lr") for group in optimizer.param_groups]
        for i in range(steps):
            for group, rate in zip(optimizer.param_groups, rates, strict=True):
                if anneal and rate:
                    group["lr"] = rate * min(1, 2 - 2 * i / steps) ** 3
            if step is None:
                self.closure()
            (step or optimizer.step)()
            self.assert_frame()


def timms_lookahead():
    """The installed file, which needs only PyTorch. `import timm` would need torchvision."""
    try:
        path = importlib.metadata.distribution("timm").locate_file("timm/optim/lookahead.py")
    except importlib.metadata.PackageNotFoundError:
        pytest.skip("needs `pip install --no-deps timm`")
    specification = importlib.util.spec_from_file_location("timm_lookahead", path)
    specification.loader.exec_module(module := importlib.util.module_from_spec(specification))
    return module.Lookahead
