"""Maps of a fit over its own sites."""

from dataclasses import replace
from typing import Any, cast

import numpy as np
from matplotlib.axes import Axes
from scipy.spatial import KDTree

from ..api import Stack
from ..api.views import name_response, name_scale, predict_part
from ..distributions import ClassMixture, Mixture
from ..inputs import Classes
from ..plot.common import array, label_axes
from ..plot.maps import Coded, mark_sites
from .brief import Brief
from .pictures import Picture, new_axes
from .places import Places
from .scales import colour_scale

_CELLS = 12_000
_MOST_VALUES = 2_000_000  # cells times candidates and outcomes
_MARGIN = 0.03  # of each axis
_LEAST_REACH = 0.06  # of each axis; far beyond the sites, a map would hide the rest under its wide colour scale


def maps_of(stack: Stack, brief: Brief) -> list["Maps"]:
    """A hurdle has a latent field for each of its parts."""
    parts = getattr(stack, "parts", {})
    if "presence" not in parts or not stack.data.schema.given_covariates.names:
        return [Maps(stack, brief)]
    return [Maps(part, brief, f" in the {label}") for label, part in parts.items()]


class Maps:
    """One prediction on a grid, for all the outcomes.

    With covariates, which are not known between the sites, it is of the latent field. Any further coordinate is at its
    median.
    """

    def __init__(self, stack: Stack, brief: Brief, suffix: str = "") -> None:
        data = stack.data
        self.places, self.sites = Places.of(replace(data, sites=data.sites.points)), Places.of(data).points
        self.stack, self.suffix, self.is_latent = stack, suffix, bool(data.schema.given_covariates.names)
        points, axes, names = self.places.points, self.places.axes, self.places.names
        values_per_cell = int(stack.weights.count_nonzero()) * data.schema.response_count
        self.cells = _grid(self.places, min(max(_MOST_VALUES // values_per_cell, 400), _CELLS))
        self.is_near = _is_near(points[:, axes], self.cells[:, axes])

        options, self.where = brief.when(data)
        options["target"] = "latent" if self.is_latent else "response"
        self.where += "".join(f" {names[j]} is {self.cells[0, j]:.4g}." for j in range(len(names)) if j not in axes)
        coords = np.column_stack([data.schema.from_map(self.cells[:, :2]), self.cells[:, 2:]])
        self.prediction = predict_part(stack, coords[self.is_near], None, options)

    def pictures(self, outcome: int | None, name: str) -> list[Picture]:
        """The mean and the standard deviation."""
        prediction = self.prediction if outcome is None else self.prediction[:, outcome]
        if self.is_latent:
            title, label = f"What the covariates leave unexplained{self.suffix}", "latent field"
            reading = (
                "A map of the outcome needs the covariates everywhere, so this shows only what the place itself adds "
                f"to {name_scale(self.stack, outcome)}."
            )
        else:
            title, label = "Predicted mean", name_response(self.stack, name)
            reading = f"The expected {label} at each place."
        if len(self.places.axes) == 1:
            return [
                Picture(
                    self._transect(prediction, label), title, f"{reading} The band is its 95% interval.{self.where}"
                )
            ]
        blank = " Places far from every site are blank." * (not self.is_near.all())
        mean, stddev = array(prediction.mean), array(prediction.stddev)
        scales = [{} if self.is_latent else colour_scale(self.stack, outcome, x) for x in (mean, stddev)]
        uncertainty = self._map(stddev, "standard deviation", cmap="magma", **scales[1])
        mark_sites(uncertainty, self.sites[:, self.places.axes])
        return [
            Picture(self._map(mean, label, **scales[0]), title, reading + self.where + blank),
            Picture(
                uncertainty,
                "Its uncertainty",
                "The truth is usually within two standard deviations of the mean. A single new reading varies more, "
                "by its own noise. The dots are the sites.",
            ),
        ]

    def of_classes(self, name: str) -> list[Picture]:
        found = cast(ClassMixture, self.prediction)
        likeliest = self._map(array(found.probs.argmax(1)), name, found.scheme)
        doubt = self._map(array(found.probs.amax(1)), "its chance", cmap="magma", vmin=0, vmax=1)
        return [
            Picture(likeliest, "The likeliest class", f"A rare class may be the likeliest nowhere.{self.where}"),
            Picture(doubt, "How sure it is", "The chance that the likeliest class is the true one."),
        ]

    def _map(self, values: np.ndarray, label: str, classes: Classes | None = None, **style: Any) -> Axes:
        everywhere = np.full(len(self.cells), np.nan)
        everywhere[self.is_near] = values
        return self.places.draw(self.cells, Coded(everywhere, classes), label, **style)

    def _transect(self, prediction: Mixture, label: str) -> Axes:
        ax, (axis,) = new_axes(), self.places.axes
        mean, lower, upper = (array(x) for x in (prediction.mean, *prediction.interval(0.95)))
        ax.fill_between(self.cells[:, axis], lower, upper, alpha=0.25, linewidth=0)
        ax.plot(self.cells[:, axis], mean)
        label_axes(ax, self.places.names[axis], label)
        return ax


def _grid(places: Places, count: int) -> np.ndarray:
    """``[m, d]``, about `count` cells of a map, or fewer along a transect."""
    points, axes = places.points, places.axes
    low, high = points[:, axes].min(0), points[:, axes].max(0)
    low, high = low - _MARGIN * (high - low), high + _MARGIN * (high - low)
    for k, j in enumerate(axes):
        limit = {"longitude": 360, "latitude": 90}.get(places.names[j], np.inf) if places.in_degrees else np.inf
        low[k], high[k] = max(low[k], -limit), min(high[k], limit)
    lines = np.linspace(low, high, round(count**0.5) if len(axes) == 2 else 400).T
    mesh = np.stack(np.meshgrid(*lines), -1).reshape(-1, len(axes))
    cells = np.tile(np.median(points, 0), (len(mesh), 1))
    cells[:, axes] = mesh
    return cells


def _is_near(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """A mask of the cells within about two spacings of a site. A transect keeps all."""
    if points.shape[1] == 1:
        return np.ones(len(cells), bool)
    spans = np.ptp(points, axis=0)
    tree = KDTree(np.unique(points, axis=0) / spans)
    spacing = np.quantile(tree.query(tree.data, 2)[0][:, 1], 0.8)
    return tree.query(cells / spans)[0] <= max(2 * spacing, _LEAST_REACH)
