"""Names for what no common static type describes."""

from typing import Any, TypeAlias

Array: TypeAlias = Any
DType: TypeAlias = Any
Namespace: TypeAlias = Any
