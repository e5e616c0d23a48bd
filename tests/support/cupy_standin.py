"""A stand-in for CuPy that wraps NumPy, so that the CuPy backend runs where there is no GPU.

It offers only names that CuPy has, with CuPy's limits: no implicit conversion to or from NumPy, two
devices and a current one on which new arrays land, no broadcasting or half precision in solvers, a
2-D expm, a bound on the stacks of Jacobi's solvers, and no complaint when a solver fails. It counts
the reads that would synchronise a real device.
"""

import contextlib
import math
import sys
import threading
import types

import numpy as np
import scipy.linalg
import scipy.sparse

FUNCTIONS = """abs all any arange arccos arccosh arcsin arcsinh arctan arctan2 arctanh argmin
broadcast_to ceil concatenate conj cos diagonal exp eye full_like imag invert isfinite left_shift
log log2 max maximum mean min minimum ones ones_like power real reshape right_shift round
searchsorted sin sqrt stack sum swapaxes logical_and logical_or flip moveaxis take tensordot tril
triu where zeros zeros_like"""
HOST = """bool_ complex64 complex128 dtype finfo float16 float32 float64 iinfo int8 int16 int32
int64 integer intp isdtype issubdtype uint8 uint16 uint32 uint64"""
OPERATORS = """add radd sub rsub mul rmul truediv rtruediv pow rpow neg invert and or abs
lt le gt ge eq ne"""
DEVICES = 2

state = threading.local()
reads, launches = [0], [0]
#: Tests may change these: the entries of each stack on which Jacobi's solvers do not converge, and
#: the most numbers that their workspace can hold.
jacobi = {"stuck": (), "workspace": 2**31 - 1}
#: And this, the way to multiply float32, to `TF32`.
products = {"compute_type": 1}
TF32 = 7


class Device:
    def __init__(self, device=None):
        self.id = getattr(state, "device", 0) if device is None else getattr(device, "id", device)

    def __eq__(self, other):
        return isinstance(other, Device) and self.id == other.id

    def __hash__(self):
        return self.id

    def __repr__(self):
        return f"<CUDA Device {self.id}>"

    def __enter__(self):
        if not 0 <= self.id < DEVICES:
            raise RuntimeError("cudaErrorInvalidDevice: invalid device ordinal")
        state.stack = [*getattr(state, "stack", []), Device().id]
        state.device = self.id

    def __exit__(self, *_):
        state.device = state.stack.pop()

    def synchronize(self):
        """Nothing runs ahead here."""


class ndarray:
    __module__ = "cupy"
    __array_ufunc__ = None
    __hash__ = None

    def __init__(self, data):
        self._data, self._device = np.asarray(data), Device().id

    shape = property(lambda self: self._data.shape)
    ndim = property(lambda self: self._data.ndim)
    size = property(lambda self: self._data.size)
    dtype = property(lambda self: self._data.dtype)
    device = property(lambda self: Device(self._device))

    def __array__(self, *args, **kwargs):
        raise TypeError("Implicit conversion to a NumPy array is not allowed.")

    def get(self):
        reads[0] += 1
        return self._data.copy()

    def __float__(self):
        return float(self.get())

    def __bool__(self):
        return bool(self.get())

    def astype(self, dtype, copy=True):
        return ndarray(unwrap(self).astype(dtype, copy=copy))

    def __getitem__(self, key):
        return ndarray(unwrap(self)[unwrap(key)])

    def __setitem__(self, key, value):
        unwrap(self)[unwrap(key)] = unwrap(value)


def unwrap(x):
    if isinstance(x, ndarray):
        if x.device != Device():
            raise ValueError(f"The array is on {x.device}, but the current one is {Device()}.")
        return x._data
    if isinstance(x, np.ndarray):
        raise TypeError("Unsupported type <class 'numpy.ndarray'>")
    return type(x)(map(unwrap, x)) if type(x) in (list, tuple) else x


