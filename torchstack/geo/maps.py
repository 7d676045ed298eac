"""Predictions at points and on a grid."""

from collections.abc import Callable, Sequence
from functools import partial
from inspect import signature
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import rioxarray  # noqa: F401
import torch
import xarray as xr
from rasterio import Affine
from torch import Tensor

from ..api import Stack
from ..api.views import mapped_classes, read_thresholds, with_map_target
from ..distributions import ClassMixture, Mixture
from ..inputs import (
    Place,
    Schema,
    as_geometries,
    for_all_cells,
    read_depths,
)
from ..raster.classes import CODED, class_layers, class_levels, with_legends
from ..raster.mapping import Layers, chances_below, map_cells, read_joint, read_levels
from ..raster.reading import are_layers
from ..raster.results import as_dataset
from .lattices import grid_cells, read_chunks
from .layers import open_layers, sample_layers
from .regions import lay_grid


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
    prediction = stack.predict(geometries, own_columns(X, points, schema), **options)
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
    count = 3 + len(levels) + 3 * len(limits)
    summarise = partial(_summarise, levels, limits, schema.outcomes)
    found, title = map_cells(stack, cells, summarise, count, num_draws, seed, chunks, read_joint(joint, limits))
    layers: Layers = {}
    for name, values in found.items():
        if name in ("surely_above", "possibly_above"):
            layers |= by_outcome(
                {with_value(name, x): own for x, own in zip(limits, values, strict=True)}, schema.outcomes
            )
        else:
            layers |= by_outcome({name: values.swapaxes(0, 1)}, schema.outcomes) if values.ndim > 3 else {name: values}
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


def map_schema(stack: Stack) -> Schema:
    if not isinstance(stack, Stack):
        raise TypeError(f"stack must come from torchstack.fit; got {type(stack).__name__}")
    schema = stack.data.schema
    if len(schema.coords.names) != 2:
        raise ValueError(
            f"a map needs a fit with two coordinates, but this has {schema.coords.names}; pass a third as depth="
        )
    return schema


def own_columns(X: Any, table: Any, schema: Schema) -> Any:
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
    return by_outcome(sites_last(columns), outcomes)


def sites_last(columns: dict[str, Tensor]) -> Layers:
    return {name: values.movedim(0, -1).cpu().numpy() for name, values in columns.items()}


def by_outcome(layers: Layers, outcomes: Sequence[str]) -> Layers:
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
