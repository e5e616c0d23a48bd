"""Names for what no common static type describes, and the records that backends receive."""

from collections.abc import Callable, Iterator, Sequence, ValuesView
from typing import TYPE_CHECKING, Any, NamedTuple, Never, Protocol, Self, TypeAlias

#: Inside the library, an array is of any kind.
Array: TypeAlias = Any
DType: TypeAlias = Any
Namespace: TypeAlias = Any


class AnyArray(Protocol):
    """An array of any library: the bound for a type variable in code that is generic in it."""

    @property
    def shape(self) -> Any: ...
    @property
    def dtype(self) -> Any: ...
    def __add__(self, other: Any, /) -> Any: ...
    def __sub__(self, other: Any, /) -> Any: ...
    def __mul__(self, other: Any, /) -> Any: ...
    def __rmul__(self, other: Any, /) -> Any: ...
    def __matmul__(self, other: Any, /) -> Any: ...
    def __getitem__(self, key: Any, /) -> Any: ...


# A public function reads `(U: ArrayLike[ArrayT], ...) -> ArrayT`, and needs no overloads: an array
# of another library binds ArrayT, and what NumPy reads binds nothing, which leaves the default.
# Libraries are told by their methods, since the class of one that is not installed matches all.
if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray
    from typing_extensions import TypeVar  # checkers bring their own

    # Its members are the generic algorithms, which can thus name it only in annotations.
    from ._backend import Backend as Backend

    class _Open(Protocol):
        """Only Any passes for Never. So this is `AnyArray`, or NumPy's with nothing known of it."""

        @property
        def shape(self) -> tuple[Never, ...]: ...
        @property
        def dtype(self) -> np.dtype[Never]: ...

    class _Tensor(Protocol):
        def detach(self) -> Self: ...

    #: The dtype stays open, as integers give floats and norms are real.
    ArrayT = TypeVar(
        "ArrayT", bound="_Open | _Standard[Any] | _Dask[Any] | _Tensor", default=NDArray[Any]
    )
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

    # With a recursive alias, mypy would bind lists and NumPy's arrays to the bare variable.
    _Entry: TypeAlias = complex | np.number[Any] | NDArray[Any]
    _Matrix: TypeAlias = Sequence[_Entry | Sequence[_Entry]]
    _Numbers: TypeAlias = Sequence[_Entry | _Matrix | Sequence[_Matrix | Sequence[_Matrix]]]
    #: One array. The bare variable is for a user's own, which binds through no protocol.
    Dense: TypeAlias = (
        _Standard[ArrayT] | _Dask[ArrayT] | _Torch[ArrayT] | NDArray[Any] | _Labelled | ArrayT
    )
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
    Backend = Any

T = TypeVar("T")
#: What a decorator takes and gives.
Decorated = TypeVar("Decorated", bound=Callable[..., Any])


class Term(NamedTuple):
    """A tall array times a factor: a small matrix, on the right, or a float."""

    array: Array
    factor: Array = 1.0

    @property
    def is_product(self) -> bool:
        return not isinstance(self.factor, float)
