"""What a raster's attributes say about its values, and which of them describe a result."""

import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..inputs import warn

_NO_DATA = "_FillValue", "missing_value", "nodata", "nodatavals", "NoData", "nodata_value"
_PACKING = {"scale_factor": 1, "add_offset": 0, "scales": 1, "offsets": 0}
_AXES = dict.fromkeys(("x", "lon", "longitude"), "X") | dict.fromkeys(("y", "lat", "latitude"), "Y")
_OF_THE_VALUES = re.compile(
    r"valid_.*|actual_range|STATISTICS_.*|flag_.*|_Unsigned|_ChunkSizes|least_significant_digit|grid_mapping|coordinates"
    r"|units|long_name|standard_name|descriptions?|cell_methods|ancillary_variables|summary"
)


def missing(layer: xr.DataArray) -> np.ndarray:
    """A mask of the cells that are NaN, hold any no-data value, or lie outside the valid range."""
    values, attrs = layer.to_numpy(), layer.attrs
    found = np.array(pd.isna(values))
    if values.dtype.kind not in "iuf":
        return found
    codes = [attrs.get(name) for name in _NO_DATA]
    # What decoding has moved to the encoding is in the file's units, and so says nothing about scaled values.
    if not _packed(layer.encoding):
        codes += [layer.encoding.get(name) for name in _NO_DATA]
        low, high = attrs.get("valid_range", (attrs.get("valid_min", -np.inf), attrs.get("valid_max", np.inf)))
        found |= (values < low) | (values > high)
    for code in (x for listed in codes if listed is not None for x in np.ravel(listed).tolist() if x is not None):
        with np.errstate(over="ignore"):
            found |= values == (values.dtype.type(code) if values.dtype.kind == "f" else float(code))
    return found


def without_no_data(layer: xr.DataArray) -> xr.DataArray:
    holes = missing(layer)
    return layer.where(~holes) if holes.any() else layer


def _packed(attributes: dict[Any, Any]) -> bool:
    return any(np.any(np.asarray(attributes.get(name, plain)) != plain) for name, plain in _PACKING.items())


def warn_if_packed(layers: Any) -> None:
    """The fit may have seen such a covariate either way, so neither can be assumed."""
    for name, layer in layers.items():
        if _packed(getattr(layer, "attrs", {})):
            warn(f"layer {name!r} has a scale or an offset that is not applied; open it with mask_and_scale=True")


def _grid_mapping(grid: xr.DataArray) -> Any:
    """The name of the coordinate that holds the CRS. Arithmetic loses the attribute that says which."""
    holders = [
        name for name, x in grid.coords.items() if {"crs_wkt", "spatial_ref", "grid_mapping_name"} & set(x.attrs)
    ]
    declared = grid.encoding.get("grid_mapping", grid.attrs.get("grid_mapping"))
    return declared if declared in holders else next(iter(holders), None)


def crs_of(grid: xr.DataArray) -> Any:
    name = _grid_mapping(grid)
    attrs = {} if name is None else grid[name].attrs
    return attrs.get("crs_wkt", attrs.get("spatial_ref", grid.attrs.get("crs")))


def describe(result: xr.Dataset, grid: xr.DataArray, name: str, same_units: bool = False) -> xr.Dataset:
    """Give the result's layers their names, NaN as no-data, the grid's CRS, and its attributes that still hold."""
    dropped = {*_NO_DATA, *_PACKING}
    kept = {key: x for key, x in grid.attrs.items() if key not in dropped and not _OF_THE_VALUES.fullmatch(str(key))}
    if same_units and "units" in grid.attrs and not _packed(grid.attrs):
        kept["units"] = grid.attrs["units"]
    mapping = _grid_mapping(grid)
    for key in result.data_vars:
        result.variables[key].attrs = kept | {"long_name": f"{key} of {name}"}
        result.variables[key].encoding = {"_FillValue": np.nan} | ({} if mapping is None else {"grid_mapping": mapping})
    result.attrs = kept
    for dim in result.dims if mapping is not None else ():  # without this, GDAL finds no transform in a NetCDF file
        if (axis := _AXES.get(str(dim).lower())) and dim in result.coords:
            result = result.assign_coords({dim: result[dim].assign_attrs({"axis": axis} | result[dim].attrs)})
    return result
