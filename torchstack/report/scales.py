"""Log scales, for an outcome that is skewed."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm

from ..api import Stack
from ..plot.common import array, label_logs

_SKEW = 3  # the top of the readings lies so many times as far from their median as their bottom does
_SPAN = 1e4  # of a colour scale; a habitat's empty ground would take up all the rest


def is_skewed(stack: Stack, outcome: int | None) -> bool:
    readings = stack.data.readings
    y = array(readings.y if outcome is None else readings.y[:, outcome])
    y = y if readings.size is None else y / array(readings.size)
    low, middle, high = np.nanquantile(y, [0.025, 0.5, 0.975])
    return bool(np.nanmin(y) >= 0 and high - middle > _SKEW * (middle - low) and len(np.unique(y)) > 2)


def colour_scale(stack: Stack, outcome: int | None, values: np.ndarray) -> dict[str, Any]:
    """Matplotlib's keywords for a map. One that spans less than a factor of two has no use for logs."""
    low, high = np.nanmin(values), np.nanmax(values)
    return {"norm": LogNorm(max(low, high / _SPAN), high)} if is_skewed(stack, outcome) and high > 2 * low > 0 else {}


def use_log_axes(ax: Axes, observed: np.ndarray, predicted: np.ndarray) -> None:
    """Both alike. They are linear below the least reading above zero, so that zeros show."""
    least, top = observed[observed > 0].min(), 2 * max(observed.max(), predicted.max())
    is_positive = min(observed.min(), predicted.min()) > 0
    bottom = min(least, predicted.min()) / 2 if is_positive else min(predicted.min(), 0) - least / 3
    for scale, axis in ((ax.set_xscale, ax.xaxis), (ax.set_yscale, ax.yaxis)):
        scale("log") if is_positive else scale("symlog", linthresh=10 ** np.ceil(np.log10(least)), linscale=0.5)
        label_logs(axis, max(bottom, least / 10), top)
    ax.set(xlim=(bottom, top), ylim=(bottom, top))
