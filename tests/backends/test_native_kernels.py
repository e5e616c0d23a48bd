"""Which kernels the engine records, and how a long call of it ends."""

import inspect
import signal
import sys

import numpy as np
import pytest
from truth import assert_close, sample

import stiefel_any as st
from stiefel_any.backends import _native, get_backend
from stiefel_any.backends._kernel import KERNELS, Kernel
from stiefel_any.backends._linalg.guesses import Attempt

pytestmark = pytest.mark.skipif(not _native.engine().module, reason=_native.engine().description)

GENERIC = {
    "align": "each frame of a chain depends on those before it",
    "curve": "it builds a whole curve, whose points then use other kernels",
    "project_oriented": "it needs a determinant and an eigenvector",
    "reviewed_inverse": "its warnings read the angles on the host",
    "subspace_angles": "it needs singular values",
    "subspace_distance_tile": "it needs singular values",
    "distance_tile": "it picks pairs from a stack, which then use other kernels",
    "tile_on_coordinates": "it picks pairs from a stack, which then use other kernels",
    "interpolant": "it builds a whole interpolant, in a task",
}
OPTIONS = {
    **{"check": True, "rounding": 0.0, "beta": 0.7, "name": "Z", "tol": None, "max_iter": 100},
    **{"aligned": False, "length": 1.0, "key": "polar_light"},
}
# These pass their options on.
LIKE = {"hessian_term": "hessian_bending"}
SOLVER = dict.fromkeys(["log", "distance"], ("check", "rounding", "beta", "tol", "max_iter"))


def record(name, dtype="float64", attempt=Attempt.FIRST, backward=False, **given):
    parameters = inspect.signature(KERNELS[LIKE.get(name, name)].function).parameters.values()
    count = sum(p.kind == p.POSITIONAL_OR_KEYWORD for p in parameters) - 1
    names = SOLVER.get(name) or [p.name for p in parameters if p.kind == p.KEYWORD_ONLY]
    options = tuple((key, (OPTIONS | given)[key]) for key in names)
    wanted = (True,) * count * backward
    return _native.record(
        KERNELS[name], count, dtype, 12, _native.Length.LONG, wanted, options, attempt
    )


def test_the_kernels_that_stay_generic():
    assert {name: job.generic for name, job in KERNELS.items() if job.generic} == GENERIC


@pytest.mark.parametrize("name", sorted(KERNELS.keys() - GENERIC))
def test_every_other_kernel_is_recorded(name):
    for dtype, attempt in zip(["float64", "complex64"] * 2, list(Attempt)[:-1], strict=True):
        assert record(name, dtype, attempt)
    assert record(name, backward=True, key="polar")


@pytest.mark.parametrize(
    ("name", "options", "reason"),
    [
        ("log", {"max_iter": 0}, "loop of the engine runs at least once"),
        ("transport", {"backward": True}, "no second derivative of a matrix function"),
    ],
)
def test_the_options_that_stay_generic(name, options, reason):
    with pytest.raises(NotImplementedError, match=reason):
        record(name, **options)


def test_short_vectors_leave_wide_frames_to_blas(monkeypatch):
    def serves(p):
        shapes, options = [(2 * p, p)], {"check": True, "rounding": 0.0}
        plan = _native._plan.__wrapped__
        return bool(plan(KERNELS["project"], (96, 40), "float64", (), *shapes, **options))

    for name in ("AVX2", "baseline"):
        engine = _native.engine()._replace(description=f"in use, with {name} instructions")
        monkeypatch.setattr(_native, "engine", lambda engine=engine: engine)
        assert serves(40) and serves(80) == (name == "AVX2")


def test_a_formula_that_cannot_be_recorded_is_noticed(rng):
    job, (U, _) = Kernel("flip", lambda space, U: space.b.xp.flip(U), False), sample(rng, 7, 3)
    with pytest.warns(RuntimeWarning, match="'flip' could not be compiled.*attribute 'flip'"):
        assert_close(get_backend(U).run(job, [U]), np.flip(U), 0)


@pytest.mark.longer
@pytest.mark.skipif(sys.platform == "win32", reason="needs a timer's signal")
@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("shape", [(10**7, 60, 50), (10**8, 80, 3), (10**10, 32)], ids=str)
def test_a_signal_ends_a_long_call(monkeypatch, shape, threads):
    """Each would take minutes, or hours. Their entries or rows repeat, and so take no memory."""
    memory = st.backends._numpy._BUFFERS._replace(thread_limit=lambda: threads)
    monkeypatch.setattr(st.backends._numpy, "_BUFFERS", memory)
    U = np.broadcast_to(np.eye(*shape[1:]) if shape[2:] else np.ones(32), shape)
    sent = []

    def interrupt(*_):
        sent.append(inspect.stack()[1].filename)
        raise KeyboardInterrupt

    before = signal.signal(signal.SIGALRM, interrupt)
    try:
        with pytest.raises(KeyboardInterrupt):
            st.is_point(U[..., :1, :, :] if shape[2:] else U[:100])  # so that it is recorded
            signal.setitimer(signal.ITIMER_REAL, 1.0)
            st.is_point(U)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)
    assert sent == [_native.__file__]
