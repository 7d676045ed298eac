"""Polygons, cut into pieces that each have one value of every layer."""

import math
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

from ..findings import Finding, warn
from ..inputs import Schema, is_no_data_code
from ..raster.reading import read_layer
from ..runtime.batching import require_memory
from .layers import Lattice, Layer
from .regions import spread_points

_DISTORTION = 0.01  # within this of the ground's, a polygon's area is that in its projection, as a GIS gives it
_SLENDER = 1000  # a lattice over a polygon's box has at most this many cells for each that is wanted
_CODE = 9999  # a cell may well hold 999 people
_EARTH = pyproj.Geod(ellps="WGS84")


class Pieces(NamedTuple):
    """``[m, 2]`` centres in the fit's CRS, their weights, and the number of consecutive ones in each polygon."""

    points: np.ndarray
    weights: np.ndarray
    sizes: list[int]


def cut_polygons(
    polygons: np.ndarray, counts: np.ndarray, layers: dict[Any, Any], weights: Any, schema: Schema
) -> Pieces:
    """Into at least about `counts` pieces each, and along the cells of the `weights` and the finest of the `layers`.

    A piece's weight is its part of a cell's amount, or without `weights` its area. Those with none are left out.
    """
    amounts = None if weights is None else _read_weights(weights, schema)
    lattices = [layer.lattice for layer in layers.values() if isinstance(layer, Layer)]
    finest = min(lattices, key=lambda lattice: lattice.cell_area(polygons[0]), default=None)
    lattice = finest if amounts is None else amounts.lattice
    if lattice is None:
        each = [spread_points(*own, schema.lonlat) for own in zip(polygons, counts, strict=True)]
    else:
        each = [_along_cells(*own, lattice, finest, amounts) for own in zip(polygons, counts, strict=True)]
    if amounts is None:
        each = [(points, shares * area) for (points, shares), area in zip(each, _areas(polygons, schema), strict=True)]
    points, found = map(np.concatenate, zip(*each, strict=True))
    return Pieces(points, found, [len(own) for _, own in each])


def _read_weights(weights: Any, schema: Schema) -> Layer:
    if not isinstance(weights, xr.DataArray):
        raise TypeError(f"weights must be a raster of amounts, as an xarray.DataArray; got {type(weights).__name__}")
    if weights.dtype.kind not in "biuf":
        raise TypeError(f"weights must hold amounts, such as people in each cell; got {weights.dtype}")
    return Layer(read_layer(weights, "layer 'weights'", None, schema.map_crs is not None), schema)


def _amounts_at(amounts: Layer, centres: np.ndarray) -> np.ndarray:
    """The amount for each unit of area, at points along the layer's axes. No data means none."""
    lattice = amounts.lattice
    (i, j), inside = lattice.cells(centres)
    values = amounts.read(lattice.order[0][i], lattice.order[1][j]).astype(float)
    values = np.where(inside & ~np.isnan(values), values, 0)
    if (bad := (values < 0) | np.isinf(values)).any():
        raise ValueError(
            f"weights has negative or infinite cells, such as {values[bad][0]:g}; "
            "if that means no data, declare it with rio.write_nodata"
        )
    if values.max(initial=0) >= _CODE and is_no_data_code(values.max()):
        warn(Finding("code in weights", code=values.max()))
    return values / (np.diff(lattice.edges[0])[i] * np.diff(lattice.edges[1])[j])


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
    polygon: Any, count: float, lattice: Lattice, finest: Lattice | None, amounts: Layer | None
) -> tuple[np.ndarray, np.ndarray]:
    """A polygon's pieces along the cells of the `lattice`: their centres, and their amounts or shares of its area."""
    shape = lattice.place(polygon)
    lattice.check_reach(shape)
    low, high = np.reshape(shape.bounds, (2, 2))
    side, edges = math.sqrt(max(shape.area, np.prod(high - low) / _SLENDER) / count), lattice.lines
    if finest is not None and finest is not lattice:
        if finest.has_axes_of(lattice):
            edges = [np.union1d(*both) for both in zip(edges, finest.lines, strict=True)]
        else:
            side = min(side, math.sqrt(finest.cell_area(polygon) * shape.area / polygon.area))
    centres, areas = _cut(shape, *(_refined(*each, side) for each in zip(edges, low, high, strict=True)))
    centres = lattice.wrapped(centres)
    if amounts is None:
        areas = areas * lattice.ground_scale(centres)
        weights = areas / areas.sum()
    else:
        weights = areas * _amounts_at(amounts, centres)
    return lattice.to_fit(centres[weights > 0]), weights[weights > 0]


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
