"""Names for what no common static type describes."""

from collections.abc import Callable
from typing import Any, TypeAlias

Array: TypeAlias = Any
DType: TypeAlias = Any
Namespace: TypeAlias = Any
#: (X, C) stands for X @ C, or for X itself if C is None.
Term: TypeAlias = tuple[Array, Array | None]
#: A function of tall arrays whose results are sums over their rows, such as Gram products.
Sums: TypeAlias = Callable[..., list[Array]]
