"""Polygons, cut into pieces that each have one value of every layer."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pyproj
import shapely
import torch
import xarray as xr
from rasterio import Affine
from rasterio.features import rasterize
from scipy.ndimage import binary_dilation

from ..inputs import Schema, reproject
from ..raster.attributes import warn_if_packed
from ..runtime.batching import require_memory
from .covariates import Layer
from .regions import spread_points

_DISTORTION = 0.01  # within this of the ground's, a polygon's area is that in its projection, as a GIS gives it
_SLENDER = 1000  # a lattice over a polygon's box has at most this many cells for each that is wanted
_EARTH = pyproj.Geod(ellps="WGS84")


class Pieces(NamedTuple):
    """``[m, 2]`` centres in the fit's CRS, their weights, and the number of consecutive ones in each polygon."""

    points: np.ndarray
    weights: np.ndarray
    sizes: list[int]


def cut_polygons(polygons: np.ndarray, counts: np.ndarray, X: Any, weights: Any, schema: Schema) -> Pieces:
    """Into at least about `counts` pieces each, and along the cells of the `weights` and the finest layer of X.

    A piece's weight is its part of a cell's amount, or without `weights` its area. Those with none are left out.
    """
    amounts = None if weights is None else _read_weights(weights, schema)
    layers = _layers(X, schema)
    if amounts is None and not layers:
        each = [spread_points(*own, schema.lonlat) for own in zip(polygons, counts, strict=True)]
    else:
        finest = min(layers, key=lambda layer: layer.cell_area(polygons[0], schema), default=None)
        lattice = amounts or finest
        assert lattice is not None
        each = [
            _along_cells(*own, lattice, finest, amounts is not None, schema)
            for own in zip(polygons, counts, strict=True)
        ]
    if amounts is None:
        each = [(points, shares * area) for (points, shares), area in zip(each, _areas(polygons, schema), strict=True)]
    points, found = map(np.concatenate, zip(*each, strict=True))
    return Pieces(points, found, [len(own) for _, own in each])


def _read_weights(weights: Any, schema: Schema) -> Layer:
    if not isinstance(weights, xr.DataArray):
        raise TypeError(f"weights must be a raster of amounts, as an xarray.DataArray; got {type(weights).__name__}")
    warn_if_packed({"weights": weights})
    layer = Layer.of(weights, "weights", schema)
    if layer.values.dtype.kind not in "biuf":
        raise TypeError(f"weights must hold amounts, such as people in each cell; got {layer.values.dtype}")
    values = np.nan_to_num(layer.values.astype(float), nan=0, posinf=np.inf, neginf=-np.inf)
    if bad := int(((values < 0) | np.isinf(values)).sum()):
        raise ValueError(
            f"weights has {bad:,} negative or infinite cells, such as {values[(values < 0) | np.isinf(values)][0]:g}; "
            "if that means no data, declare it with rio.write_nodata"
        )
    return layer._replace(values=values)


def _layers(X: Any, schema: Schema) -> list[Layer]:
    if not isinstance(X, Mapping):
        return []
    names = [name for name in X if not schema.covariates.named or name in schema.covariates.names]
    return [Layer.of(X[name], str(name), schema) for name in names if isinstance(X[name], xr.DataArray)]


def _areas(polygons: np.ndarray, schema: Schema) -> np.ndarray:
    """In km² if there is a CRS."""
    if schema.map_crs is None:
        return shapely.area(polygons)
    crs = pyproj.CRS(schema.map_crs)
    planar = shapely.area(polygons) * (crs.axis_info[0].unit_conversion_factor / 1000) ** 2
    if crs.geodetic_crs is None:  # a site's own grid
        return planar
    dense = gpd.GeoSeries(shapely.segmentize(polygons, shapely.length(polygons) / 400), crs=crs)
    on_globe = shapely.normalize((dense if crs.is_geographic else dense.to_crs(crs.geodetic_crs)).to_numpy())
    ground = np.array([abs(_EARTH.geometry_area_perimeter(shape)[0]) / 1e6 for shape in on_globe])
    return ground if crs.is_geographic else np.where(np.abs(planar / ground - 1) < _DISTORTION, planar, ground)


