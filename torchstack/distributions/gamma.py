"""Gamma draws from a given generator."""

import numpy as np
import torch
from numpy.polynomial import chebyshev
from scipy.special import gammaincinv
from torch import Tensor

_NODES = 16  # for a relative error below 1e-8 at shapes above 1


def draw_gamma(shape: Tensor, generator: torch.Generator | None = None) -> Tensor:
    """Gamma draws with rate 1. ``Gamma.sample`` calls the same function but takes no generator."""
    return torch._standard_gamma(shape, generator=generator)


def shared_gamma(shape: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """``[count, m]`` gamma draws for ``[m]`` shapes above 1. Each row is one random quantile of them all.

    SciPy's quantile function takes microseconds, so it is called at a few shapes and interpolated in shape^(−1/2).
    """
    level = shape.new_empty(count, dtype=torch.float64).uniform_(generator=generator).cpu().numpy().clip(1e-16)
    nodes = chebyshev.chebpts1(_NODES)
    shapes = ((nodes + 1) / 2) ** -2
    values = np.log(gammaincinv(shapes, level[:, None]) / shapes)
    coefficients = shape.new_tensor(values @ np.linalg.inv(chebyshev.chebvander(nodes, _NODES - 1)).T)
    degrees = torch.arange(_NODES, device=shape.device)[:, None]
    return shape * (coefficients @ (degrees * (2 * shape.rsqrt() - 1).acos()).cos()).exp()
