"""What a device would do, played on the CPU by dispatch modes. No GPU is involved."""

import contextlib

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

#: On CUDA the last three wait for their status.
READS = {"_local_scalar_dense", "equal", "nonzero"}
READS |= {"_linalg_check_errors", "_linalg_eigh", "_linalg_svd"}
#: The positions of the factors.
PRODUCTS = {"mm": (0, 1), "bmm": (0, 1), "addmm": (1, 2), "baddbmm": (1, 2)}


def name_of(func):
    return func.__name__.partition(".")[0]


class Traffic(TorchDispatchMode):
    """Counts operations, views included, and what would cross between host and device."""

    def __init__(self):
        super().__init__()
        self.reads = self.uploads = self.operations = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.reads += name_of(func) in READS
        self.uploads += name_of(func) == "lift_fresh"
        self.operations += 1
        return func(*args, **(kwargs or {}))


@contextlib.contextmanager
def traffic():
    def counted(method):
        def fetch(*args, **kwargs):
            counts.reads += 1
            return method(*args, **kwargs)

        return fetch

    with pytest.MonkeyPatch.context() as patch, Traffic() as counts:
        for name in ("tolist", "numpy", "__dlpack__"):
            patch.setattr(torch.Tensor, name, counted(getattr(torch.Tensor, name)))
        yield counts


def to_tf32(X):
    """Cut single precision to 11 bits."""
    if X.dtype == torch.complex64:
        X = X.resolve_conj()
        return torch.complex(to_tf32(X.real), to_tf32(X.imag))
    if X.dtype != torch.float32:
        return X
    return (X.resolve_neg().contiguous().view(torch.int32) & -(2**13)).view(torch.float32)


class TensorCores(TorchDispatchMode):
    """Rounds the factors of products while TF32 is on, and notes each setting that it meets."""

    def __init__(self, allowed=lambda: torch.backends.cuda.matmul.allow_tf32):
        super().__init__()
        self.allowed, self.settings = allowed, set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.settings.add(allowed := self.allowed())
        factors = PRODUCTS.get(name_of(func).removesuffix("_"), ()) if allowed else ()
        args = [to_tf32(x) if i in factors else x for i, x in enumerate(args)]
        return func(*args, **(kwargs or {}))


@contextlib.contextmanager
def tf32():
    matmul = torch.backends.cuda.matmul
    before, matmul.allow_tf32 = matmul.allow_tf32, True
    try:
        with TensorCores() as cores:
            yield
    finally:
        matmul.allow_tf32 = before
    assert cores.settings == {True}, "another thread could have seen the setting change"


class Metal(TorchDispatchMode):
    """An old MPS: no eigh, QR, SVD or doubles, and results are written as if contiguous.

    Between `.cpu()` and the next `.to()`, tensors count as on the host.
    """

    lacking = frozenset({"_linalg_eigh", "linalg_qr", "_linalg_svd", "_linalg_slogdet"})
    without_complex = frozenset(
        {"linalg_cholesky_ex", "linalg_inv_ex", "linalg_solve_triangular", "_linalg_solve_ex"}
    )

    def __init__(self):
        super().__init__()
        self.on_host = False

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name, kwargs = name_of(func), kwargs or {}
        if not self.on_host:
            if name in self.lacking:
                raise NotImplementedError(f"aten::{name} is not implemented for the MPS device.")
            assert not (name in self.without_complex and args[0].is_complex()), name
        result = func(*args, **kwargs)
        out = args[0] if name in ("addmm_", "baddbmm_") else kwargs.get("out")
        assert out is None or out.is_contiguous(), f"{name} writes to a strided tensor"
        double = getattr(result, "dtype", None) in (torch.float64, torch.complex128)
        assert not double or name == "lift_fresh", name  # which wraps the host's values
        return result


@contextlib.contextmanager
def mps():
    def moving(method, on_host):
        def move(*args, **kwargs):
            metal.on_host = on_host
            return method(*args, **kwargs)

        return move

    with pytest.MonkeyPatch.context() as patch, Metal() as metal:
        patch.setattr(torch.Tensor, "is_mps", True)
        patch.setattr(torch.Tensor, "cpu", moving(torch.Tensor.cpu, True))
        patch.setattr(torch.Tensor, "to", moving(torch.Tensor.to, False))
        yield
