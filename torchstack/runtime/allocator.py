"""The C allocator of a Dask worker."""

import ctypes
import os
import platform
from functools import cache

_DASKS_THRESHOLD = "65536"
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # from glibc's malloc.h
_LARGEST_KEPT = 32 * 2**20  # the most that glibc itself would choose


@cache
def reuse_freed_memory() -> None:
    """Undo the threshold that Dask gives its workers, and leave any other alone.

    Under it, glibc returns every freed block to the system, and each batch of a prediction faults its pages in again.
    That doubles the time of two workers on one machine. Afterwards a worker keeps up to 64 MiB that it has freed.
    """
    if os.environ.get("MALLOC_TRIM_THRESHOLD_") == _DASKS_THRESHOLD and platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_MMAP_THRESHOLD, _LARGEST_KEPT)
        libc.mallopt(_M_TRIM_THRESHOLD, 2 * _LARGEST_KEPT)
