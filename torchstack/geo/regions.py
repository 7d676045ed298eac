"""Polygons, and the points that stand for them."""

import math
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pyproj
import shapely
import torch

from ..inputs import Schema, as_geometries, as_number, as_tensor, check_crs, is_same_crs, refuse_rows, reproject
from ..runtime.batching import require_memory

_SLENDER = 30  # a lattice over a polygon's box has at most this many cells for each that is wanted
_STRIP = 2**16  # cells that are tested at once in the search for one in the region


def read_polygons(value: Any, schema: Schema, argument: str) -> np.ndarray:
    """Shapely polygons in the fit's CRS. Bare geometries are taken to be in it already."""
    series = as_geometries(value)
    if series is None:
        items = [value] if isinstance(value, shapely.Geometry) else value
        if not (isinstance(items, list | tuple | np.ndarray) and all(isinstance(x, shapely.Geometry) for x in items)):
            raise TypeError(f"{argument} must be polygons, from GeoPandas or Shapely; got {type(value).__name__}")
        series = gpd.GeoSeries(items, crs=schema.map_crs)
    check_crs(series, schema.crs, argument)
    if len(series) == 0:
        raise ValueError(f"{argument} has no polygons")
    shapes = series.to_numpy()
    problems = {
        "missing or empty geometries": (shapely.is_missing(shapes) | shapely.is_empty(shapes), "drop those rows"),
        "geometries that are not polygons": (shapely.get_dimensions(shapes) != 2, "buffer them, or drop them"),
        "invalid polygons": (~shapely.is_valid(shapes), "mend them with make_valid()"),
    }
    for problem, (rows, way_out) in problems.items():
        refuse_rows(torch.tensor(rows), f"{argument} has {problem}", way_out)
    if is_same_crs(series.crs, schema.map_crs):
        return shapes
    moved = np.array([move_polygon(shape, series.crs, schema.map_crs) for shape in shapes])
    way_out = "check that its own CRS is the right one; or if it holds a pole, fit in a polar CRS"
    refuse_rows(torch.tensor(shapely.is_missing(moved)), f"{argument} cannot be taken to the fit's CRS", way_out)
    return moved


def move_polygon(polygon: Any, source: Any, target: Any) -> Any:
    """The polygon in another CRS, or None if it has no form there. Its longitudes run on past 180°, and do not jump."""
    dense = shapely.segmentize(polygon, polygon.length / 100)  # its edges will curve
    points = reproject(shapely.get_coordinates(dense), source, target)
    if pyproj.CRS(target).is_geographic:
        points[:, 0] += 360 * np.round((np.unwrap(points[:, 0], period=360) - points[:, 0]) / 360)
        rings = shapely.get_num_coordinates(shapely.get_rings(shapely.get_parts(dense)))
        if np.abs(points[rings.cumsum() - 1, 0] - points[rings.cumsum() - rings, 0]).max() > 180:  # it circles a pole
            return None
        points[:, 0] -= 360 * (points[:, 0].max() > 360) - 360 * (points[:, 0].min() < -360)
    moved = shapely.transform(dense, lambda _: points)
    return moved if moved.is_valid else shapely.union_all(shapely.buffer(shapely.get_parts(moved), 0))


class Grid(NamedTuple):
    """The cells' centres east and north, from the top left; and the region, unless it is the whole box."""

    x: np.ndarray
    y: np.ndarray
    region: Any

    def inside(self) -> np.ndarray:
        """A ``[north, east]`` mask of the cells in the region."""
        if self.region is None:
            return np.ones((len(self.y), len(self.x)), bool)
        shapely.prepare(self.region)
        return shapely.contains_xy(self.region, self.x, self.y[:, None])

    def is_empty(self) -> bool:
        """True if no cell's centre is in the region. The whole mask may not fit in memory, so it is never made."""
        step = max(_STRIP // len(self.x), 1)
        strips = (self._replace(y=self.y[top : top + step]) for top in range(0, len(self.y), step))
        return not any(strip.inside().any() for strip in strips)


def lay_grid(region: Any, spacing: Any, schema: Schema, in_memory: bool) -> Grid:
    step = as_number(spacing, "spacing").item()
    if isinstance(region, list | tuple | np.ndarray) and not any(isinstance(x, shapely.Geometry) for x in region):
        box = as_tensor(region, "region").numpy()
        if box.shape != (4,) or not (box[:2] < box[2:]).all():
            raise ValueError(f"a box is (west, south, east, north); got {box.tolist()}")
        shape, (west, south, east, north) = None, box
    else:
        shape = shapely.union_all(read_polygons(region, schema, "region"))
        west, south, east, north = shape.bounds
    extent, unit = max(east - west, north - south), "degrees" if schema.lonlat else schema.unit or "the fit's units"
    if shape is not None:  # on multiples of the spacing, so that different regions' maps line up
        west, north = step * math.floor(west / step + 1e-9), step * math.ceil(north / step - 1e-9)
    columns, rows = (max(math.ceil(side / step - 1e-9), 1) for side in (east - west, north - south))
    work = f"a grid of {rows:,} × {columns:,} cells"
    needed = 200 * (rows * columns if in_memory else rows + columns)
    way_out = f"raise the spacing, which is in {unit}" + ", or pass chunks=" * in_memory
    require_memory(needed, torch.device("cpu"), work, way_out)
    grid = Grid(west + step * (np.arange(columns) + 0.5), north - step * (np.arange(rows) + 0.5), shape)
    if step > extent or grid.is_empty():
        raise ValueError(
            f"a spacing of {step:g} is too wide for the region, which is {extent:g} across; it is in {unit}"
        )
    return grid


def spread_points(polygon: Any, count: float, lonlat: bool) -> tuple[np.ndarray, np.ndarray]:
    """About `count` points and their shares of the area: the centroids of a lattice's cells, cut to the polygon."""
    points, areas, step = [], [], math.sqrt(polygon.area / count)
    for part in shapely.get_parts(polygon):
        low, high = np.reshape(part.bounds, (2, 2))
        side = max(step, math.sqrt(np.prod(high - low) / (_SLENDER * count)), (high - low).max() / count)
        x, y = (np.linspace(a, b, max(math.ceil((b - a) / side - 1e-3), 1) + 1) for a, b in zip(low, high, strict=True))
        cells = shapely.box(x[:-1], y[:-1, None], x[1:], y[1:, None]).ravel()
        shapely.prepare(part)
        cells = cells[shapely.intersects(part, cells)]
        cut = ~shapely.covers(part, cells)
        cells[cut] = shapely.intersection(cells[cut], part)
        cells = cells[shapely.area(cells) > 1e-9 * polygon.area / count]
        points.append(shapely.get_coordinates(shapely.centroid(cells)))
        areas.append(shapely.area(cells))
    centres, shares = np.concatenate(points), np.concatenate(areas)
    shares = shares * np.cos(np.radians(centres[:, 1])) if lonlat else shares
    return centres, shares / shares.sum()
