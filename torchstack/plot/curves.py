"""The effects of covariates and terms."""

import math
from collections.abc import Iterable
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import torch
from matplotlib.axes import Axes

from ..api import Stack
from ..api.views import find_outcome, name_response, name_scale, ranked_effects
from ..inputs import Observations, Place, check_level
from ..queries import names_season
from .common import array, label_axes, plain_values, set_ticks

_MOST_PANELS = 12
_MOST_NAMED = 25  # levels; more are ranked, and have no names
_MOST_TICKS = 2000  # in a rug


@torch.no_grad()
def effects(
    stack: Stack,
    columns: Any = None,
    *,
    target: str | None = None,
    level: float = 0.95,
    outcome: str | int | None = None,
    ax: Any = None,
) -> np.ndarray:
    """A panel for each `Stack.effect`: curves with bands and the data's rug, and levels with intervals.

    New panels share their vertical scale, so that a covariate that matters little looks flat.

    Args:
        stack: The fit.
        columns: Names or positions. By default, any seasons and random effects, and then the covariates with the
            largest shares, up to 12 in all.
        target: As in `Stack.effect`. By default the signal; but for a hurdle's covariates the response, which has both
            its parts.
        level: Of the bands and the intervals.
        outcome: Of several outcomes, the name or position of one.
        ax: One axes for each panel.

    Returns:
        An array of the axes.

    Example:
        >>> axes = plot.effects(stack)
    """
    check_level(level)
    if target == "response":
        stack.data.refuse_classes("plot.effects with target='response'", "plot what stack.effect returns")
    position = find_outcome(stack, outcome, "effects")
    if columns is None:
        columns = ranked_effects(stack, seasons=target != "response")[:_MOST_PANELS]
    columns = list(columns) if isinstance(columns, Iterable) and not isinstance(columns, str) else [columns]
    is_whole = "presence" in getattr(stack, "parts", ()) and not any(names_season(stack.data, x) for x in columns)
    target = target or ("response" if is_whole else "signal")
    subject = stack.data.schema.outcome if position is None else stack.data.schema.outcomes[position]
    label = f"effect on {name_scale(stack, position)}" if target == "signal" else name_response(stack, subject)
    if not columns:
        raise ValueError("there is no effect to plot; fit with X, or with a Season")
    found = [stack.effect(column, target=target) for column in columns]
    panels = _new_panels(len(found)) if ax is None else np.array(ax, object).ravel()
    if len(panels) != len(found):
        raise ValueError(f"ax has {len(panels)} axes, but there are {len(found)} effects; pass columns=")
    for panel, (values, effect) in zip(panels, found, strict=True):
        name = effect.name.removeprefix("effect of ")
        effect = effect if position is None else effect[:, position]
        lines = [array(x) for x in (effect.mean, *effect.interval(level))]
        if target == "signal":
            panel.axhline(0, color="0.6", linewidth=0.6)
        label_axes(panel, name)
        if isinstance(values, list):
            _draw_levels(panel, values, *lines)
        else:
            _draw_curve(panel, values, _observed(stack.data, name, values), *lines)
        if ax is not None or panel.get_subplotspec().is_first_col():
            label_axes(panel, y=label)
    return panels


def _new_panels(count: int) -> np.ndarray:
    across = min(count, 3 if count in (5, 6, 9) else 4)
    down = math.ceil(count / across)
    size = max(3 * across, 4.5), 0.6 + 2.5 * down
    panels = plt.subplots(down, across, figsize=size, sharey=True, squeeze=False, layout="constrained")[1].ravel()
    for spare in panels[count:]:
        spare.remove()
    return panels[:count]


def _observed(data: Observations, name: str, values: Any) -> Any:
    """The data's own values. For a season, their times are moved into the cycle that is drawn."""
    clock = data.schema.clock
    if name in data.schema.covariates.names or clock is None:
        return data.sites.X[:, data.schema.positions[name][0]].unique()
    start, end = clock.read(values, len(values))[[0, -1]].tolist()
    return clock.times(((data.column(Place.TIME) - start) % (end - start) + start).unique())


def _draw_curve(ax: Axes, values: Any, observed: Any, mean: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
    x, rug = plain_values(values), plain_values(observed)
    rug = rug[np.unique(np.linspace(0, len(rug) - 1, _MOST_TICKS).round().astype(int))]
    ax.fill_between(x, lower, upper, color="C0", alpha=0.25, linewidth=0)
    ax.plot(x, mean, color="C0")
    ax.plot(rug, np.full(len(rug), 0.02), "|", color="0.2", alpha=0.4, markersize=6, transform=ax.get_xaxis_transform())
    set_ticks(ax, x, show_year=False)


def _draw_levels(ax: Axes, levels: list[str], mean: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
    few = len(levels) <= _MOST_NAMED
    order, x = np.arange(len(levels)) if few else np.argsort(mean), np.arange(len(levels))
    ax.vlines(x, lower[order], upper[order], color="C0", alpha=0.6 if few else 0.25, linewidth=1.5 if few else 0.6)
    ax.plot(x, mean[order], "o", color="C0", markersize=4 if few else 1)
    if few:
        ax.set_xticks(x, levels, fontsize="small" if len(levels) <= 12 else "xx-small", parse_math=False)
        if len(levels) * max(map(len, levels)) > 28:
            plt.setp(ax.get_xticklabels(), rotation=40, ha="right", rotation_mode="anchor")
        ax.set_xlim(-0.5, len(levels) - 0.5)
    else:
        ax.set_xlabel(f"{ax.get_xlabel()}: {len(levels):,} levels, ranked")
