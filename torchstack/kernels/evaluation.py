"""The values of any GPyTorch kernel, as plain tensors."""

import threading

from gpytorch.kernels import Kernel
from torch import Tensor

from .matern import Matern, TwoScale

# While GPyTorch evaluates a kernel, it changes that kernel's `active_dims`, and a global setting.
_ONE_THREAD = threading.RLock()


def correlate(kernel: Kernel, x1: Tensor, x2: Tensor, diag: bool = False) -> Tensor:
    """Any kernel's values as a plain tensor: ``[..., n, m]``, or ``[n]`` for matching rows with `diag`."""
    if type(kernel) in (Matern, TwoScale) and kernel.active_dims is None:
        # GPyTorch's lazy wrapper costs as much as a small block.
        return x1.new_ones(x1.shape[:-1]) if diag and x1 is x2 else kernel.forward(x1, x2, diag)
    if vars(type(kernel)).get("dense") and x1.shape[-2] and x2.shape[-2]:  # our other kernels say so
        return kernel.forward(x1, x2, diag)
    if x1.shape[-2] == 0 or x2.shape[-2] == 0:
        return x1.new_zeros(x1.shape[:-1] if diag else (*x1.shape[:-1], x2.shape[-2]))
    with _ONE_THREAD:
        return kernel(x1, x2, diag=diag).to_dense()


def brief(kernel: Kernel) -> str:
    """A kernel in one line. GPyTorch's own print as trees without values, so they are only named."""
    return type(kernel).__name__ if "\n" in repr(kernel) else repr(kernel)
