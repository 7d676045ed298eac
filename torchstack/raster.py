"""Grids, with xarray: predict onto one, or fill its gaps.

A grid is a two-dimensional ``DataArray`` whose dimensions have coordinates, or a cube with a third that holds dates or
is called "time" or "t". Covariate layers are a ``Dataset``, or a dict of ``DataArray``, on the same grid.
Results keep the grid's coordinates, order and attributes.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch

from .fitting import fit
from .folds import gap_folds
from .inputs import as_tensor
from .runtime.extras import needs_extra
from .stack import Stack

with needs_extra("raster", "xarray"):
    import pandas as pd
    import xarray as xr

__all__ = ["fill", "predict"]

_BY_CELL = "folds", "relative_noise", "trials", "exposure", "censored"


@torch.no_grad()
def predict(
    stack: Stack,
    grid: xr.DataArray,
    X: Mapping[Any, xr.DataArray] | None = None,
    *,
    dims: Sequence[str] | None = None,
    mask: Any = None,
    quantiles: Sequence[float] = (0.025, 0.5, 0.975),
    target: str = "outcome",
    trials: Any = None,
    exposure: Any = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Predict at the cells of a grid, whose own values are not used.

    Args:
        stack: A fit with two coordinates.
        grid: The cells. For a fit with times, a cube, or a grid with one time as a coordinate.
        X: One layer for each covariate of the fit.
        dims: The grid's dimensions in the order of the fit's coordinates. By default they are matched by name,
            or else x or longitude comes first.
        mask: A boolean grid that is True for the cells to leave empty.
        quantiles: The probabilities to report.
        target: As in `Stack.predict`.
        trials: A grid or a number, for a binomial outcome.
        exposure: Likewise, for a Poisson outcome.
        progress: As in `torchstack.fit`.

    Returns:
        ``mean`` and ``stddev`` on the grid, and ``quantiles`` with a leading ``quantile`` dimension. Several
        outcomes add a dimension ``outcome`` before the grid's.

    Example:
        >>> grid = xr.DataArray(coords={"y": [0.9, 0.5], "x": [0.2, 0.4, 0.6]}, dims=("y", "x"))
        >>> raster.predict(ts.fit(coords, y, candidates=candidates), grid)["mean"].shape
        (2, 3)
    """
    levels, wanted = _levels(quantiles), _wanted(grid, mask)
    schema = stack.problem.data.schema
    if dims is None and schema.coords.named and set(schema.coords.names) == set(_map_dims(grid)):
        dims = schema.coords.names
    coords = _coords(grid, _east_first(grid) if dims is None else dims).to_numpy()
    sizes = _at_cells({"trials": trials, "exposure": exposure}, grid, wanted)
    time = _times(grid, wanted) if grid.ndim == 3 or schema.clock is not None else None
    layers = _layers(X, grid, wanted)
    prediction = stack.predict(coords[wanted], layers, time=time, target=target, progress=progress, **sizes)
    labels: dict[str, Any] = {"outcome": list(schema.outcomes)} if schema.outcomes else {}

    def spread(values: torch.Tensor, *leading: str) -> tuple[Any, ...]:
        values = values.movedim(len(leading), -1)
        cells = np.full((*values.shape[:-1], grid.size), np.nan)
        cells[..., wanted] = values.cpu().numpy()
        return (*leading, *labels, *grid.dims), cells.reshape(*values.shape[:-1], *grid.shape), grid.attrs

    variables = {"mean": spread(prediction.mean), "stddev": spread(prediction.stddev)}
    variables["quantiles"] = spread(prediction.quantiles(levels), "quantile")
    return xr.Dataset(variables, coords=grid.coords, attrs=grid.attrs).assign_coords(**labels, quantile=levels)


