"""The Matérn correlation at fixed distances, for a sampler that changes its decay and ν at every step.

R is smooth in the log of the distance. So in each unit of that it is computed at a few nodes only, and carried to the
distances by a fixed matrix of Chebyshev polynomials. Gradients go back the same way.
"""

import math

import numpy as np
import torch
from numpy.polynomial import chebyshev
from scipy.special import kve
from torch import Tensor

LARGEST_NU = 20  # beyond, K_ν overflows where R is still visibly below 1
_NODES = chebyshev.chebpts1(14)  # for values within about 1e-11
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1)).T
_TO_SLOPE = np.pad(chebyshev.chebder(np.eye(len(_NODES)), scl=2), ((0, 1), (0, 0))).T
_STEP = 2e-7  # of the difference in log ν


class FixedDistances:
    """For a sorted vector of distances above 0."""

    def __init__(self, distance: Tensor) -> None:
        position = (distance / distance[0]).log()
        self.counts = position.long().bincount().tolist()
        self.nodes = distance[0].item() * np.exp(np.arange(len(self.counts))[:, None] + (_NODES + 1) / 2)
        angle = (2 * position.frac() - 1).acos()
        self.bases = (torch.arange(len(_NODES), device=angle.device)[:, None] * angle).cos_().split(self.counts, 1)

    def series(self, decay: float, nu: float) -> np.ndarray:
        """The ``[units, nodes]`` coefficients of R."""
        x = (decay * self.nodes).clip(1e-300, 1e4)
        with np.errstate(over="ignore"):
            values = np.exp(np.log(kve(nu, x)) + nu * np.log(x / 2) - x + math.log(2) - math.lgamma(nu))
        return values.clip(max=1) @ _TO_SERIES

    def correlation(self, series: np.ndarray) -> Tensor:
        return torch.cat([row @ basis for row, basis in zip(self.bases[0].new_tensor(series), self.bases, strict=True)])

    def gradient(self, weight: Tensor, series: np.ndarray, decay: float, nu: float) -> list[float]:
        """That of Σ weight × R, in the logs of the decay and ν. The decay only shifts R along the log distance."""
        parts = zip(self.bases, weight.split(self.counts), strict=True)
        moments = torch.stack([basis @ part for basis, part in parts]).cpu().numpy()
        change = self.series(decay, nu * math.exp(_STEP)) - series
        return [(series @ _TO_SLOPE * moments).sum(), (change * moments).sum() / _STEP]
