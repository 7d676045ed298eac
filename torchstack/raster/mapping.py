"""Predict at a map's cells: at once, or chunk by chunk with Dask."""

import math
import threading
import uuid
import weakref
from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch

from ..api import Stack
from ..api.views import (
    draw_map,
    extrapolated_at,
    joint_regions,
    marks_extrapolation,
    predict_part,
    require_draws,
    warn_if_far,
)
from ..distributions import Mixture
from ..inputs import as_count, as_number, as_tensor, reproject
from ..queries import HIGHEST_LEVEL
from ..runtime.batching import require_memory
from ..runtime.extras import needs_extra
from .cells import Cells

Layers = dict[str, Any]
Summarise = Callable[[Mixture], Layers]  # to arrays whose last dimension is the cells

_BATCH = 2**18  # cells of a chunk at once, so that memory does not follow the size of the chunks
_OUTLINE = 32  # about this many cells along each dimension stand for the map, in the check of its place
_FIRST_USE = threading.Lock()
_USED: weakref.WeakSet[Stack] = weakref.WeakSet()


def read_levels(quantiles: Sequence[float]) -> np.ndarray:
    levels = as_tensor(quantiles, "quantiles").cpu().numpy().reshape(-1)
    if not ((levels > 0) & (levels < 1)).all():
        raise ValueError(f"quantiles must lie between 0 and 1; got {levels.tolist()}")
    return levels


class Joint(NamedTuple):
    """The regions that are wanted."""

    limits: np.ndarray
    level: float


def read_joint(level: Any, limits: np.ndarray) -> Joint | None:
    if level is None:
        return None
    if isinstance(level, bool) or not 0.5 <= as_number(level, "joint").item() <= HIGHEST_LEVEL:
        raise ValueError(f"joint must be a probability from 0.5 to {HIGHEST_LEVEL}, such as 0.95; got {level!r}")
    if not len(limits):
        raise ValueError("joint= needs thresholds=, above which its regions lie")
    return Joint(limits, float(level))


def chances_below(prediction: Mixture, limits: np.ndarray) -> torch.Tensor:
    """With the limits, of which there are some, along a last dimension."""
    return torch.stack([prediction.cdf(torch.tensor(limit, device="cpu")) for limit in limits], -1)


def dask_array() -> Any:
    with needs_extra("dask", "dask", "a map in chunks"):
        import dask.array
    return dask.array


@torch.no_grad()
def map_cells(
    stack: Stack,
    cells: Cells,
    summarise: Summarise,
    layers_made: int,
    num_draws: Any = None,
    seed: int = 0,
    chunks: Any = None,
    joint: Joint | None = None,
) -> tuple[Layers, str]:
    """Arrays that end in the map's shape, with NaN in the cells that are not wanted; and the prediction's name.

    After the summaries come any "surely_above" and "possibly_above", with a first dimension for the limits; any
    "draws"; and with covariates, "extrapolated". With `chunks`, a tuple of sizes for each dimension, they are Dask's.
    """
    if chunks is not None:
        _refuse_whole_map_options(num_draws, joint, cells.options)
        return _map_lazily(stack, cells, summarise, chunks)
    count = None if num_draws is None else as_count(num_draws, "num_draws")
    size, layers_made = math.prod(cells.shape), layers_made + (0 if joint is None else 2 * len(joint.limits))
    require_memory(
        (60 + 16 * layers_made * stack.data.schema.response_count) * size,
        torch.device("cpu"),
        f"a map of {size:,} cells and {layers_made:,} layers",
        "give its grid chunks, or map a part",
    )
    if count is not None:
        require_draws(stack, count, size)
    wanted = np.broadcast_to(cells.wanted, cells.shape)
    points, X, options = cells.at(wanted)
    prediction = stack.predict(points, X, **options)
    layers = summarise(prediction)
    if joint is not None:
        regions = joint_regions(stack, (points, X, options), chances_below(prediction, joint.limits), *joint, seed)
        layers["surely_above"], surely_below = (x.swapaxes(0, -1).cpu().numpy() for x in regions)
        layers["possibly_above"] = ~surely_below
    if count is not None:
        layers["draws"] = draw_map(stack, count, seed, points, X, options).movedim(1, -1).cpu().numpy()
    layers |= _extrapolated(stack, points, X, options)
    for name, values in layers.items():
        layers[name] = np.full((*values.shape[:-1], *cells.shape), np.nan)
        layers[name][..., wanted] = values
    return layers, prediction.name


def _extrapolated(stack: Stack, points: np.ndarray, X: Any, options: dict[str, Any]) -> Layers:
    if not marks_extrapolation(stack, options):
        return {}
    return {"extrapolated": extrapolated_at(stack, points, X, options).cpu().numpy()}


