"""Figures that show what a fit found, and whether to trust it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from scipy.stats import binom
from torch import Tensor
from torch.distributions import Distribution

from ..api import MCMCFit, Stack
from ..api.views import has_pseudo_data, weighted_candidates
from ..distributions import ClassMixture, levels
from ..inputs import check_option, refuse_several
from ..metrics import read_classes, read_limits, read_prediction
from ..summary.content import write
from .classes import draw_reliability
from .common import array, axes, label_axes, name_of

_MOST_BARS = 15
_MOST_INTERVALS = 1000
_SAMPLED = "decay", "nu", "noise_ratio", "shape"


def weights(stack: Stack, *, ax: Axes | None = None) -> Axes:
    """Bars for the weights above 0.001, at most the 15 heaviest.

    Example:
        >>> ax = plot.weights(stack)
    """
    ax, rows = axes(ax), list(weighted_candidates(stack).values())[:_MOST_BARS]
    unit, labels = stack.data.schema.distance_unit, []
    for row in rows:
        reach = f"range {write('range', row.get('range'))}{f' {unit}' * bool(unit)}, " * bool(row.get("range"))
        labels.append(f"{row['model']}\n{reach}nugget {write('nugget share', row['nugget share'])}")
    ax.bar_label(ax.barh(range(len(rows)), [row["weight"] for row in rows], height=0.6), fmt="%.3f", padding=3)
    ax.set_yticks(range(len(rows)), labels, fontsize="small" if len(rows) <= 8 else "xx-small", parse_math=False)
    ax.set(xlabel="weight", xlim=(0, 1.2 * rows[0]["weight"]), ylim=(max(len(rows), 3) - 0.5, -0.5))
    return ax


@torch.no_grad()
def intervals(prediction: Distribution, y: Any, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """Means and central intervals against the ``[m]`` true values. At most 1,000 are drawn; the title counts all.

    Example:
        >>> ax = plot.intervals(stack.held_out, y)
    """
    mixture, truth = read_prediction(prediction, y)
    values = np.stack([array(x).ravel() for x in (truth, mixture.mean, *mixture.interval(level))])
    return draw_intervals(axes(ax), values, name_of(prediction), level)


def draw_intervals(ax: Axes, values: np.ndarray, name: str, level: float) -> Axes:
    """From ``[4, m]`` values: the true ones, the means, and the intervals' ends."""
    observed, centre, lower, upper = values
    inside = (lower <= observed) & (observed <= upper)
    shown = np.random.default_rng(0).permutation(len(observed))[:_MOST_INTERVALS]
    for rows, colour, label in ((shown[inside[shown]], "C0", "covered"), (shown[~inside[shown]], "C1", "missed")):
        ax.vlines(observed[rows], lower[rows], upper[rows], color=colour, alpha=0.4, linewidth=0.8)
        ax.plot(observed[rows], centre[rows], ".", color=colour, markersize=4, label=f"mean and interval, {label}")
    # A few very wide intervals would flatten all the others.
    low, high = min(np.quantile(lower, 0.03), centre.min()), max(np.quantile(upper, 0.97), centre.max())
    if np.isfinite(span := high - low) and span > 0:
        ax.set_ylim(max(lower.min(), low - span / 2) - span / 20, min(upper.max(), high + span / 2) + span / 20)
    # Two points, since a slope would not suit log scales.
    first, second = observed.mean() + np.array([0, np.ptp(observed) / 1000 or 1e-3])
    ax.axline((first, first), (second, second), color="black", linewidth=0.8, label="predicted = observed")
    ax.legend(fontsize="small")
    label_axes(ax, f"observed {name}", f"predicted {name}")
    ax.set_title(f"{100 * level:g}% intervals cover {inside.mean():.1%}")
    return ax


