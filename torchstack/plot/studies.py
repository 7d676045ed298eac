"""The results of a simulation study."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from .common import axes, label_axes

_LABELS = {
    "rmspe": "root mean square error at the test sites",
    "rmse_latent": "root mean square error of the latent field",
    "mean_log_density": "mean log density at the test sites",
    "crps": "CRPS",
    "coverage": "coverage of 95% intervals",
}
_PARAMETERS = "range", "sill", "nugget"


def study(table: Any, score: str = "rmspe", *, ax: Axes | None = None) -> Axes:
    """A box for each method and size, over the replicates of `experiments.study`.

    Args:
        table: Its result.
        score: One of its columns; or "range", "sill" or "nugget", for each data set's 95% interval.

    Example:
        >>> ax = plot.study(experiments.study("simulation1", n=40, replicates=2, methods=["means"], num_test=10))
    """
    columns = list(getattr(table, "columns", ()))
    if not {"n", "method"} <= set(columns):
        raise TypeError(f"table must come from torchstack.experiments.study; got {type(table).__name__}")
    column = f"{score}_lower" if score in _PARAMETERS else score
    if column not in columns[3:]:
        raise ValueError(f"the table has no {score!r}; it has {columns[3:]}")
    if table[column].isna().all():
        raise ValueError(f"no method in the table has a {score!r}")
    ax, table = axes(ax), table[table[column].notna()]
    sizes, methods = sorted(set(table.n)), list(dict.fromkeys(table.method))
    width = 0.8 / len(methods)
    for j, method in enumerate(methods):
        each = [table[(table.n == size) & (table.method == method)] for size in sizes]
        places, colour = np.arange(len(sizes)) + width * (j + 0.5) - 0.4, f"C{j}"
        if score in _PARAMETERS:
            for place, own in zip(places, each, strict=True):
                across = place + width * 0.8 * ((np.arange(len(own)) + 0.5) / len(own) - 0.5)
                ax.vlines(across, own[column], own[f"{score}_upper"], color=colour, linewidth=1)
            method += f": {table[table.method == method][f'{score}_covered'].mean():.0%} hold the truth"
        else:
            style: dict[str, Any] = {"boxprops": {"facecolor": colour}, "medianprops": {"color": "black"}}
            ax.boxplot([own[score] for own in each], positions=places, widths=0.8 * width, patch_artist=True, **style)
        ax.plot([], [], "s", color=colour, label=method)
    if score in _PARAMETERS:
        ax.axhline(table[f"{score}_true"].iloc[0], color="black", linestyle="--", linewidth=1, label="the truth")
    ax.set_xticks(range(len(sizes)), [f"{size:,}" for size in sizes])
    ax.set(xlim=(-0.5, len(sizes) - 0.5), yscale="log" if score in (*_PARAMETERS, "seconds") else "linear")
    label_axes(
        ax, "training sites", f"95% intervals of the {score}" if score in _PARAMETERS else _LABELS.get(score, score)
    )
    ax.legend(frameon=False, fontsize="small", ncols=min(len(methods), 5), loc="lower center", bbox_to_anchor=(0.5, 1))
    return ax
