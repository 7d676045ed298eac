"""Patterns of points, fitted as counts in cells that follow them."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import torch
from scipy.spatial import KDTree

from .. import api
from ..inputs import Schema, refuse_rows
from ..inputs.geometry import has_polygons
from ..inputs.ground import ground_areas
from ..inputs.polygons import read_polygons
from .fitting import as_series, fit, is_column

_CELLS = 256  # that a window starts with
_HALVINGS = 3  # of a crowded cell's sides, at most
_CROWD, _MOST_CROWDS = 4, 400  # a cell is crowded with more points than the first, and than that part of all
_REACH = 0.75  # sides from a cell's centre, within which points count towards that
_OF_READINGS = "family", "trials", "exposure", "censored", "bounds", "gaps", "time", "depth", "relative_noise"


def fit_pattern(
    points: Any, window: Any, layers: Any = None, *, categorical: Sequence[str] = (), **options: Any
) -> api.Stack:
    """Fit where nests, fires or cases lie, as a log-Gaussian Cox process (Møller, Syversveen and Waagepetersen, 1998).

    The points are counted in cells, which are smaller where they crowd. Each count is of the integral of the intensity
    over its cell, and has no effect of its own, so the cells decide only how fine a detail can be seen.

    Args:
        points: A ``GeoSeries`` or ``GeoDataFrame`` with every point that lies in the window.
        window: Polygons, which together are the region that was searched.
        layers: As in `fit`.
        categorical: As in `fit`.
        options: Keywords of `torchstack.fit` that do not describe readings, such as ``trend``.

    Returns:
        A stack whose response is points for each unit of area: for each km² if there is a CRS. Its rows are the cells.

    Example:
        >>> nests = gpd.GeoSeries.from_xy(*coords.numpy().T)
        >>> stack = geo.fit_pattern(nests, shapely.box(0, 0, 1, 1))  # doctest: +SKIP
    """
    if given := [name for name in (*_OF_READINGS, "weights") if name in options]:
        raise TypeError(f"fit_pattern makes its own readings, so it does not take {given[0]}=")
    if any(map(is_column, layers.values() if isinstance(layers, Mapping) else ())):
        raise TypeError("a pattern needs its covariates all over the window, so layers takes rasters and no columns")
    geometries = as_series(points, "points")
    if has_polygons(geometries):
        raise ValueError("points has polygons; for counts over polygons, use torchstack.geo.fit")
    if len(geometries) == 0:
        raise ValueError("points has no rows; a pattern needs at least one point")
    schema = Schema.of_coords(geometries, options.get("lonlat"))
    places = schema.read_map_points(geometries, "points")
    region = shapely.union_all(read_polygons(window, schema, "window"))
    if schema.lonlat:  # the window may run on past 180°
        places = places - np.outer(np.round((places[:, 0] - np.mean(region.bounds[::2])) / 360), [360, 0])
    is_outside = ~shapely.intersects_xy(region, *places.T)
    refuse_rows(torch.from_numpy(is_outside), "some points lie outside the window", "check their CRS, or drop them")
    cells = _cells(region, places)
    counts = np.bincount(
        shapely.STRtree(cells).query_nearest(shapely.points(places), all_matches=False)[1], None, len(cells)
    )
    readings = {"family": "poisson", "exposure": ground_areas(cells, schema.map_crs), "relative_noise": 0}
    cells, y = gpd.GeoSeries(cells, crs=schema.crs), pd.Series(counts, name="points")
    return fit(cells, y, layers, categorical=categorical, **readings, **options)


def _cells(region: Any, places: np.ndarray) -> np.ndarray:
    """Squares, cut to the region. One is quartered while it is crowded, or a crowd's flanks reach into it."""
    side, origin = math.sqrt(region.area / _CELLS), np.array(region.bounds[:2])
    parts = np.floor((np.reshape(shapely.bounds(shapely.get_parts(region)), (-1, 2, 2)) - origin) / side).astype(int)
    corners = np.unique(
        np.concatenate([np.mgrid[a : c + 1, b : d + 1].reshape(2, -1).T for (a, b), (c, d) in parts]), axis=0
    )
    found, crowd = [], max(_CROWD, len(places) / _MOST_CROWDS)
    for level in range(_HALVINGS + 1):
        near = KDTree(places).query_ball_point(
            origin + side * (corners + 0.5), _REACH * side, np.inf, return_length=True
        )
        is_split = (near > crowd * (2 * _REACH) ** 2) & (level < _HALVINGS)
        found.append(
            shapely.box(*(origin + side * corners[~is_split]).T, *(origin + side * (corners[~is_split] + 1)).T)
        )
        corners, side = (2 * corners[is_split, None] + [[0, 0], [0, 1], [1, 0], [1, 1]]).reshape(-1, 2), side / 2
    squares = np.concatenate(found)
    shapely.prepare(region)
    squares = squares[shapely.intersects(region, squares)]
    cells = shapely.buffer(shapely.intersection(squares, region), 0)  # without any lines along the edge
    return cells[shapely.area(cells) > 1e-9 * shapely.area(squares)]
