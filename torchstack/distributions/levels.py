"""Where observations fall in their predictions."""

import numpy as np
from torch import Tensor

from .counts import CountMixture
from .mixtures import Mixture
from .scaled import HurdleMixture


def levels(prediction: Mixture, y: Tensor, censored: Tensor | None = None) -> Tensor:
    """The cdf at y, which is uniform if the prediction is calibrated.

    A count, a hurdle's zero or a censored value spans a range of levels, and gets a random one from a fixed seed.
    """
    upper = lower = prediction.cdf(y)
    if isinstance(prediction, CountMixture):
        lower = prediction.cdf(y - 1)
    if isinstance(prediction, HurdleMixture):
        lower = lower.masked_fill(y == 0, 0)
    if censored is not None:
        lower = lower.masked_fill(censored, 0)
    return lower.lerp(upper, upper.new_tensor(np.random.default_rng(0).random(upper.shape)))
