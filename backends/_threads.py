"""How many threads the user allows for NumPy arrays."""

import functools
import os
import sys
from typing import Any

_VARIABLES = (
    *("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"),
    *("BLIS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"),
)
_multiprocessing = sys.modules.get("multiprocessing")
#: The process that imported the library, unless that may be a fork, which has no threads to lend.
FIRST_PROCESS = 0 if _multiprocessing and _multiprocessing.parent_process() else os.getpid()


def thread_limit() -> int:
    """As many as BLAS may use, and no more than memory bandwidth rewards."""
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    limits = [int(value) for name in _VARIABLES if (value := os.environ.get(name, "")).isdecimal()]
    if "threadpoolctl" in sys.modules:  # only then can a limit have been set at run time
        limits += [library.num_threads for library in _blas_libraries()]
    return min([8, cores, *filter(None, limits)])


@functools.cache
def _blas_libraries() -> Any:
    controller = sys.modules["threadpoolctl"].ThreadpoolController()
    return controller.select(user_api="blas").lib_controllers
