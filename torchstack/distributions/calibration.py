"""Where observations fall in their predictions."""

import numpy as np
from torch import Tensor

from .mixtures import Mixture


def levels(prediction: Mixture, y: Tensor, censored: Tensor | None = None) -> Tensor:
    """The cdf at y, which is uniform if the prediction is calibrated.

    A value at which the distribution jumps, or a censored one, spans a range of levels. It gets a random one,
    from a fixed seed (Dunn and Smyth, 1996).
    """
    upper = prediction.cdf(y)
    lower = prediction._below(y, upper)
    if censored is not None:
        lower = lower.masked_fill(censored, 0)
    return lower.lerp(upper, upper.new_tensor(np.random.default_rng(0).random(upper.shape)))
