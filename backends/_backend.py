"""The contract: what an array library supplies or may replace, with a default for each part."""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
from array_api_compat import device, is_lazy_array

from ._frames import span
from ._frames.driver import Driver
from ._frames.guesser import run_ahead
from ._frames.mass import Mass
from ._frames.space import Space
from ._frames.sums import block_rows, gram_by_blocks
from ._kernel import Kernel
from ._linalg import equations, exponential, factorisations, logarithm, polar, polynomial
from ._linalg.dispatch import Rule
from ._linalg.dtypes import copy, is_complex
from ._linalg.elementary import adjoint, dot, eye
from ._linalg.guesses import Guesses
from ._typing import Array, DType, Namespace, T, Term


class Backend:
    """Linear algebra for one array library, batched over leading axes.

    The public primitives are `expm`, `logm_unitary`, `inv_sqrtm`, `schur_skew`, `svd`, `gram`
    and `combine`. Subclass to override any of them, and pass an instance to `register_backend`.
    The other methods serve the formulas and may change.

    Parameters
    ----------
    xp : module
        The library's array API namespace.
    name : str, optional
        The library's name in messages.
    """

    #: What the minimiser needs beyond the maps.
    driver: type[Driver] = Driver
    #: Whether frames are split into row blocks, so that only `run` may touch their values.
    splits_rows = False
    #: Set while this backend takes branches unread; see `_linalg/guesses.py`.
    guesses: Guesses | None = None
    #: If set, it turns a function that is marked `fused` into one operation.
    fuse: Callable[[Any], Any] | None = None

    def __init__(self, xp: Namespace, name: str | None = None) -> None:
        self.xp = xp
        self.name: str = name or xp.__name__

    # The public primitives.

    expm = exponential.expm
    logm_unitary = logarithm.logm_unitary
    inv_sqrtm = polar.inv_sqrtm
    schur_skew = factorisations.schur_skew
    svd = factorisations.svd

    def gram(self, X: Array, Y: Array) -> Array:
        """XᴴY, for `X` of shape (..., n, p) and `Y` of shape (..., n, q)."""
        rows = 0 if self.splits_rows else block_rows(X, Y)
        return gram_by_blocks(self, X, Y, rows) if rows else adjoint(self, X) @ Y

    def combine(self, *terms: tuple[Array, Array | None]) -> Array:
        """The sum of X @ C over the pairs ``(X, C)``, as a new array. C = None adds X itself."""
        parts = [X if C is None else self._times(X, C) for X, C in terms]
        if len(terms) == 1 and terms[0][1] is None:
            return copy(self, parts[0])
        return sum(parts[1:], parts[0])

    def _times(self, X: Array, C: Array) -> Array:
        """X @ C. Its derivative by C sums over the rows, and needs the care that `gram` takes."""
        return X @ C

    # Small matrices. A bad entry of a stack gives NaN there, and never an exception.

    eigh = factorisations.eigh
    inv = factorisations.inv
    inv_cholesky = factorisations.inv_cholesky
    polynomial = polynomial.paterson_stockmeyer
    _singular_values = factorisations.singular_values

    def lu_factors(self, M: Array) -> tuple[Array, Array, Array]:
        """L, L⁻¹ and W⁻¹ for M = LW without pivoting."""
        return equations.lu_factors(self, M)

    def shifted(self, X: Array, scale: Array | float, shift: float) -> Array:
        """scale · X + shift · I."""
        unscaled = type(scale) is int and scale == 1
        return (X if unscaled else scale * X) + eye(self, X, shift)

    def multiply_add(self, X: Array, Y: Array, Z: Array) -> Array:
        """X @ Y + Z."""
        return X @ Y + Z

    def norm(self, X: Array) -> Array:
        """The Frobenius norm, shaped (..., 1, 1). It steers algorithms, so it has no derivative."""
        X = self.detach(X)
        return self.xp.sqrt(dot(self, X, X))

    # Tall arrays.

    def evaluate(self, terms: Sequence[Term], spare: Array = None) -> Array:
        """The sum of `terms`. `spare` is an array of theirs that may be overwritten."""
        pairs = [
            (X, C) if not isinstance(C, float) else (X if C == 1 else C * X, None) for X, C in terms
        ]
        return self.combine(*pairs)

    reduce = span.reduce

    def solve_mass(self, mass: Mass, X: Array) -> Array:
        """B⁻¹X, for the mass matrix B."""
        return mass.solver(self, X.dtype)(X)

    # Arrays and devices.

    def adopt(self, x: Array) -> Array:
        """Return `x` as the library's plain array, without copying."""
        return x

    def device(self, x: Array) -> Any:
        """The device of `x`, or None where the library places results itself."""
        return device(x)

    def waits(self, x: Array) -> bool:
        """Whether `x` is off the host, where reads and uploads wait and calls are dear."""
        place = self.device(x)
        return place is not None and "cpu" not in str(place).lower() and self.known(x)

    def constant(self, values: Any, like: Array, dtype: DType = None) -> Array:
        """Host values on the device of `like`, by default in its dtype."""
        dtype = like.dtype if dtype is None else dtype
        return self.xp.asarray(values, dtype=dtype, device=self.device(like))

    def to_host(self, x: Array) -> Array:
        """A NumPy copy. For parameters, weights and reports; never for a frame on its way."""
        return np.array(np.from_dlpack(self.detach(x), device="cpu"))

    def gaussian(self, seed: Any, shape: tuple[int, ...], like: Array) -> Array:
        """Standard normal draws, the same for one seed in every in-memory library."""
        rng = np.random.default_rng(seed)
        draws = rng.standard_normal(shape)
        if is_complex(self, like):
            return self.constant(draws + 1j * rng.standard_normal(shape), like)
        return self.constant(draws, like)

    def take(self, X: Array, indices: Array) -> Array:
        """A copy of the entries at `indices`, which may be on the host, along the first axis."""
        if isinstance(indices, np.ndarray):
            indices = self.xp.asarray(indices.tolist(), dtype=self.xp.int32, device=self.device(X))
        return self.xp.take(X, indices, axis=0)

    # Running a map.

    def _rounds_single(self) -> bool:
        """Whether single-precision products now lose digits, in a way that `context` cannot undo.

        Such input is then computed in double precision, and cast back.
        """
        return False

    def context(self, like: Array) -> AbstractContextManager[Any]:
        """The settings to compute under. NaN marks a failure here, so it must not warn."""
        return np.errstate(all="ignore")

    def run(
        self, job: Kernel, arrays: Sequence[Array], mass: Mass | None = None, **options: Any
    ) -> Array:
        """The result of a whole map, computed wherever the library does that best."""

        def compute(b: Backend) -> Array:
            return job.function(Space(b, mass), *arrays, **options)

        with self.context(arrays[0]):
            return run_ahead(self, arrays[0], compute, rough=bool(options.get("rounding")))

    # Control flow. Formulas never test an array with `if`, which tracing could not follow.

    def known(self, *arrays: Array) -> bool:
        """Whether values can be inspected, and so errors raised about them."""
        # Of a library that it does not know, `is_lazy_array` reads an entry, which would wait.
        unsure = (x for x in arrays if not hasattr(type(x), "__sycl_usm_array_interface__"))
        return not any(map(is_lazy_array, unsure))

    def read(self, x: Array) -> float | None:
        """The largest entry of real `x`, with NaN as infinity; None if it is unknown.

        The one place where a map reads from the device.
        """
        if self.guesses:  # it waits in any case, so guessing on would only risk its work
            self.guesses.end()
        value = self._read(x)
        return math.inf if value != value else value

    def _read(self, x: Array) -> float | None:
        if not self.known(x):
            return None
        return 0.0 if 0 in x.shape else float(self.xp.max(x))

    def branch(
        self, size: Array, limit: float, near: Callable[[float], T], far: Callable[[], T]
    ) -> T:
        """``near(bound)`` if all of `size` ≤ bound ≤ `limit`; else ``far()``, for any size."""
        if self.guesses:
            self.guesses.assume(size, limit)
            return near(limit)
        value = self.read(size)
        return near(value) if value is not None and value <= limit else far()

    def iterate(
        self, step: Callable[[T], T], state: T, remaining: Callable[[T], Array], limit: int
    ) -> T:
        """Apply `step` until no entry has steps `remaining`, at most `limit` times.

        `remaining` estimates a count, so that one read serves many steps; NaN counts as none.
        A step must do no harm to an entry that has finished.
        """
        if self.guesses:  # a loop that a short step needs has had a `head_start`
            self.guesses.assume(remaining(state), 0.0)
            return state
        while limit > 0:
            left = remaining(state)
            count = self.read(self.xp.where(left > 0, left, 0.0))
            if count == 0:
                break
            count = limit if count is None else math.ceil(min(count, limit))
            for _ in range(count):
                state = step(state)
            limit -= count
        return state

    def search(
        self, step: Callable[[T], T], state: T, remaining: Callable[[T], Array], limit: int
    ) -> T:
        """As `iterate`, for solvers that are never differentiated through."""
        if self.guesses:
            self.guesses.end()
        return self.iterate(step, state, remaining, limit)

    # Derivatives.

    def tracked(self, *arrays: Array) -> bool:
        """Whether a derivative may be taken through any of the arrays."""
        return False

    def detach(self, x: Array) -> Array:
        """The value of `x`, as a constant for automatic differentiation."""
        return x

    def differentiate(self, rule: Rule, function: Callable[..., T], *arrays: Array) -> T:
        """``function(self, *arrays)`` of tracked arrays, with `rule` as its derivative.

        Where the library cannot apply a rule, it differentiates the function's steps instead.
        """
        return function(self, *arrays)

    def solve_at_zero(
        self, solve: Callable[..., Array], residual: Array, constants: Sequence[Array] | None
    ) -> Array:
        """``solve(residual, False, *constants)``, for a residual whose value is zero.

        This is how a solution is differentiated; see `geometry/implicit.py`. `solve` is linear in
        the residual, and with True it is the adjoint map. If `constants` is None, it may hold
        traced arrays of its own. A second derivative raises.
        """
        return self.xp.zeros_like(residual)


NO_SECOND_DERIVATIVE = (
    "log, distance, the averages and minimize have first derivatives only. In place of log, "
    "inverse_retract with a closed-form method such as 'polar_light' has higher ones."
)
