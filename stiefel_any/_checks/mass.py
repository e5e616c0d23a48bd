"""Read the argument `mass`, and refuse one that shows itself not Hermitian positive definite."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..backends import Backend
from ..backends._frames.mass import COMPLEX_MASS, DEFINITE_REMEDY, NOT_DEFINITE, Mass
from ..backends._frames.space import Space
from ..backends._linalg.dtypes import cast, is_complex, real_dtype
from ..backends._linalg.elementary import conj, indicator, join, probe_vectors, real
from ..backends._linalg.guesses import exceeds
from ..backends._registry import find_backend
from ..backends._typing import Array
from .errors import ShapeError
from .lists import from_list, portable
from .sharding import keeps_sharding

# Where a sparse matrix or an operator comes from, and the frames that it can multiply.
_PARTNERS = {"scipy": ("NumPy", "Dask"), "cupyx": ("CuPy",), "jax": ("JAX",), "torch": ("PyTorch",)}
# As wide as the tolerance for frames: a matrix saved with few digits is still Hermitian.
_TOLERANCE = 1e-4


def are_good_weights(value: Any, like: Array) -> bool:
    """The usual case in NumPy, which `read_mass` and `check_mass` would pass, but slowly."""
    if not type(value) is type(like) is np.ndarray or value.shape != like.shape[-2:-1]:
        return False
    # One search for each end; either finds a NaN.
    real = value.dtype == like.real.dtype
    return bool(real and value[value.argmin()] >= 0 and value[value.argmax()] < np.inf)


def read_mass(value: Any, b: Backend, like: Array) -> Mass:
    """`value` as a mass matrix for frames like `like`. It checks what is known without values."""
    n, owner = like.shape[-2], find_backend(value)
    by_rows = b.splits_rows
    if by_rows and isinstance(value, np.ndarray):  # every task gets its part
        mass = _from_list(value, b, like)
    elif owner is not None and "sparse" not in str(getattr(value, "layout", "")):
        mass = _from_array(owner, owner.adopt(value), b, like)
    elif isinstance(value, list | tuple) or (owner is None and hasattr(value, "__array__")):
        mass = _from_list(from_list("mass", value), b, like)
    elif hasattr(value, "shape") and hasattr(value, "__matmul__"):
        mass = _from_operator(value, b, like)
    elif callable(value):
        mass = Mass(value, "function")
    else:
        raise TypeError(
            f"mass must be {n} weights, an ({n}, {n}) matrix, a LinearOperator or a function "
            f"X -> BX, got {type(value).__name__}."
        )
    shape = (n,) if mass.kind == "weights" else (n, n)
    if mass.kind != "function" and tuple(mass.B.shape) != shape:
        raise ShapeError(
            f"mass has shape {tuple(mass.B.shape)} but the frames have {n} rows; pass {n} weights "
            f"or an ({n}, {n}) matrix, restricted to the same degrees of freedom."
        )
    if by_rows and mass.kind not in ("weights", "sparse", "dense"):
        raise TypeError(
            f"{b.name} frames are split by rows, which an operator cannot follow; pass mass as "
            "weights or a SciPy sparse matrix."
        )
    return mass


def _from_array(owner: Backend, B: Array, b: Backend, like: Array) -> Mass:
    if owner.xp is not b.xp:
        raise TypeError(
            f"The frames are {b.name} arrays but mass is a {owner.name} array; convert both to "
            "one library."
        )
    _refuse_other_device(B, b, like)
    _refuse_complex(B, b, like)
    return Mass(cast(b, B, like.dtype), "weights" if B.ndim == 1 else "dense")


def _from_list(B: Array, b: Backend, like: Array) -> Mass:
    _refuse_complex(B, b, like)
    with b.context(like):
        return Mass(b.constant(portable(B), like), "weights" if B.ndim == 1 else "dense")


def _from_operator(B: Any, b: Backend, like: Array) -> Mass:
    package = type(B).__module__.partition(".")[0]
    if b.name not in _PARTNERS.get(package, (b.name,)) and not (package == "scipy" and b.xp is np):
        raise TypeError(
            f"The frames are {b.name} arrays but mass is a {type(B).__name__} of {package}; "
            f"convert it to a matrix of {b.name}, or pass a function X -> BX."
        )
    _refuse_complex(B, b, like)
    if package == "torch":  # its sparse products do not promote
        return Mass(B.to(like.dtype), "sparse")
    if package == "cupyx" and hasattr(B, "tocsr"):
        _refuse_other_device(B.data, b, like)
    if hasattr(B, "tocsr") and not hasattr(B, "solve"):
        with b.context(like):
            return Mass(B.tocsr(), "sparse")
    return Mass(B, "sparse" if hasattr(B, "tocsr") else "operator")


def _refuse_other_device(B: Array, b: Backend, like: Array) -> None:
    if b.device(B) != b.device(like):
        raise ValueError(
            f"The frames are on {b.device(like)} but mass is on {b.device(B)}; move both to one "
            "device."
        )


def _refuse_complex(B: Any, b: Backend, like: Array) -> None:
    if "complex" in str(getattr(B, "dtype", "")) and not is_complex(b, like):
        raise TypeError(COMPLEX_MASS)


@keeps_sharding("arrays")
def check_mass(space: Space, arrays: Sequence[Array]) -> None:
    """Try B on a few columns, at O(np): fixed ones, and one from the span of each argument."""
    b, mass, like = space.b, space.mass, arrays[0]
    if mass is None or not b.known(*arrays) or 0 in like.shape:
        return  # on row blocks, the task that holds the projection of B checks that
    if mass.is_array or hasattr(mass.B, "tocsr"):
        _check_diagonal(b, mass, like)
    if mass.kind == "weights":
        return
    transpose = b.xp.matrix_transpose
    rows = b.xp.arange(1, like.shape[-2] + 1, dtype=real_dtype(b, like), device=b.device(like))
    columns = [cast(b, b.xp.sin(rate * rows)[None, :], like.dtype) for rate in (0.7, 2.3)]
    for X in arrays:
        if 0 not in X.shape:
            first = b.detach(X[(*(0,) * (X.ndim - 2), ...)])
            columns.append(transpose(first @ probe_vectors(b, X)[:, :1]))
    # Each column lies in one piece, which makes its reductions several times faster.
    check_definite(space, transpose(join(b, columns, -2)))


def _check_diagonal(b: Backend, mass: Mass, like: Array) -> None:
    entries = mass.diagonal(b, like)
    if mass.kind == "weights" and b.read(b.xp.abs(b.xp.abs(entries) - entries)) == 0:
        return
    good = b.xp.abs(entries - conj(b, entries)) <= real(b, entries) * 1e-4  # so not negative
    if mass.kind != "weights":  # in a matrix, a zero is the trace of a boundary condition
        good = good & (real(b, entries) > 0)
    if b.read(indicator(b, ~(good & b.xp.isfinite(entries)))):
        values = b.to_host(entries)
        i = int(np.argmin(b.to_host(good & b.xp.isfinite(entries))))
        name = f"mass[{i}]" if mass.kind == "weights" else f"mass[{i}, {i}]"
        raise ValueError(f"{NOT_DEFINITE}: {name} is {values[i]}. {DEFINITE_REMEDY}")


def check_invertible(b: Backend, mass: Mass, users: str = "gradients and Hessians") -> None:
    if mass.kind == "weights" and b.known(mass.B) and exceeds(b, indicator(b, mass.B == 0), 0):
        i = int(np.argmax(b.to_host(mass.B) == 0))
        raise ValueError(
            f"mass[{i}] is 0, but {users} divide by the weights. Drop the rows of "
            "zero weight from all arguments, or give them a small positive weight."
        )


def check_definite(space: Space, X: Array) -> None:
    """Raise if XᴴBX is not Hermitian and semidefinite. Columns that are not finite do not count."""
    b = space.b
    if space.mass is None or not b.known(X) or 0 in X.shape:
        return
    X = b.detach(X)
    X = b.xp.where(b.xp.isfinite(X), X, 0.0)
    size = b.xp.max(b.xp.abs(X), axis=-2, keepdims=True)
    X = X / b.xp.where(size > 0, size, 1.0)
    gram = b.detach(space.gram(X, X))
    if b.read(b.norm(gram)) is None:
        return
    G = b.to_host(gram).astype(complex)
    if not np.isfinite(G).all():
        raise ValueError("mass contains NaN or infinity; remove those values.")
    lengths = np.sqrt(np.abs(G.diagonal(0, -2, -1)))[..., None, :]
    lengths[lengths == 0] = 1
    G = G / lengths / lengths.mT
    if (asymmetry := np.abs(G - G.conj().mT).max()) > _TOLERANCE:
        raise ValueError(
            f"mass is not Hermitian: xᴴBy and its mirror image differ by {asymmetry:.1e} for some "
            f"unit x and y. {DEFINITE_REMEDY}"
        )
    if np.linalg.eigvalsh(G).min() < -_TOLERANCE:
        raise ValueError(f"{NOT_DEFINITE}: xᴴBx is negative for some x. {DEFINITE_REMEDY}")
