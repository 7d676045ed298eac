"""Figures, with Matplotlib. Each function draws on `ax`, or on new axes, and returns the axes."""

import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from .candidates import variogram
from .distributions import levels
from .inputs import Table, as_tensor, check_option
from .kernels import correlate
from .metrics import read_prediction
from .runtime.extras import needs_extra
from .stack import Stack
from .stack.summary import SHOWN_WEIGHT, describe_candidate

with needs_extra("plot", "matplotlib"):
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes

__all__ = ["calibration", "density", "field", "intervals", "mean", "semivariogram", "stddev", "weights"]

_MOST_BARS = 15
_MOST_INTERVALS = 1000


def field(coords: Any, values: Any, *, label: str | None = None, ax: Axes | None = None, **style: Any) -> Axes:
    """Map ``[m]`` values at ``[m, 2]`` sites: as cells if the sites lie on a grid, otherwise as dots.

    `label` names the colour bar, by default after a series. `style` goes to Matplotlib, such as ``vmin`` or ``cmap``.

    Example:
        >>> ax = plot.field(coords, y, label="observed")
    """
    table = Table.learn(coords, "coords")
    points, colours = _array(table.read(coords, "coords")), _array(as_tensor(values, "values", finite=False))
    if points.shape[1] != 2 or colours.shape != (len(points),):
        raise ValueError(
            f"a map needs coords [m, 2] and values [m]; got {list(points.shape)} and {list(colours.shape)}"
        )
    ax, style = _axes(ax), {"cmap": "viridis"} | style
    (east, column), (north, row) = (np.unique(axis, return_inverse=True) for axis in points.T)
    if min(len(east), len(north)) > 3 and len(east) * len(north) <= 5 * len(points) and len(points) > 25:
        image = np.full((len(north), len(east)), np.nan)
        image[row, column] = colours
        drawn: Any = ax.pcolormesh(east, north, image, shading="nearest", **style)
    else:
        dots: dict[str, Any] = {"s": np.clip(8000 / len(points), 2, 40), "linewidths": 0}
        drawn = ax.scatter(points[:, 0], points[:, 1], c=colours, **dots | style)
    ax.figure.colorbar(drawn, ax=ax, label=label or getattr(values, "name", None) or "")
    spans = np.ptp(points, axis=0)
    ax.set_aspect("equal" if 0 < spans.max() < 10 * spans.min() else "auto")
    ax.locator_params(nbins=5)
    if table.named:
        ax.set(xlabel=table.names[0], ylabel=table.names[1])
    return ax


def mean(coords: Any, prediction: Distribution, *, ax: Axes | None = None, **style: Any) -> Axes:
    """Map a prediction's mean. `style` is as in `field`.

    Example:
        >>> ax = plot.mean(new_coords, stack.predict(new_coords, new_X))
    """
    return field(coords, prediction.mean, ax=ax, **{"label": f"mean of {_name(prediction)}"} | style)


def stddev(coords: Any, prediction: Distribution, *, ax: Axes | None = None, **style: Any) -> Axes:
    """Map a prediction's standard deviation. `style` is as in `field`.

    Example:
        >>> ax = plot.stddev(new_coords, stack.predict(new_coords, new_X))
    """
    defaults: dict[str, Any] = {"label": f"standard deviation of {_name(prediction)}", "cmap": "magma"}
    return field(coords, prediction.stddev, ax=ax, **defaults | style)


@torch.no_grad()
def semivariogram(stack: Stack, *, ax: Axes | None = None) -> Axes:
    """The residuals' semivariogram, under those of the heaviest candidates and of the stack.

    A candidate's curve is averaged over pairs of the data's sites, so that anisotropy shows as it does in the data.

    Example:
        >>> ax = plot.semivariogram(stack)
    """
    ax, data, predictor = _axes(ax), stack.problem.data, stack.predictor()
    if data.y.ndim > 1 or data.sites.coords.shape[1] > data.schema.space:
        raise ValueError("semivariogram takes a fit of one outcome, without time= or varying=")
    distance, semivariance, _ = variogram.semivariogram(data)
    lags = np.linspace(0, distance.max(), 60)
    start, end = _pairs_at(data.sites.coords, lags)
    sills = (predictor.posterior.rate / (predictor.posterior.shape - 1))[:, 0]
    noise = stack.problem.noise(predictor.noise_ratio, predictor.rate).mean(1)
    curves = []
    for kernel, sill, ratio in zip(predictor.kernels, sills, noise, strict=True):
        own = (correlate(kernel, start, start, diag=True) + correlate(kernel, end, end, diag=True)) / 2
        drop = (own - correlate(kernel, start, end, diag=True)).view(len(lags), -1)
        curves.append(_array(sill * (drop.mean(1) + ratio)))
    weight = _array(predictor.weights)
    for rank, g in enumerate(np.argsort(-weight)[:_MOST_BARS]):
        shade = 0.15 + 0.6 * weight[g] / weight.max()
        ax.plot(lags, curves[g], color="C0", alpha=shade, linewidth=1, label=None if rank else "candidates")
    ax.plot(lags, weight @ np.array(curves), color="C1", linewidth=2, label="weighted mean")
    ax.plot(distance, semivariance, "o", color="black", label="residuals")
    scale = "" if data.original is None else ", on the model's scale"
    unit = " (km)" if data.schema.lonlat else ""
    ax.set(
        xlabel=f"distance{unit}", ylabel=f"semivariance of {data.schema.outcome}{scale}", xlim=(0, None), ylim=(0, None)
    )
    ax.legend()
    return ax


