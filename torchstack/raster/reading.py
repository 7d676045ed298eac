"""The one door for grids, images and layers. Nothing here reads a raster's values until they are asked for."""

import os
from collections.abc import Hashable, Mapping
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from ..inputs import WGS84, Schema
from .georeference import (
    are_degrees,
    centre_coordinates,
    east_first,
    is_grid_mapping,
    is_plain_degrees,
    read_crs,
    unit_of_axes,
    with_grid_mapping,
)
from .no_data import Declared, NoData, unpacked

_WHOLE = 2**22  # cells; the attributes of a larger raster are held against a few windows of it
_PROBE = 128  # the side of such a window

_FILE_TYPES = ".tif", ".tiff", ".vrt", ".nc", ".asc", ".img"


class Raster:
    """A ``DataArray``, with its place on the Earth and its no-data values.

    Args:
        array: The raster.
        name: What messages call it.
        siblings: The other variables of its dataset, one of which may hold its CRS.
        on_earth: True if the fit has a CRS or `lonlat`, so that numbers of rows and columns cannot be its coordinates.
    """

    def __init__(
        self, array: xr.DataArray, name: str, siblings: Mapping[Any, Any] | None = None, on_earth: bool = False
    ) -> None:
        self.array = unpacked(with_grid_mapping(array, {} if siblings is None else siblings))
        self.name, self.on_earth = name, on_earth

    @property
    def space_dims(self) -> list[Hashable]:
        """All but a cube's dimension of time."""
        return [dim for dim in self.array.dims if self.array.ndim == 2 or not self.is_time(dim)]

    def is_time(self, name: Hashable) -> bool:
        is_cftime = isinstance(self.array.indexes.get(name), xr.CFTimeIndex)
        return str(name).lower() in ("time", "t") or self.array[name].dtype.kind in "Mm" or is_cftime

    def east_first(self, fallback: bool = False) -> list[Hashable]:
        """The dimensions of space. With `fallback`, those that say no direction go in alphabetical order."""
        found = east_first(self.array, self.space_dims)
        if found is None and not fallback and any(dim in self.array.coords for dim in self.space_dims):
            raise ValueError(
                f"cannot tell which of the dimensions {self.array.dims} of {self.name} runs east; rename them to "
                "x and y, or pass dims= to torchstack.raster"
            )
        return found or sorted(self.space_dims, key=str)

    @cached_property
    def centres(self) -> dict[Hashable, xr.Variable]:
        """The two coordinates of the cells' centres by name, in the order of `east_first`."""
        return centre_coordinates(self.array, self.east_first(fallback=True), self.name, self.on_earth)

    @cached_property
    def crs(self) -> Any:
        """A ``pyproj.CRS``, or None."""
        return read_crs(self.array, self.name)

    def crs_beside(self, fit_crs: Any) -> tuple[Any, float]:
        """The CRS of its `centres`, or None if they are to be taken as the fit's; and their unit in that CRS."""
        if fit_crs is None:
            return None, 1.0
        (axis, other), is_degrees = self.centres.values(), are_degrees(self.centres)
        if self.crs is not None and not (is_degrees and axis.ndim == 2 and not is_plain_degrees(self.crs)):
            return self.crs, unit_of_axes(axis, self.array, self.crs, self.name)
        # By CF, longitudes and latitudes need no grid mapping.
        is_degrees = is_degrees and abs(float(other[(0,) * other.ndim])) <= 90
        return WGS84 if is_degrees and not (fit_crs == WGS84 or is_plain_degrees(fit_crs)) else None, 1.0

    @cached_property
    def declared(self) -> Declared | None:
        return Declared.of(self.array, self.name)

    def _samples(self) -> list[xr.Variable]:
        """All of a small raster, or nine windows of a large one. Neither depends on its chunks or on what is read."""
        variable = self.array.variable
        if variable.size <= _WHOLE:
            return [variable]
        starts = [np.unique(np.linspace(0, max(size - _PROBE, 0), 7)[1::2].astype(int)) for size in variable.shape]
        return [variable[tuple(slice(start, start + _PROBE) for start in corner)] for corner in product(*starts)]

    @cached_property
    def no_data(self) -> NoData:
        assert self.declared is not None
        if not self.declared.needs_values:
            return self.declared.at_face_value
        return self.declared.settle(*(sample.to_numpy() for sample in self._samples()))

    def blank(self, values: np.ndarray) -> np.ndarray:
        """Some of its values, with NaN for no data."""
        if self.declared is None:
            return values
        is_flagged = self.declared.at_face_value.find(values).any()
        return (self.no_data if is_flagged or len(self.declared.ranges) > 1 else NoData()).blank(values)

    def blank_lazily(self, values: Any) -> Any:
        """As `blank`, for a Dask array."""
        if self.declared is None:
            return values
        import dask

        no_data: Any = self.declared.at_face_value
        if self.declared.needs_values:
            no_data = dask.delayed(self.declared.settle)(*(sample.chunk().data for sample in self._samples()))
        dtype = np.result_type(values.dtype, np.nan)
        return values.map_blocks(
            _blank, dask.delayed(no_data, traverse=False), meta=np.empty((0,) * values.ndim, dtype)
        )