def _along_cells(
    polygon: Any, count: float, lattice: Layer, finest: Layer | None, weighted: bool, schema: Schema
) -> tuple[np.ndarray, np.ndarray]:
    """A polygon's pieces along the cells of the `lattice`: their centres, and their amounts or shares of its area."""
    shape = lattice.place(polygon, schema)
    lattice.check_reach(shape)
    low, high = np.reshape(shape.bounds, (2, 2))
    side, edges = math.sqrt(max(shape.area, np.prod(high - low) / _SLENDER) / count), lattice.lines
    if finest is not None and finest is not lattice:
        if finest.has_crs_of(lattice, schema):
            edges = [np.union1d(*both) for both in zip(edges, finest.lines, strict=True)]
        else:
            side = min(side, math.sqrt(finest.cell_area(polygon, schema) * shape.area / polygon.area))
    centres, areas = _cut(shape, *(_refined(*each, side) for each in zip(edges, low, high, strict=True)))
    if weighted:
        cell, inside = lattice.cells(centres)
        cell_areas = np.diff(lattice.edges[0])[cell[0]] * np.diff(lattice.edges[1])[cell[1]]
        weights = lattice.values[cell] * inside * areas / cell_areas
    else:
        areas = areas * np.cos(np.radians(centres[:, 1])) if lattice.in_degrees else areas
        weights = areas / areas.sum()
    centres = lattice.wrapped(centres[weights > 0])
    return reproject(centres, lattice.crs, schema.map_crs), weights[weights > 0]


def _refined(edges: np.ndarray, low: float, high: float, side: float) -> np.ndarray:
    """The edges from `low` to `high`, with more between any that are over 1.5 `side` apart."""
    edges = np.r_[low, edges[(low < edges) & (edges < high)], high]
    edges = edges[np.r_[True, np.diff(edges) > 1e-9 * (high - low)]]
    parts = np.maximum(np.round(np.diff(edges) / side), 1)
    return np.interp(np.arange(parts.sum() + 1), np.r_[0, parts.cumsum()], edges)


def _cut(shape: Any, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The centroids and areas of a lattice's cells within a polygon. Only those on its boundary need cutting."""
    work = f"an area of {len(x):,} × {len(y):,} cells"
    require_memory(60 * len(x) * len(y), torch.device("cpu"), work, "coarsen the layers, or split the area")

    def to_cells(points: np.ndarray) -> np.ndarray:
        return np.column_stack(
            [np.interp(own, edges, np.arange(len(edges))) for own, edges in zip(points.T, (x, y), strict=True)]
        )

    # An uneven lattice bends straight edges, so they are cut short, and the cells beside theirs are cut too.
    outline = shapely.transform(
        shapely.segmentize(shape.boundary, min(np.median(np.diff(x)), np.median(np.diff(y)))), to_cells
    )
    touched = rasterize(
        [outline], (len(y) + 1, len(x) + 1), transform=Affine.translation(-1, -1), all_touched=True, dtype="uint8"
    )
    on_edge = binary_dilation(touched, np.ones((3, 3)))[1:-1, 1:-1]

    middle_x, middle_y = (x[1:] + x[:-1]) / 2, (y[1:] + y[:-1]) / 2
    shapely.prepare(shape)
    row, column = np.nonzero(shapely.contains_xy(shape, middle_x, middle_y[:, None]) & ~on_edge)
    centres, areas = np.c_[middle_x[column], middle_y[row]], np.diff(x)[column] * np.diff(y)[row]

    row, column = np.nonzero(on_edge)
    cells = shapely.box(x[column], y[row], x[column + 1], y[row + 1])
    cells = cells[shapely.intersects(shape, cells)]
    cut, whole = ~shapely.covers(shape, cells), shapely.area(cells)
    cells[cut] = shapely.intersection(cells[cut], shape)
    cells = cells[shapely.area(cells) > 1e-9 * whole]
    return np.r_[centres, shapely.get_coordinates(shapely.centroid(cells))], np.r_[areas, shapely.area(cells)]
