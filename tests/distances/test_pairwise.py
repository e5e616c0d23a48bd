import tracemalloc

import numpy as np
import pytest
import truth
from hypothesis import given
from hypothesis import strategies as some
from scipy import linalg, sparse
from truth import assert_close, eps, frame, tangent

import stiefel_any as st
from stiefel_any import subspaces
from stiefel_any._distances import tiles

pytestmark = pytest.mark.sampled("jax")
both = pytest.mark.parametrize("space", [st, subspaces], ids=["frames", "spans"])


@pytest.fixture
def small_tiles(monkeypatch):
    monkeypatch.setattr(tiles, "_MOST_FRAMES", 4)


def around(rng, U, norms):
    U = np.stack([U] * len(norms))
    return st.exp(U, tangent(rng, U) * np.reshape(norms, (-1, 1, 1)))


def pair_by_pair(space, points, others, **options):
    points, others = truth.widen(points), truth.widen(others)
    if space is st:
        return st.distance(points[:, None], others, **options)
    return np.linalg.norm([[linalg.subspace_angles(U, V) for V in others] for U in points], axis=2)


@both
@pytest.mark.usefixtures("small_tiles")
@pytest.mark.parametrize("shape", [(13, 2), (6, 1), (5, 3), (3, 3)])
def test_tables(lib, rng, dtype, space, shape):
    U = frame(rng, *shape, dtype=np.result_type(dtype, float))
    points = around(rng, U, [0, 0.01, 0.02, 0.5, 0.9, 1e-3]).astype(dtype)
    expected = pair_by_pair(space, points, points)
    table = lib.call(space.pairwise_distances, points)
    assert table.dtype == points.real.dtype
    assert_close(table, expected, 300 * eps(points))
    assert (table == table.T).all() and not table.diagonal().any()
    between = lib.call(space.pairwise_distances, points[3:], points[:5])
    assert_close(between, expected[3:, :5], 300 * eps(points))


@both
@pytest.mark.parametrize("scale", [1e-3, 1e-7, 1e-12])
def test_tiny_distances_along_geodesics(rng, double, space, scale):
    """Two clusters, each with a finer one inside it, and a copy."""
    t = np.array([0, 1e-3, 1, 2, 2, 2.001]) * scale
    t = np.concatenate([t, 0.8 + t])
    U = frame(rng, 30, 3, dtype=double)
    xi = tangent(rng, U, kind="generic" if space is st else "A = 0")
    points = np.stack([truth.exp(U, s * xi) for s in t])
    points = points if space is st else points @ frame(rng, len(t), 3, 3, dtype=double)
    for table in (space.pairwise_distances(points), space.pairwise_distances(points, points)):
        near = abs(t[:, None] - t) < 0.1
        assert_close(table[near], abs(t[:, None] - t)[near], 4e-15)
        assert_close(table, abs(t[:, None] - t), 1e-13)


@given(some.lists(some.integers(-14, 0), min_size=1, max_size=9), some.booleans())
def test_walks_with_steps_of_any_size(exponents, spans):
    rng, space = np.random.default_rng(-sum(exponents)), subspaces if spans else st
    points = [frame(rng, 11, 2)]
    for k in exponents:
        points.append(around(rng, points[-1], [0.3 * 10.0**k])[0])
    points = np.stack(points)
    expected = space.distance(points[:, None], points)
    assert (abs(space.pairwise_distances(points) - expected) < 1e-14 + 3e-12 * expected).all()


@pytest.mark.sampled("jax", count=0)
def test_right_angles_copies_and_signs(lib):
    I = np.eye(9)
    points = np.stack([I[:, :2], -I[:, :2], I[:, [1, 0]], I[:, 1:3], I[:, 2:4]])
    shared = np.array([[np.linalg.norm(U.T @ V) ** 2 for V in points] for U in points])
    table = lib.call(subspaces.pairwise_distances, points)
    assert_close(table, np.pi / 2 * np.sqrt(2 - shared.round()), 1e-14)


@pytest.mark.longer
def test_far_frames_and_metrics(rng):
    I = np.eye(9)
    points = np.stack([I[:, :2], I[:, :2] * [1, -1], I[:, 2:4], *frame(rng, 2, 9, 2)])
    for metric in ("euclidean", "canonical"):
        expected = pair_by_pair(st, points, points, metric=metric)
        assert_close(st.pairwise_distances(points, metric=metric), expected, 1e-9)


@both
@pytest.mark.sampled("jax", count=0)
def test_mass(lib, rng, space):
    points, w = around(rng, frame(rng, 13, 2), [0, 1e-9, 0.5, 0.7]), rng.uniform(0.1, 9, 13)
    expected, B = pair_by_pair(space, points, points), np.diag(w) + 0.05
    masses = [(lib.array(w), np.diag(w**0.5)), (lib.array(B), linalg.cholesky(B))]
    masses += [(sparse.csr_array(B), masses[1][1])] if lib.name in ("numpy", "dask") else []
    for mass, R in masses:
        table = lib.call(space.pairwise_distances, np.linalg.solve(R, points), mass=mass)
        assert_close(table, expected, 1e-13)


