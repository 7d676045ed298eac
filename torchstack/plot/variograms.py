"""The semivariogram of the trend's residuals, beside what a model expects of those same residuals."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from scipy.linalg import orth
from scipy.sparse import csr_array
from scipy.spatial.distance import pdist, squareform

from ..api import Stack
from ..api.views import candidate_covariances, find_outcome, model_scale_data, name_shown_scale
from ..candidates.variogram import lag_bins
from ..distributions import covariance_root
from ..inputs import (
    Observations,
    Place,
    Request,
    Working,
    as_tensor,
    compass,
    read_data,
    refuse_several,
    trend_residuals,
)
from .common import array, axes, label_axes

_SITES = 2000  # the pairs among this many are plenty
_CURVES = 12
_FIELDS = 200
_FEWEST_PAIRS = 10


@torch.no_grad()
def semivariogram(
    stack: Any,
    y: Any = None,
    X: Any = None,
    *,
    directions: Sequence[float] | None = None,
    lonlat: bool | None = None,
    outcome: str | int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The semivariogram of the least-squares residuals, with the count of pairs, and the models' curves.

    Fitting a trend takes much of a long-range field out of the residuals. So a curve is what its model expects of
    these residuals, over the same pairs, and not the kernel's own formula. At long distances one field says
    little about its model, as the band of simulated fields shows. With times, the pairs share a time.

    Args:
        stack: A fit; or before one, the coordinates.
        y: With coordinates, the outcome.
        X: And any covariates.
        directions: Azimuths, in degrees clockwise from north. Each pair counts for the nearest, if within 45°.
        lonlat: With coordinates, as in `fit`.
        outcome: With a fit of several outcomes, the name or position of one.
        ax: The axes.

    Example:
        >>> ax = plot.semivariogram(stack)
        >>> ax = plot.semivariogram(coords, y, X, directions=[0, 45, 90, 135])
    """
    fit = stack if isinstance(stack, Stack) else None
    if (fit is None) == (y is None) or (outcome is not None if fit is None else X is not None or lonlat):
        raise ValueError("semivariogram takes either a fit alone, or coordinates and y")
    if fit is None:
        column, working = None, Working.directly(read_data(Request(stack, y, X, trend="linear", lonlat=lonlat)))
        rows = torch.arange(len(working), device=working.values.device)
        refuse_several(working.values, "semivariogram")
    else:
        working, rows = model_scale_data(fit, column := find_outcome(fit, outcome, "semivariogram"))
    some, schema = _some_rows(working.observations), (fit.data if fit else working).schema
    working = working[some]
    distance, bins, groups = _pairs(working.observations, directions)
    curves = [pdist(trend_residuals(working.observations, working.values)[:, None], "sqeuclidean") / 2]
    weights, fields, ax = np.zeros(0), None, axes(ax)
    if fit is not None:
        weights, expected, fields = _expected(fit, working, rows[some], column)
        curves += expected
    for colour, (name, pairs) in enumerate(groups.items()):
        counts = np.bincount(bins[pairs], minlength=1)
        used = counts >= min(_FEWEST_PAIRS, max(counts.max(), 1))
        lags, observed, *models = (
            np.bincount(bins[pairs], x[pairs], 1)[used] / counts[used] for x in (distance, *curves)
        )
        _draw(ax, name, f"C{colour}", lags, counts[used], observed, np.array(models), weights)
        if fields is not None and directions is None:
            _band(ax, lags, np.array([_semivariances(fields, pairs & (bins == b)) for b in np.flatnonzero(used)]))
    unit = f" ({schema.distance_unit})" * bool(schema.distance_unit)
    scale = f",\non {name}" if fit is not None and (name := name_shown_scale(fit)) else ""
    label_axes(
        ax, f"distance{unit}", f"semivariance of {schema.outcome if column is None else schema.outcomes[column]}{scale}"
    )
    ax.set(xlim=(0, None), ylim=(0, None))
    ax.legend(fontsize="small", ncols=1 if directions is None else 2)
    return ax


def _some_rows(data: Observations) -> torch.Tensor:
    """With times, all the rows of some of them."""
    rng, n = np.random.default_rng(0), len(data.y)
    order = rng.permutation(n)
    if data.schema.columns.has_time:
        time = np.unique(data.array(Place.TIME)[:, 0], return_inverse=True)[1]
        order = order[np.argsort(rng.permutation(n)[time[order]], kind="stable")]
    return torch.from_numpy(np.sort(order[:_SITES])).to(data.y.device)


