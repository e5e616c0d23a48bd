"""How often the logarithm converges, and in how many iterations."""

import itertools
from unittest import mock

import numpy as np

import stiefel_any as st
from stiefel_any._cli.experiments.report import Table
from stiefel_any.backends._typing import Array
from stiefel_any.geometry.logarithm import newton
from stiefel_any.geometry.logarithm.shooting import Shooting

SHAPES = [(12, 3), (120, 30), (4, 4), (5, 4)]
DISTANCES = [1e-8, 1e-3, 1.0, 0.5 * np.pi, 0.8 * np.pi, 0.95 * np.pi]
TRIALS = 20

FAR_SHAPES = [(10, 5), (10, 8), (6, 5), (4, 2), (20, 3)]
FAR_BETAS = (1.0, 0.5, 1.5, 3.0)
# A batch takes as many steps as its slowest entry, so a moderate one is the cheapest.
BATCH = 50


def _trial(n: int, p: int, beta: float, distance: float, seed: int) -> tuple[bool, bool, int]:
    """Whether it mapped back, whether it is the tangent drawn, and the count of iterations."""
    U = st.random_point(n, p, rng=seed)
    xi = st.random_tangent(U, rng=seed)
    xi *= distance / st.norm(U, xi, metric=beta)
    V = st.exp(U, xi, metric=beta)
    # Each step of shooting makes one correction, and each of Gauss–Newton one least-squares solve.
    with (
        mock.patch.object(
            Shooting, "correction", autospec=True, side_effect=Shooting.correction
        ) as shots,
        mock.patch.object(newton, "_least_squares", wraps=newton._least_squares) as solves,
    ):
        try:
            # A mass matrix keeps near pairs from the engine, whose steps cannot be counted.
            found = st.log(U, V, metric=beta, mass=np.eye(n))
        except st.ConvergenceError as error:
            found = error.iterate
    back = np.linalg.norm(st.exp(U, found, metric=beta) - V) < 1e-12
    return back, np.linalg.norm(found - xi) < 1e-9, shots.call_count + solves.call_count


def by_distance() -> Table:
    columns = ["β", "shape", "maps back", "same tangent", "≤ 0.001", "1", "0.5π", "0.8π", "0.95π"]
    table = Table("logarithm", "Trials, and median (largest) iterations by distance", columns)
    for beta in (1.0, 0.5, 0.6, 0.75, 1.5):
        for n, p in SHAPES:
            distances = DISTANCES if beta in (1, 0.5) else DISTANCES[:-1]
            runs = np.array([[_trial(n, p, beta, d, k) for k in range(TRIALS)] for d in distances])
            back, same, steps = runs.transpose(2, 0, 1)
            counts = [f"{np.median(row):.0f} ({row.max()})" for row in (steps[:2], *steps[2:])]
            rates = [f"{x.sum()}/{x.size}" for x in (back, same)]
            table.add(beta, f"St({n},{p})", *rates, *[*counts, None][:5])
    return table


def _long_step(U: Array, rng: np.random.Generator, beta: float) -> Array:
    return st.exp(U, st.project_tangent(U, rng.standard_normal(U.shape)), metric=beta)


def _unrelated(U: Array, rng: np.random.Generator, beta: float) -> Array:
    return st.project(rng.standard_normal(U.shape))


#: How V is drawn, and how many times for each shape.
TARGETS = {"long step": (_long_step, 400), "unrelated": (_unrelated, 50)}


def _count_failures(U: Array, V: Array, beta: float) -> int:
    try:
        gaps = st.exp(U, st.log(U, V, metric=beta), metric=beta) - V
    except st.ConvergenceError:
        return sum(_count_failures(U, one[None], beta) for one in V) if len(V) > 1 else 1
    return int(np.sum(~(np.linalg.norm(gaps, axis=(1, 2)) < 1e-12)))


def failures(kind: str, beta: float) -> str:
    """How many logarithms from the first columns of the identity raise, or do not map back."""
    (draw, count), failed = TARGETS[kind], 0
    for shape, first in itertools.product(FAR_SHAPES, range(0, count, BATCH)):
        U, seeds = np.eye(*shape), range(first, min(first + BATCH, count))
        V = np.stack([draw(U, np.random.default_rng(seed), beta) for seed in seeds])
        failed += _count_failures(U, V, beta)
    return f"{failed}/{count * len(FAR_SHAPES)}"


def between_far_frames() -> Table:
    table = Table("logarithm_far", "Failures between far frames", ["β", *TARGETS])
    for beta in FAR_BETAS:
        table.add(beta, *(failures(kind, beta) for kind in TARGETS))
    return table


def trials() -> list[Table]:
    return [between_far_frames(), by_distance()]
