"""Unconditional draws of a field, in time linear in the number of sites."""

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ...inputs import Sites
from ...kernels import correlate
from ...runtime.tensors import snapshot
from .. import neighbors
from ..exact.prediction import covariance_root
from .local import krige_all

_DENSE = 1000  # up to this many sites, an exact draw is as cheap
_SIMULATION_NOISE = 1e-10  # of the kernel's variance; without a nugget, smooth kernels cannot be factorised


def simulate(kernel: Kernel, points: Tensor, count: int, k: int, generator: torch.Generator) -> Tensor:
    """``[len(points), count]`` draws of the latent field, each site given its k nearest earlier ones."""
    distinct, copies = np.unique(points.cpu().double().numpy(), axis=0, return_inverse=True)
    n, order = len(distinct), neighbors.ordering(len(distinct))
    coords, kernel = torch.from_numpy(distinct[order]).to(points.device), snapshot(kernel, dtype=torch.float64)
    back = torch.from_numpy(np.argsort(order)[copies.ravel()]).to(points.device)
    if n <= _DENSE:
        root = covariance_root(correlate(kernel, coords, coords))
        return (root @ root.new_empty(n, count).normal_(generator=generator))[back].to(points.dtype)
    found = neighbors.earlier(neighbors.Embedding(kernel, coords)(coords), np.arange(n), k)
    index = torch.from_numpy(found).to(points.device).long()
    sites = Sites(coords, coords[:, :0], correlate(kernel, coords, coords, diag=True).clamp_min(1e-200))
    weights, variance = krige_all(kernel, coords.new_tensor([_SIMULATION_NOISE]), sites, index, coords)
    field = coords.new_zeros(n, count)
    for start in range(0, n, 256):  # forward substitution, a dense block at a time
        rows = slice(start, start + 256)
        near, weight = index[rows].clamp_min(0), weights[0, rows]
        known = torch.nn.functional.embedding_bag(near, field, per_sample_weights=weight, mode="sum")
        noise = torch.randn(known.shape, generator=generator, dtype=known.dtype, device=known.device)
        block = field.new_zeros(len(near), len(near)).scatter_add_(
            1, (near - start).clamp_min(0), -weight * (near >= start)
        )
        innovation = (
            noise * (variance[0, rows, None].clamp_min(0) + _SIMULATION_NOISE * sites.relative_noise[rows, None]).sqrt()
        )
        field[rows] = torch.linalg.solve_triangular(block, known + innovation, upper=False, unitriangular=True)
    return field[back].to(points.dtype)
