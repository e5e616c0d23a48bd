import numpy as np
import pytest
import truth
from scipy import linalg
from truth import H, assert_close, frame, gaussian, sample

import stiefel_any as st


def path(rng, dtype, count=11):
    U, xi = sample(rng, 7, 3, dtype=dtype, norm=5, kind="A = 0")
    return np.stack([truth.exp(U, t * xi) for t in np.linspace(0, 1, count)])


@pytest.mark.parametrize("mode", ["sign", "rotation"])
def test_a_scrambled_path_becomes_continuous_again(lib, rng, double, mode):
    smooth = path(rng, double)  # it turns by more than a right angle, so no one reference would do
    phases = gaussian(rng, (11, 1, 3), double)
    turns = (
        np.eye(3) * phases / abs(phases) if mode == "sign" else frame(rng, 11, 3, 3, dtype=double)
    )
    assert_close(lib.call(st.align, smooth @ turns, mode=mode), smooth @ turns[0], 1e-13)


def test_rotation_to_a_reference_solves_procrustes(lib, rng, double):
    frames, reference = frame(rng, 4, 7, 3, dtype=double), frame(rng, 7, 3, dtype=double)
    aligned = lib.host(
        st.align(list(map(lib.array, frames)), mode="rotation", reference=lib.array(reference))
    )
    assert_close(aligned, [U @ linalg.polar(H(U) @ reference)[0] for U in frames], 1e-13)


def test_signs_to_a_reference(lib, rng, double):
    frames, reference = frame(rng, 4, 7, 3, dtype=double), frame(rng, 7, 3, dtype=double)
    aligned = lib.call(lambda U, R: st.align(U, reference=R), frames, reference)
    assert_close(
        np.diagonal(H(aligned) @ reference, 0, 1, 2),
        abs(np.diagonal(H(frames) @ reference, 0, 1, 2)),
        1e-14,
    )
    assert_close(abs(aligned), abs(frames), 1e-14)


@pytest.mark.parametrize("mode", ["sign", "rotation"])
def test_orthogonal_neighbours_keep_their_spans(lib, mode):
    frames = np.stack([np.eye(4, 2), np.eye(4, 2, -2)])
    aligned = lib.call(st.align, frames, mode=mode)
    assert_close(aligned @ H(aligned), frames @ H(frames), 1e-14)


@pytest.mark.parametrize(
    "function", [st.align, st.barycenter, lambda points: st.interpolate([0, 1], points)]
)
@pytest.mark.parametrize(
    ("points", "message"),
    [
        ([], "points is empty"),
        (np.empty((0, 3, 2)), "points is empty"),
        (np.eye(3, 2), r"\(N, n, p\)"),
        ([np.eye(3, 2), np.eye(4, 2)], r"points\[1\] has shape \(4, 2\)"),
        ([np.eye(3, 2), 2 * np.eye(3, 2)], r"points\[1\] is not orthonormal"),
        ([np.eye(3, 2), np.eye(3, 2) * np.nan], r"points\[1\] contains NaN"),
    ],
)
def test_bad_points_are_named(function, points, message):
    with pytest.raises(ValueError, match=message):
        function(points)


def test_bad_options():
    with pytest.raises(ValueError, match="'sign', 'rotation'"):
        st.align([np.eye(2)], mode="flip")
    with pytest.raises(ValueError, match="reference is not orthonormal"):
        st.align([np.eye(2)], reference=np.ones((2, 2)))
    with pytest.raises(ValueError, match="one frame, or one stacked array"):
        st.align([np.eye(2)] * 2, reference=[np.eye(2)] * 2)
