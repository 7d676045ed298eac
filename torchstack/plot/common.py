"""What the figures share."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.ticker import LogLocator, NullFormatter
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


def label_logs(axis: Axis, low: float, high: float) -> None:
    """Plain numbers on a log scale, with some between the powers of ten if it is short."""
    if axis.get_scale() == "log" and high < 300 * low:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high > 8 * low else range(1, 10)))
    axis.set_major_formatter("{x:,g}")
    axis.set_minor_formatter(NullFormatter())


def plain_values(values: Any) -> np.ndarray:
    """Durations become days, and dates in UTC lose their zone."""
    values = array(values) if isinstance(values, Tensor) else values
    if values.dtype == object:
        return np.array([time.replace(tzinfo=None) for time in values], "M8[us]")
    return values / np.timedelta64(1, "D") if values.dtype.kind == "m" else values


def label_dates(ax: Axes, show_year: bool = True) -> None:
    ax.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=7))
    ax.xaxis.set_major_formatter(ConciseDateFormatter(locator, show_offset=show_year))


def set_ticks(ax: Axes, x: np.ndarray, show_year: bool = True) -> None:
    """Give the horizontal axis ticks that suit these `plain_values`, which are dates or numbers."""
    if x.dtype.kind == "M":
        label_dates(ax, show_year)
    else:
        ax.locator_params("x", nbins=5 if np.abs(x).max() < 10_000 else 3)  # long numbers would touch
