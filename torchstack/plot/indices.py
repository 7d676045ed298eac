"""Totals by group, such as a survey's index over time."""

from numbers import Real

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ..queries import Totals
from .classes import class_colours
from .common import array, axes, label_dates


def totals(index: Totals, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """The means of `Stack.totals` with their intervals: a line and a band over numbers or dates, and otherwise bars.

    Several outcomes or classes each have their own.

    Example:
        >>> ax = plot.totals(stack.totals(new_coords, new_X, by=[2020, 2020, 2021, 2021, 2023]))
    """
    if not isinstance(index, Totals):
        raise TypeError(f"index must come from Stack.totals; got {type(index).__name__}")
    names, labels = list(index.outcomes), index.labels
    mean, lower, upper = (array(x).reshape(len(labels), -1).T for x in (index.mean, *index.interval(level)))
    if names and len(labels) == 1:  # as the areas of classes
        names, labels, mean, lower, upper = [], names, mean.T, lower.T, upper.T
    ax, first, band = axes(ax), labels[0], "" if names else f"{100 * level:g}% interval"
    is_date = isinstance(first, np.datetime64) or hasattr(first, "toordinal")
    is_line = len(labels) > 1 and (is_date or isinstance(first, Real) and not isinstance(first, bool))
    places, colours = np.arange(len(labels)), class_colours(len(mean), False)
    for j, (name, colour) in enumerate(zip(names or ["mean"], colours, strict=True)):
        if is_line:
            ax.fill_between(labels, lower[j], upper[j], color=colour, alpha=0.25, linewidth=0, label=band)
            ax.plot(labels, mean[j], "o-", color=colour, markersize=4, label=name)
        else:
            beside = places + 0.8 * (j + 0.5) / len(mean) - 0.4
            ax.vlines(beside, lower[j], upper[j], color=colour, alpha=0.5, linewidth=3, label=band)
            ax.plot(beside, mean[j], "o", color=colour, label=name)
    if not is_line:
        is_long = sum(len(str(x)) for x in labels) > 50
        ax.set_xticks(places, [str(x) for x in labels], rotation=90 * is_long, parse_math=False)
        ax.set_xlim(-0.5, len(labels) - 0.5)
    elif is_date:
        label_dates(ax)
    elif all(x == round(x) for x in labels):
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    if lower.min() >= 0 and not index.is_average:
        ax.set_ylim(bottom=0)
    ax.set_ylabel(f"{'mean, weighted by' if index.is_average else 'total of'} {index.name}", parse_math=False)
    legend = ax.legend(ax.lines[-len(names) :], [""] * len(names), frameon=False) if names else ax.legend(frameon=False)
    for text, name in zip(legend.get_texts(), names, strict=False):
        text.set(text=name, parse_math=False)
    return ax
