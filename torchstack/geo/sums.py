"""Means and totals over polygons."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import torch

from ..api import Stack
from ..api.views import Areas, average, read_above, read_thresholds, totals_of
from ..findings import Finding, warn
from ..inputs import (
    Place,
    as_count,
    as_geometries,
    check_alignment,
    check_level,
    check_option,
    compass,
    refuse_rows,
)
from ..inputs.polygons import read_polygons
from ..queries import Totals, Wanted
from ..raster.reading import are_layers
from .areas import as_fine_as, cut_polygons, sample_pieces
from .layers import open_layers
from .maps import by_outcome, check_degrees, map_schema, own_columns, sites_last, with_value

_POINTS = 30, 500  # the fewest and the most for one area
_POINTS_IN_ALL = 2000  # for an area as large as the data's box
_KM_A_DEGREE = 111


@torch.no_grad()
def predict_areas(
    stack: Stack,
    areas: Any,
    X: Any = None,
    *,
    weights: Any = None,
    total: bool = False,
    above: float | None = None,
    level: float = 0.95,
    thresholds: Sequence[float] = (),
    time: Any = None,
    depth: Any = None,
    num_draws: int = 1000,
    seed: int = 0,
) -> gpd.GeoDataFrame:
    """The response's mean or total over each polygon: ``mean``, ``stddev``, and an interval ``lower`` to ``upper``.

    A polygon is cut into 30 to 500 pieces, and along the cells of any rasters, so that each cell counts by the share
    of it that is covered. For the Gaussian and Student families with one sill and up to 2,000 pieces, this is block
    kriging. Otherwise all but the mean come from joint draws, as in `Stack.totals`.

    Args:
        stack: A fit with two coordinates.
        areas: Polygons, whose index, geometry and CRS the result keeps.
        X: A row for each area, or rasters as in `predict_grid`. By default, the areas' own columns.
        weights: A raster of the amount in each cell, such as people. No data means none. By default the weight is
            area, in km² if there is a CRS.
        total: True gives Σ weight × response, and False the weighted mean.
        above: A limit. The result is then the share of the weight at which the response is above it; or with ``total``,
            that weight itself, as an area or a number of people.
        level: The probability that the interval holds.
        thresholds: The means, or with ``total`` the totals, whose chances of being exceeded to report.
        time: One time, or one for each area, if the fit had times.
        depth: Likewise, a depth or an interval. The response is then the mean over that.
        num_draws: How many, where they are needed.
        seed: For those draws.

    Returns:
        A row for each area. With rasters as `X`, ``missing`` is the share of its weight for which a layer had no value,
        and a nearby cell's stood in. With `weights`, ``attrs["weight_outside"]`` is their sum over what lies in no
        area, or NaN for a raster of more than 16 million cells.

    Example:
        >>> fields = gpd.GeoSeries.from_xy([0.2, 0.6], [0.5, 0.5]).buffer(0.1)
        >>> list(geo.predict_areas(stack, fields, new_X[:2]))
        ['mean', 'stddev', 'lower', 'upper', 'geometry']
    """
    schema, limit = map_schema(stack), read_above(stack, above)
    check_level(level)
    is_response = not total and limit is None and schema.classes is None
    limits = read_thresholds(stack, thresholds, "response" if is_response else "sum")
    ends = 0.5 + np.array([-level, level]) / 2
    wanted = Wanted(ends, limits, as_count(num_draws, "num_draws", 2), as_count(seed, "seed", 0))
    pieces, geometries, missing, outside = _read_areas(stack, areas, X, weights, total, limit, time, depth)
    found, sizes = average(stack, pieces, wanted), pieces.sizes
    columns = {
        "mean": found.mean,
        "stddev": found.stddev,
        "lower": found.quantiles[..., 0],
        "upper": found.quantiles[..., 1],
    }
    columns |= {with_value("above", limit): found.above[..., j] for j, limit in enumerate(limits)}
    if (empty := np.equal(sizes, 0)).any():
        warn(Finding("empty totals" if total else "empty means", rows=np.flatnonzero(empty)))
    if empty.any() and not total:
        columns = {
            name: x.index_fill(0, x.new_tensor(empty.nonzero()[0]).long(), np.nan) for name, x in columns.items()
        }
    table = by_outcome(sites_last(columns), schema.responses) | ({} if missing is None else {"missing": missing})
    result = gpd.GeoDataFrame(table, geometries.index, geometry=geometries.array)
    result.attrs = {} if outside is None else {"weight_outside": outside}
    return result


def totals(
    stack: Stack,
    areas: Any,
    X: Any = None,
    *,
    weights: Any = None,
    total: bool = True,
    above: float | None = None,
    time: Any = None,
    depth: Any = None,
    num_draws: int = 1000,
    seed: int = 0,
) -> Totals:
    """As `predict_areas`, but with joint draws, for ranks and contrasts. The labels are the areas' index, in its order.

    Example:
        >>> fields = gpd.GeoSeries.from_xy([0.2, 0.6], [0.5, 0.5]).buffer(0.1)
        >>> first, second = geo.totals(stack, fields, new_X[:2], total=False).draws.T
        >>> chance_that_the_first_is_higher = (first > second).double().mean()
    """
    count, seed = as_count(num_draws, "num_draws", 2), as_count(seed, "seed", 0)
    map_schema(stack)
    pieces, geometries, *_ = _read_areas(stack, areas, X, weights, total, read_above(stack, above), time, depth)
    if (empty := np.equal(pieces.sizes, 0)).any():
        refuse_rows(torch.from_numpy(empty & (not total)), "some areas have no weight, and so no mean", "drop them")
        warn(Finding("empty totals", rows=np.flatnonzero(empty)))
    return totals_of(stack, pieces, list(geometries.index), count, seed)


def _read_areas(
    stack: Stack, areas: Any, X: Any, weights: Any, total: bool, above: float | None, time: Any, depth: Any
) -> tuple[Areas, gpd.GeoSeries, np.ndarray | None, float | None]:
    """Their pieces; their geometries; the share of each that lacked a layer; and the weight outside them all."""
    schema = stack.data.schema
    polygons, X = read_polygons(areas, schema, "areas"), own_columns(X, areas, schema)
    check_alignment(areas=areas, X=X, time=time, depth=depth)
    depths = schema.read_depths(depth, len(polygons))
    check_option(total, "total", (False, True))
    check_degrees(stack, areas, "areas")
    counts = np.clip(_POINTS_IN_ALL * shapely.area(polygons) / _box_area(stack), *_POINTS).round()
    layers = open_layers(X, schema) if are_layers(X) else None
    parts, counts, owners = as_fine_as(stack.data, polygons, counts)
    pieces = cut_polygons(parts, counts, layers or {}, weights, schema)
    pieces = pieces._replace(sizes=np.bincount(owners, pieces.sizes).astype(int).tolist())
    points, amounts, sizes, outside = pieces
    if not any(sizes):
        raise ValueError("weights is 0 or missing in all the areas; check its values and its CRS")
    X, missing = (_repeat(X, sizes, "X"), None) if layers is None else sample_pieces(layers, pieces)
    where = {"coords": schema.from_map(points), "X": X, "time": _repeat(time, sizes, "time")}
    where["depth"] = _repeat(depths, sizes, "depth")
    area, geometries = np.arange(len(sizes)).repeat(sizes), as_geometries(areas)
    found = Areas(where, amounts if total else amounts / np.bincount(area, amounts)[area], sizes, above)
    return found, gpd.GeoSeries(polygons, crs=schema.map_crs) if geometries is None else geometries, missing, outside


def _box_area(stack: Stack) -> float:
    """That of the data, in the units of the fit's CRS."""
    data = stack.data
    sides = np.ptp(replace(data, sites=data.sites.points).array(Place.SPACE) @ compass(data).T, axis=0)
    return float(np.prod(sides / (_KM_A_DEGREE if data.schema.lonlat else 1))) or np.inf


def _repeat(values: Any, sizes: list[int], name: str) -> Any:
    """From one row for each area, to one for each point."""
    if np.ndim(values) == 0:
        return values
    if len(values) != len(sizes):
        raise ValueError(f"{name} has {len(values)} rows, but there are {len(sizes)} areas")
    rows = np.arange(len(sizes)).repeat(sizes)
    if isinstance(values, pd.DataFrame | pd.Series):
        return values.iloc[rows].reset_index(drop=True)
    return [values[row] for row in rows] if isinstance(values, list | tuple) else values[rows]
