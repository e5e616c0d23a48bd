"""Names for what no common static type describes, and the records that backends receive."""

from collections.abc import Callable, Iterator, Sequence, ValuesView
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeAlias

#: Inside the library, an array is of any kind.
Array: TypeAlias = Any
DType: TypeAlias = Any
Namespace: TypeAlias = Any

# A public function reads `(U: ArrayLike[ArrayT], ...) -> ArrayT`, and needs no overloads: an array
# of another library binds ArrayT, and what NumPy reads binds nothing, which leaves the default.
# Libraries are told by their methods, since the class of one that is not installed matches all.
if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray
    from typing_extensions import TypeVar  # checkers bring their own

    #: The dtype stays open, as integers give floats and norms are real.
    ArrayT = TypeVar("ArrayT", default=NDArray[Any])
    #: For classes, whose bare names stand for any library.
    ArrayT_co = TypeVar("ArrayT_co", default=Any, covariant=True)
    PointT_co = TypeVar("PointT_co", default=Any, covariant=True)

    class _OwnType(Protocol[ArrayT_co]):
        @property  # type: ignore[misc]
        def __class__(self) -> type[ArrayT_co]: ...  # type: ignore[override]

    class _Standard(_OwnType[ArrayT_co], Protocol[ArrayT_co]):
        # Not NumPy, whose method takes only the versions that it lists.
        def __array_namespace__(self, *, api_version: str) -> Any: ...

    class _Dask(_OwnType[ArrayT_co], Protocol[ArrayT_co]):
        def __dask_keys__(self) -> Any: ...  # which xarray has too, but not the next
        def __array_function__(self, func: Any, types: Any, args: Any, kwargs: Any) -> Any: ...

    class _Torch(Protocol[ArrayT_co]):
        def detach(self) -> ArrayT_co: ...  # a Parameter gives a Tensor
        def __dlpack_device__(self) -> Any: ...

    class _Labelled(Protocol):
        def to_numpy(self) -> Any: ...

    _Numbers: TypeAlias = Sequence["complex | np.number[Any] | NDArray[Any] | _Numbers"]
    #: One array.
    Dense: TypeAlias = _Standard[ArrayT] | _Dask[ArrayT] | _Torch[ArrayT] | NDArray[Any] | _Labelled
    #: That, or nested lists.
    ArrayLike: TypeAlias = Dense[ArrayT] | _Numbers
    #: N frames. Not any iterable, which an array is too.
    Stack: TypeAlias = (
        Dense[ArrayT]
        | Sequence[ArrayLike[ArrayT]]
        | Iterator[ArrayLike[ArrayT]]
        | ValuesView[ArrayLike[ArrayT]]
    )
else:
    from typing import TypeVar

    ArrayT, ArrayT_co, PointT_co = map(TypeVar, ("ArrayT", "ArrayT_co", "PointT_co"))
    Dense = ArrayLike = Stack = ArrayT | Any


class Term(NamedTuple):
    """A tall array times a factor: a small matrix, on the right, or a float."""

    array: Array
    factor: Array = 1.0

    @property
    def is_product(self) -> bool:
        return not isinstance(self.factor, float)


class RowSums(NamedTuple):
    """A function of tall arrays whose results add up over their rows, as Gram products do."""

    function: Callable[..., list[Array]]
    arrays: tuple[Array, ...] = ()


class Evaluated(NamedTuple):
    """A new tall array, and the sums that were taken on the way."""

    array: Array
    sums: list[Array]
