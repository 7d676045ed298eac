"""Polygons, and the points that stand for them. It is imported only once a caller has brought GeoPandas."""

import math
from functools import reduce
from typing import TYPE_CHECKING, Any

import geopandas as gpd
import numpy as np
import pyproj
import shapely
import torch
from shapely.affinity import translate

from .arrays import refuse_rows
from .geometry import as_geometries, check_crs, is_same_crs, reproject
from .ground import ground_scale

if TYPE_CHECKING:
    from .schema import Schema

_SLENDER = 30  # a lattice over a polygon's box has at most this many cells for each that is wanted


def read_polygons(value: Any, schema: "Schema", argument: str, or_points: bool = False) -> np.ndarray:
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
    if series.crs is not None and series.crs.is_geographic:
        shapes = np.array([_across_date_line(shape, _turn(series.crs)) for shape in shapes])
    is_point = or_points & (shapely.get_num_coordinates(shapes) == 1)
    problems = {
        "missing or empty geometries": (shapely.is_missing(shapes) | shapely.is_empty(shapes), "drop those rows"),
        "geometries that are not polygons" + " or points" * or_points: (
            (shapely.get_dimensions(shapes) != 2) & ~is_point,
            "buffer them, or drop them",
        ),
        "invalid polygons": (~shapely.is_valid(shapes), "mend them with make_valid()"),
    }
    for problem, (rows, way_out) in problems.items():
        refuse_rows(torch.tensor(rows), f"{argument} has {problem}", way_out)
    # `make_valid` may have collected lines and points too, which a buffer of 0 leaves out.
    shapes = np.array([x.buffer(0) if isinstance(x, shapely.GeometryCollection) else x for x in shapes])
    if is_same_crs(series.crs, schema.map_crs):
        return shapes
    return np.array([move_polygon(shape, series.crs, schema.map_crs) for shape in shapes])


def _turn(crs: pyproj.CRS) -> float:
    """A whole one, in its unit of angle."""
    return round(math.tau / crs.axis_info[0].unit_conversion_factor, 6)


def _across_date_line(shape: Any, turn: float) -> Any:
    """``to_crs`` leaves longitudes that jump at 180°. Short edges tell that from a band round the globe."""
    if shape is None or not shape.bounds[2] - shape.bounds[0] > turn / 2:
        return shape
    rings = [np.abs(np.diff(ring.coords, axis=0)[:, :2]) for ring in shapely.get_rings(shapely.get_parts(shape))]
    steps = np.concatenate([np.zeros((1, 2)), *rings])
    jumps = (turn / 2 < steps[:, 0]) & (steps[:, 0] < turn * (1 - 1e-9))
    if not jumps.any() or np.minimum(steps, np.abs(turn - steps)).max() > turn / 8:
        return shape
    return _unwrapped(shape, shapely.get_coordinates(shape), turn)


def move_polygon(polygon: Any, source: Any, target: Any) -> Any:
    """The polygon in another CRS. Its longitudes run on past 180°, and do not jump."""
    dense = shapely.segmentize(polygon, polygon.length / 400 or 1)  # its edges will curve
    points, crs = reproject(shapely.get_coordinates(dense), source, target), pyproj.CRS(target)
    return _unwrapped(dense, points, _turn(crs)) if crs.is_geographic and polygon.area else _moved(dense, points)


def _unwrapped(polygon: Any, points: np.ndarray, turn: float) -> Any:
    """With these longitudes and latitudes as its vertices, and each edge taken the short way round."""
    points[:, 0] += turn * np.round((np.unwrap(points[:, 0], period=turn) - points[:, 0]) / turn)
    points[:, 0] -= turn * (points[:, 0].max() > turn) - turn * (points[:, 0].min() < -turn)
    counts = shapely.get_num_coordinates(shapely.get_rings(shapely.get_parts(polygon)))
    rings = np.split(points, counts.cumsum()[:-1])
    if any(abs(ring[-1, 0] - ring[0, 0]) > turn / 2 for ring in rings):
        return reduce(shapely.symmetric_difference, (_enclosed(ring, turn) for ring in rings))
    return _moved(polygon, points)


def _moved(polygon: Any, points: np.ndarray) -> Any:
    moved = shapely.transform(polygon, lambda _: points)
    return moved if moved.is_valid else shapely.union_all(shapely.buffer(shapely.get_parts(moved), 0))


def _enclosed(ring: np.ndarray, turn: float) -> Any:
    """What a ring of unwrapped longitudes encloses, within ±180°. One round the globe holds its nearer pole."""
    if abs(lap := ring[-1, 0] - ring[0, 0]) > turn / 2:
        pole = math.copysign(turn / 4, ring[:, 1].mean())
        top = np.argmax(pole * ring[:-1, 1])  # a cut from there to the pole crosses no edge
        ring = np.r_[ring[top:-1], ring[: top + 1] + [lap, 0]]
        ring = np.r_[ring, [[ring[-1, 0], pole], [ring[0, 0], pole]]]
    shape, globe = shapely.Polygon(ring).buffer(0), shapely.box(-turn / 2, -turn / 4, turn / 2, turn / 4)
    return shapely.union_all([(translate(shape, k * turn) & globe).buffer(0) for k in range(-2, 3)])


def spread_over(shape: Any, count: float, crs: Any) -> tuple[np.ndarray, np.ndarray]:
    """About `count` points, and in proportion their areas on the ground. A point stands for itself."""
    if not shape.area:
        return shapely.get_coordinates(shape), np.ones(1)
    points, areas = _spread_points(shape, count)
    return points, areas * ground_scale(points, crs)


def _spread_points(polygon: Any, count: float) -> tuple[np.ndarray, np.ndarray]:
    """About `count` points and their areas in the plane: the centroids of a lattice's cells, cut to the polygon."""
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
    return np.concatenate(points), np.concatenate(areas)
