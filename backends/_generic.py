"""The backend for any library that follows the array API standard."""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

from . import _equations, _exponential, _factorisations, _logarithm, _passes, _polar, _screen, _tall
from ._control import Control
from ._polynomial import Polynomial
from ._span import Span, split
from ._typing import Array, Sums, Term

T = TypeVar("T")


class Backend(Control):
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

    expm = _exponential.expm
    expm_skew = _exponential.expm_skew
    expm_companion = _exponential.expm_companion
    cos_sinc = _exponential.cos_sinc
    cayley = _exponential.cayley

    logm_unitary = _logarithm.logm_unitary
    logm_similar = _logarithm.logm_similar
    angle_over_sine = _logarithm.angle_over_sine
    inverse_cayley = _logarithm.inverse_cayley

    inv_sqrtm = _polar.inv_sqrtm
    polar = _polar.polar

    solve_lyapunov = _equations.solve_lyapunov
    solve_triangular_lyapunov = _equations.solve_triangular_lyapunov

    schur_skew = _factorisations.schur_skew
    svd = _factorisations.svd

    polar_factor = _tall.polar_factor
    qr_factor = _tall.qr_factor
    principal_axes = _tall.principal_axes

    probe = _screen.probe
    probe_gram = _screen.probe_gram
    estimate = _screen.estimate
    defects = _screen.defects
    rounding_level = _screen.rounding_level
    polish = _screen.polish

    step_grams = _passes.step_grams
    step_sum = _passes.step_sum
    overlap = _passes.overlap
    combine_gram = _passes.combine_gram
    combine_probe = _passes.combine_probe

    def gram(self, X: Array, Y: Array) -> Array:
        """XᴴY, for `X` of shape (..., n, p) and `Y` of shape (..., n, q)."""
        return self.adjoint(X) @ Y

    def combine(self, *terms: Term) -> Array:
        """The sum of X @ C over the pairs ``(X, C)``, as a new array. C = None adds X itself."""
        parts = [X if C is None else X @ C for X, C in terms]
        if len(terms) == 1 and terms[0][1] is None:
            return self.copy(parts[0])
        return sum(parts[1:], parts[0])

    def subtract(self, X: Array, C: Array, Y: Array, *, overwrite: bool = False) -> Array:
        """X @ C - Y, where the product has the shape of the result. It may `overwrite` X."""
        return X @ C - Y

    def add_multiple(self, Y: Array, scale: float, X: Array) -> Array:
        """Y + scale · X, shaped like Y, which is not needed again and may be overwritten."""
        return Y + scale * X

    def consume(self, Y: Array, C: Array) -> Array:
        """Y @ C for a square C, where Y is not needed again and may be overwritten."""
        return Y @ C

    def row_sums(self, sums: Sums, *frames: Array) -> list[Array]:
        """``sums(*frames)``. The results add up over rows, so a backend may go block by block."""
        return sums(*frames)

    def combine_with_sums(
        self, terms: Sequence[Term], sums: Sums, *frames: Array
    ) -> tuple[Array, list[Array]]:
        """Y = ``combine(*terms)`` and ``row_sums(sums, Y, *frames)``."""
        Y = self.combine(*terms)
        return Y, sums(Y, *frames)

    def thin_gram(self, X: Array, y: Array) -> Array:
        """Xᴴy for very few columns y, with no conjugated copy of X."""
        return self.adjoint(self.adjoint(y) @ X)

    def on_stack(self, function: Callable[..., T], *matrices: Array) -> T:
        """``function(backend, *matrices)``, for small matrices, in the layout that suits them."""
        return function(self, *matrices)

    def product(self, X: Array, Y: Array) -> Array:
        """X @ Y, for use under `on_stack`."""
        return X @ Y

    def polynomial(self, f: Polynomial, powers: list[Array]) -> Array:
        """f(X) from X, X², …, by Paterson–Stockmeyer, which makes the fewest calls."""
        blocks = f.blocks(f.width(len(powers)))
        while len(powers) < blocks.shape[1]:
            powers = [*powers, self.product(powers[-1], powers[0])]
        *sums, total = self.weighted_sums(blocks, powers)
        for block in reversed(sums):
            total = block + self.product(powers[-1], total)
        return total + self.eye(total)

    def hermitian_product(self, X: Array, Y: Array) -> Array:
        """X @ Y, where that is known to be Hermitian."""
        return X @ Y

    def divide_cholesky(self, Y: Array, S: Array) -> Array:
        """Y R⁻¹ for S = RᴴR. As in `consume`, Y may be overwritten."""
        return self.consume(Y, self.inv_cholesky(S))

    def subtract_quotient(self, X: Array, M: Array, Y: Array) -> Array:
        """X M⁻¹ - Y, for an invertible M. It may overwrite X."""
        return self.subtract(X, self.inv(M), Y, overwrite=True)

    def subtract_upper(self, X: Array, R: Array, Y: Array) -> Array:
        """`subtract` for an upper triangular R."""
        return self.subtract(X, R, Y)

    def weighted_sums(self, weights: Array, matrices: list[Array]) -> list[Array]:
        """Σⱼ weights[i, j] matrices[j] for each i, as one product. The weights are on the host."""
        xp, first = self.xp, matrices[0]
        flat = xp.reshape(xp.stack(matrices), (len(matrices), math.prod(first.shape)))
        sums = xp.reshape(self.constant(weights, first) @ flat, (len(weights), *first.shape))
        return [sums[i, ...] for i in range(len(weights))]

    def reduce(self, frames: Array) -> tuple[Array, Callable[[Array], Array]]:
        """The coordinates of N frames in their joint span, and the map back from coordinates."""
        count = frames.shape[0]
        Z = [self.join([frames[i, ...] for i in range(count)], -1)]
        span = Span.of(self, Z)
        return self.xp.stack(split(span.coordinates, count)), lambda C: span.basis(self, Z)(C)

    def may_diagonalize(self, X: Array) -> bool:
        """Whether eigh or SVD suits X. Their derivatives are NaN at repeated values."""
        return not self.tracked(X)

    def eigh(self, S: Array) -> tuple[Array, Array]:
        return _factorisations.eigh(self, S)

    def inv(self, M: Array) -> Array:
        """The inverse; not finite for a singular entry."""
        return _factorisations.inv(self, M)

    def inv_cholesky(self, S: Array) -> Array:
        return _factorisations.inv_cholesky(self, S)

    def lu_factors(self, M: Array) -> tuple[Array, Array, Array]:
        return _equations.lu_factors(self, M)

    def sinc(self, x: Array) -> Array:
        x = self.xp.where(x == 0, 1e-20, x)
        return self.xp.sin(x) / x

    def bounded(self, C: Array, by: Array = None) -> Array:
        """C, or NaN if it (or `by`) magnifies rounding so much that half the digits are gone.

        The inverse maps blow up at the edge of their charts; this is where the edge is drawn.
        """
        return self.nan_unless(self.norm(C if by is None else by) <= 4 / math.sqrt(self.eps(C)), C)
