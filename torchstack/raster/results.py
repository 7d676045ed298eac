"""A map as a ``Dataset`` that other tools read rightly."""

import re
from collections.abc import Hashable
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from .georeference import east_first, fit_transform, grid_mapping, in_kilometres, rio, unit_of_axes
from .no_data import CODE_NAMES, PACKING
from .reading import Raster

_OF_THE_VALUES = re.compile(
    r"valid_.*|actual_range|STATISTICS_.*|flag_.*|class_[-\d.e+]+|_Unsigned|_ChunkSizes|least_significant_digit|grid_mapping|coordinates"
    r"|units|long_name|standard_name|descriptions?|cell_methods|ancillary_variables|summary|subject"
)
_NOT_IN_A_FILE = re.compile(r"[/\\\x00-\x1f\x7f]|^[^\w\x80-\U0010ffff]")


def on_coordinates_of(grid: Raster, variables: dict[str, Any], labels: dict[str, Any]) -> xr.Dataset:
    """The grid's coordinates give way to any of the result's own that have the same names."""
    taken = {*variables, *(dim for dims, _ in variables.values() for dim in dims)} - set(grid.array.dims)
    coords = {name: x.variable.copy(deep=False) for name, x in grid.array.coords.items() if name not in taken}
    for coordinate in coords.values():  # the bounds themselves do not come along
        coordinate.attrs.pop("bounds", None)
        coordinate.encoding.pop("bounds", None)
    return xr.Dataset(variables, coords | labels)


def describe(result: xr.Dataset, grid: Raster, name: str, same_units: bool = False) -> xr.Dataset:
    """Give the result's layers their names, NaN as no-data, the grid's CRS, and its attributes that still hold."""
    attrs, dropped = grid.array.attrs, {*CODE_NAMES, *PACKING}
    kept = {key: x for key, x in attrs.items() if key not in dropped and not _OF_THE_VALUES.fullmatch(str(key))}
    if same_units and "units" in attrs:
        kept["units"] = attrs["units"]
    mapping = grid_mapping(grid.array)
    if mapping is None and "crs" in attrs and grid.crs is not None:  # only rioxarray looks there, and GDAL does not
        mapping, kept["crs"] = "spatial_ref", attrs["crs"] if isinstance(attrs["crs"], str) else grid.crs.to_wkt()
        result = result.assign_coords(spatial_ref=_mapping_of(grid.crs))
    if mapping is not None and _is_in_kilometres(grid):  # GDAL takes the coordinates to be in the units of the CRS
        result = result.assign_coords({mapping: _mapping_of(in_kilometres(grid.crs))})
        kept.pop("crs", None)
    for key in result.data_vars:
        result.variables[key].attrs = kept | {"long_name": f"{key} of {name}"}
        result.variables[key].encoding = {"_FillValue": np.nan} | ({} if mapping is None else {"grid_mapping": mapping})
    result.attrs = kept
    return result if mapping is None else _with_transform(result, grid, mapping)


def _mapping_of(crs: Any) -> xr.Variable:
    return rio(xr.DataArray(0)).write_crs(crs).spatial_ref.variable


def _is_in_kilometres(grid: Raster) -> bool:
    east = next(iter(grid.centres.values()))
    if not str(east.attrs.get("units")).lower().startswith("k") or grid.crs is None:
        return False
    with suppress(ValueError):  # its CRS is in doubt, and stays as it is
        return unit_of_axes(east, grid.array, grid.crs, grid.name) != 1
    return False


def _with_transform(result: xr.Dataset, grid: Raster, mapping: Hashable) -> xr.Dataset:
    dims, (east, north) = east_first(grid.array, grid.space_dims), grid.centres.values()
    if dims is None:
        return result
    if east.ndim == 1:  # without these, GDAL finds no transform in a NetCDF file
        axes = {dim: axis for dim, axis in zip(dims, "XY", strict=True) if dim in result.coords}
        return result.assign_coords({dim: result[dim].assign_attrs(axis=axis) for dim, axis in axes.items()})
    if "GeoTransform" in result[mapping].attrs and (transform := fit_transform(east, north, dims)) is not None:
        (a, b, c), (d, e, f) = transform.tolist()  # a slice of a rotated grid still holds that of the whole
        text = " ".join(map(str, (c, a, b, f, d, e)))
        return result.assign_coords({mapping: result[mapping].assign_attrs(GeoTransform=text).variable})
    return result


class FreelyNamed(xr.Dataset):
    """A dataset whose layers have names that NetCDF and Zarr refuse, such as "Zn (mg/kg)_mean".

    In those files each such character is an underscore, and ``long_name`` keeps the name whole.
    """

    __slots__ = ()

    def _for_files(self) -> xr.Dataset:
        names: dict[Hashable, str] = {}
        for name in self.data_vars:
            new = _NOT_IN_A_FILE.sub("_", str(name))
            while new != name and (new in self.variables or new in names.values()):
                new += "_"
            names[name] = new
        return xr.Dataset({names[name]: self.variables[name] for name in names}, self.coords, self.attrs)

    def to_netcdf(self, *arguments: Any, **options: Any) -> Any:
        return self._for_files().to_netcdf(*arguments, **options)

    def to_zarr(self, *arguments: Any, **options: Any) -> Any:
        return self._for_files().to_zarr(*arguments, **options)


def as_dataset(variables: dict[str, xr.Variable], coords: dict[str, Any]) -> xr.Dataset:
    return (FreelyNamed if any(map(_NOT_IN_A_FILE.search, variables)) else xr.Dataset)(variables, coords)
