"""Minimise a function of frames."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Literal, TypeAlias, TypedDict, Unpack, overload

import numpy as np

from .._checks.scalars import check_callback, choice, positive_number, whole_number
from .._methods import Method, Retraction, resolve
from ..backends._typing import ArrayT, Dense
from .derivative import with_derivatives
from .directions.lbfgs import LBFGS
from .directions.trust_region import TrustRegion
from .loop import Loop
from .objective import Function, Functions, Objective, Settings, numpy_driver
from .problem import Problem
from .result import Minimum
from .run import Controls, Run
from .search import Direction
from .trees import Tree
from .unknowns import Kinds, read_start, read_unknowns
from .verdict.stopping import ByNoise, ByTolerance

_Solver: TypeAlias = Literal["lbfgs", "trust_region"]
_SOLVERS: dict[str, Callable[[Problem], Direction]] = {"lbfgs": LBFGS, "trust_region": TrustRegion}


class Options(TypedDict, total=False):
    """The keywords of `minimize`, for its overloads."""

    gradient: Function | Literal[True] | None
    hessian: Function | None
    kinds: Kinds
    solver: _Solver
    method: Method
    preconditioner: Function | None
    tol: float | None
    ftol: float | None
    max_iter: int
    escape: bool
    strict: bool
    callback: Callable[[Minimum], object] | None
    verbose: bool
    mass: Any
    differentiable: bool


@overload
def minimize(
    cost: Function, start: Dense[ArrayT] | list[list[float]], **options: Unpack[Options]
) -> Minimum[ArrayT, ArrayT]: ...
@overload
def minimize(
    cost: Function, start: tuple[Dense[ArrayT], ...], **options: Unpack[Options]
) -> Minimum[tuple[ArrayT, ...], ArrayT]: ...
@overload
def minimize(
    cost: Function, start: Mapping[str, Dense[ArrayT]], **options: Unpack[Options]
) -> Minimum[dict[str, ArrayT], ArrayT]: ...
@overload
def minimize(cost: Function, start: object, **options: Unpack[Options]) -> Minimum: ...
def minimize(
    cost: Function,
    start: Any,
    *,
    gradient: Function | Literal[True] | None = None,
    hessian: Function | None = None,
    kinds: Kinds = "frame",
    solver: _Solver = "lbfgs",
    method: Method = "polar_light",
    preconditioner: Function | None = None,
    tol: float | None = None,
    ftol: float | None = None,
    max_iter: int = 10_000,
    escape: bool = True,
    strict: bool = True,
    callback: Callable[[Minimum], object] | None = None,
    verbose: bool = False,
    mass: Any = None,
    differentiable: bool = False,
) -> Minimum:
    """A local minimum of a smooth real `cost` over frames, subspaces and free arrays.

    An iteration of the default solver costs one gradient, one retraction and four tall products.
    It runs whole under `jax.jit` and `vmap`, where `converged` replaces the error. On Dask arrays
    it **computes**, and persists each iterate.

    Parameters
    ----------
    cost : function
        It takes a point in the form of `start`, and returns a real number. A result of shape (k,)
        means k independent problems along the leading axis of every part; likewise for more axes.
        It must not change its argument.
    start : array of shape (..., n, p), or nested tuples, lists and dicts of arrays and None
        It is projected first. A stack with a single cost is one unknown: a product of frames.
        A list of numbers, or of NumPy rows of one length, is one array.
    gradient : function or True, optional
        A function for the Euclidean gradient Z, with df = Re tr(Zᴴ dU), in the form of `start`.
        True if `cost` returns ``(value, gradient)``. By default, PyTorch's or JAX's autodiff.
    hessian : function, optional
        ``hessian(U, D)`` is the derivative of that gradient along D. Only the trust region uses
        it. Its default is autodiff if that gives the gradient, and else differences of gradients.
    kinds : "frame", "subspace", "rotation" or "free"; or one of these for each part of `start`
        A subspace is a frame whose basis does not matter, and a rotation a real square one of
        determinant +1. A free array has any shape and values, and each of its entries any unit.
    solver : "lbfgs" or "trust_region"
        Limited-memory BFGS, or Newton's method with truncated conjugate gradients.
    method : str, Exponential or pair of functions
        As for `retract`.
    preconditioner : function, optional
        ``preconditioner(U, Z)`` is about the inverse Riemannian Hessian applied to Z, up to a
        factor. It must be linear in Z, Hermitian and positive definite. Its result is projected.
    tol : float, optional
        A bound on the norm of the Riemannian gradient. By default the search ends when no nearby
        point is lower by clearly more than the noise of the cost: either the gradient is too small
        for that, or attempts to find one have failed. That does not depend on any units.
    ftol : float, optional
        Also end, as converged, once ten iterations have lowered the cost by less than this share
        of it.
    max_iter : int
        The most steps to try.
    escape : bool
        Begin with a small fixed irregular step, so that a symmetric start does not lead to a
        saddle. False spares a warm start the way back.
    strict : bool
        Raise if a problem does not converge. With False, look at `converged` and `status`.
    callback : function, optional
        It gets the `Minimum` so far after each iteration. If it returns true or raises
        `StopIteration`, that is the result, and there is no error. Not under `jit` or `vmap`.
    verbose : bool
        Print progress, about once a second. Nothing is printed under `jit` or `vmap`.
    mass : optional
        As for `retract`: one for all frames and subspaces, or one for each part of `start`, with
        None for a part without. The gradient's norm needs B⁻¹, as `riemannian_gradient` does.
    differentiable : bool
        Give `point` and `cost` their first derivatives by whatever the cost and `mass` depend on.
        They are NaN for a problem that has not converged. By default both are constants.

    Returns
    -------
    Minimum

    Raises
    ------
    ConvergenceError
        If the search stalls, runs out of iterations, or finds that the gradient or the `kinds` do
        not match the cost. Its `iterate` is the best point, and its `result` the whole `Minimum`.

    Examples
    --------
    The two leading eigenvectors, from a start that is a saddle:

    >>> import numpy as np
    >>> import stiefel_any as st
    >>> C = np.diag([1.0, 2.0, 3.0, 4.0])
    >>> result = st.minimize(
    ...     lambda U: -np.trace(U.T @ C @ U), np.eye(4, 2), gradient=lambda U: -2 * C @ U
    ... )
    >>> print(result.cost.round(12), result.converged)
    -7.0 True
    """
    make_direction = _SOLVERS[choice("solver", solver, list(_SOLVERS))]
    tol = None if tol is None else positive_number("tol", tol, zero=True)
    ftol = None if ftol is None else positive_number("ftol", ftol, zero=True)
    check_callback(callback)
    controls = Controls(whole_number("max_iter", max_iter, 0), strict, callback, verbose)
    key, tree = resolve(method), Tree(start)
    inputs = read_start(tree, start)
    driver, arrays = inputs.b.driver(inputs.b), list(inputs.arrays)
    # A mass matrix and a user's retraction would need converting too.
    in_numpy = mass is None and not isinstance(key, Retraction) and driver.prefers_numpy(arrays)

    def prepared(settings: Settings) -> Run:
        own = driver.to_numpy(arrays) if in_numpy else arrays
        unknowns, x = read_unknowns(settings.driver, tree, own, kinds, mass)
        functions = Functions(cost, gradient, hessian, preconditioner)
        objective = Objective(driver, tree, [u.kind for u in unknowns], functions, settings)
        objective.note_dtypes(tree.parts(start, "start"), arrays, inputs.half)
        problem = Problem(objective, unknowns, key)
        direction = make_direction(problem)
        rule = ByNoise if tol is None else partial(ByTolerance, tol=tol)
        stopping = rule(problem, direction, ftol)
        loop = Loop(problem, direction, stopping, escape and controls.max_iter > 0)
        return Run(loop, problem.begin(x), inputs, controls)

    def solve() -> Minimum:
        settings = Settings(numpy_driver() if in_numpy else driver, arrays[0])
        with np.errstate(all="ignore"), settings:
            run = prepared(settings)
            result = run.finish()
        if differentiable and driver.differentiates:
            return with_derivatives(run, result, tree.parts(mass, "mass", spread=True))
        return result

    return driver.run(solve)
