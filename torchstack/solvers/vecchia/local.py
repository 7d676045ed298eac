"""Many small kriging problems at once: each target from its own few neighbours."""

from collections.abc import Sequence
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ...inputs import Sites
from ...kernels import Distances, correlate_between
from ...runtime.batching import batch_size
from ...runtime.derivatives import differentiable_once
from ...runtime.tensors import concatenate
from ..base import runs_of
from ..elimination import regress_last_, suits_elimination, take_sets

_ABSENT = 1e30  # a neighbour with this much noise gets no weight, so short lists need no special case


def rows_per_batch(k: int, device: torch.device) -> int:
    return batch_size(50 * (k + 1) ** 2, device)


def krige_locally(
    kernels: Sequence[Kernel], noise_ratio: Tensor, sites: Sites, index: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """For B candidates, krige the last site in each row of the ``[T, k + 1]`` index from the others.

    Returns:
        The weights ``[B, T, k]``, the latent variance ``[B, T]``, and whether the factorisation succeeded ``[B, T]``.
    """
    points, others = take_sets(sites.coords, index), index[:, :-1]
    relative_noise = take_sets(sites.relative_noise[:, None], others)[..., 0]
    noise = (noise_ratio[:, None, None] * relative_noise).masked_fill_(others < 0, _ABSENT)
    pairs = Distances(points, points)
    return concatenate([_krige(correlate_between(kernel, pairs), noise[own]) for kernel, own in runs_of(kernels)])


def _krige(joint: Tensor, noise: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For one kernel's ``[T, k + 1, k + 1]`` values, and ``[B, T, k]`` noise."""
    if not suits_elimination(joint, noise):
        return _Krige.apply(joint, noise)
    found = []
    for own in noise:
        K = joint.clone()
        K.diagonal(dim1=1, dim2=2)[:, :-1].add_(own)
        weights, variance, ok = regress_last_(K)
        ok &= variance.isfinite()
        if not ok.all():
            weights, variance = weights.where(ok[:, None], 0), variance.where(ok, 1)
        found.append((weights[None], variance[None], ok[None]))
    return concatenate(found)


class _Krige(torch.autograd.Function):
    """Autograd's own pass through a batch of small factorisations costs ten times this one."""

    @staticmethod
    def forward(ctx: Any, joint: Tensor, noise: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        factor = joint[:, :-1, :-1].expand(len(noise), -1, -1, -1).clone(memory_format=torch.contiguous_format).mT
        factor.diagonal(dim1=2, dim2=3).add_(noise)
        info = noise.new_empty(noise.shape[:2], dtype=torch.int32)
        torch.linalg.cholesky_ex(factor, out=(factor, info))
        weights = _solve(factor, joint[:, -1, :-1])
        variance = joint[:, -1, -1] - (weights * joint[:, -1, :-1]).sum(-1)
        ok = (info == 0) & variance.isfinite()
        weights = weights.where(ok[..., None], 0)
        ctx.mark_non_differentiable(ok)
        ctx.save_for_backward(factor, weights, ok)
        return weights, variance.where(ok, 1), ok

    @staticmethod
    @differentiable_once
    def backward(ctx: Any, grad_weights: Tensor, grad_variance: Tensor, _: None) -> tuple[Tensor, Tensor]:
        """With e = (−weights, 1), the variance is e'Ce at its minimum, so the gradient in C has rank one."""
        factor, weights, ok = ctx.saved_tensors
        error = torch.nn.functional.pad(-weights, (0, 1), value=1)
        left = torch.nn.functional.pad(_solve(factor, grad_weights), (0, 1)) + grad_variance[..., None] * error
        left = left.where(ok[..., None], 0)
        return (left[..., :, None] * error[..., None, :]).sum(0), (left * error)[..., :-1]


def _solve(factor: Tensor, vector: Tensor) -> Tensor:
    half = torch.linalg.solve_triangular(factor, vector[..., None], upper=False)
    return torch.linalg.solve_triangular(factor.mT, half, upper=True)[..., 0]
