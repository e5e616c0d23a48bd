"""What only Dask needs. The rest of the suite runs on Dask arrays too."""

import os
import re
import time
import uuid
from pathlib import Path

import numpy as np
import pytest
import truth
from libraries import Library
from truth import DISTINCT, POLAR_AND_QR, assert_close, defect, sample

import stiefel_any as st

dask, da = pytest.importorskip("dask"), pytest.importorskip("dask.array")
distributed = pytest.importorskip("distributed")


def everything(U, xi, V):
    return [
        *(st.retract(U, xi, method=method) for method in DISTINCT),
        *(st.inverse_retract(U, V, method=method) for method in DISTINCT),
        st.project(U + xi),
        st.curve(U, xi)([0.5, 2]),
        st.connect(U, V, method="short_quasi_geodesic")(0.5),
        st.align([U, -V]),
        *(st.interpolate([0, 1], [U, V], kind=k)([0.3, 0.5]) for k in ("linear", "cubic", "rbf")),
    ]


@pytest.fixture
def data(rng):
    U, xi = sample(rng, 400, 3)
    return U, xi, truth.exp(U, xi)


def test_building_computes_nothing_and_keeps_the_row_chunks(data):
    def refuse(*args, **kwargs):
        raise AssertionError("computed")

    with dask.config.set(scheduler=refuse):
        results = everything(*(da.from_array(X, chunks=(100, 3)) for X in data))
    assert all(result.chunks[-2:] == ((100,) * 4, (3,)) for result in results)


@pytest.mark.longer
@pytest.mark.parametrize(
    "chunks",
    [
        [((1, 2, 0, 297, 100), 3), (130, 3), (400, 3)],
        [(100, 1), (70, 2), (200, (1, 2))],
        [(11, 3)] * 3,  # enough blocks for a second level
    ],
    ids=["uneven", "split columns", "many"],
)
def test_any_chunks(data, chunks):
    results = everything(*map(da.from_array, data, chunks))
    for result, expected in zip(
        dask.compute(*results, scheduler="sync"), everything(*data), strict=True
    ):
        assert_close(result, expected, 1e-13)


def test_chunked_batches(rng):
    U, xi = sample(rng, 5, 40, 3)
    V = st.retract(da.from_array(U, chunks=(2, 20, 3)), da.from_array(xi, chunks=(3, 15, 3)))
    assert_close(V.compute(), st.retract(U, xi), 1e-14)


def test_no_task_sees_a_tall_array(data):
    rows = []

    def record(key, result, *_):
        if not str(key).startswith("original") and getattr(result, "ndim", 0) >= 2:
            rows.append(result.shape[-2])

    results = everything(*(da.from_array(X, chunks=(50, 3)) for X in data))
    with dask.callbacks.Callback(posttask=record):
        dask.compute(*(result.sum() for result in results), scheduler="sync")
    assert 0 < max(rows) <= 50


class Block(np.ndarray):
    """Counts how many blocks are loaded, and alive at once."""

    loads = alive = most = 0

    @classmethod
    def load(cls, X):
        cls.loads, cls.alive = cls.loads + 1, cls.alive + 1
        cls.most = max(cls.most, cls.alive)
        block = X.copy().view(cls)
        block.counted = True
        return block

    def __del__(self):
        Block.alive -= "counted" in vars(self)


@pytest.mark.parametrize("source", ["blockwise", "delayed", "rechunked"])
def test_blocks_are_read_again_rather_than_held(data, source):
    def stored(X):
        if source == "delayed":
            parts = (dask.delayed(Block.load)(part) for part in np.split(X, 40))
            return da.concatenate([da.from_delayed(part, (10, 3), float) for part in parts])
        columns = 3 if source == "blockwise" else 1
        return da.from_array(X, chunks=(10, columns)).map_blocks(Block.load, meta=X[:0])

    U, xi = stored(data[0]), stored(data[1])
    Block.loads = Block.most = 0
    error = abs(st.inverse_retract(U, st.retract(U, xi)) - data[1]).max().compute(scheduler="sync")
    pieces = 3 if source == "rechunked" else 1
    assert error < 1e-14
    assert Block.loads == 3 * 2 * 40 * pieces  # three passes over two arrays
    assert Block.most <= 2 * pieces


def test_without_dasks_private_names(data, monkeypatch):
    from stiefel_any.backends._dask import internals

    arrays = [da.from_array(X, chunks=(100, 1)) for X in data]
    with monkeypatch.context() as patch:
        patch.delattr("dask._task_spec.convert_legacy_graph")
        back = st.inverse_retract(arrays[0], st.retract(*arrays[:2]))
    assert_close(back.compute(scheduler="sync"), data[1], 1e-14)
    assert internals.meta_of(data[0]).shape == (0, 0)


def test_private_names_stay_in_one_file():
    files = Path(st.backends.__file__).parent.glob("_dask/*.py")
    private = re.compile(r"dask[\w.]*\._\w|\._meta\b")
    assert [path.name for path in files if private.search(path.read_text("utf-8"))] == [
        "internals.py"
    ]


