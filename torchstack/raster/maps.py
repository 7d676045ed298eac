"""Predict onto a grid, or fill its gaps."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr

from ..fitting import fit
from ..folds import gap_folds
from ..inputs import as_count, reproject
from ..stack import Stack, draw_map
from .attributes import crs_of, describe, missing, warn_if_packed
from .grids import at_cells, cell_coords, cell_times, east_first, map_dims, read_layers, read_levels, wanted_cells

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
    num_draws: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> xr.Dataset:
    """Predict at the cells of a grid, whose own values are not used.

    Args:
        stack: A fit with two coordinates.
        grid: The cells. For a fit with times, a cube, or a grid with one time as a coordinate.
        X: One layer for each covariate of the fit.
        dims: The grid's dimensions in the order of the fit's coordinates. By default they are matched by name,
            or else by the direction that their names give.
        mask: A boolean grid that is True for the cells to leave empty.
        quantiles: The probabilities to report.
        target: As in `Stack.predict`.
        trials: A grid or a number, for a binomial outcome.
        exposure: Likewise, for a Poisson, negative binomial or hurdle outcome.
        num_draws: How many simulated maps to add, as ``draws`` with a leading dimension ``draw``.
        seed: For those.
        progress: As in `torchstack.fit`.

    Returns:
        ``mean`` and ``stddev`` on the grid, and ``quantiles`` with a leading ``quantile`` dimension. Several
        outcomes add a dimension ``outcome`` before the grid's.

    Example:
        >>> grid = xr.DataArray(coords={"y": [0.9, 0.5], "x": [0.2, 0.4, 0.6]}, dims=("y", "x"))
        >>> raster.predict(ts.fit(coords, y, candidates=candidates), grid)["mean"].shape
        (2, 3)
    """
    levels, wanted = read_levels(quantiles), wanted_cells(grid, mask)
    schema = stack.data.schema
    if dims is None and schema.coords.named and set(schema.coords.names) == set(map_dims(grid)):
        dims = schema.coords.names
    coords = cell_coords(grid, east_first(grid) if dims is None else dims).to_numpy()
    coords = schema.from_map(coords) if dims is None else coords
    crs = crs_of(grid)  # plain longitudes and latitudes share any datum that the grid has
    coords = reproject(coords[wanted], crs, schema.map_crs if str(crs).startswith("PROJ") else schema.crs)
    sizes = at_cells({"trials": trials, "exposure": exposure}, grid, wanted)
    time = cell_times(grid, wanted) if grid.ndim == 3 or schema.columns.has_time else None
    layers = read_layers(X, grid, wanted)
    warn_if_packed(X or {})
    count = None if num_draws is None else as_count(num_draws, "num_draws")
    options = {"time": time, "target": target, "progress": progress, **sizes}
    prediction = stack.predict(coords, layers, **options)
    labels: dict[str, Any] = {"outcome": list(schema.outcomes)} if schema.outcomes else {}

    def spread(values: torch.Tensor, *leading: str) -> tuple[Any, ...]:
        values = values.movedim(len(leading), -1)
        cells = np.full((*values.shape[:-1], grid.size), np.nan)
        cells[..., wanted] = values.cpu().numpy()
        return (*leading, *labels, *grid.dims), cells.reshape(*values.shape[:-1], *grid.shape)

    variables = {"mean": spread(prediction.mean), "stddev": spread(prediction.stddev)}
    variables["quantiles"] = spread(prediction.quantiles(levels), "quantile")
    if count is not None:
        variables["draws"] = spread(draw_map(stack, count, seed, coords, layers, options), "draw")
    result = xr.Dataset(variables, coords=grid.coords).assign_coords(**labels, quantile=levels)
    return describe(result, grid, prediction.name)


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
    """Fill the missing cells of an image. Observed cells keep their values, with standard deviation 0.

    Args:
        image: The grid. With a geographic CRS and the default candidates, `lonlat` is on.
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
    read_levels(quantiles)
    wanted, values = wanted_cells(image, mask), image.to_numpy().ravel()
    if options.get("candidates") is None and str(crs_of(image)).startswith("GEOG"):
        options.setdefault("lonlat", True)
    if dims is None:
        # Without lonlat the order only has to be the same for an image and its transpose.
        dims = east_first(image, fallback=not options.get("lonlat"))
    holes = missing(image).ravel()
    coords, seen, gaps = cell_coords(image, dims), wanted & ~holes, wanted & holes
    read_layers(X, image, gaps)  # a hole in a layer should not wait for the fit to be found
    sizes: dict[str, Any] = {name: options.get(name) for name in ("trials", "exposure")}
    options |= at_cells({name: options[name] for name in _BY_CELL if name in options}, image, seen)
    known = coords[seen].reset_index(drop=True)
    if "time" in options:
        raise ValueError("fill takes its times from the image; give that a dimension called time, and leave time= out")
    options["time"] = cell_times(image, seen) if image.ndim == 3 else None
    if "folds" not in options and gaps.any() and seen.sum() > 1:
        shared = {name: options[name] for name in ("lonlat", "seed") if name in options}
        times = {"time": options["time"], "target_time": cell_times(image, gaps)} if image.ndim == 3 else {}
        options["folds"] = gap_folds(known, coords[gaps].reset_index(drop=True), **shared, **times)
    stack = fit(known, pd.Series(values[seen], name=image.name), read_layers(X, image, seen), **options)
    if stack.data.readings.censored is not None:  # a limit is no value to keep
        seen[seen] = ~stack.data.readings.censored.cpu().numpy()
    empty, progress = (seen | ~wanted).reshape(image.shape), options.get("progress")
    result = predict(stack, image, X, dims=dims, mask=empty, quantiles=quantiles, progress=progress, **sizes)
    observed = seen.reshape(image.shape)
    for name, value in (("mean", values[seen]), ("stddev", 0), ("quantiles", values[seen])):
        result[name].values[..., observed] = value
    return describe(result, image, stack.data.schema.outcome, same_units=True).assign_attrs(summary=str(stack))