def _pairs(
    data: Observations, directions: Sequence[float] | None
) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    """Each pair's distance and bin, and a mask of the pairs for each direction by name."""
    coords = data.array(Place.SPACE)
    distance = pdist(coords)
    bins, wanted = lag_bins(distance, distance.max() or 1)
    if data.schema.columns.has_time and (together := pdist(data.array(Place.TIME)) == 0).sum() >= len(coords):
        wanted &= together
    if directions is None:
        return distance, bins, {"": wanted}
    azimuths = array(as_tensor(directions, "directions")).reshape(-1)
    if data.schema.space < 2 or len(azimuths) == 0:
        raise ValueError("directions needs at least one azimuth, and at least two coordinates")
    ground, (first, second) = coords @ compass(data).T, np.triu_indices(len(coords), 1)
    bearing = np.degrees(np.arctan2(*(ground[first] - ground[second]).T))
    off = np.abs((bearing - azimuths[:, None] + 90) % 180 - 90)
    wanted &= off.min(0) <= 45
    return distance, bins, {f"{x:g}°": wanted & (off.argmin(0) == j) for j, x in enumerate(azimuths)}


def _expected(
    fit: Stack, working: Working, rows: torch.Tensor, outcome: int | None
) -> tuple[np.ndarray, list[np.ndarray], np.ndarray]:
    """For the heaviest candidates: their weights, each pair's expected semivariance, and residuals that they draw."""
    X = array(working.sites.X.double())
    X = X - X.mean(0) * (np.arange(X.shape[1]) > 0) * working.schema.intercept
    trend = orth(X / np.linalg.norm(X, axis=0).clip(1e-300)) if X.shape[1] else X

    def without_trend(columns: np.ndarray) -> np.ndarray:
        return columns - trend @ (trend.T @ columns)

    rng, weights, curves, fields = np.random.default_rng(0), [], [], []
    for weight, sill, K in candidate_covariances(fit, rows, outcome, _CURVES, rng):
        draws = array(covariance_root(K.double())) @ rng.normal(size=(len(X), round(_FIELDS * weight)))
        C = sill * without_trend(without_trend(array(K.double())).T)
        weights.append(weight)
        curves.append(squareform((C.diagonal() + C.diagonal()[:, None]) / 2 - C, checks=False))
        fields.append(np.sqrt(sill) * without_trend(draws))
    return np.array(weights), curves, np.hstack(fields)


def _semivariances(fields: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """Of each column, over the pairs in a mask."""
    linked = csr_array(squareform(pairs).astype(float))
    return (linked.sum(1) @ np.square(fields) - (fields * (linked @ fields)).sum(0)) / linked.sum()


def _band(ax: Axes, lags: np.ndarray, simulated: np.ndarray) -> None:
    limits = ax.dataLim.frozen()
    low, high = np.quantile(simulated, [0.025, 0.975], axis=1)
    ax.fill_between(lags, low, high, color="C0", alpha=0.12, linewidth=0, label="95% of the stack's fields")
    ax.dataLim.set(limits)


def _draw(
    ax: Axes,
    direction: str,
    colour: str,
    lags: np.ndarray,
    counts: np.ndarray,
    observed: np.ndarray,
    models: np.ndarray,
    weights: np.ndarray,
) -> None:
    label = f"residuals at {direction}" if direction else "residuals, with the count of pairs"
    ax.plot(lags, observed, "o", color=colour if direction else "black", markersize=4, label=label, zorder=3)
    for lag, value, count in zip(lags, observed, counts, strict=True):
        text = str(count) if count < 10_000 else f"{count / 1000:.0f}k"
        place: dict[str, Any] = {
            "xytext": (0, 4),
            "textcoords": "offset points",
            "ha": "center",
            "fontsize": "xx-small",
        }
        ax.annotate(text, (lag, value), color=colour if direction else "0.3", **place)
    if len(weights):
        ax.plot(
            lags,
            weights @ models,
            color=colour,
            linewidth=2,
            label=f"the stack at {direction}" if direction else "the stack",
        )
    if len(weights) > 1 and not direction:
        limits = ax.dataLim.frozen()  # a faint candidate must not set the scale
        for rank, curve in enumerate(models):
            ax.plot(lags, curve, color="0.6", linewidth=0.7, zorder=1, label=None if rank else "candidates")
        ax.dataLim.set(limits)
    ax.update_datalim([(0, 0), (0, 1.05 * observed.max(initial=0))])
