"""Predict onto a grid, or fill its gaps."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr

from ..api import Stack, fit
from ..api.views import mapped_classes, read_thresholds, with_map_target
from ..distributions import ClassMixture, Mixture
from ..folds import gap_folds
from ..inputs import WGS84, Classes, Clock, for_all_cells
from .cells import Cells, cell_coords, cell_times, on_grid, read_grid, wanted_cells
from .classes import class_layers, class_levels, with_legends
from .georeference import are_degrees, is_plain_degrees
from .mapping import Layers, chances_below, map_cells, read_joint, read_levels
from .reading import Raster, read_layers
from .results import describe, on_coordinates_of

_SIZES = "trials", "exposure"
_LEADING = {"quantiles": "quantile", "draws": "draw", "probability": "class"} | dict.fromkeys(
    ("above", "surely_above", "possibly_above"), "threshold"
)
_BY_CELL = "folds", "relative_noise", "censored", *_SIZES


def predict(
    stack: Stack,
    grid: xr.DataArray,
    X: Mapping[Any, xr.DataArray] | xr.DataArray | None = None,
    *,
    dims: Sequence[str] | None = None,
    mask: Any = None,
    quantiles: Sequence[float] = (0.025, 0.5, 0.975),
    thresholds: Sequence[float] = (),
    joint: float | None = None,
    target: str | None = None,
    trials: Any = None,
    exposure: Any = None,
    depth: Any = None,
    num_draws: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> xr.Dataset:
    """Predict at the cells of a grid, whose own values are not used.

    Args:
        stack: A fit with two coordinates.
        grid: The cells. For a fit with times, a cube, or a grid with one time as a coordinate.
        X: One layer for each covariate of the fit, in a dict or a ``Dataset``, or as a GeoTIFF's named bands.
        dims: The grid's dimensions in the order of the fit's coordinates. By default they are matched by name,
            or else by the direction that their names give.
        mask: A boolean grid that is True for the cells to leave empty.
        quantiles: The probabilities to report.
        thresholds: The values whose chances of being exceeded to report, as ``above`` over a dimension ``threshold``.
        joint: As in `geo.predict_grid`. It adds ``surely_above`` and ``possibly_above``, over that dimension too.
        target: As in `Stack.predict`. By default the outcome; but for counts without `trials` or `exposure`, the
            response: a prevalence or a rate.
        trials: A grid or a number, for a binomial outcome.
        exposure: Likewise, for a Poisson, negative binomial or hurdle outcome.
        depth: One depth, or a tuple (top, bottom), if the fit had depths.
        num_draws: How many simulated maps to add, as ``draws`` with a leading dimension ``draw``.
        seed: For those.
        progress: As in `torchstack.fit`.

    Returns:
        ``mean`` and ``stddev`` on the grid, and ``quantiles`` with a leading ``quantile`` dimension. Several
        outcomes add a dimension ``outcome`` before the grid's. Classes have ``probability`` over a dimension ``class``,
        ``likeliest`` and ``entropy``. A fit with covariates adds ``extrapolated``. If the grid or a layer is backed by
        Dask, so is the result, with the same chunks, and nothing is computed yet.

    Example:
        >>> grid = xr.DataArray(coords={"y": [0.9, 0.5], "x": [0.2, 0.4, 0.6]}, dims=("y", "x"))
        >>> raster.predict(ts.fit(coords, y, candidates=candidates), grid)["mean"].shape
        (2, 3)
    """
    if not isinstance(stack, Stack):
        raise TypeError(f"stack must come from torchstack.fit; got {type(stack).__name__}")
    levels, schema = read_levels(quantiles), stack.data.schema
    raster = read_grid(grid, X, on_earth=schema.map_crs is not None)
    if dims is None and schema.coords.named and set(schema.coords.names) == set(raster.space_dims):
        dims = schema.coords.names
    order = raster.east_first()[:: -1 if schema.north_first else 1] if dims is None else dims
    layers = None if X is None else read_layers(X, schema)
    sizes = {"trials": trials, "exposure": exposure}
    chunks = _find_chunks(raster, [*(layers or {}).values(), mask, *sizes.values()])
    cells = _read_cells(raster, order, mask, layers, sizes, schema.clock, chunks)
    options = {"target": target, "progress": progress, "depth": for_all_cells(depth)}
    cells = replace(cells, options=with_map_target(stack, cells.options | options, joint))
    cells = _place(cells, raster, schema.crs, schema.lonlat)

    classes = mapped_classes(stack, cells.options)
    levels = levels if classes is None else class_levels(classes, levels)
    limits = read_thresholds(stack, thresholds, cells.options["target"])
    summarise, count = partial(_summarise, levels, limits), 3 + len(levels) + len(limits)
    found, name = map_cells(
        stack, cells, summarise, count, num_draws, seed, chunks and tuple(chunks.values()), read_joint(joint, limits)
    )
    result = _as_dataset(found, raster, {"quantile": levels, "threshold": limits}, schema.outcomes, classes)
    return with_legends(describe(result, raster, name), classes)


@torch.no_grad()
def fill(
    image: xr.DataArray,
    X: Mapping[Any, xr.DataArray] | xr.DataArray | None = None,
    *,
    dims: Sequence[str] | None = None,
    mask: Any = None,
    quantiles: Sequence[float] = (0.025, 0.5, 0.975),
    **options: Any,
) -> xr.Dataset:
    """Fill the missing cells of an image. Observed cells keep their values, with standard deviation 0.

    Args:
        image: The grid. If it is in degrees and the candidates are the default ones, `lonlat` is on.
        X: Covariate layers.
        dims: The dimensions in the order that the kernels see them; by default x or longitude comes first.
        mask: A boolean grid that is True for the cells to leave empty. They are not used in the fit either.
        quantiles: The probabilities to report.
        options: Keywords for `torchstack.fit`, such as ``lonlat``. The default folds are `gap_folds`. Fold labels,
            ``relative_noise``, ``trials``, ``exposure`` and ``censored`` are grids too. Censored cells are predicted.

    Returns:
        As `predict`, but always in memory. The attribute ``summary`` holds the fit's summary.

    Example:
        >>> image = xr.DataArray([[1, 2, 3], [2, np.nan, 4], [3, 4, 5]], {"y": [2, 1, 0], "x": [0, 1, 2]})
        >>> round(raster.fill(image, candidates=candidates)["mean"][1, 1].item())
        3
    """
    levels, raster = read_levels(quantiles), read_grid(image, X, on_earth=bool(options.get("lonlat")))
    if "time" in options:
        raise ValueError("fill takes its times from the image; give that a dimension called time, and leave time= out")
    if options.get("lonlat") is None:
        is_geographic = are_degrees(raster.centres) if raster.crs is None else raster.crs.is_geographic
        options["lonlat"] = options.get("candidates") is None and is_geographic
    lonlat = bool(options["lonlat"])
    # Without lonlat the order only has to be the same for an image and its transpose.
    order = raster.east_first(fallback=not lonlat) if dims is None else dims
    by_cell = {name: options.pop(name) for name in _BY_CELL if name in options}
    layers = None if X is None else read_layers(X, None)
    cells = _place(_read_cells(raster, order, mask, layers, by_cell, None), raster, None, lonlat)
    names = list(cell_coords(raster, order)) if cells.crs[0] is None else ["longitude", "latitude"]

    values = _observed_values(raster)
    seen, gaps = cells.wanted & ~pd.isna(values), cells.wanted & pd.isna(values)
    known, known_X, known_options = cells.at(seen)
    targets, _, target_options = cells.at(gaps)  # a hole in a layer should not wait for the fit to be found
    coords, options = pd.DataFrame(known, columns=names), options | known_options
    if "folds" not in options and gaps.any() and seen.sum() > 1:
        shared = {name: options[name] for name in ("lonlat", "seed") if name in options}
        times = {"time": options["time"], "target_time": target_options["time"]} if "time" in options else {}
        options["folds"] = gap_folds(coords, pd.DataFrame(targets, columns=names), **shared, **times)
    stack = fit(coords, pd.Series(values[seen], name=image.name), known_X, **options)
    if stack.data.censored is not None:  # a limit is no value to keep
        seen[seen] = stack.data.censored.cpu().numpy() == 0

    for_targets = {name: x for name, x in cells.options.items() if name in ("time", *_SIZES)}
    cells = replace(cells, wanted=cells.wanted & ~seen, options=for_targets | {"progress": options.get("progress")})
    classes = stack.data.schema.classes
    levels = levels if classes is None else class_levels(classes, levels)
    found, _ = map_cells(stack, cells, partial(_summarise, levels, levels[:0]), 3 + len(levels))
    known = values[seen] if classes is None else classes.read(values[seen]).numpy()
    sure = {"mean": known, "stddev": 0, "quantiles": known, "likeliest": known, "entropy": 0, "extrapolated": 0}
    for name, layer in found.items():
        layer[..., seen] = np.equal.outer(classes.codes, known) if classes and name == "probability" else sure[name]
    result = _as_dataset(found, raster, {"quantile": levels}, (), classes)
    result = with_legends(describe(result, raster, stack.data.schema.outcome, same_units=True), classes)
    return result.assign_attrs(summary=str(stack))


def _observed_values(image: Raster) -> np.ndarray:
    """With NaN for no data. All the values are at hand, so all of them decide which attributes still hold."""
    values = image.array.to_numpy()
    if image.declared is None:
        return values
    no_data = image.declared.settle(values)
    image.declared._replace(codes=no_data.codes).warn_of_code_among(values)
    return no_data.blank(values)


def _find_chunks(grid: Raster, others: list[Any]) -> dict[Hashable, tuple[int, ...]] | None:
    """Along each dimension, those of the first input that is backed by Dask. None if no input is."""
    sizes, found = grid.array.sizes, []
    for other in (grid, *others):
        array = other.array if isinstance(other, Raster) else other
        if (own := getattr(array, "chunks", None)) is not None:
            found.append(dict(zip(getattr(array, "dims", sizes), own, strict=False)))
    if not found:
        return None
    chunks = {}
    for dim, size in sizes.items():
        own = next((each[dim] for each in found if dim in each), (size,))
        # A layer may reach beyond the grid.
        chunks[dim] = own if sum(own) == size else tuple(np.diff(np.r_[0 : size : max(own), size]).tolist())
    return chunks


def _read_cells(
    grid: Raster,
    dims: Sequence[Hashable],
    mask: Any,
    layers: dict[Any, Any] | None,
    options: dict[str, Any],
    clock: Clock | None,
    chunks: dict[Hashable, tuple[int, ...]] | None = None,
) -> Cells:
    coords = [x if chunks else np.asarray(x) for x in cell_coords(grid, dims).values()]
    options, times = {name: on_grid(x, grid, name, chunks) for name, x in options.items()}, None
    if clock is not None or grid.array.ndim == 3:
        options["time"], times = cell_times(grid, clock is not None and clock.is_zoned)
    if layers is not None:
        layers = {name: on_grid(layer, grid, f"layer {name!r}", chunks) for name, layer in layers.items()}
    return Cells(grid.array.shape, tuple(coords), wanted_cells(mask, grid, chunks), layers, options, times)


def _place(cells: Cells, grid: Raster, fit_crs: str | None, lonlat: bool) -> Cells:
    """Say how the cells get to a fit's CRS. Plain longitudes and latitudes share any datum that the grid has."""
    target = fit_crs or (WGS84 if lonlat else None)
    source, unit = grid.crs_beside(target)
    if source is None or (fit_crs is None and is_plain_degrees(source)):
        return cells
    return replace(cells, coords=tuple(unit * x.astype(float) for x in cells.coords), crs=(source, target))