def is_view(result, x):
    both = isinstance(result, np.ndarray) and isinstance(x, ndarray)
    return both and np.may_share_memory(result, x._data)


def lift(function):
    def lifted(*args, **kwargs):
        with np.errstate(all="ignore"):
            result = function(*unwrap(args), **{k: unwrap(v) for k, v in kwargs.items()})
        launches[0] += not any(is_view(result, x) for x in args[:1])
        return tuple(map(ndarray, result)) if isinstance(result, tuple) else ndarray(result)

    return lifted


def operator_method(name, in_place=False):
    function = lift(getattr(np.ndarray, f"__{name}__"))

    def method(self, *others):
        if any(isinstance(other, list | tuple) for other in others):
            raise TypeError(f"Unsupported type {type(others[0])}")
        result = function(self, *others)
        return self if in_place else result

    return method


for operator in OPERATORS.split():
    setattr(ndarray, f"__{operator}__", operator_method(operator))
for operator in ("iadd", "isub", "imul", "itruediv"):
    setattr(ndarray, f"__{operator}__", operator_method(operator, in_place=True))


def to_tf32(x):
    if x.dtype not in (np.float32, np.complex64):
        return x
    return (np.array(x, order="C").view(np.int32) & -(2**13)).view(x.dtype)


def matmul(a, b):
    """Only products of single matrices heed the setting."""
    rounds = products["compute_type"] == TF32 and a.ndim == b.ndim == 2
    return to_tf32(a) @ to_tf32(b) if rounds else a @ b


ndarray.__matmul__ = lift(matmul)


def array(x, dtype=None, copy=True):
    return ndarray(np.array(x._data if isinstance(x, ndarray) else x, dtype=dtype))


@contextlib.contextmanager
def errstate(*, linalg):
    before, state.linalg = getattr(state, "linalg", "ignore"), linalg
    try:
        yield
    finally:
        state.linalg = before


def report(failed):
    if failed and getattr(state, "linalg", "ignore") == "raise":
        raise np.linalg.LinAlgError("Error reported in cuSOLVER.")


def solver(function):
    def checked(a, *args, **options):
        if a.dtype.itemsize == 2:
            raise TypeError(f"{a.dtype} is unsupported in linalg")
        return function(a, *args, **options)

    return lift(checked)


def cholesky(a):
    """Where it fails, what potrf has left: some columns of L, the bad pivot, and the rest of a."""
    result = np.empty_like(a)
    potrf = scipy.linalg.get_lapack_funcs("potrf", (a,))
    for i in np.ndindex(a.shape[:-2] if a.size else 0):
        result[i], info = potrf(a[i], lower=True, clean=False)
        report(info)
    return np.tril(result)


def solve(a, b):
    """A zero pivot is divided by."""
    if b.ndim > 1 and a.shape[:-1] != b.shape[:-1]:
        raise ValueError("a must have (..., M, M) shape and b must have (..., M, K)")
    result = np.empty(b.shape, np.result_type(a, b))
    getrf, getrs = scipy.linalg.get_lapack_funcs(("getrf", "getrs"), (a, b))
    for i in np.ndindex(a.shape[:-2] if b.size else 0):
        lu, pivots, info = getrf(a[i])
        report(info)
        result[i] = getrs(lu, pivots, b[i])[0]
    return result


def inv(a):
    return solve(a, np.broadcast_to(np.eye(a.shape[-1], dtype=a.dtype), a.shape))


def solve_triangular(a, b, lower=False):
    if a.ndim > 2 and sys.modules["cupy"].__version__.startswith("13."):
        raise ValueError("expected square matrix")
    if a.shape[:-1] != b.shape[:-1]:
        raise ValueError("incompatible batch count")
    result = np.empty(b.shape, a.dtype)  # the dtype is the matrix's alone
    trsm = scipy.linalg.get_blas_funcs("trsm", (a,))
    for i in np.ndindex(a.shape[:-2]):
        result[i] = trsm(1, a[i], b[i], lower=lower)
    return result


