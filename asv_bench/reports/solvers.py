"""Minimising: beside pymanopt and SciPy, over the size of the problem, and over a mesh.

python -m asv_bench.reports.solvers {digits,growth,mesh} [--out DIR]
"""

import argparse
import time
import timeit
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse
from scipy.sparse.linalg import splu

import stiefel_any as st

from ..benchmarks.common import Array, peak_bytes
from ..benchmarks.solvers import SIZES, steps, weighted_fit

TOL = 1e-10


class Task(NamedTuple):
    start: Array
    cost: Callable[[Array], float]
    gradient: Callable[[Array], Array]
    hessian: Callable[[Array, Array], Array]


def common_components() -> Task:
    """The problem of docs/minimize.md."""
    from sklearn.datasets import load_digits

    images, labels = load_digits(return_X_y=True)
    C = np.stack([np.cov(images[labels == k].T / 16) for k in range(10)])

    def variances(U: Array, X: Array) -> Array:
        return (U * X).sum(axis=1, keepdims=True)

    def gradient(U: Array) -> Array:
        CU = C @ U
        return -4 * (CU * variances(U, CU)).sum(axis=0)

    def hessian(U: Array, D: Array) -> Array:
        CU, CD = C @ U, C @ D
        return -4 * (CD * variances(U, CU) + 2 * CU * variances(D, CU)).sum(axis=0)

    start = np.linalg.eigh(C.mean(axis=0))[1][:, -6:]
    return Task(start, lambda U: -(variances(U, C @ U) ** 2).sum(), gradient, hessian)


def ours(solver: str, task: Task) -> Array:
    start, cost, gradient, hessian = task
    return st.minimize(
        cost, start, gradient=gradient, hessian=hessian, solver=solver, tol=TOL
    ).point


def with_pymanopt(name: str, task: Task) -> Array:
    import pymanopt

    manifold = pymanopt.manifolds.Stiefel(*task.start.shape)
    wrap = pymanopt.function.numpy(manifold)
    problem = pymanopt.Problem(
        manifold,
        wrap(lambda U: task.cost(U)),
        euclidean_gradient=wrap(lambda U: task.gradient(U)),
        euclidean_hessian=wrap(lambda U, D: task.hessian(U, D)),
    )
    optimizer = getattr(pymanopt.optimizers, name)(verbosity=0, min_gradient_norm=TOL)
    return optimizer.run(problem, initial_point=task.start).point


def with_scipy(task: Task) -> Array:
    """L-BFGS-B on an unconstrained Y, whose polar factor is the frame."""

    def both(y: Array) -> tuple[float, Array]:
        P, s, Q = np.linalg.svd(y.reshape(task.start.shape), full_matrices=False)
        ZQ = task.gradient(P @ Q) @ Q.T
        M = P.T @ ZQ
        return task.cost(P @ Q), (
            ((ZQ - P @ M) / s + P @ ((M - M.T) / (s + s[:, None]))) @ Q
        ).ravel()

    options = {"ftol": 0, "gtol": TOL / task.start.size**0.5}
    found = optimize.minimize(
        both, task.start.ravel(), jac=True, method="L-BFGS-B", options=options
    )
    return st.project(found.x.reshape(task.start.shape))


WAYS: dict[str, Callable[[Task], Array]] = {
    "L-BFGS": partial(ours, "lbfgs"),
    "trust region": partial(ours, "trust_region"),
    "pymanopt, conjugate gradients": partial(with_pymanopt, "ConjugateGradient"),
    "pymanopt, trust regions": partial(with_pymanopt, "TrustRegions"),
    "SciPy, L-BFGS-B": with_scipy,
}


def history(way: Callable[[Task], Array], task: Task) -> tuple[Array, Array]:
    """The least gradient norm so far, after each gradient or Hessian product; and its time."""
    points, times, began = [], [], time.process_time()

    def noted(function: Callable[..., Array], U: Array, *others: Array) -> Array:
        points.append(U)
        times.append(time.process_time() - began)
        return function(U, *others)

    way(task._replace(gradient=partial(noted, task.gradient), hessian=partial(noted, task.hessian)))
    norms = [np.linalg.norm(st.project_tangent(U, task.gradient(U))) for U in points]
    return np.minimum.accumulate(norms), np.array(times)


def digits(out: Path) -> None:
    from matplotlib.figure import Figure

    task, figure = common_components(), Figure((9, 3.6), layout="constrained")
    by_count, by_time = figure.subplots(1, 2, sharey=True)
    turns = [[history(way, task) for way in WAYS.values()] for _ in range(7)]
    print("| solver | gradients and products to 10⁻⁶ | ms to 10⁻⁶ | least norm | cost |")
    print("|---" * 5 + "|")
    for (name, way), runs in zip(WAYS.items(), zip(*turns, strict=True), strict=True):
        norms, ms = runs[0][0], 1e3 * min((times for _, times in runs), key=max)
        by_count.semilogy(norms)
        by_time.semilogy(ms, norms, label=name)
        at = int(np.argmax(norms <= 1e-6))
        reached = f"{at + 1} | {ms[at]:.0f}" if norms[-1] <= 1e-6 else "never | never"
        print(f"| {name} | {reached} | {norms[-1]:.0e} | {task.cost(way(task)):.8f} |")
    by_count.set(xlabel="gradients and Hessian products", ylabel="norm of the gradient")
    by_time.set(xlabel="milliseconds of CPU time")
    by_time.legend(fontsize="small")
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "minimize.png", dpi=80)


def growth() -> None:
    print("| shape | ms for each evaluation | peak memory, in frames |\n|---|---|---|")
    for shape in SIZES.values():
        arrays = weighted_fit(shape)
        call = partial(steps, "lbfgs", *arrays)
        ms = (
            1e3
            * min(timeit.repeat(call, timer=time.process_time, number=1, repeat=3))
            / call().evaluations
        )
        frames = peak_bytes(call) / arrays[0].nbytes
        print(f"| {' × '.join(map(str, shape))} | {ms:.3g} | {frames:.0f} |", flush=True)


def modes(n: int, solver: str, smooth: bool) -> int:
    """The gradients and Hessian products that four modes of a string take."""
    K, B = (
        sparse.diags_array(band, offsets=[-1, 0, 1], shape=(n, n), format="csc")
        for band in (np.array([-1.0, 2, -1]) * (n + 1), np.array([1, 4, 1]) / (6 * (n + 1)))
    )
    factor, noise = splu(K), np.random.default_rng(0).standard_normal((n, 4))
    result = st.subspaces.minimize(
        lambda U: np.vdot(U, K @ U),
        factor.solve(noise) if smooth else noise,
        gradient=lambda U: 2 * (K @ U),
        hessian=lambda U, D: 2 * (K @ D),
        preconditioner=lambda U, Z: factor.solve(Z),
        solver=solver,
        mass=B,
    )
    return result.evaluations + result.hessian_products


def mesh() -> None:
    nodes = (100, 1000, 10_000)
    print("| solver | start |", *(f"{n:,} |" for n in nodes))
    print("|---" * (2 + len(nodes)) + "|")
    for solver in ("lbfgs", "trust_region"):
        for start in ("smooth", "noise"):
            counts = (f"{modes(n, solver, start == 'smooth')} |" for n in nodes)
            print(f"| {solver} | {start} |", *counts, flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m asv_bench.reports.solvers")
    parser.add_argument("report", choices=["digits", "growth", "mesh"])
    parser.add_argument("--out", type=Path, default=Path("build/reports"), metavar="DIR")
    options = parser.parse_args()
    {"digits": partial(digits, options.out), "growth": growth, "mesh": mesh}[options.report]()
