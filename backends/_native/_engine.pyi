from typing import Any

from .assembly import Assembly

OPERATIONS: tuple[str, ...]
INSTRUCTION_SETS: tuple[str, ...]

class Program:
    def __init__(
        self,
        assembly: Assembly,
        attempt: int,
        columns: int,
        is_complex: bool,
        is_double: bool,
        instruction_set: int,
    ) -> None: ...
    def run(
        self,
        arrays: tuple[Any, ...],
        weights: Any,
        shape: tuple[int, ...],
        threads: int,
        pool: int,
        pending: bytearray,
    ) -> bool: ...