@torch.no_grad()
def fill(
    image: xr.DataArray,
    X: Mapping[Any, xr.DataArray] | None = None,
    *,
    dims: Sequence[str] | None = None,
    mask: Any = None,
    quantiles: Sequence[float] = (0.025, 0.5, 0.975),
    **options: Any,
) -> xr.Dataset:
    """Fill the NaN cells of an image. Observed cells keep their values, with standard deviation 0.

    Args:
        image: The grid, with NaN in its gaps.
        X: Covariate layers.
        dims: The dimensions in the order that the kernels see them; by default x or longitude comes first.
        mask: A boolean grid that is True for the cells to leave empty. They are not used in the fit either.
        quantiles: The probabilities to report.
        options: Keywords for `torchstack.fit`, such as ``lonlat``. The default folds are `gap_folds`. Fold labels,
            ``relative_noise``, ``trials``, ``exposure`` and ``censored`` are grids too. Censored cells are predicted.

    Returns:
        As `predict`. The attribute ``summary`` holds the fit's summary.

    Example:
        >>> image = xr.DataArray([[1, 2, 3], [2, np.nan, 4], [3, 4, 5]], {"y": [2, 1, 0], "x": [0, 1, 2]})
        >>> round(raster.fill(image, candidates=candidates)["mean"][1, 1].item())
        3
    """
    _levels(quantiles)
    wanted, values = _wanted(image, mask), image.to_numpy().ravel()
    if dims is None:
        # Without lonlat the order only has to be the same for an image and its transpose.
        dims = _east_first(image, fallback=not options.get("lonlat"))
    fill_value = image.attrs.get("_FillValue", image.attrs.get("missing_value", image.attrs.get("nodata")))
    if fill_value is not None and (values[wanted] == fill_value).any():
        raise ValueError(f"image holds its no-data value {fill_value}; make those cells NaN, as with image.where")
    coords, seen, gaps = _coords(image, dims), wanted & ~pd.isna(values), wanted & pd.isna(values)
    _layers(X, image, gaps)  # a hole in a layer should not wait for the fit to be found
    sizes: dict[str, Any] = {name: options.get(name) for name in ("trials", "exposure")}
    options |= _at_cells({name: options[name] for name in _BY_CELL if name in options}, image, seen)
    known = coords[seen].reset_index(drop=True)
    if "time" in options:
        raise ValueError("fill takes its times from the image; give that a dimension called time, and leave time= out")
    options["time"] = _times(image, seen) if image.ndim == 3 else None
    if "folds" not in options and gaps.any() and seen.sum() > 1:
        shared = {name: options[name] for name in ("lonlat", "seed") if name in options}
        times = {"time": options["time"], "target_time": _times(image, gaps)} if image.ndim == 3 else {}
        options["folds"] = gap_folds(known, coords[gaps].reset_index(drop=True), **shared, **times)
    stack = fit(known, pd.Series(values[seen], name=image.name), _layers(X, image, seen), **options)
    if stack.readings.censored is not None:  # a limit is no value to keep
        seen[seen] = ~stack.readings.censored.cpu().numpy()
    empty, progress = (seen | ~wanted).reshape(image.shape), options.get("progress")
    result = predict(stack, image, X, dims=dims, mask=empty, quantiles=quantiles, progress=progress, **sizes)
    observed = seen.reshape(image.shape)
    for name, value in (("mean", values[seen]), ("stddev", 0), ("quantiles", values[seen])):
        result[name].values[..., observed] = value
    return result.assign_attrs(summary=str(stack))


def _levels(quantiles: Sequence[float]) -> np.ndarray:
    levels = as_tensor(quantiles, "quantiles").cpu().numpy().reshape(-1)
    if not ((levels > 0) & (levels < 1)).all():
        raise ValueError(f"quantiles must lie between 0 and 1; got {levels.tolist()}")
    return levels


def _wanted(grid: xr.DataArray, mask: Any) -> np.ndarray:
    if not isinstance(grid, xr.DataArray):
        raise TypeError(f"the grid must be an xarray.DataArray; got {type(grid).__name__}")
    if len(_map_dims(grid)) != 2:
        raise ValueError(f"the grid must have 2 dimensions and perhaps time, but has {grid.dims}; select one band")
    empty = np.zeros(grid.size, bool) if mask is None else _on_grid(mask, grid, "mask")
    if empty.dtype != bool:
        raise TypeError(f"mask must be boolean, True for the cells to leave empty; got {empty.dtype}")
    return ~empty


