"""A regular grid over a region."""

import math
from typing import Any, NamedTuple

import numpy as np
import shapely
import torch

from ..inputs import Schema, as_number, as_tensor
from ..inputs.polygons import read_polygons
from ..runtime.batching import require_memory

_STRIP = 2**16  # cells that are tested at once in the search for one in the region


class Grid(NamedTuple):
    """The cells' centres east and north, from the top left; and the region, unless it is the whole box."""

    x: np.ndarray
    y: np.ndarray
    region: Any

    def inside(self) -> np.ndarray:
        """A ``[north, east]`` mask of the cells in the region."""
        if self.region is None:
            return np.ones((len(self.y), len(self.x)), bool)
        shapely.prepare(self.region)
        return shapely.contains_xy(self.region, self.x, self.y[:, None])

    def is_empty(self) -> bool:
        """True if no cell's centre is in the region. The whole mask may not fit in memory, so it is never made."""
        step = max(_STRIP // len(self.x), 1)
        strips = (self._replace(y=self.y[top : top + step]) for top in range(0, len(self.y), step))
        return not any(strip.inside().any() for strip in strips)


def read_region(region: Any, schema: Schema) -> tuple[Any, Any]:
    """Its shape in the fit's CRS, or None for a box; and its bounds."""
    if isinstance(region, list | tuple | np.ndarray) and not any(isinstance(x, shapely.Geometry) for x in region):
        box = as_tensor(region, "region").numpy()
        if box.shape != (4,) or not (box[:2] < box[2:]).all():
            raise ValueError(f"a box is (west, south, east, north); got {box.tolist()}")
        return None, box
    shape = shapely.union_all(read_polygons(region, schema, "region"))
    return shape, shape.bounds


def lay_grid(region: Any, spacing: Any, schema: Schema, in_memory: bool) -> Grid:
    step = as_number(spacing, "spacing").item()
    shape, (west, south, east, north) = read_region(region, schema)
    extent, unit = max(east - west, north - south), "degrees" if schema.lonlat else schema.unit or "the fit's units"
    if shape is not None:  # on multiples of the spacing, so that different regions' maps line up
        west, north = step * math.floor(west / step + 1e-9), step * math.ceil(north / step - 1e-9)
    columns, rows = (max(math.ceil(side / step - 1e-9), 1) for side in (east - west, north - south))
    work = f"a grid of {rows:,} × {columns:,} cells"
    needed = 200 * (rows * columns if in_memory else rows + columns)
    way_out = f"raise the spacing, which is in {unit}" + ", or pass chunks=" * in_memory
    require_memory(needed, torch.device("cpu"), work, way_out)
    grid = Grid(west + step * (np.arange(columns) + 0.5), north - step * (np.arange(rows) + 0.5), shape)
    if step > extent or grid.is_empty():
        raise ValueError(
            f"a spacing of {step:g} is too wide for the region, which is {extent:g} across; it is in {unit}"
        )
    return grid
