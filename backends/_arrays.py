"""Array basics that the standard leaves verbose: dtypes, constants, adjoints and norms."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from array_api_compat import device

from ._typing import Array, DType, Namespace, Term


class Arrays:
    """Elementary operations on stacks of matrices. New arrays inherit dtype and device."""

    array_types: tuple[type, ...] = (object,)

    def __init__(self, xp: Namespace, name: str | None = None) -> None:
        self.xp = xp
        self.name: str = name or xp.__name__
        self.native_dtypes = (xp.float64, xp.float32, xp.complex128, xp.complex64)

    def adopt(self, x: Array) -> Array:
        """Return `x` as the library's plain array, without copying."""
        return x

    def device(self, x: Array) -> Any:
        """The device of `x`, or None where the library places results itself."""
        return device(x)

    def default_float(self, like: Array) -> DType:
        info = self.xp.__array_namespace_info__()
        return info.default_dtypes(device=self.device(like))["real floating"]

    def is_complex(self, x: Array) -> bool:
        return x.dtype in self.native_dtypes[2:]

    def is_double(self, x: Array) -> bool:
        return x.dtype in self.native_dtypes[::2]

    def is_integer(self, x: Array) -> bool:
        return bool(self.xp.isdtype(x.dtype, ("integral", "bool")))

    def is_half(self, x: Array) -> bool:
        return bool(self.xp.isdtype(x.dtype, "real floating") and self.xp.finfo(x.dtype).bits == 16)

    def real_dtype(self, x: Array) -> DType:
        return self.xp.float64 if self.is_double(x) else self.xp.float32

    def eps(self, x: Array) -> float:
        return 2.0**-52 if self.is_double(x) else 2.0**-23

    def cast(self, x: Array, dtype: DType) -> Array:
        return x if x.dtype == dtype else self.xp.astype(x, dtype)

    def complexify(self, x: Array) -> Array:
        return self.cast(x, self.xp.complex128 if self.is_double(x) else self.xp.complex64)

    def copy(self, x: Array) -> Array:
        return self.xp.asarray(x, copy=True)

    def constant(self, values: Any, like: Array, dtype: DType = None) -> Array:
        """Host values on the device of `like`, by default in its dtype."""
        dtype = like.dtype if dtype is None else dtype
        return self.xp.asarray(values, dtype=dtype, device=self.device(like))

    def to_host(self, x: Array) -> Array:
        """A NumPy copy. For parameters, weights and reports; never for a frame on its way."""
        return np.array(np.from_dlpack(self.detach(x), device="cpu"))

    def detach(self, x: Array) -> Array:
        """The value of `x`, as a constant for automatic differentiation."""
        return x

    def eye(self, like: Array) -> Array:
        """The identity that multiplies `like` from the right."""
        return self.xp.eye(like.shape[-1], dtype=like.dtype, device=self.device(like))

    def probes(self, like: Array) -> Array:
        """Fixed irregular columns z, so that E z shows at O(p²) whether E is small."""
        return self.constant(probe_values(like.shape[-1], self.is_double(like)), like)

    def gaussian(self, seed: Any, shape: tuple[int, ...], like: Array) -> Array:
        """Standard normal draws, the same for one seed in every in-memory library."""
        rng = np.random.default_rng(seed)
        draws = rng.standard_normal(shape)
        if self.is_complex(like):
            return self.constant(draws + 1j * rng.standard_normal(shape), like)
        return self.constant(draws, like)

    def adjoint(self, X: Array) -> Array:
        return self.xp.matrix_transpose(self.conj(X))

    def conj(self, x: Array) -> Array:
        return self.xp.conj(x) if self.is_complex(x) else x

    def real(self, x: Array) -> Array:
        return self.xp.real(x) if self.is_complex(x) else x

    def sym(self, X: Array) -> Array:
        return (X + self.adjoint(X)) * 0.5

    def skew(self, X: Array) -> Array:
        return (X - self.adjoint(X)) * 0.5

    def affine(self, X: Array, scale: Any, shift: float) -> Array:
        """scale · X + shift · I."""
        return scale * X + shift * self.eye(X)

    def diagonal(self, X: Array) -> Array:
        """The diagonal as a row, (..., 1, p), ready to scale columns."""
        return self.xp.linalg.diagonal(X)[..., None, :]

    def triu(self, X: Array, k: int = 0) -> Array:
        return self.xp.triu(X, k=k)

    def dot(self, X: Array, Y: Array) -> Array:
        """Re tr(XᴴY), shaped (..., 1, 1)."""
        return self.xp.sum(self.real(self.conj(X) * Y), axis=(-2, -1), keepdims=True)

    def norm(self, X: Array) -> Array:
        """The Frobenius norm, shaped (..., 1, 1). It steers algorithms, so it has no derivative."""
        X = self.detach(X)
        return self.xp.sqrt(self.dot(X, X))

    def largest(self, X: Array) -> Array:
        """The largest magnitude of an entry, shaped (..., 1, 1), with no derivative."""
        return self.xp.max(self.xp.abs(self.detach(X)), axis=(-2, -1), keepdims=True)

    def at_least(self, x: Array, floor: float) -> Array:
        return self.xp.where(x < floor, floor, x)

    def indicator(self, mask: Array) -> Array:
        """1 where `mask` holds, else 0: a condition as a size to branch on, or a count of steps."""
        return self.cast(mask, self.xp.float32)

    def nan_unless(self, ok: Array, X: Array) -> Array:
        """X where `ok`, else NaN. A product, so that derivatives turn NaN too."""
        return X * self.xp.where(ok, self.xp.ones_like(ok, dtype=self.real_dtype(X)), math.nan)

    def take(self, X: Array, indices: Array) -> Array:
        """A copy of the entries at `indices`, which may be on the host, along the first axis."""
        if isinstance(indices, np.ndarray):
            indices = self.xp.asarray(indices.tolist(), dtype=self.xp.int32, device=self.device(X))
        return self.xp.take(X, indices, axis=0)

    def join(self, blocks: list[Array], axis: int) -> Array:
        """Concatenate matrices along axis -1 or -2, broadcasting their batches."""
        if any(X.shape[:-2] != blocks[0].shape[:-2] for X in blocks):
            batch = np.broadcast_shapes(*(X.shape[:-2] for X in blocks))
            blocks = [self.xp.broadcast_to(X, (*batch, *X.shape[-2:])) for X in blocks]
        return self.xp.concat(blocks, axis=axis)

    def block(self, rows: list[list[Array]]) -> Array:
        """The matrix [[A, B], [C, D]]."""
        return self.join([self.join(row, -1) for row in rows], -2)


def arrays_in(terms: Sequence[Term]) -> list[Array]:
    return [M for term in terms for M in term if M is not None]


@functools.lru_cache(maxsize=64)
def probe_values(p: int, double: bool) -> Array:
    """Entries of magnitude near 1, so that none hides a column.

    A probe misses a defect only by being orthogonal to it to within the rounding level, which
    is likelier in single precision; so that gets two.
    """
    rng = np.random.default_rng(p)
    shape = (p, 1 if double else 2)
    return rng.uniform(0.5, 1.5, shape) * rng.choice([-1.0, 1.0], shape)
