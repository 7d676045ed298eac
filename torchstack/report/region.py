"""The maps of a region that the caller gave, and how much of it lies above each threshold."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import shapely
from markupsafe import Markup
from matplotlib.axes import Axes
from rasterio.features import shapes

from .. import geo
from ..api import Stack
from ..api.views import has_field, name_response, read_thresholds
from ..geo.maps import map_schema, with_value
from ..geo.regions import read_region
from ..inputs import Place, abridge
from ..inputs.ground import ground_areas
from ..markup import Column, html_table, write_number
from ..plot.common import Literal
from ..plot.maps import draw_outline, field, mark_sites
from .brief import Brief
from .pictures import Picture, new_map
from .places import Places
from .scales import colour_scale

_CELLS = 25_000  # in the region's box
_MARGIN = 0.03  # around the sites, as a share of their extent
_LEVEL = 0.95
_REGIONS = ["no", "perhaps", "yes"]


class Region:
    """One map of the response, for all the outcomes."""

    def __init__(self, stack: Stack, brief: Brief) -> None:
        schema, self.stack, self.places = map_schema(stack), stack, Places.of(stack.data)
        self.sites = self.places.points if brief.region is None else schema.to_map(stack.data.column(Place.SPACE))
        table = schema.given_covariates
        if brief.X is None and (names := [name for name in table.names if name not in table.groups]):
            raise ValueError(
                f"a map of a region needs the covariates everywhere; pass X= with rasters of {abridge(names)}"
            )
        self.limits = read_thresholds(stack, brief.thresholds, "response")
        if brief.region is None:
            hull = shapely.MultiPoint(Places.of(replace(stack.data, sites=stack.data.sites.points)).points).convex_hull
            self.shape = hull.buffer(_MARGIN * np.ptp(np.reshape(hull.bounds, (2, 2)), axis=0).max())
        else:
            shape, bounds = read_region(brief.region, schema)
            self.shape = shapely.box(*bounds) if shape is None else shape
        when, self.where = brief.when(stack.data)
        self.where += " The model has no field, so it misses all that the covariates do not show." * (
            not has_field(stack)
        )
        self.options = when | {"X": brief.X}
        joint = _LEVEL if len(self.limits) and schema.classes is None else None
        self.layers = geo.predict_grid(
            stack,
            [self.shape],
            np.sqrt(self.shape.envelope.area / _CELLS),
            quantiles=[],
            thresholds=brief.thresholds,
            joint=joint,
            skip_missing=True,
            target="response",
            **self.options,
        )
        self.mapped = self._without_holes()

    def _without_holes(self) -> Any:
        """The region, less any cells that lack a covariate."""
        first = next(iter(self.layers.values()))
        is_hole = first.isnull().to_numpy() & shapely.contains_xy(self.shape, *np.meshgrid(first.x, first.y))
        holes = shapes(is_hole.astype("uint8"), is_hole, transform=self.layers.rio.transform())
        return self.shape.difference(shapely.union_all([shapely.geometry.shape(hole) for hole, _ in holes]))

    def pictures(self, outcome: int | None, name: str) -> Iterator[Picture]:
        prefix, label = "" if outcome is None else f"{name}_", name_response(self.stack, name)
        mean, stddev = self.layers[f"{prefix}mean"], self.layers[f"{prefix}stddev"]
        yield Picture(
            self._map(mean, label, **colour_scale(self.stack, outcome, mean.to_numpy())),
            "Predicted mean",
            f"The expected {label} at each place.{self.where}",
        )
        ax = self._map(
            stddev, "standard deviation", cmap="magma", **colour_scale(self.stack, outcome, stddev.to_numpy())
        )
        mark_sites(ax, self.sites)
        reading = "The truth is usually within two standard deviations of the mean. The dots are the sites."
        yield Picture(ax, "Its uncertainty", reading)
        for limit in self.limits:
            yield self._chance(prefix, name, limit)
            surely, possibly = (self.layers[prefix + with_value(f"{x}_above", limit)] for x in ("surely", "possibly"))
            legend = {"flag_values": [0, 1, 2], "ordered": 1} | {f"class_{k}": x for k, x in enumerate(_REGIONS)}
            yield Picture(
                self._map((surely + possibly).assign_attrs(legend), f"above {limit:g}?"),
                f"Where it is above {limit:g}, for sure",
                f"With a chance of at least {_LEVEL:.0%}, all of the ground marked “yes” is above. With the same, "
                "none of that marked “no” is. More samples would shrink the rest.",
            )
        yield from self._extrapolated()

    def of_classes(self, name: str) -> Iterator[Picture]:
        chances = self.layers[[x for x in self.layers if str(x).startswith("probability_")]].to_array().max("variable")
        reading = f"A rare class may be the likeliest nowhere.{self.where}"
        yield Picture(self._map(self.layers["likeliest"], name), "The likeliest class", reading)
        mark_sites(ax := self._map(chances, "its chance", cmap="magma", vmin=0, vmax=1), self.sites)
        yield Picture(
            ax, "How sure it is", "The chance that the likeliest class is the true one. The dots are the sites."
        )
        yield from (self._chance("", name, limit) for limit in self.limits)
        yield from self._extrapolated()

    def _chance(self, prefix: str, name: str, limit: float) -> Picture:
        ax = self._map(self.layers[prefix + with_value("above", limit)], "chance", cmap="YlOrRd")
        reading = (
            f"For each place on its own, the chance that the true {name_response(self.stack, name)} is above that."
        )
        return Picture(ax, f"The chance of exceeding {limit:g}", reading)

    def _extrapolated(self) -> Iterator[Picture]:
        if (layer := self.layers.get("extrapolated")) is not None and layer.mean() >= 0.0005:
            yield Picture(
                self._map(layer, "beyond?"),
                "Beyond the samples",
                f"On {layer.mean().item():.1%} of the map, the covariates are unlike any sample's, so trust it less.",
            )

    def _map(self, layer: Any, label: str, **style: Any) -> Axes:
        west, south, east, north = self.shape.bounds
        ax = field(layer, label=Literal(label), ax=new_map(east - west, north - south), **style)
        draw_outline(ax, self.shape)
        ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim(), xlabel=self.places.names[0], ylabel=self.places.names[1])
        ax.tick_params(labelsize="small")
        return ax

    def areas(self) -> Markup:
        """A table of the area above each threshold, or of each class."""
        schema = self.stack.data.schema
        limits: list[Any] = [None] if schema.classes is not None else self.limits.tolist()
        if not limits:
            return Markup("")
        labels, rows = [], []
        for limit in limits:
            found = geo.totals(self.stack, [self.mapped], above=limit, **self.options)
            names = found.outcomes or [schema.outcome]
            labels += [name if limit is None else f"{name} above {limit:g}" for name in names]
            rows += np.stack([x.cpu().numpy().ravel() for x in (found.mean, *found.interval(_LEVEL))], 1).tolist()
        whole = ground_areas(np.array([self.mapped]), schema.map_crs)[0]
        unit = "square units of the coordinates" if schema.map_crs is None else "km²"
        columns = [
            Column("", labels, is_text=True),
            Column("area", [write_number(row[0], 3) for row in rows]),
            Column(f"{_LEVEL:.0%} interval", [" to ".join(write_number(x, 3) for x in row[1:]) for row in rows]),
            Column("share", [f"{row[0] / whole:.1%}" for row in rows]),
        ]
        return html_table(columns, f"Areas in {unit}, out of {write_number(whole, 3)} that are mapped")
