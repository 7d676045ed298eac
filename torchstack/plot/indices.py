"""Totals by group, such as a survey's index over time."""

from numbers import Real

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ..queries import Totals
from .common import array, axes, label_dates


def totals(index: Totals, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """The means of `Stack.totals` with their intervals: a line and a band over numbers or dates, and otherwise bars.

    Example:
        >>> ax = plot.totals(stack.totals(new_coords, new_X, by=[2020, 2020, 2021, 2021, 2023]))
    """
    if not isinstance(index, Totals):
        raise TypeError(f"index must come from Stack.totals; got {type(index).__name__}")
    if index.outcomes:
        raise ValueError("plot.totals takes the totals of one outcome; for several, plot the rows of their table()")
    mean, lower, upper = (array(x) for x in (index.mean, *index.interval(level)))
    ax, first, band = axes(ax), index.labels[0], f"{100 * level:g}% interval"
    is_date = isinstance(first, np.datetime64) or hasattr(first, "toordinal")
    if len(mean) > 1 and (is_date or isinstance(first, Real) and not isinstance(first, bool)):
        ax.fill_between(index.labels, lower, upper, color="C0", alpha=0.25, linewidth=0, label=band)
        ax.plot(index.labels, mean, "o-", color="C0", markersize=4, label="mean")
        if is_date:
            label_dates(ax)
        elif all(x == round(x) for x in index.labels):
            ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    else:
        places, is_long = np.arange(len(mean)), sum(len(str(x)) for x in index.labels) > 50
        ax.vlines(places, lower, upper, color="C0", alpha=0.5, linewidth=3, label=band)
        ax.plot(places, mean, "o", color="C0", label="mean")
        ax.set_xticks(places, [str(x) for x in index.labels], rotation=90 * is_long, parse_math=False)
        ax.set_xlim(-0.5, len(mean) - 0.5)
    if lower.min() >= 0:
        ax.set_ylim(bottom=0)
    ax.set_ylabel(f"total of {index.name}", parse_math=False)
    ax.legend(frameon=False)
    return ax
