"""Covariates at points, from tables or from rasters on any grid."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyproj
import shapely
import xarray as xr
from scipy.ndimage import map_coordinates
from shapely.affinity import translate

from ..inputs import Schema, reproject
from ..raster.attributes import crs_of, warn_if_packed, without_no_data
from ..raster.grids import east_first, refuse_holes
from .regions import move_polygon


class Layer(NamedTuple):
    """A raster's ``[east, north]`` values, with NaN for no data; its cells' rising centres along each; and its CRS."""

    name: str
    values: np.ndarray
    centres: tuple[np.ndarray, ...]
    crs: Any
    in_degrees: bool

    @classmethod
    def of(cls, layer: xr.DataArray, name: str, schema: Schema) -> "Layer":
        sizes, layer = dict(layer.sizes), layer.squeeze() if layer.ndim > 2 else layer
        if layer.ndim != 2 or min(layer.shape) < 2 or not set(layer.dims) <= set(layer.coords):
            raise ValueError(f"layer {name!r} needs two dimensions with coordinates and several cells, but has {sizes}")
        dims, crs = east_first(layer), crs_of(layer)
        layer = without_no_data(layer).sortby(dims).transpose(*dims)
        centres = tuple(layer[dim].to_numpy().astype(float) for dim in dims)
        return cls(
            name, layer.to_numpy(), centres, crs, schema.lonlat if crs is None else pyproj.CRS(crs).is_geographic
        )

    def wrapped(self, points: np.ndarray) -> np.ndarray:
        """With any longitudes in its own range, which may be from 0 to 360."""
        west = self.edges[0][0]
        return points - np.outer((points[:, 0] - west) // 360, [360, 0]) if self.in_degrees else points

    @property
    def edges(self) -> list[np.ndarray]:
        return [np.r_[1.5 * x[0] - x[1] / 2, (x[1:] + x[:-1]) / 2, 1.5 * x[-1] - x[-2] / 2] for x in self.centres]

    def cells(self, points: np.ndarray) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
        """For points in its own CRS: the index of the nearest cell, and a mask of the points that are in one."""
        each = list(zip(self.edges, self.wrapped(points).T, strict=True))
        index = tuple((np.searchsorted(edges, x, "right") - 1).clip(0, len(edges) - 2) for edges, x in each)
        return index, np.all([(edges[0] <= x) & (x <= edges[-1]) for edges, x in each], 0)

    def sample(self, points: np.ndarray, schema: Schema, smooth: bool) -> pd.Series:
        """At points in the fit's CRS. If `smooth`, bilinear; but the cell's own value next to a hole or the edge."""
        points = self.wrapped(reproject(points, schema.map_crs, self.crs))
        index, inside = self.cells(points)
        found = pd.Series(self.values[index])
        if smooth and self.values.dtype.kind in "iuf":
            position = [np.interp(x, own, np.arange(len(own))) for x, own in zip(points.T, self.centres, strict=True)]
            between = map_coordinates(self.values.astype(float), np.nan_to_num(position), order=1, mode="nearest")
            found = pd.Series(between).fillna(found)
        return found.mask(~inside)

    def place(self, polygon: Any, schema: Schema) -> Any:
        """Take a polygon from the fit's CRS to its own. Each part goes to the turn of the globe that it covers."""
        if not (self.crs is None or schema.map_crs is None or _is_same(self.crs, schema.map_crs)):
            polygon = move_polygon(polygon, schema.map_crs, self.crs)
            if polygon is None:
                raise ValueError(f"some areas cannot be taken to the CRS of layer {self.name!r}; reproject the layer")
        if not self.in_degrees:
            return polygon
        parts = shapely.get_parts(polygon)
        turns = np.round((self.centres[0][[0, -1]].mean() - shapely.get_x(shapely.centroid(parts))) / 360)
        return shapely.union_all([translate(part, 360 * turn) for part, turn in zip(parts, turns, strict=True)])

    @property
    def lines(self) -> list[np.ndarray]:
        """The `edges`. Those of a layer that goes round the globe go on round it."""
        east, north = self.edges
        if self.in_degrees and np.ptp(east) > 360 - np.diff(east).min() / 2:
            east = np.unique(np.r_[east - 360, east, east + 360])
        return [east, north]

    def check_reach(self, shape: Any) -> None:
        """Refuse a polygon, in its own CRS, that goes more than a cell beyond it."""
        for edges, low, high in zip(self.lines, shape.bounds[:2], shape.bounds[2:], strict=True):
            if not (2 * edges[0] - edges[1] <= low and high <= 2 * edges[-1] - edges[-2]):
                raise ValueError(f"layer {self.name!r} does not cover all the areas; extend it, or clip them to it")

    def cell_area(self, polygon: Any, schema: Schema) -> float:
        """That of a cell near a polygon, in the fit's CRS."""
        own = np.prod([np.median(np.diff(x)) for x in self.centres])
        return own * polygon.area / self.place(polygon, schema).area

    def has_crs_of(self, other: "Layer", schema: Schema) -> bool:
        first, second = (layer.crs or schema.map_crs for layer in (self, other))
        return first == second or None not in (first, second) and _is_same(first, second)


def _is_same(first: Any, second: Any) -> bool:
    return pyproj.CRS(first).equals(second, ignore_axis_order=True)


def sample_rasters(X: Any, points: np.ndarray, schema: Schema, smooth: bool = True) -> pd.DataFrame:
    """At ``[m, 2]`` points in the fit's CRS. A number or a level stands for a layer that has it everywhere."""
    if not isinstance(X, Mapping):
        raise TypeError(f"X must be an xarray.Dataset or a dict of layers; got {type(X).__name__}")
    warn_if_packed(X)
    factors, columns = schema.covariates.levels | schema.covariates.groups, {}
    for name in [name for name in X if not schema.covariates.named or name in schema.covariates.names]:
        if isinstance(X[name], xr.DataArray):
            columns[name] = Layer.of(X[name], str(name), schema).sample(
                points, schema, smooth and str(name) not in factors
            )
        elif np.ndim(X[name]) == 0:
            columns[name] = X[name]
        else:
            raise TypeError(f"layer {name!r} must be an xarray.DataArray or one value; got {type(X[name]).__name__}")
    frame = pd.DataFrame(columns, index=range(len(points)))
    return refuse_holes(frame, "fill or extend the layer, or leave those places out")
