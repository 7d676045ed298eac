"""Avoid page faults, which can take as long as the arithmetic on those pages."""

import math
from functools import cache

import numpy as np
import torch
from torch import Tensor

_LARGEST_KEPT = 32 * 2**20  # the most that glibc itself would choose


@cache
def expect_large_blocks() -> None:
    """Free one large block, whose pages were never touched.

    glibc returns freed memory to the system until it has seen a block of that size freed. Without this, a program's
    first map faults in every batch's pages again, and takes twice as long as its second.
    """
    np.empty(_LARGEST_KEPT - 2**16, np.uint8)


def large_empty(like: Tensor, *shape: int) -> Tensor:
    """``like.new_empty(shape)``. A block too large for the allocator to keep is NumPy's, which asks for huge pages."""
    size = math.prod(shape) * like.element_size()
    if size < _LARGEST_KEPT or not like.is_cpu:
        return like.new_empty(shape)
    try:
        return torch.from_numpy(np.empty(size, np.uint8)).view(like.dtype).view(shape)
    except MemoryError:  # torch's own error is the one that makes a batch smaller
        return like.new_empty(shape)
