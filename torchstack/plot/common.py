"""What the figures share."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from torch import Tensor
from torch.distributions import Distribution


def axes(ax: Axes | None) -> Axes:
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy()


def name_of(prediction: Distribution) -> str:
    return getattr(prediction, "name", "y")
