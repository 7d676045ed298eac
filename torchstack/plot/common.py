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


class Literal(str):
    """A label that holds a name from the user's data. Matplotlib would read any text between two $ as mathematics."""


def label_axes(ax: Axes, x: str | None = None, y: str | None = None) -> None:
    """With text that may hold names from the user's data."""
    if x is not None:
        ax.set_xlabel(x, parse_math=False)
    if y is not None:
        ax.set_ylabel(y, parse_math=False)