@both
@pytest.mark.sampled("jax", count=0)
def test_few_frames_lists_and_rough_input(lib, rng, space):
    points = around(rng, frame(rng, 13, 2), [0, 0.3, 0.5])
    expected = pair_by_pair(space, points, points)
    assert lib.call(space.pairwise_distances, points[:0]).shape == (0, 0)
    assert lib.call(space.pairwise_distances, points, points[:0]).shape == (3, 0)
    assert_close(lib.call(space.pairwise_distances, points[:1]), [[0]], 0)
    assert_close(lib.host(space.pairwise_distances([*map(lib.array, points)])), expected, 1e-13)
    assert_close(lib.call(space.pairwise_distances, points * (1 + 1e-4)), expected, 1e-13)
    if lib.name != "strict":
        half = lib.call(space.pairwise_distances, points.astype("float16"))
        assert half.dtype == "float16"
        assert_close(half, expected, 3e-3)


@pytest.mark.usefixtures("small_tiles")
def test_progress(rng):
    points, seen = frame(rng, 6, 5, 2), []
    subspaces.pairwise_distances(points, callback=lambda *counts: seen.append(counts))
    subspaces.pairwise_distances(points, points[:3], callback=lambda *counts: seen.append(counts))
    assert seen == [(6, 15), (14, 15), (15, 15), (12, 18), (18, 18)]


def test_memory_beyond_the_table_is_bounded(rng):
    spare = []
    for count in (300, 700):
        points = frame(rng, count, 6, 1)
        tracemalloc.start()
        table = subspaces.pairwise_distances(points)
        spare.append(tracemalloc.get_traced_memory()[1] - table.nbytes)
        tracemalloc.stop()
    assert spare[1] < 1.2 * spare[0]


@both
@pytest.mark.usefixtures("small_tiles")
def test_autograd(rng, space):
    torch = pytest.importorskip("torch")
    points = torch.tensor(around(rng, np.eye(9, 2), [0, 0.02, 0.5, 0.6, 0.04]), requires_grad=True)

    def table(Y):
        return space.pairwise_distances(st.project(Y))

    assert torch.autograd.gradcheck(table, points, fast_mode=True)
    assert torch.autograd.grad(table(points[[0, 0, 2, 2]]).sum(), points)[0].isfinite().all()
    sets = torch.stack([points[:3], points[2:]]).detach()
    torch.testing.assert_close(torch.vmap(space.pairwise_distances)(sets)[1], table(sets[1]))


@pytest.mark.longer
@pytest.mark.sampled
@both
def test_jit(rng, space):
    jax = pytest.importorskip("jax")
    points = around(rng, np.eye(9, 2), [0, 1e-9, 0.5])
    table = np.asarray(jax.jit(space.pairwise_distances)(points))
    assert_close(table, pair_by_pair(space, points, points), 1e-14)
    assert (table == table.T).all() and not table.diagonal().any()
    if space is subspaces:
        gradient = jax.jit(jax.grad(lambda U: space.pairwise_distances(U)[0, 2]))(points)
        assert_close(np.asarray(gradient[0]), -space.log(*points[[0, 2]]) / table[0, 2], 1e-12)


@pytest.mark.usefixtures("small_tiles")
@pytest.mark.sampled("jax", count=0)
def test_errors_name_the_frames(lib, rng):
    points = np.stack([truth.rotation(a) for a in np.linspace(0, 1, 6)])
    others = points * np.where(np.arange(6) == 5, 2, 1)[:, None, None]
    with pytest.raises(ValueError, match=r"others(\[5\]|\[4:\]\[1\]) is not orthonormal"):
        lib.call(subspaces.pairwise_distances, points, others)
    others[5] = points[5] * [1, -1]
    with pytest.raises(st.DomainError, match=r"points\[0\] and others\[5\].*determinants") as error:
        lib.call(st.pairwise_distances, points[:1], others)
    assert error.value.index == (0, 5)
    with pytest.raises(ValueError, match=r"others has shape \(6, 2, 1\)"):
        lib.call(st.pairwise_distances, points, others[..., :1])
    with pytest.raises(ValueError, match=r"one \(N, n, p\) array"):
        lib.call(st.pairwise_distances, points[0])


def test_a_logarithm_that_fails_names_its_pair(rng, monkeypatch):
    def hurried(*frames, **options):
        return st.distance(*frames, max_iter=0, **options)

    monkeypatch.setattr("stiefel_any._distances.pairwise.distance", hurried)
    points = around(rng, frame(rng, 5, 2), [0, 0, 1])
    with pytest.raises(st.ConvergenceError, match=r"points\[0\] and points\[2\]"):
        st.pairwise_distances(points)
