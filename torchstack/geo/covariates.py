"""Covariates at points, from tables or from rasters on any grid."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import map_coordinates

from ..inputs import Schema, reproject
from ..raster.attributes import crs_of, warn_if_packed, without_no_data
from ..raster.grids import east_first, refuse_holes


def sample_rasters(X: Any, points: np.ndarray, schema: Schema) -> pd.DataFrame:
    """At ``[m, 2]`` points in the fit's CRS. A number or a level stands for a layer that has it everywhere."""
    if not isinstance(X, Mapping):
        raise TypeError(f"X must be an xarray.Dataset or a dict of layers; got {type(X).__name__}")
    warn_if_packed(X)
    names = [name for name in X if not schema.covariates.named or name in schema.covariates.names]
    columns = {name: _sample(X[name], str(name), points, schema) for name in names}
    frame = pd.DataFrame(columns, index=range(len(points)))
    return refuse_holes(frame, "fill or extend the layer, or leave those places out")


def _sample(layer: Any, name: str, points: np.ndarray, schema: Schema) -> Any:
    """Bilinear; but the cell's own value for a factor, and next to a hole or the edge."""
    if np.ndim(layer) == 0 and not isinstance(layer, xr.DataArray):
        return layer
    if not isinstance(layer, xr.DataArray):
        raise TypeError(f"layer {name!r} must be an xarray.DataArray or one value; got {type(layer).__name__}")
    layer = layer.squeeze() if layer.ndim > 2 else layer
    if layer.ndim != 2 or min(layer.shape) < 2 or not set(layer.dims) <= set(layer.coords):
        raise ValueError(f"layer {name!r} needs two dimensions with coordinates, but has {dict(layer.sizes)}")
    dims, places = east_first(layer), reproject(points, schema.map_crs, crs_of(layer)).T
    layer = without_no_data(layer).sortby(dims).transpose(*dims)
    values, position = layer.to_numpy(), []
    for dim, place in zip(dims, places, strict=True):
        centres = layer[dim].to_numpy().astype(float)
        ends = 1.5 * centres[[0, -1]] - 0.5 * centres[[1, -2]]
        steps = np.r_[-0.5, np.arange(len(centres)), len(centres) - 0.5]
        position.append(np.interp(place, np.r_[ends[0], centres, ends[1]], steps, np.nan, np.nan))
    outside, inner = np.isnan(position).any(0), np.nan_to_num(position).clip(0, np.array(values.shape)[:, None] - 1)
    found = pd.Series(values[tuple(inner.round().astype(int))])
    if name not in schema.covariates.levels | schema.covariates.groups and values.dtype.kind in "iuf":
        smooth = pd.Series(map_coordinates(values.astype(float), inner, order=1, mode="nearest"))
        found = smooth.fillna(found)
    return found.mask(outside)