def test_input_that_depends_on_all_rows(rng):
    X = rng.standard_normal((400, 5))
    blocks = da.from_array(X, chunks=(25, 5))
    U = da.linalg.svd(blocks - blocks.mean(axis=0))[0][:, :3]
    V = st.retract(U, st.project_tangent(U, blocks[:, :3] / 20))
    U, V = dask.compute(U, V)
    assert_close(V, st.retract(U, st.project_tangent(U, X[:, :3] / 20)), 1e-14)


def test_blocks_that_change_between_passes_raise(rng):
    Y = da.zeros((400, 3), chunks=(100, 3)).map_blocks(lambda X: rng.standard_normal(X.shape))
    with pytest.raises(RuntimeError, match="persist"):
        st.project(Y).compute(scheduler="sync")


@pytest.mark.parametrize("method", DISTINCT)
def test_long_rank_deficient_steps(rng, method):
    norm = 1e8 if method in POLAR_AND_QR else 1e3
    U, xi = sample(rng, 2000, 4, norm=norm, kind="rank one")
    V = st.retract(*(da.from_array(X, chunks=(90, 4)) for X in (U, xi)), method=method).compute()
    assert defect(V) < 100 * truth.eps(V)
    assert_close(V, st.retract(U, xi, method=method), 20 * truth.eps(V) * norm)


def test_blocks_that_round_differently_the_second_time(rng):
    """As on another kind of processor. Here the Gram matrices have repeated eigenvalues."""
    U, xi = sample(rng, 400, 3)
    noisy = da.from_array(np.stack([U, truth.exp(U, xi)]), chunks=(1, 50, 3)).map_blocks(
        lambda X: X * (1 + 1e-16 * rng.standard_normal(X.shape))
    )
    with dask.config.set(scheduler="sync"):
        assert_close(
            st.barycenter(noisy, method="exp").point.compute(), truth.exp(U, xi / 2), 1e-10
        )


def test_blocks_of_zeros(rng):
    U, xi = (np.pad(X, ((200, 0), (0, 0))) for X in sample(rng, 200, 3, norm=1e6, kind="K = 0"))
    V = st.retract(da.from_array(U, chunks=(50, 3)), da.from_array(xi), method="qr")
    assert_close(V.compute(), truth.retract(U, xi, "qr"), 1e-9)


def test_errors_wait_for_compute(data):
    U = da.from_array(data[0], chunks=(100, 3))
    outside, stuck = st.inverse_retract(U, -U), st.log(U, da.from_array(data[2]), max_iter=0)
    with pytest.raises(st.DomainError):
        outside.compute()
    with pytest.raises(st.ConvergenceError) as caught:
        stuck.compute()
    assert caught.value.iterate is None


def test_unknown_chunk_sizes(data):
    U = da.from_array(data[0], chunks=(100, 3))
    U = U[U[:, 0] < 9]
    for call in (st.project, lambda U: st.align([U]), lambda U: st.align(U[None])):
        with pytest.raises(ValueError, match="compute_chunk_sizes"):
            call(U)


@pytest.mark.longer
def test_blocks_of_another_library(data):
    jax = Library("jax").module
    U, xi = (da.from_array(X, chunks=(100, 3)).map_blocks(jax.numpy.asarray) for X in data[:2])
    block = st.exp(U, xi).to_delayed()[0, 0].compute(scheduler="sync")
    assert isinstance(block, jax.Array)
    assert_close(np.asarray(block), data[2][:100], 1e-14)


@pytest.fixture
def client():
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


@pytest.mark.longer
def test_on_a_cluster_that_loses_a_worker(client, data, tmp_path):
    arrays = [da.from_array(X, chunks=(50, 3)) for X in data]
    U, xi, V = client.persist(arrays)
    for result, expected in zip(
        dask.compute(*everything(U, xi, V)), everything(*data), strict=True
    ):
        assert_close(result, expected, 1e-13)
    assert_close(st.barycenter([U, V]).point.compute(), st.barycenter(data[::2]).point, 1e-9)

    def load(block, folder):
        """Once the first pass is over, wait for the test to restart a worker."""
        Path(folder, uuid.uuid4().hex).touch()
        deadline = time.monotonic() + 60
        while len(list(Path(folder).iterdir())) > 10 and time.monotonic() < deadline:
            if Path(folder, "restarted").exists():
                break
            time.sleep(0.02)
        return block

    U = arrays[0].map_blocks(load, str(tmp_path), meta=data[0][:0])
    future = client.compute(st.inverse_retract(U, st.retract(U, arrays[1])))
    deadline = time.monotonic() + 60
    while len(list(tmp_path.iterdir())) <= 10 and time.monotonic() < deadline:
        time.sleep(0.02)
    assert not future.done()
    before = client.run(os.getpid)
    client.restart_workers([min(before)], timeout=60)
    (tmp_path / "restarted").touch()
    assert_close(future.result(timeout=60), data[1], 1e-14)
    assert client.run(os.getpid) != before  # its address may be the same


def test_frames_that_are_slices_of_a_slice(rng):
    points = st.curve(*sample(rng, 8, 2))(np.linspace(0, 1, 6))
    mean = st.barycenter(da.from_array(points, chunks=(6, 4, 2))[1:5]).point
    assert_close(mean.compute(), st.barycenter(points[1:5]).point, 1e-9)
