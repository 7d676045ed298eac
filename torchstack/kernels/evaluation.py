"""What the solvers ask of any GPyTorch kernel: its values, and the metric in which to look for neighbours."""

import math
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from .matern import Matern, TwoScale


def correlate(kernel: Kernel, x1: Tensor, x2: Tensor, diag: bool = False) -> Tensor:
    """Any kernel's values as a plain tensor: ``[..., n, m]``, or ``[n]`` for matching rows with `diag`."""
    if type(kernel) in (Matern, TwoScale) and kernel.active_dims is None:
        # GPyTorch's lazy wrapper costs as much as a small block.
        return x1.new_ones(x1.shape[:-1]) if diag and x1 is x2 else kernel.forward(x1, x2, diag)
    if x1.shape[-2] == 0 or x2.shape[-2] == 0:
        return x1.new_zeros(x1.shape[:-1] if diag else (*x1.shape[:-1], x2.shape[-2]))
    return kernel(x1, x2, diag=diag).to_dense()


def metric(kernel: Kernel, dimensions: int, device: torch.device) -> Tensor:
    """The ``[d, d]`` quadratic form in which the kernel's correlation falls about equally in all directions."""
    form = torch.zeros(dimensions, dimensions, dtype=torch.float64, device=device)

    def add(node: Any, axes: Tensor, select: bool) -> None:
        selects = select and getattr(node, "active_dims", None) is not None
        if selects:
            axes = axes[:, node.active_dims]
        if isinstance(node, Matern) or getattr(node, "has_lengthscale", False):
            if isinstance(node, Matern) and node.anisotropy is not None:
                axes = axes @ node.anisotropy.double()
            scaled = axes / torch.as_tensor(node.lengthscale, device=device).flatten()
            form.add_((scaled @ scaled.mT).detach())
        for name, child in node.named_children():
            add(child, axes, select=not (selects and name == "base_kernel"))  # a wrapper repeats its base's columns

    identity = torch.eye(dimensions, dtype=torch.float64, device=device)
    add(kernel, identity, select=True)
    return torch.where(form.trace() > 0, form / form.trace().clamp_min(math.ulp(0)), identity / dimensions)


def metric_axes(kernel: Kernel, dimensions: int, device: torch.device) -> Tensor:
    """A ``[d, d]`` matrix A for which AA' is the `metric`."""
    form = metric(kernel, dimensions, device)
    scale = form.diagonal().sqrt().clamp_min(1e-150)  # taken out first, so that unlike units cost no digits
    values, vectors = torch.linalg.eigh(form / scale / scale[:, None])
    return scale[:, None] * vectors * values.clamp_min(0).sqrt() @ vectors.mT
