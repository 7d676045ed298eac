"""Distances between sites."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from ..runtime.modes import full_precision


def squared_distances(x1: Tensor, x2: Tensor) -> Tensor:
    """``[..., n, m]``, from exact differences."""
    axes = zip(x1.movedim(-1, 0).contiguous(), x2.movedim(-1, 0).contiguous(), strict=True)
    steps = (a[..., :, None] - b[..., None, :] for a, b in axes)
    square = next(steps).square_()
    for step in steps:
        square.addcmul_(step, step)
    return square


class Distance(torch.autograd.Function):
    """Euclidean distances from exact differences, with gradient 0 at distance 0. Twice as fast as ``cdist``."""

    @staticmethod
    def forward(ctx: Any, x1: Tensor, x2: Tensor) -> Tensor:
        square = squared_distances(x1, x2)
        ctx.save_for_backward(x1, x2, square.sqrt_())
        return square

    @staticmethod
    @once_differentiable
    @full_precision()
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor]:
        x1, x2, distance = ctx.saved_tensors
        origin = x1[..., :1, :] if x1.shape[-2] else 0
        x1, x2, weight = x1 - origin, x2 - origin, (grad / distance).masked_fill_(distance == 0, 0)
        return x1 * weight.sum(-1)[..., None] - weight @ x2, x2 * weight.sum(-2)[..., None] - weight.mT @ x1
