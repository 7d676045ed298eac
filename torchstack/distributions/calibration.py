"""Where observations fall in their predictions."""

import math

import numpy as np
import torch
from torch import Tensor

from .mixtures import Mixture
from .quadrature import panels

_TINY = 1e-6
_SEED = 1996_5_236  # not a small one, from whose stream a user may have simulated the readings themselves


def _span(prediction: Mixture, y: Tensor, censored: Tensor | None) -> tuple[Tensor, Tensor]:
    """A value at which the distribution jumps, or a censored one, spans a range of levels."""
    upper = prediction.cdf(y)
    lower = prediction._below(y, upper)
    if censored is None:
        return lower, upper
    return lower.masked_fill(censored < 0, 0), upper.masked_fill(censored > 0, 1)


def levels(prediction: Mixture, y: Tensor, censored: Tensor | None = None) -> Tensor:
    """The cdf at y, which is uniform if the prediction is calibrated.

    A value that spans a range of levels gets a random one, from a fixed seed (Dunn and Smyth, 1996).
    """
    lower, upper = _span(prediction, y, censored)
    return lower.lerp(upper, upper.new_tensor(np.random.default_rng(_SEED).random(upper.shape)))


def normal_scores(levels: Tensor) -> Tensor:
    """A level that rounds to 0 or 1 counts as the nearest that does not."""
    eps = torch.finfo(levels.dtype).eps
    return torch.special.ndtri(levels.clamp(eps, 1 - eps))


def miscalibration(prediction: Mixture, y: Tensor, censored: Tensor | None = None) -> Tensor:
    """About the log score for each row that another shape of distribution could gain (Neyman, 1937).

    If the levels are uniform, the first four Hermite polynomials of their normal scores have means of 0.
    """
    lower, upper = (x.double().clamp(_TINY, 1 - 2 * _TINY) for x in _span(prediction, y, censored))
    upper = upper.maximum(lower + _TINY)
    ends, gain = torch.special.ndtri(torch.stack([lower, upper])), upper.new_zeros(())
    for k in range(1, 5):
        integral = -torch.special.hermite_polynomial_he(ends, k - 1) * (-ends.square() / 2).exp() / math.sqrt(math.tau)
        gain = gain + (integral.diff(dim=0)[0] / (upper - lower)).mean(0).square().mean() / math.factorial(k) / 2
    return gain


@torch.no_grad()
def mean_beyond(prediction: Mixture, limit: Tensor, side: Tensor) -> Tensor:
    """The mean given a value below (`side` −1) or above (1) each ``[n]`` limit, to about 1%.

    Nodes crowd at the low end, for skewed values.
    """
    below = prediction.cdf(limit).clamp(_TINY, 1 - _TINY)
    start, stop = below.where(side > 0, 0), below.where(side < 0, 1)
    ends = prediction.icdf(
        torch.stack([start.where(side > 0, 1e-3 * stop), stop.where(side < 0, stop.lerp(start, 1e-3))])
    )
    low, high = ends.minimum(limit).where(side < 0, ends.maximum(limit))
    u, weights = (x[:, None] for x in panels(limit.new_tensor([0, 1]), 16))
    above = ((stop - prediction.cdf(low.lerp(high, u**3))) / (stop - start)).clamp(0, 1)
    return low + (high - low) * (3 * u.square() * weights * above).sum(0)
