"""Our kernels in plain operations, which trace and have derivatives of any order. The usual ones are faster."""

import math
from functools import reduce

import numpy as np
import torch
from gpytorch.kernels import Kernel
from gpytorch.settings import trace_mode
from torch import Tensor

from .evaluation import correlate
from .matern import Matern, TwoScale

_LEAST_LOG = -23  # of the weight that the quadrature leaves out


def plain_correlation(kernel: Kernel, x1: Tensor, x2: Tensor, diag: bool = False) -> Tensor:
    """As `correlate`. A sum of terms, or a formula, has a method of this name. With `diag`, x2 must equal x1."""
    if diag and type(kernel) in (Matern, TwoScale):
        return torch.ones_like(x1[..., 0])
    if type(kernel) is Matern:
        return _matern(_squares(kernel, x1, x2) * kernel.decay.square(), float(kernel.nu))
    if type(kernel) is TwoScale:
        long = _matern(_squares(kernel.short, x1, x2) * kernel.raw_long_decay.exp().square(), 0.5)
        return long.lerp(plain_correlation(kernel.short, x1, x2, diag), kernel.raw_share.sigmoid())
    if hasattr(type(kernel), "plain_correlation"):
        return kernel.plain_correlation(x1, x2, diag)
    with trace_mode():  # in which GPyTorch's kernels leave out their own backward passes
        return correlate(kernel, x1, x2, diag)


def _squares(kernel: Matern, x1: Tensor, x2: Tensor) -> Tensor:
    """Squared distances."""
    steps = x1[..., :, None, :] - x2[..., None, :, :]
    steps = steps if kernel.active_dims is None else steps.index_select(-1, kernel.active_dims)
    return (steps if kernel.anisotropy is None else steps @ kernel.anisotropy).square().sum(-1)


def _matern(square: Tensor, nu: float) -> Tensor:
    """At x², for x = decay × distance."""
    if nu in (0.5, 1.5, 2.5):
        x = square.where(square > 0, 1).sqrt()
        value = (1 + x * (nu > 1) + square * ((nu > 2) / 3)) * (-x).exp()
        return value.where(square > 0, 1 - square * (nu > 1) / (4 * (nu - 1)))  # which has its curvature at 0
    # R is the mean of exp(−x² / 4t) for t ~ Gamma(ν). The trapezoid rule in log t gives it to about 10⁻¹⁰.
    logs = np.arange(_LEAST_LOG / nu, math.log(40 + 3 * nu), 0.4 / math.sqrt(max(nu / 2, 1)))
    weights = np.exp(nu * (logs - math.log(nu)) + nu - np.exp(logs))
    terms = zip((weights / weights.sum()).tolist(), (-np.exp(-logs) / 4).tolist(), strict=True)
    return reduce(torch.add, (weight * (rate * square).exp() for weight, rate in terms))