def _blank(values: np.ndarray, no_data: NoData) -> np.ndarray:
    return no_data.blank(values)


def are_layers(X: Any) -> bool:
    """True for rasters by name, and False for a table."""
    return isinstance(X, Mapping) or (isinstance(X, xr.DataArray) and "band" in X.coords)


def _bands(raster: xr.DataArray) -> dict[str, xr.DataArray]:
    """A GeoTIFF's, by name. Its lists of names and scales stay whole when some bands are selected."""
    raster = raster if "band" in raster.dims else raster.expand_dims("band")
    names, labels, found = np.ravel(raster.attrs.get("long_name", ())).tolist(), raster["band"].to_numpy().tolist(), {}
    for j, label in enumerate(labels):
        band = raster.isel(band=j, drop=True).copy(deep=False)
        if isinstance(label, int) and 0 < label <= len(names):
            for source in (band.attrs, band.encoding):
                source.update({key: source[key][label - 1] for key in ("scales", "offsets") if key in source})
            label = names[label - 1]
        if not (label and isinstance(label, str)) or label in found:
            raise ValueError("X has bands without distinct names; pass a dict, such as {'height': X.sel(band=1)}")
        found[label] = band
    return found


def read_layers(X: Any, schema: Schema | None) -> dict[Any, Any]:
    """The layers that a fit uses, or all without one. Each is a `Raster`, or whatever else it was given as."""
    if not are_layers(X):
        raise TypeError(f"X must be an xarray.Dataset, a dict of layers, or named bands; got {type(X).__name__}")
    X = X if isinstance(X, Mapping) else _bands(X)
    if schema is not None and schema.covariates.named:
        names = [name for name in X if name in schema.given_covariates.names]
    else:
        names = [name for name in X if not is_grid_mapping(X[name]) and name not in _bounds(X)]
    on_earth = schema is not None and schema.map_crs is not None
    return {name: read_layer(X[name], f"layer {name!r}", X, on_earth) for name in names}


def _bounds(X: Mapping[Any, Any]) -> set[Any]:
    """The variables that hold cells' bounds. Plain ``open_dataset`` leaves them among the data."""
    coordinates = [x for layer in X.values() if isinstance(layer, xr.DataArray) for x in layer.coords.values()]
    return {(x.attrs | x.encoding).get(key) for x in coordinates for key in ("bounds", "climatology")}


def read_layer(layer: Any, name: str, siblings: Mapping[Any, Any] | None, on_earth: bool) -> Any:
    if isinstance(layer, os.PathLike) or (isinstance(layer, str) and layer.lower().endswith(_FILE_TYPES)):
        raise TypeError(f"{name} is a path; open it first, with rioxarray.open_rasterio(path, mask_and_scale=True)")
    if not isinstance(layer, xr.DataArray):
        return layer
    return Raster(layer, name, siblings, on_earth)