def stuck_entries(a):
    """The indices in a stack at which Jacobi's solver does nothing."""
    batch, size = a.shape[:-2], max(a.shape[-2:])
    # This fits the workspaces that were reported to CuPy for 2 × 2 and 4 × 4 matrices.
    if math.prod(batch) * (1024 + (size + 1) ** 2) > jacobi["workspace"]:
        raise RuntimeError("CUSOLVER_STATUS_INVALID_VALUE")
    stuck = [np.unravel_index(i, batch) for i in jacobi["stuck"] if i < math.prod(batch)]
    report(stuck)
    return stuck


def finite(a):
    """LAPACK may raise on NaN; cuSOLVER returns nonsense."""
    return np.where(np.isfinite(a), a, 1)


def eigh(a, UPLO="L"):
    stuck = stuck_entries(a) if a.ndim > 2 else []
    w, W = np.linalg.eigh(finite(a), UPLO)
    for i in stuck:
        order = np.argsort(a[i].diagonal().real)
        w[i], W[i] = a[i].diagonal().real[order], np.eye(a.shape[-1])[:, order]
    return w, W


def svd(a, full_matrices=True):
    stuck = stuck_entries(a) if a.ndim > 2 and max(a.shape[-2:]) <= 32 else []
    left, s, right = np.linalg.svd(finite(a), full_matrices)
    for i in stuck:
        left[i], right[i] = np.eye(*left.shape[-2:]), np.eye(*right.shape[-2:])
        s[i] = np.abs(a[i].diagonal())
    return left, s, right


class spmatrix:
    """A sparse matrix, whose `data` ties it to a device."""

    __module__ = "cupyx.scipy.sparse"

    def __init__(self, matrix):
        self._matrix, self.data = matrix, ndarray(matrix.data)
        self.shape, self.dtype, self.format = matrix.shape, matrix.dtype, matrix.format

    def _here(self):
        unwrap(self.data)
        return self._matrix

    def tocsr(self):
        return self if self.format == "csr" else spmatrix(self._here().tocsr())

    def diagonal(self):
        return ndarray(self._here().diagonal())

    def __matmul__(self, other):
        return ndarray(self._here() @ unwrap(other))


def expm(a):
    if a.ndim != 2:
        raise ValueError("expected a single square matrix")
    return scipy.linalg.expm(a)


def install():
    def module(name, **contents):
        made = sys.modules[name] = types.ModuleType(name)
        vars(made).update(contents)
        parent, _, child = name.rpartition(".")
        if parent:
            setattr(sys.modules[parent], child, made)

    module(
        "cupy",
        **{name: lift(getattr(np, name)) for name in FUNCTIONS.split()},
        **{name: getattr(np, name) for name in HOST.split()},
        ndarray=ndarray,
        array=array,
        asarray=array,
        asnumpy=ndarray.get,
        result_type=np.result_type,
        is_available=lambda: True,
        __version__="14.3.0+standin",
    )
    solvers = (cholesky, eigh, inv, solve, svd, np.linalg.lstsq, np.linalg.qr, np.linalg.slogdet)
    module("cupy.linalg", **{function.__name__: solver(function) for function in solvers})
    module("cupy._core", get_compute_type=lambda dtype: products["compute_type"])
    module("cupy.fft")
    module("cupy.cuda", Device=Device)
    module("cupy.cuda.device", Device=Device)
    module(
        "cupy.cuda.runtime",
        getDeviceCount=lambda: DEVICES,
        getDeviceProperties=lambda device: {"name": b"Stand-in"},
    )
    module("cupyx", errstate=errstate)
    module("cupyx.scipy")
    module("cupyx.scipy.linalg", solve_triangular=solver(solve_triangular), expm=lift(expm))
    module(
        "cupyx.scipy.sparse",
        csr_matrix=lambda matrix: spmatrix(scipy.sparse.csr_matrix(matrix)),
        coo_matrix=lambda matrix: spmatrix(scipy.sparse.coo_matrix(matrix)),
    )
