"""Frames and subspaces as features for scikit-learn. This needs the `sklearn` extra."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Literal, Self, TypeAlias, get_args

from .. import Chart, ConvergenceError, DomainError, align, barycenter, chart, median, subspaces
from .._averages.align import Mode
from .._averages.averaging import default_tolerance
from .._checks.inputs import Inputs, convert, entry, prepare
from .._checks.scalars import choice
from .._checks.stacks import stack
from .._coordinates.chart import dimension
from .._maps.projections import exact_frames
from .._methods import Method, Metric
from ..backends import get_backend
from ..backends._linalg.dtypes import is_double, real_dtype
from ..backends._registry import find_backend
from ..backends._typing import Array, ArrayLike, ArrayT, Stack
from ._common import requires

with requires("sklearn"):
    from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
    from sklearn.utils.validation import check_is_fitted

__all__ = ["TangentSpace"]

_Kind: TypeAlias = Literal["frame", "subspace"]
_MOST_ALIGNMENTS = 1000


class TangentSpace(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """Turn N frames, (N, n, p), into their `chart` coordinates at a fitted centre, (N, dim).

    A fitted model holds only its parameters and NumPy arrays, and its pickle opens in later
    releases. It takes frames of any library and precision, and returns the same kind.

    Parameters
    ----------
    kind : "frame" or "subspace"
        With "subspace" the features depend on the spans alone, and `method`, `metric` and `align`
        have no effect.
    center : "mean", "median" or array of shape (n, p)
        The `barycenter` or the `median` of the training frames, or a frame of your own.
    method, metric, mass
        As for `stiefel_any.chart`. The mean is that of `method`, so its features have mean zero.
    align : None, "sign" or "rotation"
        The `mode` in which to `align` each frame to the centre first, as bases from separate SVDs
        need. `inverse_transform` then returns the aligned frames.

    Attributes
    ----------
    center_ : NumPy array, shape (n, p)
    n_features_in_ : int
        The number of rows n, since scikit-learn counts the second axis.

    Examples
    --------
    >>> from stiefel_any.integrations.sklearn import TangentSpace
    >>> TangentSpace().fit_transform([[[0.8], [0.6]], [[0.8], [-0.6]]]).round(4)
    array([[ 0.75],
           [-0.75]])
    """

    def __init__(
        self,
        kind: _Kind = "frame",
        *,
        center: Any = "mean",
        method: Method = "polar_light",
        metric: Metric = "euclidean",
        align: Mode | None = None,
        mass: Any = None,
    ) -> None:
        self.kind, self.center, self.method = kind, center, method
        self.metric, self.align, self.mass = metric, align, mass

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Find the centre of the frames `X`, with `sample_weight` as its weights."""
        choice("kind", self.kind, get_args(_Kind))
        if self.align is not None:
            choice("align", self.align, get_args(Mode))
        inputs = _frames(X)
        X = inputs.arrays[0]
        if not isinstance(self.center, str):
            center = _on_host(self.center)
            if center.shape != X.shape[1:]:
                raise ValueError(
                    f"center has shape {center.shape} but the frames have {tuple(X.shape[1:])}; "
                    "pass one such frame, 'mean' or 'median'."
                )
        else:
            choice("center", self.center, ("mean", "median"))
            with self._with_own_remedies():
                center = _on_host(self._average(inputs.restore(X), sample_weight))
        # Exact, so that a centre of few digits passes its check in every later precision.
        center = exact_frames(prepare(self._weights(), center=center), 0, "center")
        self._chart_at(center, center)  # bad options are for `fit` to report
        self.center_, self.n_features_in_ = center, center.shape[0]
        return self

    def transform(self, X: Stack[ArrayT]) -> ArrayT:
        """The coordinates of the frames `X`, of shape (N, dim)."""
        check_is_fitted(self)
        inputs = _frames(X)
        like, X = inputs.arrays[0], inputs.restore(inputs.arrays[0])
        if X.shape[1:] != self.center_.shape:
            raise ValueError(
                f"X holds frames of shape {tuple(X.shape[1:])}, but TangentSpace was fitted to "
                f"{self.center_.shape}; pass frames of that shape."
            )
        around, center = self._chart_at(self.center_, like)
        X = self._aligned(X, center) if X.shape[0] else X
        with self._with_own_remedies():
            return inputs.restore(around.coordinates(X))

    def inverse_transform(self, X: ArrayLike[ArrayT]) -> ArrayT:
        """The frames, (N, n, p), that have the coordinates `X`."""
        check_is_fitted(self)
        inputs = convert({"X": X})
        (X,) = inputs.arrays
        frames = self._chart_at(self.center_, X)[0].frame(X)
        return frames if self.center_.dtype.kind == "c" else inputs.restore(frames)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array, tags.input_tags.three_d_array = False, True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    @property
    def _n_features_out(self) -> int:
        n, p = self.center_.shape
        return dimension(n, p, self.center_.dtype.kind == "c", self.kind == "subspace")

    def _average(self, X: Array, weights: Any) -> Array:
        options = {"weights": weights, "mass": self._weights()}
        if self.kind == "subspace":
            of_spans = subspaces.barycenter if self.center == "mean" else subspaces.median
            return of_spans(X, **options).point
        average = barycenter if self.center == "mean" else median
        if self.align is None:
            return average(X, method=self.method, **options).point
        # The frames turn to follow the centre, which then moves to follow them.
        found = average(self._aligned(X, X[0, ...]), method=self.method, **options)
        tol = 2 * default_tolerance(found.point)
        for _ in range(_MOST_ALIGNMENTS):
            aligned = self._aligned(X, found.point)
            found = average(aligned, method=self.method, initial=found.point, **options)
            if found.residuals[0] <= tol:
                return found.point
        raise ConvergenceError("The alignment does not settle.", residual=found.residuals[0])

    @contextmanager
    def _with_own_remedies(self) -> Iterator[None]:
        """The functions' errors advise arguments that an estimator does not have."""
        advice = 'Pass a frame of your own as center, or try the other of "mean" and "median".'
        if self.kind == "frame":
            advice = (
                'If the bases are arbitrary, as after separate SVDs, pass align="sign", '
                'align="rotation" or kind="subspace". Otherwise pass method="exp", which has the '
                "widest domain, or a frame of your own as center."
            )
        try:
            yield
        except DomainError as error:
            cause = f"{entry('X', error.index)} lies outside the chart at the centre."
            raise DomainError(f"{cause} {advice}", error.index) from None
        except ConvergenceError as error:
            cause = f"The centre, or a logarithm at it, stays at the residual {error.residual:.2e}."
            error.args = (f"{cause} {advice}",)
            raise

    def _aligned(self, X: Array, reference: Array) -> Array:
        if self.align is None or self.kind == "subspace":
            return X
        return align(X, mode=self.align, reference=reference, mass=self._weights())

    def _chart_at(self, center: Array, like: Array) -> tuple[Chart, Array]:
        """The chart and its base, in the library, place and precision of `like`."""
        b = get_backend(like)
        dtype = real_dtype(b, like)
        if center.dtype.kind == "c":
            dtype = b.xp.complex128 if is_double(b, like) else b.xp.complex64
        with b.context(like):
            U = b.constant(center, like, dtype)
        if self.kind == "subspace":
            return subspaces.chart(U, mass=self._weights()), U
        return chart(U, method=self.method, metric=self.metric, mass=self._weights()), U

    def _weights(self) -> Any:
        """Weights as a list, which frames of every library take."""
        owner = find_backend(self.mass)
        return owner.to_host(self.mass).tolist() if owner and self.mass.ndim == 1 else self.mass


def _frames(X: Any) -> Inputs:
    return convert({"X": X if getattr(X, "shape", ())[:1] == (0,) else stack("X", X)})


def _on_host(U: Any) -> Array:
    inputs = convert({"center": U})
    return inputs.b.to_host(inputs.arrays[0])
