"""The values of any GPyTorch kernel, as plain tensors."""

import threading

from gpytorch.kernels import Kernel
from torch import Tensor

from .distance import Distances
from .matern import correlate_matern, is_plain_matern

# While GPyTorch evaluates a kernel, it changes that kernel's `active_dims`, and a global setting.
_ONE_THREAD = threading.RLock()


def correlate(kernel: Kernel, x1: Tensor, x2: Tensor, diag: bool = False) -> Tensor:
    """Any kernel's values as a plain tensor: ``[..., n, m]``, or ``[n]`` for matching rows with `diag`."""
    return correlate_between(kernel, Distances(x1, x2, diag))


def correlate_between(kernel: Kernel, sites: Distances) -> Tensor:
    """`correlate`, with any distances that another kernel has already worked out."""
    x1, x2, diag = sites.x1, sites.x2, sites.diag
    # Our own kernels go without GPyTorch's lazy wrapper, which costs as much as a small block.
    if is_plain_matern(kernel):
        return x1.new_ones(x1.shape[:-1]) if diag and x1 is x2 else correlate_matern(kernel, sites)
    if x1.shape[-2] == 0 or x2.shape[-2] == 0:
        return x1.new_zeros(x1.shape[:-1] if diag else (*x1.shape[:-1], x2.shape[-2]))
    if vars(type(kernel)).get("dense"):  # the others say so
        return kernel.between(sites) if hasattr(type(kernel), "between") else kernel.forward(x1, x2, diag)
    with _ONE_THREAD:
        return kernel(x1, x2, diag=diag).to_dense()


def brief(kernel: Kernel) -> str:
    """A kernel in one line. GPyTorch's own print as trees without values, so they are only named."""
    return type(kernel).__name__ if "\n" in repr(kernel) else repr(kernel)
