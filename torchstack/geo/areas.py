"""Polygons, cut into pieces that each have one value of every layer."""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely
import torch
import xarray as xr
from rasterio import Affine
from rasterio.features import rasterize
from scipy.ndimage import binary_dilation
from scipy.spatial import KDTree

from ..inputs import Observations, Schema, first_rows, is_no_data_code, refuse_rows
from ..inputs.ground import ground_areas
from ..inputs.polygons import spread_over
from ..raster.reading import read_layer
from ..runtime.batching import require_memory
from .layers import Lattice, Layer

_SLENDER = 1000  # a lattice over a polygon's box has at most this many cells for each that is wanted
_CROWD = 32  # nodes of a fit, in one part of a polygon
_CODE = 9999  # a cell may well hold 999 people
_MOST_IN_HOLES = 0.05  # of a polygon's weight
_MOST_SUMMED = 2**24  # cells of the weights


class Pieces(NamedTuple):
    """``[m, 2]`` centres in the fit's CRS, their weights, and the number of consecutive ones in each polygon.

    With a raster of weights, `outside` is its sum over what lies in no polygon.
    """

    points: np.ndarray
    weights: np.ndarray
    sizes: list[int]
    outside: float | None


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
        each = [spread_over(*own, schema.map_crs) for own in zip(polygons, counts, strict=True)]
    else:
        each = [_along_cells(*own, lattice, finest, amounts) for own in zip(polygons, counts, strict=True)]
    if amounts is None:
        areas = ground_areas(polygons, schema.map_crs)
        each = [(points, own * area / own.sum()) for (points, own), area in zip(each, areas, strict=True)]
    points, found = map(np.concatenate, zip(*each, strict=True))
    outside = None if amounts is None else _weight_outside(polygons, points, found, amounts)
    return Pieces(points, found, [len(own) for _, own in each], outside)


def as_fine_as(
    data: Observations, polygons: np.ndarray, counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Split polygons where the fit's own nodes crowd, or their pieces would hit or miss its peaks.

    Returns:
        The parts, their counts of pieces, and the polygon of each.
    """
    support = data.sites.support
    if support is None or not data.schema.has_areas:
        return polygons, counts, np.arange(len(polygons))
    one_of_each = first_rows(torch.column_stack([support.owner, support.node]))[0]
    nodes = data.schema.to_map(data.sites.points.coords[one_of_each, : data.schema.space])[
        (support.sizes > 1)[support.owner].cpu()[one_of_each]
    ]
    nodes = np.unique(
        np.concatenate([nodes + [turn, 0] for turn in ((-360, 0, 360) if data.schema.lonlat else (0,))]), axis=0
    )
    found = []

    def split(part: Any, near: np.ndarray, density: float, row: int) -> None:
        low, high = np.reshape(part.bounds, (2, 2))
        near = near[((low <= near) & (near <= high)).all(1)]
        if len(near) <= _CROWD or np.ptp(near, axis=0).max() < 1e-6 * np.abs(near).max():
            found.append((part, max(density * part.area, 2 * len(near), 4), row))
            return
        step = (high - low) / 2 * (np.arange(2) == (high - low).argmax())
        for half in shapely.buffer(
            shapely.intersection(part, [shapely.box(*low, *high - step), shapely.box(*low + step, *high)]), 0
        ):
            if half.area > 1e-9 * part.area:
                split(half, near, density, row)

    for row, (polygon, count) in enumerate(zip(polygons, counts, strict=True)):
        split(polygon, nodes, count / polygon.area, row)
    parts, counts, rows = map(np.array, zip(*found, strict=True))
    return parts, counts, rows


def _weight_outside(polygons: np.ndarray, points: np.ndarray, weights: np.ndarray, amounts: Layer) -> float:
    """The amount in no polygon, or NaN if the raster is too large to sum. A piece in several polygons counts once."""
    if amounts.values.size > _MOST_SUMMED:
        return math.nan
    inside = shapely.STRtree(shapely.points(points)).query(polygons, "contains")[1]
    covered = (weights / np.bincount(inside, minlength=len(points)).clip(1)).sum()
    values = amounts.raster.blank(amounts.values.to_numpy())
    return max(float(values.sum(where=values > 0, dtype=float) - covered), 0)


def sample_pieces(layers: dict[Any, Any], pieces: Pieces) -> tuple[pd.DataFrame, np.ndarray]:
    """Each piece's cell of every layer, and the share of each polygon's weight that lacked one.

    A layer that was clipped to a coast lacks the cells along it, so a piece may take the value of a cell beside its
    own. Those in the midst of a hole take the nearest piece's, if they are few.
    """
    points, area = pieces.points, np.arange(len(pieces.sizes)).repeat(pieces.sizes)
    columns, missing = dict(layers), np.zeros(len(points), bool)

    def shares(mask: np.ndarray) -> np.ndarray:
        part, whole = (np.bincount(area, pieces.weights * x, len(pieces.sizes)) for x in (mask, 1))
        return part / whole.clip(1e-300)

    for name, layer in layers.items():
        if not isinstance(layer, Layer):
            continue
        columns[name] = values = layer.sample(points, smooth=False)
        if (holes := pd.isna(values)).any():
            missing, values[holes] = missing | holes, layer.beside(points[holes])
        if (holes := pd.isna(values)).any():
            problem = f"layer {name!r} is missing in over {_MOST_IN_HOLES:.0%} of some areas"
            way_out = "check its CRS, fill or extend it, or cut the holes out of the areas"
            refuse_rows(torch.from_numpy(shares(holes) > _MOST_IN_HOLES), problem, way_out)
            values[holes] = values[~holes][KDTree(points[~holes]).query(points[holes])[1]]
    return pd.DataFrame(columns, index=range(len(points))), shares(missing)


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
    if (most := values.max(initial=0)) >= _CODE and is_no_data_code(most) and not _is_usual(most, amounts, values):
        raise ValueError(
            f"weights has cells of {most:g}, a no-data code; declare it with rio.write_nodata, "
            "or if it is a true amount, declare another"
        )
    return values / (np.diff(lattice.edges[0])[i] * np.diff(lattice.edges[1])[j])


def _is_usual(most: float, amounts: Layer, values: np.ndarray) -> bool:
    """True if a value that looks like a code is an amount: the raster has a code of its own, or others come near."""
    declared = amounts.raster.declared
    return bool(declared and declared.codes) or values[values < most].max(initial=0) > most / 2


def _along_cells(
    polygon: Any, count: float, lattice: Lattice, finest: Lattice | None, amounts: Layer | None
) -> tuple[np.ndarray, np.ndarray]:
    """A polygon's pieces along the cells of the `lattice`: their centres, and their amounts or relative areas."""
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
    weights = areas * (lattice.ground_scale(centres) if amounts is None else _amounts_at(amounts, centres))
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
