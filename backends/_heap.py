"""Keep the C allocator from returning our temporaries to the system between products."""

import ctypes
import functools
import sys


@functools.cache
def retain_freed_memory() -> None:
    """Allocate and free one untouched block, once.

    glibc keeps twice as much freed memory as the largest block, up to 32 MiB, that it has seen
    freed. Until a program frees so large an array, each p × p temporary is faulted in page by
    page, which at p = 400 costs half as much again as the arithmetic. No setting is changed.
    """
    if sys.platform == "linux":
        libc = ctypes.CDLL(None)
        libc.malloc.restype = ctypes.c_void_p
        libc.free(ctypes.c_void_p(libc.malloc(ctypes.c_size_t(31 << 20))))
