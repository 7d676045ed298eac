"""The cells of a regular grid over a region, with the layers sampled at them: at once, or chunk by chunk with Dask."""

import uuid
from collections.abc import Mapping
from functools import partial
from itertools import pairwise, product
from typing import Any

import numpy as np
import shapely

from ..inputs import Schema
from ..raster.cells import Cells
from ..raster.mapping import dask_array
from .layers import Lattice, Layer, spread
from .regions import Grid

_AUTO_CHUNK = 1024  # cells along each side, for chunks="auto" and for reading a layer that has no chunks of its own
_WAY_OUT = "check its CRS, fill or extend it, or leave those cells empty with skip_missing=True"
_OUTLINE = 33  # points along each side of a chunk show which part of a layer it needs

Chunks = tuple[tuple[int, ...], ...]


def read_chunks(chunks: Any, grid: Grid) -> Chunks:
    """The sizes of the chunks along y and along x."""
    da, sizes = dask_array(), chunks
    if isinstance(chunks, Mapping) and set(chunks) <= {"y", "x"}:
        sizes = chunks.get("y", -1), chunks.get("x", -1)
    sizes = sizes if isinstance(sizes, tuple | list) else (sizes, sizes)
    sizes = tuple(_AUTO_CHUNK if isinstance(size, str) and size == "auto" else size for size in sizes)
    numbers = [number for size in sizes for number in (size if isinstance(size, tuple | list) else [size])]
    is_whole = all(isinstance(x, int | np.integer) and not isinstance(x, bool) and (x > 0 or x == -1) for x in numbers)
    if len(sizes) != 2 or not is_whole:
        raise ValueError(f"chunks must be a number of cells, a pair or a dict for y and x, or 'auto'; got {chunks!r}")
    return da.core.normalize_chunks(sizes, (len(grid.y), len(grid.x)))


def grid_cells(
    grid: Grid, layers: dict[Any, Any] | None, schema: Schema, options: dict[str, Any], chunks: Chunks | None
) -> Cells:
    if chunks is None:
        wanted = grid.inside()
        points = _points(grid.x, grid.y, wanted)

        def sample(layer: Layer) -> Any:
            return spread(layer.sample(points), wanted)
    else:
        wanted = _inside_lazily(grid, chunks)
        sample = partial(_sample_lazily, grid=grid, wanted=wanted)
    if layers is not None:
        layers = {name: sample(x) if isinstance(x, Layer) else x for name, x in layers.items()}
    for name, value in options.items():
        if np.ndim(value) and chunks is not None:
            raise ValueError(f"{name} must be one value for all the cells; for a layer of them, use raster.predict")
        if np.ndim(value):  # one for each cell in the region
            options = options | {name: _by_cell(value, name, wanted)}
    coords = (grid.x[None], grid.y[:, None])[:: -1 if schema.north_first else 1]
    return Cells(wanted.shape, coords, wanted, layers, options, way_out=_WAY_OUT)


def _by_cell(values: Any, name: str, wanted: np.ndarray) -> np.ndarray:
    values = np.asarray(values.cpu() if hasattr(values, "cpu") else values).ravel()
    if len(values) != wanted.sum():
        raise ValueError(
            f"{name} has {len(values):,} values, but the region has {wanted.sum():,} cells; pass one value"
        )
    return values[(wanted.cumsum() - 1).reshape(wanted.shape)]


def _points(x: np.ndarray, y: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    row, column = wanted.nonzero()
    return np.column_stack([x[column], y[row]])


def _inside_lazily(grid: Grid, chunks: Chunks) -> Any:
    da = dask_array()
    if grid.region is None:
        return da.ones((len(grid.y), len(grid.x)), dtype=bool, chunks=chunks)
    from dask import delayed

    y, x = da.from_array(grid.y[:, None], (chunks[0], 1)), da.from_array(grid.x[None], (1, chunks[1]))
    return da.map_blocks(_inside_chunk, delayed(grid.region.wkb), x, y, chunks=chunks, meta=np.empty((0, 0), bool))


def _inside_chunk(region: bytes, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Each task makes its own shape, since threads cannot share a prepared one."""
    shape = shapely.from_wkb(region)
    shapely.prepare(shape)
    return shapely.contains_xy(shape, x, y)


def _sample_lazily(layer: Layer, grid: Grid, wanted: Any) -> Any:
    """A Dask array on the grid. Each of its chunks depends on those of the layer that lie under it."""
    from dask.highlevelgraph import HighLevelGraph

    values = layer.values if layer.values.chunks is not None else layer.values.chunk(_AUTO_CHUNK)
    source = layer.raster.blank_lazily(values.transpose(*layer.dims).data)
    starts = [np.cumsum([0, *sizes]) for sizes in source.chunks]
    name = f"sample-{uuid.uuid4().hex}"
    tasks: dict[Any, Any] = {f"{name}-lattice": (partial(Lattice, *layer.lattice),)}
    rows, columns = (list(pairwise(np.cumsum([0, *sizes]))) for sizes in wanted.chunks)
    for (r, (top, bottom)), (c, (left, right)) in product(enumerate(rows), enumerate(columns)):
        x, y = grid.x[left:right], grid.y[top:bottom]
        across, down = map(_blocks_between, starts, _window(layer.lattice, x, y))
        origin = starts[0][across[0]], starts[1][down[0]]
        work = partial(_sample_chunk, x, y, origin, not layer.is_factor)
        blocks = [[(source.name, i, j) for j in down] for i in across]
        tasks[name, r, c] = work, f"{name}-lattice", (wanted.name, r, c), blocks
    graph = HighLevelGraph.from_collections(name, tasks, [source, wanted])
    return dask_array().Array(graph, name, wanted.chunks, float if source.dtype.kind in "iuf" else object)


def _blocks_between(starts: np.ndarray, ends: tuple[int, int]) -> range:
    first, last = np.searchsorted(starts, ends, "right") - 1
    return range(first, last + 1)


def _window(lattice: Lattice, x: np.ndarray, y: np.ndarray) -> list[tuple[int, int]]:
    """The first and last column, and row, of a layer that a chunk may need."""
    outline = np.stack(np.meshgrid(*(np.linspace(axis[0], axis[-1], _OUTLINE) for axis in (x, y))), -1)
    try:
        cells = lattice.cells(lattice.from_fit(outline.reshape(-1, 2)))[0]
    except ValueError:  # a corner has no place in the layer's CRS, though it may not be wanted
        return [(order.min(), order.max()) for order in lattice.order]
    window = []
    for index, order, period in zip(cells, lattice.order, lattice.periods, strict=True):
        # A projection may bulge between the outline's points, and interpolation needs one cell more.
        margin = 1 + max(np.abs(np.diff(index.reshape(_OUTLINE, _OUTLINE), axis=axis)).max() for axis in (0, 1))
        own = order.take(np.arange(index.min() - margin, index.max() + margin + 1), mode="wrap" if period else "clip")
        window.append((own.min(), own.max()))
    return window


def _sample_chunk(
    x: np.ndarray,
    y: np.ndarray,
    origin: tuple[int, int],
    smooth: bool,
    lattice: Lattice,
    wanted: np.ndarray,
    blocks: list[list[np.ndarray]],
) -> np.ndarray:
    window = np.block(blocks)

    def read(columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return window[columns - origin[0], rows - origin[1]]

    strips = np.array_split(_points(x, y, wanted), max(wanted.size // 2**16, 1))  # which stay in the cache
    return spread(np.concatenate([lattice.sample(points, read, smooth) for points in strips]), wanted)
