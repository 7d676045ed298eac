"""Figures of classes and grades."""

from typing import Any

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch
from torch.distributions import Distribution

from ..distributions import ClassMixture
from ..metrics import read_classes
from .common import array, axes, label_axes

_IN_A_COLUMN = 16  # of a legend
_MOST_COUNTED = 20  # classes; with more, a confusion table has no room for numbers


def class_colours(count: int, ordered: bool) -> np.ndarray:
    """``[count, 4]``. Grades run from light to dark."""
    if ordered:
        return colormaps["YlOrBr"](np.linspace(0.15, 0.95, count))
    strong, pale = (colormaps["tab20"](np.arange(start, 20, 2)) for start in (0, 1))
    return np.resize(
        np.r_[strong, pale, *(colormaps[name](np.arange(20)) for name in ("tab20b", "tab20c"))], (count, 4)
    )


def class_style(names: list[str], ordered: bool) -> dict[str, Any]:
    """Matplotlib's keywords for the classes' positions."""
    return {"cmap": ListedColormap(class_colours(len(names), ordered)), "vmin": -0.5, "vmax": len(names) - 0.5}


def class_legend(ax: Axes, drawn: Any, names: list[str], title: str) -> None:
    """Beside a map. It stays when the map gets a legend of its marks too."""
    patches = [Patch(color=colour) for colour in drawn.to_rgba(np.arange(len(names)))]
    style: dict[str, Any] = {
        "frameon": False,
        "fontsize": "small",
        "title_fontsize": "small",
        "handlelength": 1,
        "alignment": "left",
    }
    columns = -(-len(names) // _IN_A_COLUMN)
    legend = ax.legend(patches, [""] * len(names), loc="center left", bbox_to_anchor=(1, 0.5), ncols=columns, **style)
    legend.set_title(title)
    for text, name in zip([legend.get_title(), *legend.get_texts()], [title, *names], strict=True):
        text.set(text=name, parse_math=False)  # given as a label, a name that starts with _ would be left out
    ax.add_artist(legend).set_clip_on(False)
    ax.legend_ = None


@torch.no_grad()
def confusion(prediction: Distribution, y: Any, *, ax: Axes | None = None) -> Axes:
    """How often each true class was taken for each other. A cell's colour is its share of its row.

    Example:
        >>> ax = plot.confusion(ts.fit(coords, y > 1, family="categorical").held_out, y > 1)
    """
    found, ax = read_classes(prediction, y), axes(ax)
    counts, names = array(found.confusion(y)), found.scheme.names
    shares = counts / counts.sum(1, keepdims=True).clip(1)
    ax.imshow(shares, cmap="Blues", vmin=0, vmax=1)
    size = "small" if len(names) <= 8 else "x-small" if len(names) <= _MOST_COUNTED else 4
    for row, column in np.argwhere(counts) if len(names) <= _MOST_COUNTED else ():
        colour = "white" if shares[row, column] > 0.5 else "black"
        ax.text(column, row, str(counts[row, column]), ha="center", va="center", color=colour, fontsize=size)
    style: dict[str, Any] = {"fontsize": size, "parse_math": False}
    ax.set_xticks(range(len(names)), names, rotation=45, ha="right", rotation_mode="anchor", **style)
    ax.set_yticks(range(len(names)), names, **style)
    label_axes(ax, f"likeliest {found.name}", f"true {found.name}")
    return ax


def draw_reliability(ax: Axes, prediction: ClassMixture, y: Any, label: str | None = None) -> Axes:
    """How often the chances of all the classes came true."""
    (chance, frequency, count), first = prediction.reliability(y), not ax.lines
    ax.plot(chance, frequency, "o-", markersize=4, label=label or "observed")
    if first:
        reach = 1.96 * np.sqrt(chance * (1 - chance) / count)
        ax.plot([0, 1], [0, 1], color="black", linewidth=0.8, label="calibrated")
        low, high = np.clip([chance - reach, chance + reach], 0, 1)
        ax.fill_between(chance, low, high, color="0.85", label="95% band, if errors are independent")
    label_axes(ax, f"predicted chance of a class of {prediction.name}", "share that came true")
    ax.set_aspect("equal")
    ax.legend(fontsize="small", loc="upper left")
    return ax
