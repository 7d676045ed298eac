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


class GammaQuantiles:
    """Random levels, at each of which it gives the quantiles of gamma distributions with rate 1 and any shapes above 1.

    SciPy's quantile function takes microseconds, so it is called at a few shapes and interpolated in shape^(−1/2).
    """

    def __init__(self, like: Tensor, count: int, generator: torch.Generator) -> None:
        level = like.new_empty(count, dtype=torch.float64).uniform_(generator=generator).cpu().numpy().clip(1e-16)
        nodes = chebyshev.chebpts1(_NODES)
        shapes = ((nodes + 1) / 2) ** -2
        values = np.log(gammaincinv(shapes, level[:, None]) / shapes)
        self.coefficients = like.new_tensor(values @ np.linalg.inv(chebyshev.chebvander(nodes, _NODES - 1)).T)

    def at(self, shape: Tensor) -> Tensor:
        """``[count, m]`` for ``[m]`` shapes."""
        degrees = torch.arange(_NODES, device=shape.device)[:, None]
        return shape * (self.coefficients @ (degrees * (2 * shape.rsqrt() - 1).acos()).cos()).exp()