def _summarise(levels: np.ndarray, limits: np.ndarray, prediction: Mixture) -> Layers:
    is_classes = isinstance(prediction, ClassMixture)
    layers = class_layers(prediction) if is_classes else {"mean": prediction.mean, "stddev": prediction.stddev}  # type: ignore[arg-type]
    if len(levels) or not is_classes:
        layers["quantiles"] = prediction.quantiles(levels).movedim(1, 0)
    if len(limits):
        layers["above"] = 1 - chances_below(prediction, limits).movedim(-1, 1)
    return {name: values.movedim(0, -1).cpu().numpy() for name, values in layers.items()}


def _as_dataset(
    layers: Layers, grid: Raster, steps: dict[str, Any], outcomes: Sequence[str], classes: Classes | None
) -> xr.Dataset:
    """`steps` has the labels along any leading dimensions."""
    labels: dict[str, Any] = {"outcome": list(outcomes)} if outcomes and classes is None else {}
    variables = {}
    for name, values in layers.items():
        dims = [*([_LEADING[name]] if name in _LEADING else ()), *labels][: values.ndim - grid.array.ndim]
        variables[name] = (*dims, *grid.array.dims), values
    steps = steps | ({} if classes is None else {"class": list(classes.labels)})
    labels |= {dim: steps[dim] for name, dim in _LEADING.items() if name in layers and dim in steps}
    return on_coordinates_of(grid, variables, labels)