def _refuse_whole_map_options(num_draws: Any, joint: Joint | None, options: dict[str, Any]) -> None:
    if num_draws is not None or joint is not None:
        name = "joint" if num_draws is None else "num_draws"
        raise ValueError(f"draws are joint over the whole map, so {name} cannot go with chunks; map it in memory")
    if options.get("group") is not None:
        raise ValueError("Dask shares out a map in chunks, so it cannot take group=; leave that out")
    if options.get("progress"):
        raise ValueError("a map in chunks is computed later, so it cannot take progress=True; use Dask's own bar")


def _map_lazily(stack: Stack, cells: Cells, summarise: Summarise, chunks: Any) -> tuple[Layers, str]:
    """One task for each chunk. They all depend on one key that holds the stack, so a worker fetches that once."""
    da = dask_array()
    from dask import delayed

    arrays: list[Any] = []

    def take_out(values: Any) -> np.ndarray:
        own = tuple(sizes if length > 1 else (1,) for sizes, length in zip(chunks, values.shape, strict=True))
        arrays.append(values.rechunk(own) if hasattr(values, "dask") else da.from_array(values, own, name=False))
        return np.empty((0,) * len(chunks), values.dtype)

    # A prediction at no cells checks the arguments now, and shows the layers' shapes.
    hollow = replace(cells.with_arrays(take_out), shape=(0,) * len(chunks))
    points, X, options = hollow.at(hollow.wanted)
    prediction = stack.predict(points, X, **options)
    shapes = {
        name: x.shape[:-1] for name, x in (summarise(prediction) | _extrapolated(stack, points, X, options)).items()
    }
    _check_place(stack, cells)

    sizes = [int(np.prod(shape)) for shape in shapes.values()]
    token = uuid.uuid4().hex
    stacked = da.map_blocks(
        partial(_map_chunk, hollow, summarise, sum(sizes)),
        delayed(stack, name=f"stack-{token}", traverse=False),
        *arrays,
        name=f"predict-{token}",
        new_axis=0,
        chunks=((sum(sizes),), *chunks),
        meta=np.empty((0,) * (1 + len(chunks))),
    )
    positions = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
    layers = {name: _unstack(stacked, own.reshape(shapes[name])) for name, own in zip(shapes, positions, strict=True)}
    return layers, prediction.name


def _unstack(stacked: Any, positions: np.ndarray) -> Any:
    """``stacked[positions]``, with the chunks of the map left as they are."""
    chunks = (*((size,) for size in positions.shape), *stacked.chunks[1:])
    return dask_array().map_blocks(
        partial(np.take, indices=positions, axis=0),
        stacked,
        drop_axis=0,
        new_axis=list(range(positions.ndim)) or None,
        chunks=chunks,
        meta=np.empty((0,) * len(chunks)),
    )


def _check_place(stack: Stack, cells: Cells) -> None:
    """Warn now if the whole map is far from the data. One chunk may rightly be."""
    if any(hasattr(values, "dask") for values in cells.coords):
        return
    outline = tuple(slice(None, None, -(-size // _OUTLINE)) for size in cells.shape)
    points = np.column_stack([np.broadcast_to(values, cells.shape)[outline].ravel() for values in cells.coords])
    with suppress(ValueError):  # the cells that have no place in the fit's CRS may not be wanted
        warn_if_far(stack, reproject(points.astype(float), *cells.crs))


@torch.no_grad()
def _map_chunk(hollow: Cells, summarise: Summarise, count: int, stack: Stack, *blocks: np.ndarray) -> np.ndarray:
    """``[count, *chunk]``, all the layers of one chunk."""
    remaining, shape = iter(blocks), np.broadcast_shapes(*(block.shape for block in blocks))
    cells = replace(hollow.with_arrays(lambda _: next(remaining)), shape=shape)
    result = np.full((count, *shape), np.nan)
    wanted = np.flatnonzero(np.broadcast_to(cells.wanted, shape))
    for batch in np.array_split(wanted, -(-len(wanted) // _BATCH)) if len(wanted) else ():
        arguments = cells.at(np.unravel_index(batch, shape))
        # The first prediction factorises for all the later ones, so the other threads wait for it.
        with nullcontext() if stack in _USED else _FIRST_USE:
            prediction = predict_part(stack, *arguments)
            _USED.add(stack)
        layers = summarise(prediction) | _extrapolated(stack, *arguments)
        result.reshape(count, -1)[:, batch] = np.concatenate([x.reshape(-1, len(batch)) for x in layers.values()])
    return result
