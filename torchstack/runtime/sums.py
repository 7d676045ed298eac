"""Sums that come out the same to the last bit on every run. Torch's own add on a GPU in whatever order threads come."""

import torch
from torch import Tensor


def add_at_(total: Tensor, dim: int, index: Tensor, values: Tensor) -> Tensor:
    """``total.index_add_(dim, index, values)``."""
    if total.is_cpu:
        return total.index_add_(dim, index, values)
    total.movedim(dim, 0).index_put_((index,), values.movedim(dim, 0), accumulate=True)  # this sorts the index first
    return total


def running_sums(values: Tensor) -> Tensor:
    """For ``[n, q]``, the ``[n + 1, q]`` sums of the rows before each.

    CUDA gives each column a single thread unless it lies along the memory, and a lone column no fixed order.
    """
    return torch.nn.functional.pad(values.mT, (1, 0, 0, 1)).cumsum(1)[:-1].mT.contiguous()
