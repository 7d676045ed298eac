"""Predictions at points, on a grid, and summed over polygons."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from inspect import signature
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import rioxarray  # noqa: F401
import shapely
import torch
import xarray as xr
from rasterio import Affine
from torch import Tensor

from ..api import Stack
from ..api.views import Areas, average, mapped_classes, read_above, read_thresholds, totals_of, with_map_target
from ..distributions import ClassMixture, Mixture
from ..findings import Finding, warn
from ..inputs import (
    Place,
    Schema,
    as_count,
    as_geometries,
    check_alignment,
    check_level,
    check_option,
    compass,
    for_all_cells,
    read_depths,
    refuse_rows,
)
from ..inputs.polygons import read_polygons
from ..queries import Totals, Wanted
from ..raster.classes import CODED, class_layers, class_levels, with_legends
from ..raster.mapping import Layers, chances_below, map_cells, read_joint, read_levels
from ..raster.reading import are_layers
from ..raster.results import as_dataset
from .areas import as_fine_as, cut_polygons, sample_pieces
from .lattices import grid_cells, read_chunks
from .layers import open_layers, sample_layers
from .regions import lay_grid

_POINTS = 30, 500  # the fewest and the most for one area
_POINTS_IN_ALL = 2000  # for an area as large as the data's box
_KM_A_DEGREE = 111


@torch.no_grad()
def predict_points(
    stack: Stack,
    points: Any,
    X: Any = None,
    *,
    quantiles: Sequence[float] = (0.025, 0.5, 0.975),
    thresholds: Sequence[float] = (),
    **options: Any,
) -> gpd.GeoDataFrame:
    """Predict at points, and keep their index, geometry and CRS.

    Args:
        stack: A fit with two coordinates.
        points: A ``GeoSeries`` or ``GeoDataFrame``.
        X: A row for each point, or rasters as in `predict_grid`. By default, the points' own columns.
        quantiles: The probabilities to report.
        thresholds: The values whose chances of being exceeded to report.
        options: Keywords for `Stack.predict`, such as ``time``. For counts, the default ``target`` is the response,
            a prevalence or a rate, unless you give ``trials`` or ``exposure``.

    Example:
        >>> points = gpd.GeoSeries.from_xy([0.2, 0.6], [0.5, 0.5])
        >>> list(geo.predict_points(stack, points, new_X[:2], quantiles=[0.5], thresholds=[1]))
        ['mean', 'stddev', 'quantile_0.5', 'above_1', 'geometry']
    """
    schema, levels = map_schema(stack), read_levels(quantiles)
    geometries = as_geometries(points)
    if geometries is None:
        raise TypeError(f"points must be a GeoSeries or a GeoDataFrame; got {type(points).__name__}")
    check_degrees(stack, geometries, "points")
    options = with_map_target(stack, options)
    limits = read_thresholds(stack, thresholds, options["target"])
    if are_layers(X):
        places = schema.read_map_points(geometries, "points")
        X = sample_layers(open_layers(X, schema), places).set_axis(geometries.index)
    prediction = stack.predict(geometries, _own_columns(X, points, schema), **options)
    columns = _summarise(levels, limits, schema.outcomes, prediction)
    if (classes := mapped_classes(stack, options)) is not None:
        for name in (name for name in columns if name.startswith(CODED)):
            positions = classes.positions(torch.from_numpy(columns[name])).numpy()
            columns[name] = pd.Categorical.from_codes(positions, pd.Index(classes.labels), classes.ordered)
    return gpd.GeoDataFrame(columns, geometries.index, geometry=geometries.array)


@torch.no_grad()
def predict_grid(
    stack: Stack,
    region: Any,
    spacing: float,
    X: Any = None,
    *,
    quantiles: Sequence[float] = (0.025, 0.5, 0.975),
    thresholds: Sequence[float] = (),
    joint: float | None = None,
    num_draws: int | None = None,
    seed: int = 0,
    depth: Any = None,
    chunks: Any = None,
    skip_missing: bool = False,
    **options: Any,
) -> xr.Dataset:
    """Map a region. ``.rio.to_raster(path)`` writes the result as a GeoTIFF, and ``.to_netcdf(path)`` as NetCDF.

    Args:
        stack: A fit with two coordinates.
        region: Polygons; or a box (west, south, east, north) in the fit's CRS, which the grid starts from.
        spacing: The side of a cell in the units of the fit's coordinates, which for `lonlat` are degrees.
        X: A dict or ``Dataset`` with a raster for each covariate, on any grid and in any CRS, or one value. A
            GeoTIFF's named bands serve too.
        quantiles: As in `predict_points`.
        thresholds: As in `predict_points`.
        joint: A probability. For a threshold of 500, it adds ``surely_above_500``, a region that is all above with that
            probability, and ``possibly_above_500``, outside which all is below. The whole map is then of the response.
        num_draws: How many simulated maps to add, as the layer ``draws`` over (draw, y, x).
        seed: For those, and for the joint regions.
        depth: If the fit had depths: one, or a tuple (top, bottom); or a list of those, for a dimension ``depth``.
        chunks: For a map larger than memory: the side of a chunk in cells, a pair or dict for y and x, or "auto".
            The result is then backed by Dask, and nothing is computed yet.
        skip_missing: True leaves a cell empty where a covariate's raster has no data. By default that is an error.
        options: As in `predict_points`, with one value for all the cells.

    Returns:
        Layers over (y, x) in the fit's CRS, with NaN where a cell's centre is outside the region. Classes have a
        ``probability_`` layer for each, ``entropy``, and the code of the ``likeliest``, whose attributes are a legend.
        A fit with covariates has a last layer, ``extrapolated``, which is 1 where the samples do not support them.

    Example:
        >>> geo.predict_grid(stack, (0, 0, 1, 0.5), 0.1, {"X0": 0.0})["mean"].shape
        (5, 10)
    """
    if isinstance(depth, list):
        shared = {"quantiles": quantiles, "thresholds": thresholds, "chunks": chunks, "skip_missing": skip_missing}
        predict = partial(predict_grid, stack, region, spacing, X, joint=joint, seed=seed, **shared, **options)
        return _by_depth(predict, depth, num_draws)
    schema, levels = map_schema(stack), read_levels(quantiles)
    signature(stack.predict).bind_partial(**options)  # an unknown keyword is refused by its name
    options["depth"] = for_all_cells(depth)
    grid = lay_grid(region, spacing, schema, in_memory=chunks is None)
    check_degrees(stack, region, "region")
    options = with_map_target(stack, options, joint)
    limits = read_thresholds(stack, thresholds, options["target"])
    chunks = None if chunks is None else read_chunks(chunks, grid)
    cells = grid_cells(grid, None if X is None else open_layers(X, schema), schema, options, chunks)
    cells = cells.skipping_missing(skip_missing)
    count = 3 + len(levels) + len(limits)
    summarise = partial(_summarise, levels, limits, schema.outcomes)
    found, title = map_cells(stack, cells, summarise, count, num_draws, seed, chunks, read_joint(joint, limits))
    layers: Layers = {}
    for name, values in found.items():
        if name in ("surely_above", "possibly_above"):
            layers |= _by_outcome(
                {with_value(name, x): own for x, own in zip(limits, values, strict=True)}, schema.outcomes
            )
        else:
            layers |= _by_outcome({name: values.swapaxes(0, 1)}, schema.outcomes) if values.ndim > 3 else {name: values}
    variables = {
        name: xr.Variable(
            ("draw", "y", "x")[-values.ndim :], values, {"long_name": name, "subject": title}, {"_FillValue": np.nan}
        )
        for name, values in layers.items()
    }
    x, y, step = grid.x, grid.y, float(spacing)
    result = with_legends(as_dataset(variables, {"y": y, "x": x}), mapped_classes(stack, options))
    result = result.rio.write_transform(Affine(step, 0, x[0] - step / 2, 0, -step, y[0] + step / 2))
    if schema.map_crs is not None:
        result = result.rio.write_crs(schema.map_crs).rio.write_coordinate_system()
    return result.assign_attrs(title=title)


def _by_depth(predict: Callable[..., xr.Dataset], depths: list[Any], num_draws: int | None) -> xr.Dataset:
    if num_draws is not None:
        raise ValueError("a list of depths is mapped one at a time, so its draws would not be joint; pass one depth")
    if not depths or any(np.shape(x) not in ((), (2,)) for x in depths):
        raise ValueError(f"a list of depths takes numbers, or pairs such as [(0, 5), (5, 15)]; got {depths!r:.60}")
    top, bottom = read_depths([np.broadcast_to(x, 2) for x in depths]).numpy().T
    maps = [predict(depth=ends) for ends in zip(top.tolist(), bottom.tolist(), strict=True)]
    ends = {"depth": (top + bottom) / 2, "top": ("depth", top), "bottom": ("depth", bottom)}
    return xr.concat(maps, "depth", data_vars="all", coords="minimal", compat="override", join="exact").assign_coords(
        ends
    )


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
    table = _by_outcome(_sites_last(columns), schema.responses) | ({} if missing is None else {"missing": missing})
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
    polygons, X = read_polygons(areas, schema, "areas"), _own_columns(X, areas, schema)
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


def map_schema(stack: Stack) -> Schema:
    if not isinstance(stack, Stack):
        raise TypeError(f"stack must come from torchstack.fit; got {type(stack).__name__}")
    schema = stack.data.schema
    if len(schema.coords.names) != 2:
        raise ValueError(
            f"a map needs a fit with two coordinates, but this has {schema.coords.names}; pass a third as depth="
        )
    return schema


def _own_columns(X: Any, table: Any, schema: Schema) -> Any:
    return table if X is None and isinstance(table, pd.DataFrame) and schema.covariates.named else X


def with_value(kind: str, value: float) -> str:
    return f"{kind}_{value:.12g}"


def _summarise(levels: np.ndarray, limits: np.ndarray, outcomes: Sequence[str], prediction: Mixture) -> Layers:
    if isinstance(prediction, ClassMixture):
        levels, outcomes, columns = class_levels(prediction.scheme, levels), (), class_layers(prediction)
        chances = zip(prediction.scheme.names, columns.pop("probability").unbind(1), strict=True)
        columns = {f"probability_{name}": x for name, x in chances} | columns
    else:
        columns = {"mean": prediction.mean, "stddev": prediction.stddev}
    columns |= {with_value("quantile", level): prediction.icdf(level) for level in levels}
    if len(limits):
        columns |= zip(
            (with_value("above", x) for x in limits), (1 - chances_below(prediction, limits)).unbind(-1), strict=True
        )
    return _by_outcome(_sites_last(columns), outcomes)


def _sites_last(columns: dict[str, Tensor]) -> Layers:
    return {name: values.movedim(0, -1).cpu().numpy() for name, values in columns.items()}


def _by_outcome(layers: Layers, outcomes: Sequence[str]) -> Layers:
    """With several outcomes, split each array along its first dimension."""
    if not outcomes:
        return layers
    return {f"{outcome}_{name}": x[j] for j, outcome in enumerate(outcomes) for name, x in layers.items()}


def check_degrees(stack: Stack, places: Any, argument: str) -> None:
    """A fit with no CRS takes all coordinates as its own, and degrees may well fall within its kilometres."""
    geometries, data = as_geometries(places), stack.data
    if data.schema.map_crs is not None or geometries is None or geometries.crs is None:
        return
    if geometries.crs.is_geographic and (np.sort(np.abs(data.array(Place.SPACE)).max(0)) > [90, 360]).any():
        raise ValueError(
            f"{argument} is in degrees, but the fit's coordinates are not, and it has no CRS to convert them to; "
            "fit on points that have a CRS, or convert them yourself with to_crs"
        )