def _is_time(grid: xr.DataArray, name: Any) -> bool:
    return str(name).lower() in ("time", "t") or grid[name].dtype.kind in "Mm"


def _map_dims(grid: xr.DataArray) -> list[Any]:
    return [dim for dim in grid.dims if grid.ndim == 2 or not _is_time(grid, dim)]


def _times(grid: xr.DataArray, cells: np.ndarray) -> Any:
    """Those of a cube's cells, or a grid's one time."""
    wanted = set(grid.dims) - set(_map_dims(grid)) or {name for name in grid.coords if grid[name].ndim == 0}
    names = [name for name in grid.coords if name in wanted and _is_time(grid, name)]
    if len(names) != 1:
        raise ValueError(f"the grid needs one coordinate of times, but has {len(names)}; see assign_coords(time=...)")
    if grid.ndim == 2:
        return grid[names[0]].to_numpy()
    steps = xr.DataArray(np.arange(grid.sizes[names[0]]), dims=names)
    return pd.Series(grid.indexes[names[0]][_on_grid(steps, grid, "time")[cells]])  # which keeps a time zone


def _east_first(grid: xr.DataArray, fallback: bool = False) -> list[Any]:
    def rank(dim: Any) -> int:
        name = str(dim).lower()
        east = name == "x" or name.startswith(("lon", "east"))
        return -1 if east else int(name == "y" or name.startswith(("lat", "north")))

    dims = _map_dims(grid)
    if rank(dims[0]) == rank(dims[1]) and not fallback:
        raise ValueError(f"cannot tell which of the dimensions {grid.dims} is the first coordinate; pass dims=")
    return sorted(dims, key=lambda dim: (rank(dim), str(dim)))


def _coords(grid: xr.DataArray, dims: Sequence[str]) -> pd.DataFrame:
    if len(dims) != 2 or set(dims) != set(_map_dims(grid)):
        raise ValueError(f"dims must name the grid's two dimensions {_map_dims(grid)}; got {dims}")
    if absent := [dim for dim in dims if dim not in grid.coords]:
        raise ValueError(f"the grid has no coordinates for {absent}; add them with assign_coords")
    return pd.DataFrame({dim: _on_grid(grid[dim], grid, dim) for dim in dims})


def _on_grid(layer: Any, grid: xr.DataArray, name: str) -> np.ndarray:
    """A layer's values in the grid's order of cells, matched by coordinates if it has any."""
    if not isinstance(layer, xr.DataArray):
        if np.shape(layer) != grid.shape:
            raise ValueError(f"{name} has shape {np.shape(layer)}, but the grid has {grid.shape}")
        return np.asarray(layer).ravel()
    if not set(layer.dims) <= set(grid.dims):
        raise ValueError(f"{name} has dimensions {layer.dims}, but the grid has {grid.dims}")
    try:
        layer = layer.sel({dim: grid[dim].to_numpy() for dim in layer.dims if dim in layer.coords})
        return layer.variable.set_dims(grid.sizes).transpose(*grid.dims).to_numpy().reshape(grid.size)
    except (KeyError, ValueError) as error:
        raise ValueError(f"{name} is not on the grid's coordinates; resample it, as with interp_like") from error


def _at_cells(options: dict[str, Any], grid: xr.DataArray, cells: np.ndarray) -> dict[str, Any]:
    """Options that may each be a grid, or one value for all cells."""
    return {name: _on_grid(x, grid, name)[cells] if np.ndim(x) else x for name, x in options.items()}


def _layers(X: Mapping[Any, xr.DataArray] | None, grid: xr.DataArray, cells: np.ndarray) -> pd.DataFrame | None:
    if X is None:
        return None
    if not isinstance(X, Mapping):
        raise TypeError(f"X must be an xarray.Dataset or a dict of layers; got {type(X).__name__}")
    frame = pd.DataFrame({name: _on_grid(layer, grid, f"layer {name!r}")[cells] for name, layer in X.items()})
    for name, count in frame.isna().sum().items():
        if count:
            raise ValueError(f"layer {name!r} is missing in {count} cells that are needed; fill or mask them")
    return frame