def weights(stack: Stack, *, ax: Axes | None = None) -> Axes:
    """Bars for the weights above 0.001, at most the 15 heaviest.

    Example:
        >>> ax = plot.weights(stack)
    """
    ax, weight = _axes(ax), _array(stack.weights)
    order = [g for g in np.argsort(-weight)[:_MOST_BARS].tolist() if weight[g] >= min(SHOWN_WEIGHT, weight.max())]
    ax.barh(range(len(order)), weight[order], height=0.3)
    for row, g in enumerate(order):  # the descriptions are too long for tick labels
        text = textwrap.fill(describe_candidate(stack.candidates[g]), 80)
        ax.text(0.01 * weight.max(), row - 0.2, text, fontsize="x-small", clip_on=True)
    ax.set_yticks(range(len(order)), map(str, order))
    ax.set(xlabel="weight", ylabel="candidate", ylim=(len(order) - 0.5, -0.8))
    return ax


@torch.no_grad()
def intervals(prediction: Distribution, y: Any, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """Means and central intervals against the ``[m]`` true values. At most 1,000 are drawn; the title counts all.

    Example:
        >>> ax = plot.intervals(stack.held_out, y)
    """
    mixture, truth = read_prediction(prediction, y)
    observed, centre, lower, upper = (_array(x).ravel() for x in (truth, mixture.mean, *mixture.interval(level)))
    inside = (lower <= observed) & (observed <= upper)
    ax, shown = _axes(ax), np.random.default_rng(0).permutation(len(observed))[:_MOST_INTERVALS]
    for rows, colour in ((shown[inside[shown]], "C0"), (shown[~inside[shown]], "C1")):
        ax.vlines(observed[rows], lower[rows], upper[rows], color=colour, alpha=0.4, linewidth=0.8)
        ax.plot(observed[rows], centre[rows], ".", color=colour, markersize=4)
    ax.axline((observed.mean(), observed.mean()), slope=1, color="black", linewidth=0.8)
    ax.set(xlabel=f"observed {_name(prediction)}", ylabel=f"predicted {_name(prediction)}")
    ax.set_title(f"{100 * level:g}% intervals cover {inside.mean():.1%}")
    return ax


@torch.no_grad()
def calibration(prediction: Distribution, y: Any, *, label: str | None = None, ax: Axes | None = None) -> Axes:
    """The coverage of central intervals at every level. Below the diagonal they are too narrow.

    Counts and a hurdle's zeros are randomised, so that a calibrated prediction lies on the diagonal.

    Example:
        >>> ax = plot.calibration(stack.held_out, y)
    """
    mixture, truth = read_prediction(prediction, y)
    ax, needed, nominal = (
        _axes(ax),
        np.sort(_array((2 * levels(mixture, truth) - 1).abs().flatten())),
        np.linspace(0, 1, 101),
    )
    ax.plot(nominal, np.searchsorted(needed, nominal, side="right") / len(needed), label=label)
    ax.plot([0, 1], [0, 1], color="black", linewidth=0.8)
    ax.set(xlabel="level of the interval", ylabel=f"share of {_name(prediction)} covered", aspect="equal")
    if label:
        ax.legend()
    return ax


@torch.no_grad()
def density(
    fits: Stack | Mapping[str, Stack], parameter: str, *, truth: float | None = None, ax: Axes | None = None
) -> Axes:
    """The posterior density of "sill", "nugget" or a coefficient by name, for one fit or several by label.

    Example:
        >>> ax = plot.density({"stacking": stack}, "intercept", truth=1.0)
    """
    labelled = {fits.method: fits} if isinstance(fits, Stack) else fits
    marginals = {}
    for label, fit in labelled.items():
        check_option(parameter, "parameter", ["sill", "nugget", *fit.coefficient_names])
        if fit.problem.data.y.ndim > 1:
            raise ValueError("density takes a fit of one outcome")
        variance = parameter in ("sill", "nugget")
        marginals[label] = (
            getattr(fit, parameter) if variance else fit.coefficients[fit.coefficient_names.index(parameter)]
        )
    ends = [end.item() for marginal in marginals.values() for end in marginal.interval(0.995)]
    ax, x = _axes(ax), np.linspace(min(ends), max(ends), 600)
    for label, marginal in marginals.items():
        ax.plot(x, _array(marginal.log_prob(x).exp()), label=label)
    if truth is not None:
        ax.axvline(truth, color="black", linestyle="--", linewidth=0.8, label="truth")
    ax.set(xlabel=parameter, ylabel="density", ylim=(0, None))
    ax.legend(fontsize="small")
    return ax


def _pairs_at(coords: Tensor, lags: np.ndarray, count: int = 200) -> tuple[Tensor, Tensor]:
    """For each lag, pairs of sites about that far apart, with the second moved to make it exact."""
    first, second = np.random.default_rng(0).integers(len(coords), size=(2, 200 * count))
    step = coords[second] - coords[first]
    length = _array(step.norm(dim=1))
    chosen = np.argsort(np.where(length > 0, np.abs(length - lags[:, None]), np.inf))[:, :count].ravel()
    direction = torch.nn.functional.normalize(step[chosen], dim=1)
    return coords[first[chosen]], coords[first[chosen]] + coords.new_tensor(lags.repeat(count))[:, None] * direction


def _axes(ax: Axes | None) -> Axes:
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy()


def _name(prediction: Distribution) -> str:
    return getattr(prediction, "name", "y")
