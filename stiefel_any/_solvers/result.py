"""What a minimisation returns."""

from enum import IntEnum
from typing import Generic, NamedTuple

from ..backends._typing import ArrayT_co, PointT_co


class Status(IntEnum):
    CONVERGED = 0
    UNFINISHED = 1
    STALLED = 2
    WRONG_GRADIENT = 3
    NOT_FINITE = 4
    DEPENDS_ON_BASIS = 5


class Minimum(NamedTuple, Generic[PointT_co, ArrayT_co]):
    """The result of `minimize`. To autodiff it is a constant, unless `differentiable` is set.

    Attributes
    ----------
    point : array, or nested tuples, lists and dicts of arrays
        The best point found, in the form of `start`. It is never worse than the start.
    cost : array
        The cost there. This and the next three have one entry for each problem.
    converged : array of bool
    residual : array
        The norm of the Riemannian gradient at `point`.
    status : array of int
        0: converged. 1: stopped by `max_iter` or the callback. 2: no step lowers the cost, but
        a minimum could not be confirmed. 3: the gradient does not match the cost. 4: either of
        them is not finite at the start. 5: the cost depends on the basis of a "subspace".
    iterations : int
        The number of steps tried; for a batch and under `vmap`, by the slowest problem.
    evaluations : int
        The number of gradients computed.
    hessian_products : int
        The number of products with the Hessian. Those by differences are evaluations too.
    residuals : tuple of float
        `residual` at the start and after each iteration; for a batch, the largest. Under `jit`
        and `vmap`, only the first and the last.
    """

    point: PointT_co
    cost: ArrayT_co
    converged: ArrayT_co
    residual: ArrayT_co
    status: ArrayT_co
    iterations: int
    evaluations: int
    hessian_products: int
    residuals: tuple[float, ...]
