"""A failure in a set of frames is told of the frame that the error names."""

import numpy as np
import pytest

import stiefel_any as st
from stiefel_any import subspaces


def test_the_remedy_fits_the_frame_that_an_average_names():
    frames = [np.eye(3), np.diag([1.0, 1, -1]), np.diag([-1.0, -1, 1])]
    with pytest.raises(st.DomainError, match=r"points\[2\].*Columns \[0, 1\] look flipped"):
        st.barycenter(frames, weights=[3, 1, 2], initial=frames[0])
    with pytest.raises(st.DomainError, match=r"points\[2\].*opposite determinants"):
        st.barycenter([frames[0], frames[2], frames[1]], weights=[3, 1, 2], initial=frames[0])


def test_a_logarithm_that_fails_carries_its_index():
    U = st.random_point(9, 3, batch=2, rng=0)
    with pytest.raises(st.ConvergenceError) as caught:
        st.log(U[0], U, max_iter=0)
    assert caught.value.index == (1,)


def test_a_table_gives_no_false_curvature_where_spans_agree():
    """The squared distance t² has the second derivative 2, and not 0."""
    torch = pytest.importorskip("torch")

    def square(t):
        U = torch.stack([t.cos(), t.sin()]).reshape(1, 2, 1)
        return subspaces.pairwise_distances(U, torch.eye(2, 1)[None].double()).sum() ** 2

    second = torch.autograd.functional.hessian
    assert second(square, torch.tensor(0.01).double()).item() == pytest.approx(2)
    assert second(square, torch.tensor(0.0).double()).isnan()
