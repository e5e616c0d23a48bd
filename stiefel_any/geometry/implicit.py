"""The derivative of a solution, by the implicit function theorem.

If F(x, θ) = 0 at the constant x, then Newton's step -(∂F/∂x)⁻¹ F changes no value, and has the
solution's first derivative by θ. `Backend.solve_at_zero` takes that step only for derivatives. The
logarithm knows ∂F/∂x in closed form; the means and the minimiser get it here, from autodiff.
"""

from collections.abc import Callable

from ..backends import Backend
from ..backends._linalg.equations import bicgstab
from ..backends._typing import Array


def implicit_step(
    b: Backend,
    equation: Callable[..., Array],
    zero: Array,
    *arrays: Array,
    has_closure: bool,
    solver: Callable[..., Array] = bicgstab,
) -> Array:
    """Zeros with the derivative of the d that solves ``equation(d, *arrays) = 0``.

    `has_closure` says that the equation may also depend on arrays that it holds itself.
    """
    driver, constants = b.driver(b), [zero, *map(b.detach, arrays)]

    def jacobian(adjoint: bool, zero: Array, *constants: Array) -> Callable[[Array], Array]:
        return driver.linearise(lambda d: equation(d, *constants), zero, adjoint)

    # By the time of a backward pass, the closure may hold other arrays.
    backward = jacobian(True, *constants) if has_closure else None

    def solve(rhs: Array, adjoint: bool, *constants: Array) -> Array:
        with b.context(rhs):
            return solver(b, (adjoint and backward) or jacobian(adjoint, *constants), rhs)

    residual = equation(zero, *arrays)
    gap = b.detach(residual) - residual
    if has_closure:
        return b.solve_at_zero(lambda *given: solve(*given, *constants), gap, None)
    return b.solve_at_zero(solve, gap, constants)
