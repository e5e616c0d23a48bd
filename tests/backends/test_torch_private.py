"""A PyTorch that lacks the private names which the backend uses."""

import ast
import os
import subprocess
import sys
from pathlib import Path

import pytest

import stiefel_any as st

torch = pytest.importorskip("torch")
ROOT = Path(__file__).parents[2]
# PyTorch needs the names itself, so they are hidden only while the backend looks them up.
SCRIPT = """
import sys
import numpy as np, pytest, torch, truth
from torch.autograd import forward_ad
import stiefel_any as st

owners = {
    "_len_torch_dispatch_stack": torch._C,
    "_SetExcludeDispatchKeyGuard": torch._C,
    "_is_tracing": torch._C,
    "_get_fp32_precision_getter": torch._C,
    "__file__": torch._C,
    "_current_level": forward_ad,
    "get_dynamic_layer_stack_depth": torch._C._functorch,
    "get_interpreter_stack": torch._C._functorch,
    "is_batchedtensor": torch._C._functorch,
}
torch.compile(torch.sin, backend="eager")(torch.ones(1))  # all of PyTorch's own imports
rng = np.random.default_rng(0)

def load(hidden):
    for name in [name for name in sys.modules if name.startswith("stiefel_any")]:
        del sys.modules[name]
    import stiefel_any as st
    with pytest.MonkeyPatch.context() as patch:
        for name in hidden:
            patch.delattr(owners[name], name)
        import stiefel_any.backends._torch.private
    return st

def check(st):
    U, xi = truth.sample(rng, 2, 7, 3, dtype="complex128")
    V = np.stack([truth.exp(*pair) for pair in zip(U, xi)])
    ahead, behind = (truth.exp(U[0], t * xi[0]) for t in (1 + 1e-5, 1 - 1e-5))
    U, xi = torch.tensor(U), torch.tensor(xi)
    torch.compiler.reset()
    compiled = torch.compile(st.exp, backend="aot_eager")
    for f in (st.exp, torch.func.vmap(st.exp), compiled):
        truth.assert_close(f(U, xi).numpy(force=True), V, 1e-14)
    with forward_ad.dual_level():
        change = forward_ad.unpack_dual(st.exp(U[0], forward_ad.make_dual(xi[0], xi[0]))).tangent
    truth.assert_close(change.numpy(force=True), (ahead - behind) / 2e-5, 1e-9)
    with pytest.raises(ValueError, match="not orthonormal"):
        torch.func.grad(lambda s: st.norm(2 * U[0], s * xi[0]))(torch.tensor(1.0))

    def length(t):
        return st.distance(U[0], st.exp(U[0], t * xi[0]))

    def slope(t):
        return torch.func.jvp(length, (t,), (torch.ones_like(t),))[1]

    one = torch.tensor(1.0, dtype=torch.float64)
    assert abs(slope(one) - 1) < 1e-12
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        torch.func.jvp(slope, (one,), (one,))

# Some names are only asked for if others are there.
check(load(["_SetExcludeDispatchKeyGuard", "get_interpreter_stack", "is_batchedtensor"]))
check(load(owners))
"""


@pytest.mark.longer
def test_the_maps_work_without_them():
    folders = (Path(st.__file__).parents[1], ROOT / "tests" / "support")
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(map(str, folders))}
    subprocess.run([sys.executable, "-c", SCRIPT], env=environment, check=True)


def private_names(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Attribute):
            names = [ast.unparse(node)]
        elif isinstance(node, ast.Import | ast.ImportFrom):
            names = [f"{getattr(node, 'module', '')}.{a.name}".lstrip(".") for a in node.names]
        else:
            continue
        for first, *rest in (name.split(".") for name in names):
            if first in ("torch", "forward_ad"):
                yield from (part for part in rest if part[:1] == "_" and part[:2] != "__")


def test_only_one_file_names_them():
    files = [*(ROOT / "backends").rglob("*.py"), *(ROOT / "stiefel_any").rglob("*.py")]
    assert {path.name for path in files if any(private_names(path))} == {"private.py"}
