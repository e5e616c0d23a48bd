"""The replaceable functions, as the engine's primitives."""

from typing import Any

from .._frames import orthonormal, probes
from .._linalg import elementary, equations, exponential, frechet, logarithm, polar, polynomial
from .._linalg.dtypes import is_double
from .._linalg.elementary import sym
from .._linalg.flow import taylor_degree
from .._linalg.frechet import Dual
from .._linalg.guesses import Attempt
from .._typing import Array
from .recorder import Recorder
from .symbols import Column, Length, Matrix, Number, Rows

# Functions of small matrices.

polynomial.weighted_sums.register(Recorder, polynomial.term_by_term)


@exponential.expm_skew.register
def _expm_skew(b: Recorder, A: Array) -> Array:
    return A.apply("expm")


@exponential.expm_companion.register
def _expm_companion(b: Recorder, A: Array, G: Array) -> Any:
    if b.tracked(A, G):
        return b.differentiate(exponential.COMPANION, _expm_companion, A, G)
    upper = A.apply("companion", G)
    return upper, upper.view(offset=1)


@logarithm.angle_over_sine.register
def _angle_over_sine(b: Recorder, cosine: Array, *, known: Any = None) -> Array:
    return cosine.apply("angle_over_sine")


@frechet.expm_skew_frechet.register
def _expm_skew_frechet(b: Recorder, A: Array, dA: Array) -> Dual:
    return _on_pairs("expm", Dual(A, dA))[0]


@frechet.companion_frechet.register
def _companion_frechet(b: Recorder, A: Dual, G: Dual) -> Any:
    return _on_pairs("companion", A, G)


@frechet.angle_over_sine_frechet.register
def _angle_over_sine_frechet(b: Recorder, cosine: Array, change: Array) -> Dual:
    return _on_pairs("angle_over_sine", Dual(cosine, change))[0]


def _on_pairs(op: str, *arguments: Dual) -> tuple[Dual, ...]:
    first, *rest = (X.apply("pair", dX) for X, dX in arguments)
    result = first.apply(op, *rest, x=1)
    if result.tracked:
        raise NotImplementedError("The engine has no second derivative of a matrix function.")
    return tuple(Dual(*(result.view(offset=k + j) for j in (0, 1))) for k in (0, 2))


@taylor_degree.register
def _taylor_degree(b: Recorder, radius: Array, *arguments: Array) -> tuple[Any, int]:
    return radius.apply("taylor_degree") + 2, 64


@polar.polar_decomposition.register
def _polar_decomposition(b: Recorder, M: Array) -> tuple[Array, Array]:
    distant = b.guesses.attempt >= Attempt.DISTANT
    Q = M.apply("unitary_factor", x=distant)
    Q.retry = Attempt.GENERIC if distant else Attempt.DISTANT
    Q = Q.folded() if distant else Q
    return Q, b.inv(sym(b, b.gram(Q, M)))


@equations.solve_lyapunov.register
def _solve_lyapunov(b: Recorder, M: Array, C: Array, *, plain: bool = False) -> Array:
    X = M.apply("lyapunov", C, x=M.is_hermitian)
    return sym(b, X) if plain else X


@equations.solve_triangular_lyapunov.register
def _solve_triangular_lyapunov(b: Recorder, M: Array, C: Array, *, back: bool = False) -> Array:
    X = M.apply("triangular_lyapunov", C, x=back)
    # The engine solves the real equation, whose adjoint leaves the complex matrices.
    return X.folded() if back else X


@elementary.triangle.register
def _triangle(b: Recorder, X: Array, diagonal: float, above: float = 1.0) -> Array:
    return X.apply("triangle", x=diagonal, y=above)


# Tests of frames.


@orthonormal.gram_spread.register
def _gram_spread(b: Recorder, H: Array, limit: float) -> Array:
    """Here the inverse is cheap, so the condition number itself can vouch for a longer step."""
    spread = b.tape.write(Number, "spread", H, x=limit, y=limit / orthonormal.GRAM_LIMIT)
    spread.retry = Attempt.DISTANT
    return spread


@probes.probes_exactly.register
def _probes_exactly(b: Recorder, X: Array) -> bool:
    # Other dtypes need several probes, and gain nothing.
    return b.tape.length < Length.LONG or X.dtype != "float64" or X.shape[-1] <= probes.EXACT_WIDTH


@elementary.probe_vectors.register
def _probe_vectors(b: Recorder, like: Array) -> Array:
    return b.tape.write(Matrix, "probe")


# Sizes.


@elementary.nan_unless.register
def _nan_unless(b: Recorder, ok: Array, X: Array) -> Array:
    b.guesses.assume(1 - ok, 0.0)  # it marks nothing: it declines
    return X


@orthonormal.unit_scaled.register
def _unit_scaled(b: Recorder, Y: Array, space: Any) -> Array:
    return Y  # its primitives scale for themselves, or decline


@elementary.may_hold_nan.register
def _may_hold_nan(b: Recorder, X: Array, rows: int | None = None) -> bool:
    return False  # NaN spreads to some factor or number, and the engine tests those


@elementary.largest.register
def _largest(b: Recorder, X: Array) -> Array:
    """For complex entries, the larger of the two parts."""
    if not isinstance(X, Matrix):
        raise NotImplementedError("The engine has no maximum of a tall array.")
    return b.tape.write(Number, "largest", X)


@elementary.safe_scale.register
def _safe_scale(b: Recorder, X: Array, floor: float = 0.0) -> Array:
    """No scaling: it declines what would overflow or, with no `floor`, underflow."""
    size, most = b.norm(X), 1e140 if is_double(b, X) else 1e12
    b.guesses.assume(size if floor else b.xp.maximum(size, 1 / size), most)
    return 1.0


@elementary.dot.register
def _dot(b: Recorder, X: Array, Y: Array) -> Array:
    if isinstance(X, Rows):
        return b.tape.write(Number, "tall_dot", X, Y)
    if isinstance(X, Column):  # zᴴ(AᴴY) for X = Az
        X, Y = X.inputs[1], Y @ X.inputs[0]
    return b.tape.write(Number, "dot", X, Y, x=0.5 if b.tape.is_complex else 1.0)