@torch.no_grad()
def calibration(
    prediction: Distribution, y: Any, *, label: str | None = None, ax: Axes | None = None, censored: Any = None
) -> Axes:
    """The coverage of central intervals at every level. Below the band they are too narrow.

    Counts, exact zeros and non-detects are randomised, so that a calibrated prediction lies on the diagonal.
    `censored` is as in the metrics. For classes it shows how often their chances came true.

    Example:
        >>> ax = plot.calibration(stack.held_out, y)
    """
    if isinstance(prediction, ClassMixture) and censored is None:
        return draw_reliability(axes(ax), read_classes(prediction, y), y, label)
    mixture, truth = read_prediction(prediction, y)
    return draw_calibration(
        axes(ax), levels(mixture, truth, read_limits(mixture, truth, censored)[0]), name_of(prediction), label
    )


def draw_calibration(ax: Axes, found: Tensor, name: str, label: str | None = None) -> Axes:
    """From the `levels` of the readings."""
    needed, nominal = np.sort(array((2 * found - 1).abs().flatten())), np.linspace(0, 1, 101)
    first = not ax.lines
    ax.plot(nominal, np.searchsorted(needed, nominal, side="right") / len(needed), label=label or "observed")
    if first:
        low, high = (binom.ppf(tail, len(needed), nominal) / len(needed) for tail in (0.025, 0.975))
        ax.plot([0, 1], [0, 1], color="black", linewidth=0.8, label="calibrated")
        ax.fill_between(nominal, low, high, color="0.85", label="95% band, if errors are independent")
    label_axes(ax, "level of the interval", f"share of {name} covered")
    ax.set_aspect("equal")
    ax.legend(fontsize="small", loc="upper left")
    return ax


@torch.no_grad()
def density(
    fits: Stack | Mapping[str, Stack], parameter: str, *, truth: float | None = None, ax: Axes | None = None
) -> Axes:
    """The posterior density of "sill", "nugget" or a coefficient by name, for one fit or several by label.

    NUTS fits also have "decay", "nu" and "noise_ratio", as histograms of their draws.

    Example:
        >>> ax = plot.density({"stacking": stack}, "intercept", truth=1.0)
    """
    labelled = {fits.method: fits} if isinstance(fits, Stack) else fits
    marginals = {label: _marginal(fit, parameter) for label, fit in labelled.items()}
    smooth = {label: x for label, x in marginals.items() if not isinstance(x, np.ndarray)}
    ax, ends = axes(ax), [end.item() for marginal in smooth.values() for end in marginal.interval(0.995)]
    for label, marginal in marginals.items():
        if label in smooth:
            x = np.linspace(min(ends), max(ends), 600)
            ax.plot(x, array(marginal.log_prob(x).exp()), label=label)
        else:
            counts, edges = np.histogram(marginal, 30, (marginal.min(), np.quantile(marginal, 0.995)))
            heights = counts / len(marginal) / np.diff(edges)
            ax.plot(edges.repeat(2), np.r_[0, heights.repeat(2), 0], label=label)
    if truth is not None:
        ax.axvline(truth, color="black", linestyle="--", linewidth=0.8, label="truth")
    label_axes(ax, parameter, "density")
    ax.set_ylim(0, None)
    ax.legend(fontsize="small")
    return ax


def _marginal(fit: Stack, parameter: str) -> Any:
    """A distribution, or an array of draws."""
    refuse_several(fit.data.y, "density", "fit one column of y")
    if fit.data.schema.outcomes:
        fit.data.refuse_classes("density", "each class has its own coefficients")
    if parameter in _SAMPLED and parameter not in fit.coefficient_names:
        if not (isinstance(fit, MCMCFit) and parameter in fit.diagnostics["r_hat"]):
            raise ValueError(f"{parameter} has a posterior only where mcmc.fit sampled it; weights are not one")
        return array(fit.draws[parameter]).ravel()
    check_option(parameter, "parameter", ["sill", "nugget", *fit.coefficient_names, *_SAMPLED])
    if parameter in ("sill", "nugget"):
        if isinstance(fit, MCMCFit) and has_pseudo_data(fit):  # each draw of a count's fixes them
            return array(fit.draws[parameter]).ravel()
        return getattr(fit, parameter)
    return fit.coefficients[fit.coefficient_names.index(parameter)]
