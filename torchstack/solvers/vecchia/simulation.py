"""Unconditional draws of a field, in time linear in the number of sites."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.autograd.function import once_differentiable

from ...inputs import Sites
from ...kernels import correlate
from ...runtime.tensors import snapshot
from .. import neighbors
from ..exact.prediction import covariance_root
from .local import krige_all

_DENSE = 1000  # up to this many sites, an exact draw is as cheap
_BLOCK = 256
_SIMULATION_NOISE = 1e-10  # of the kernel's variance; without a nugget, smooth kernels cannot be factorised


def simulate(kernel: Kernel, points: Tensor, count: int, k: int, generator: torch.Generator) -> Tensor:
    """``[len(points), count]`` draws of the latent field, each site given its k nearest earlier ones."""
    _, first, copies = np.unique(points.detach().cpu().numpy(), axis=0, return_index=True, return_inverse=True)
    n, order = len(first), neighbors.ordering(len(first))
    coords, kernel = snapshot((points[torch.from_numpy(first[order]).to(points.device)], kernel), dtype=torch.float64)
    back = torch.from_numpy(np.argsort(order)[copies.ravel()]).to(points.device)
    if n <= _DENSE:
        root = covariance_root(correlate(kernel, coords, coords))
        return (root @ root.new_empty(n, count).normal_(generator=generator))[back].to(points.dtype)
    found = neighbors.earlier(neighbors.Embedding(kernel, coords)(coords), np.arange(n), k)
    index = torch.from_numpy(found).to(points.device).long()
    sites = Sites(coords, coords[:, :0], correlate(kernel, coords, coords, diag=True).clamp_min(1e-200))
    weights, variance = krige_all(kernel, coords.new_tensor([_SIMULATION_NOISE]), sites, index, coords)
    deviation = (variance[0].clamp_min(0) + _SIMULATION_NOISE * sites.relative_noise).sqrt()
    innovation = deviation[:, None] * coords.new_empty(n, count).normal_(generator=generator)
    return _Substitute.apply(innovation, weights[0], index.clamp_min(0))[back].to(points.dtype)


def _blocks(weights: Tensor, index: Tensor, starts: range) -> Iterator[tuple[slice, Tensor]]:
    """Some rows, and minus the dense triangle of their weights on each other."""
    for start in starts:
        rows = slice(start, start + _BLOCK)
        within, block = index[rows] - start, weights.new_zeros(len(index[rows]), len(index[rows]))
        yield rows, block.scatter_add_(1, within.clamp_min(0), -weights[rows] * (within >= 0))


class _Substitute(torch.autograd.Function):
    """Solve field_i = innovation_i + Σ_j weights_ij field[index_ij], a dense block at a time."""

    @staticmethod
    def forward(ctx: Any, innovation: Tensor, weights: Tensor, index: Tensor) -> Tensor:
        field = torch.zeros_like(innovation)
        for rows, block in _blocks(weights, index, range(0, len(field), _BLOCK)):
            known = torch.nn.functional.embedding_bag(index[rows], field, per_sample_weights=weights[rows], mode="sum")
            field[rows] = torch.linalg.solve_triangular(
                block, known + innovation[rows], upper=False, unitriangular=True
            )
        ctx.save_for_backward(field, weights, index)
        return field

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor, None]:
        """The transposed system, from the last block to the first."""
        field, weights, index = ctx.saved_tensors
        adjoint, grad_weights = grad.clone(), torch.empty_like(weights)
        for rows, block in _blocks(weights, index, range(0, len(field), _BLOCK)[::-1]):
            own = torch.linalg.solve_triangular(block.mT, adjoint[rows], upper=True, unitriangular=True)
            adjoint.index_add_(0, index[rows].flatten(), (weights[rows, :, None] * own[:, None]).flatten(0, 1))
            adjoint[rows], grad_weights[rows] = own, (field[index[rows]] * own[:, None]).sum(-1)
        return adjoint, grad_weights, None
