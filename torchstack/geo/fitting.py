"""Fits whose covariates are rasters, to readings at points or over polygons."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import torch
import xarray as xr

from .. import api
from ..families import FAMILIES
from ..inputs import Cut, Schema, Table, as_geometries, check_alignment, refuse_rows
from ..inputs.arrays import refuse_missing
from ..inputs.pieces import PIECES_A_NODE, count_nodes
from ..trends import Random
from .areas import Pieces, cut_polygons, sample_pieces
from .layers import open_layers, sample_layers

_ALL_PIECES, _FEWEST_PIECES = 200_000, 64  # polygons with more cells than their part of those are sampled


def fit(
    places: Any, y: Any, layers: Any = None, *, weights: Any = None, categorical: Sequence[str] = (), **options: Any
) -> api.Stack:
    """`torchstack.fit`, with covariates that are read from rasters: at each point, or cell by cell over each polygon.

    Args:
        places: A ``GeoSeries`` or ``GeoDataFrame`` of points, polygons or both.
        y: As in `torchstack.fit`.
        layers: As the X of `predict_grid`. In a dict, a covariate may also have one value for each place.
        weights: A raster of the amount in each cell, such as people. A polygon's reading is of the mean that it
            weights, and a count's exposure is by default its sum there. Without it, all of a polygon counts alike.
        categorical: The names of the layers whose numbers are classes. Those of text are classes already.
        options: Any other keywords of `torchstack.fit`.

    Example:
        >>> points = gpd.GeoSeries.from_xy(*coords.numpy().T)
        >>> height = xr.DataArray([[0, 1], [2, 4]], {"y": [0, 1], "x": [0, 1]})
        >>> geo.fit(points, y, {"height": height}).coefficient_names
        ['intercept', 'height']
    """
    geometries = as_series(places, "places")
    if "X" in options:
        raise TypeError("geo.fit takes its covariates as layers; put any column of X in that dict")
    by_row = {name: x for name, x in (layers.items() if isinstance(layers, Mapping) else ()) if is_column(x)}
    check_alignment(**{f"layer {name!r}": x for name, x in by_row.items()} | options | {"places": places, "y": y})
    schema = Schema.of_coords(geometries, options.get("lonlat"))
    classes = [categorical] if isinstance(categorical, str) else list(categorical)
    groups = [term.column for term in np.ravel(options.get("terms") or ()) if isinstance(term, Random)]
    reader = replace(schema, covariates=Table([], False, {str(name): [] for name in classes + groups}))
    rasters = {name: x for name, x in layers.items() if name not in by_row} if by_row else layers
    opened = {} if layers is None else open_layers(rasters, reader)
    if unknown := [name for name in classes if name not in opened | by_row]:
        raise ValueError(f"categorical has {unknown}, but the layers are {list(opened | by_row)}")

    if schema.has_areas:
        coords, X, amounts = _cut(geometries, opened, weights, schema)
        family = FAMILIES.get(options.get("family", ""))
        if weights is not None and family and family.size_name == "exposure" and options.get("exposure") is None:
            refuse_rows(torch.from_numpy(amounts == 0), "points have no weight to serve as exposure", "pass exposure=")
            options["exposure"] = amounts
        rows = np.arange(len(geometries)).repeat(coords.sizes)
    elif weights is not None:
        raise ValueError("weights is for averages over polygons, but the places are all points; leave it out")
    else:
        coords, X = geometries, sample_layers(opened, schema.read_map_points(geometries, "places"))
        rows = np.arange(len(geometries))
    X = X.set_axis(geometries.index[rows])
    for name, values in by_row.items():
        if len(values) != len(geometries):
            raise ValueError(f"layer {name!r} has {len(values)} values, but there are {len(geometries)} places")
        refuse_missing(
            pd.Series(values).isin([np.inf, -np.inf]).to_numpy() | np.asarray(pd.isna(values)), f"layer {name!r}"
        )
        X[name] = pd.Series(values).array[rows]
    X = X.astype(dict.fromkeys(classes, "category"))
    return api.fit(
        coords, y, X[[name for name in layers if name in X] if by_row else X.columns] if X.shape[1] else None, **options
    )


def as_series(places: Any, argument: str) -> gpd.GeoSeries:
    geometries = as_geometries(places)
    if geometries is None:
        raise TypeError(f"{argument} must be a GeoSeries or a GeoDataFrame; got {type(places).__name__}")
    return geometries


def is_column(layer: Any) -> bool:
    return not isinstance(layer, xr.DataArray) and np.ndim(layer) == 1


def _cut(geometries: Any, layers: dict[Any, Any], weights: Any, schema: Schema) -> tuple[Cut, pd.DataFrame, np.ndarray]:
    """The pieces, their covariates, and each polygon's whole weight."""
    shapes = schema.read_shapes(geometries, "places")
    areas, points = shapely.area(shapes), shapely.get_coordinates(shapely.centroid(shapes))
    is_area, sizes, amounts = areas > 0, np.ones(len(shapes), np.int64), np.zeros(len(shapes))
    assert schema.node_area is not None
    counts = PIECES_A_NODE * count_nodes(areas[is_area], schema.node_area)
    pieces = cut_polygons(shapes[is_area], counts, layers, weights, schema)
    sizes[is_area] = pieces.sizes
    refuse_rows(torch.from_numpy(sizes == 0), "weights is 0 or missing all over some polygons", "drop those rows")
    amounts[is_area] = np.add.reduceat(pieces.weights, np.cumsum(pieces.sizes) - pieces.sizes)
    X = sample_pieces(layers, pieces._replace(sizes=(sizes * is_area).tolist()))[0]  # errors name the caller's rows
    X = X.astype({name: object for name, layer in layers.items() if getattr(layer, "is_factor", False)})
    pieces, X = _thinned(pieces, X, max(_ALL_PIECES // len(counts), _FEWEST_PIECES))
    sizes[is_area], tables = pieces.sizes, [X]
    tables += [] if is_area.all() else [sample_layers(layers, points[~is_area])]
    order = np.r_[np.flatnonzero(is_area).repeat(pieces.sizes), np.flatnonzero(~is_area)].argsort(kind="stable")
    points, shares = np.r_[pieces.points, points[~is_area]], np.r_[pieces.weights, np.ones((~is_area).sum())]
    return Cut(geometries, points[order], shares[order], sizes), pd.concat(tables).iloc[order], amounts


def _thinned(pieces: Pieces, X: pd.DataFrame, most: int) -> tuple[Pieces, pd.DataFrame]:
    """About `most` of each polygon's: the heavy ones, and one from each run of light ones, with that run's weight.

    An error in a polygon's mean covariate would flatten a slope. So runs are of one class, and numbers keep their mean.
    """
    if max(pieces.sizes) <= most:
        return pieces, X
    numbers, owner = list(X.select_dtypes("number")), np.arange(len(pieces.sizes)).repeat(pieces.sizes)
    order = np.lexsort([*(pd.factorize(X[name])[0] for name in X if name not in numbers), owner])
    weights, rng = pieces.weights[order], np.random.default_rng(0)
    for own in np.split(weights, np.cumsum(pieces.sizes)[:-1]):
        if len(own) > most and (light := np.flatnonzero(own < own.sum() / most)).size:
            ends, count = own[light].cumsum(), math.ceil(most * own[light].sum() / own.sum())
            chosen = ends.searchsorted((np.arange(count) + rng.random(count)) * ends[-1] / count)
            own[light] = np.bincount(chosen.clip(max=len(light) - 1), minlength=len(light)) * ends[-1] / count
    kept, weights = order[weights > 0], weights[weights > 0]
    found, rows = X.iloc[kept].copy(), owner[kept]
    for name in numbers:
        lost = np.bincount(owner, pieces.weights * X[name]) - np.bincount(rows, weights * found[name])
        shifted = found[name] + (lost / np.bincount(rows, weights))[rows]
        found[name] = shifted.clip(X[name].min(), X[name].max())
    return Pieces(pieces.points[kept], weights, np.bincount(rows).tolist(), pieces.outside), found
