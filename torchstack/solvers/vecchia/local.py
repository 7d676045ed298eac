"""Many small kriging problems at once: each target from its own few neighbours."""

from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.autograd.function import once_differentiable

from ...inputs import Sites
from ...kernels import correlate
from ...runtime.batching import batch_size
from ..neighbors import take

_ABSENT = 1e30  # a neighbour with this much noise gets no weight, so short lists need no special case


def rows_per_batch(k: int, device: torch.device) -> int:
    return batch_size(100 * (k + 1) ** 2, device)


def krige_locally(
    kernel: Kernel, noise_ratio: Tensor, sites: Sites, index: Tensor, targets: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Krige ``[T, d]`` targets from the ``[T, k]`` sites in `index`, for B noise ratios.

    Returns:
        The weights ``[B, T, k]``, the latent variance ``[B, T]``, and whether the factorisation succeeded ``[B, T]``.
    """
    points = torch.cat([take(sites.coords, index), targets[:, None]], 1)
    joint = correlate(kernel, points, points)
    noise = (noise_ratio[:, None, None] * take(sites.relative_noise, index)).masked_fill(index < 0, _ABSENT)
    return _Krige.apply(joint, noise)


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
    @once_differentiable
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
