"""A grid's cells, and the values of layers at them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..inputs import as_tensor, direction
from .attributes import without_no_data


def read_levels(quantiles: Sequence[float]) -> np.ndarray:
    levels = as_tensor(quantiles, "quantiles").cpu().numpy().reshape(-1)
    if not ((levels > 0) & (levels < 1)).all():
        raise ValueError(f"quantiles must lie between 0 and 1; got {levels.tolist()}")
    return levels


def wanted_cells(grid: xr.DataArray, mask: Any) -> np.ndarray:
    if not isinstance(grid, xr.DataArray):
        raise TypeError(f"the grid must be an xarray.DataArray; got {type(grid).__name__}")
    if len(map_dims(grid)) != 2:
        raise ValueError(f"the grid must have 2 dimensions and perhaps time, but has {grid.dims}; select one band")
    mask = mask.filled(True) if np.ma.isMaskedArray(mask) else mask
    empty = np.zeros(grid.size, bool) if mask is None else on_grid(mask, grid, "mask")
    if empty.dtype != bool:
        raise TypeError(f"mask must be boolean, True for the cells to leave empty; got {empty.dtype}")
    return ~empty


def _is_time(grid: xr.DataArray, name: Any) -> bool:
    return str(name).lower() in ("time", "t") or grid[name].dtype.kind in "Mm"


def map_dims(grid: xr.DataArray) -> list[Any]:
    return [dim for dim in grid.dims if grid.ndim == 2 or not _is_time(grid, dim)]


def cell_times(grid: xr.DataArray, cells: np.ndarray) -> Any:
    """Those of a cube's cells, or a grid's one time."""
    wanted = set(grid.dims) - set(map_dims(grid)) or {name for name in grid.coords if grid[name].ndim == 0}
    names = [name for name in grid.coords if name in wanted and _is_time(grid, name)]
    if len(names) != 1:
        raise ValueError(f"the grid needs one coordinate of times, but has {len(names)}; see assign_coords(time=...)")
    if grid.ndim == 2:
        return grid[names[0]].to_numpy()
    steps = xr.DataArray(np.arange(grid.sizes[names[0]]), dims=names)
    return pd.Series(grid.indexes[names[0]][on_grid(steps, grid, "time")[cells]])  # which keeps a time zone


def east_first(grid: xr.DataArray, fallback: bool = False) -> list[Any]:
    """The grid's two dimensions of space. With `fallback`, names that say no direction go in alphabetical order."""

    def rank(dim: Any) -> int:
        return {"east": -1, None: 0, "north": 1}[direction(str(dim))]

    dims = map_dims(grid)
    if rank(dims[0]) == rank(dims[1]) and not fallback:
        raise ValueError(f"cannot tell which of the dimensions {grid.dims} is the first coordinate; pass dims=")
    return sorted(dims, key=lambda dim: (rank(dim), str(dim)))


def cell_coords(grid: xr.DataArray, dims: Sequence[str]) -> pd.DataFrame:
    if len(dims) != 2 or set(dims) != set(map_dims(grid)):
        raise ValueError(f"dims must name the grid's two dimensions {map_dims(grid)}; got {dims}")
    if absent := [dim for dim in dims if dim not in grid.coords]:
        raise ValueError(f"the grid has no coordinates for {absent}; add them with assign_coords")
    return pd.DataFrame({dim: on_grid(grid[dim], grid, dim) for dim in dims})


def on_grid(layer: Any, grid: xr.DataArray, name: str) -> np.ndarray:
    """A layer's values in the grid's order of cells, matched by coordinates if it has any."""
    if not isinstance(layer, xr.DataArray):
        if np.shape(layer) != grid.shape:
            raise ValueError(f"{name} has shape {np.shape(layer)}, but the grid has {grid.shape}")
        if np.ma.is_masked(layer):
            return np.where(layer.mask, np.nan, layer.data.astype(object)).ravel()
        return np.asarray(layer).ravel()
    if not set(layer.dims) <= set(grid.dims):
        raise ValueError(f"{name} has dimensions {layer.dims}, but the grid has {grid.dims}")
    try:
        layer = without_no_data(layer).sel({dim: grid[dim].to_numpy() for dim in layer.dims if dim in layer.coords})
        return layer.variable.set_dims(grid.sizes).transpose(*grid.dims).to_numpy().reshape(grid.size)
    except (KeyError, ValueError) as error:
        raise ValueError(f"{name} is not on the grid's coordinates; resample it, as with interp_like") from error


def at_cells(options: dict[str, Any], grid: xr.DataArray, cells: np.ndarray) -> dict[str, Any]:
    """Options that may each be a grid, or one value for all cells."""
    return {name: on_grid(x, grid, name)[cells] if np.ndim(x) else x for name, x in options.items()}


def read_layers(X: Mapping[Any, xr.DataArray] | None, grid: xr.DataArray, cells: np.ndarray) -> pd.DataFrame | None:
    if X is None:
        return None
    if not isinstance(X, Mapping):
        raise TypeError(f"X must be an xarray.Dataset or a dict of layers; got {type(X).__name__}")
    frame = pd.DataFrame({name: on_grid(layer, grid, f"layer {name!r}")[cells] for name, layer in X.items()})
    return refuse_holes(frame, "fill or mask them")


def refuse_holes(frame: pd.DataFrame, way_out: str) -> pd.DataFrame:
    for name, count in frame.isna().sum().items():
        if count:
            raise ValueError(f"layer {name!r} is missing in {count} cells that are needed; {way_out}")
    return frame
