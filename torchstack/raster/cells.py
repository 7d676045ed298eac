"""The cells of a map, with all that a prediction needs at each."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..inputs import check_option, reproject
from .georeference import grid_mapping
from .reading import Raster


@dataclass(frozen=True)
class Cells:
    """A map, or one chunk of it. Each array is NumPy's or Dask's, and broadcasts to `shape`.

    Attributes:
        shape: The map's.
        coords: Two arrays, in the order of the fit's columns.
        wanted: A mask of the cells to predict.
        layers: An array or one value for each covariate, with NaN for no data.
        options: An array or one value for each keyword of `Stack.predict`.
        times: A cube's times, if the option "time" is positions in them. An array would lose their zone.
        crs: That of `coords`, and that to which they must be taken. Either may be None.
        way_out: What to do about a hole in a layer.
    """

    shape: tuple[int, ...]
    coords: tuple[Any, ...]
    wanted: Any
    layers: dict[Any, Any] | None = None
    options: dict[str, Any] = field(default_factory=dict)
    times: pd.Index | None = None
    crs: tuple[Any, Any] = None, None
    way_out: str = "fill them, or leave them empty with a mask that is True there"

    def with_arrays(self, change: Callable[[Any], Any]) -> "Cells":
        """Change each array, always in the same order."""

        def each(values: dict[Any, Any]) -> dict[Any, Any]:
            return {name: change(x) if np.ndim(x) else x for name, x in values.items()}

        coords, wanted = tuple(map(change, self.coords)), change(self.wanted)
        layers = None if self.layers is None else each(self.layers)
        return replace(self, coords=coords, wanted=wanted, layers=layers, options=each(self.options))

    def skipping_missing(self, skip: bool) -> "Cells":
        """If `skip`, only the cells that have every layer are wanted."""
        check_option(skip, "skip_missing", (False, True))
        wanted = self.wanted
        for values in (self.layers or {}).values() if skip else ():
            wanted = wanted & (values == values)  # NaN is unequal to itself, also among levels and in Dask's arrays
        if isinstance(wanted, np.ndarray) and self.wanted.any() and not wanted.any():
            raise ValueError("no cell has a value in every layer; check the layers' CRS, extent and no-data values")
        return replace(self, wanted=wanted)

    def at(self, index: Any) -> tuple[np.ndarray, pd.DataFrame | None, dict[str, Any]]:
        """The coordinates, covariates and options of the cells that an index picks, as `Stack.predict` takes them."""
        some = self.with_arrays(lambda values: np.broadcast_to(values, self.shape)[index])
        points, options = reproject(np.column_stack(some.coords).astype(float), *self.crs), some.options
        if self.times is not None:
            options["time"] = pd.Series(self.times[options["time"]])
        X = None if some.layers is None else refuse_holes(pd.DataFrame(some.layers, range(len(points))), self.way_out)
        return points, X, options


def refuse_holes(frame: pd.DataFrame, way_out: str) -> pd.DataFrame:
    for name, count in frame.isna().sum().items():
        if count:
            raise ValueError(
                f"layer {name!r} is missing in {count} cells that are needed; {way_out}; "
                "or if its no-data value is a true value, remove it with drop_attrs(deep=False)"
            )
    return frame


def read_grid(grid: Any, X: Any, on_earth: bool) -> Raster:
    if not isinstance(grid, xr.DataArray):
        raise TypeError(f"the grid must be an xarray.DataArray; got {type(grid).__name__}")
    if "band" in grid.indexes and grid.sizes["band"] == 1 and grid.ndim > 2:  # as rioxarray opens a GeoTIFF
        grid = grid.squeeze("band")
    raster = Raster(grid, "the grid", X if isinstance(X, xr.Dataset | dict) else None, on_earth)
    if len(raster.space_dims) != 2:
        raise ValueError(
            f"the grid must have 2 dimensions and perhaps time, but has {tuple(map(str, grid.dims))}; "
            "select one band, or rename the dimension of times to time"
        )
    return raster


def cell_coords(grid: Raster, dims: Sequence[Hashable]) -> dict[Hashable, Any]:
    """The coordinate that goes with each of `dims`, by name."""
    if len(dims) != 2 or set(dims) != set(grid.space_dims):
        raise ValueError(f"dims must name the grid's two dimensions {grid.space_dims}; got {dims}")
    by_dim = dict(zip(grid.east_first(fallback=True), grid.centres.items(), strict=True))
    return {name: _spread(variable, grid) for name, variable in (by_dim[dim] for dim in dims)}


def cell_times(grid: Raster, is_zoned: bool) -> tuple[Any, pd.Index | None]:
    """A grid's one time and None; or the position of each of a cube's cells in its times, and those."""
    array = grid.array
    wanted = set(array.dims) - set(grid.space_dims) or {name for name in array.coords if array[name].ndim == 0}
    names = [name for name in array.coords if name in wanted and grid.is_time(name)]
    if len(names) != 1:
        raise ValueError(f"the grid needs one coordinate of times, but has {len(names)}; see assign_coords(time=...)")
    if array.ndim == 2:
        time = array[names[0]].to_numpy()
        if is_zoned and time.dtype.kind == "M":  # xarray takes a single time to UTC, and forgets that it had a zone
            return pd.Timestamp(time[()], tz="UTC"), None
        return time, None
    return _spread(xr.Variable(names, np.arange(array.sizes[names[0]])), grid), array.indexes[names[0]]


def wanted_cells(mask: Any, grid: Raster, chunks: Any = None) -> Any:
    if mask is None:
        return np.ones((1,) * grid.array.ndim, bool)
    empty = on_grid(mask.filled(True) if np.ma.isMaskedArray(mask) else mask, grid, "mask", chunks)
    if np.ndim(empty) == 0 or empty.dtype != bool:
        kind = getattr(empty, "dtype", type(empty).__name__)
        raise TypeError(f"mask must be a boolean grid, True for the cells to leave empty; got {kind}")
    return ~empty


def on_grid(layer: Any, grid: Raster, name: str, chunks: dict[Hashable, Any] | None = None) -> Any:
    """One value as it is; or an array that broadcasts to the grid, matched by coordinates if it has any.

    With `chunks`, a raster's values are left unread, as a Dask array.
    """
    layer = Raster(layer, name) if isinstance(layer, xr.DataArray) else layer
    if isinstance(layer, Raster):
        variable = _aligned(layer, grid)
        if chunks is None or variable.ndim == 0:
            return layer.blank(_spread(variable.compute(), grid))
        return layer.blank_lazily(_spread(variable.chunk({dim: chunks[dim] for dim in variable.dims}), grid))
    if np.ndim(layer) == 0:
        return layer
    if np.shape(layer) != grid.array.shape:
        raise ValueError(f"{name} has shape {np.shape(layer)}, but the grid has {grid.array.shape}")
    if np.ma.is_masked(layer):
        return np.where(layer.mask, np.nan, layer.data.astype(object))
    return layer if chunks is not None and hasattr(layer, "dask") else np.asarray(layer)


def _aligned(layer: Raster, grid: Raster) -> xr.Variable:
    array, cells = layer.array, grid.array
    array = array.squeeze([dim for dim in array.dims if dim not in cells.dims and array.sizes[dim] == 1])
    if not set(array.dims) <= set(cells.dims):
        raise ValueError(f"{layer.name} has dimensions {array.dims}, but the grid has {cells.dims}")
    elsewhere = ValueError(f"{layer.name} is not on the grid's coordinates; resample it, as with rio.reproject_match")
    labelled = [dim for dim in array.dims if dim in array.indexes and dim in cells.indexes]
    try:
        array = array.sel({dim: cells.indexes[dim] for dim in labelled if not array[dim].variable.equals(cells[dim])})
    except (KeyError, ValueError) as error:
        raise elsewhere from error
    if any(array.sizes[dim] != cells.sizes[dim] for dim in array.dims):
        raise elsewhere
    for name, centres in grid.centres.items():  # a rotated grid has no labels to match, so its corners must agree
        corners = dict.fromkeys(centres.dims, [0, -1])
        if centres.ndim == 2 and name in array.coords:
            own = array[name].variable.isel(corners).transpose(*centres.dims)
            if not np.allclose(own, centres.isel(corners), rtol=1e-9, atol=0):
                raise elsewhere
    if _is_in_other_crs(layer, grid):
        raise elsewhere
    return array.variable


def _is_in_other_crs(layer: Raster, grid: Raster) -> bool:
    """Tiles of neighbouring zones can have the same numbers. A shift of datum that is within a cell does not count."""
    mappings = [grid_mapping(raster.array) for raster in (layer, grid)]
    if None in mappings or layer.array[mappings[0]].attrs.get("crs_wkt", 0) == grid.array[mappings[1]].attrs.get(
        "crs_wkt"
    ):
        return False
    first = np.array([x[dict.fromkeys(x.dims, slice(2))].to_numpy().ravel()[[0, -1]] for x in grid.centres.values()]).T
    shift = reproject(first, layer.crs, grid.crs) - first
    return bool(np.abs(shift).max() > max(np.ptp(first, axis=0)) > 0)


def _spread(variable: xr.Variable, grid: Raster) -> Any:
    """With the grid's dimensions in its order, and a size of 1 for those that the variable lacks."""
    return variable.to_base_variable().set_dims(grid.array.dims).transpose(*grid.array.dims).data
