"""Covariates at points, from rasters on any grid. Only the windows that hold the points are read."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyproj
import shapely
import xarray as xr
from rasterio import Affine
from shapely.affinity import affine_transform, translate

from ..inputs import Schema, is_same_crs, reproject
from ..inputs.ground import ground_scale
from ..inputs.polygons import move_polygon
from ..raster.cells import refuse_holes
from ..raster.georeference import fit_transform
from ..raster.reading import Raster, read_layers

_WINDOW = 2**16, 2**24  # cells; a window of the first size is always read whole, and one above the second never
_CELLS_A_POINT = 256  # between those, a window is halved if it has more

Reader = Callable[[np.ndarray, np.ndarray], np.ndarray]  # from columns and rows to their values


class Lattice(NamedTuple):
    """The cells of a layer, along its own two axes.

    Attributes:
        name: What messages call the layer.
        centres: Rising, along each axis.
        order: The column or row of each centre.
        crs: The layer's, or None if it is the fit's.
        fit_crs: The fit's, if it has one.
        in_degrees: True if the axes are longitude and latitude.
        rotation: From the axes to the CRS, if they are not the CRS's own.
    """

    name: str
    centres: tuple[np.ndarray, ...]
    order: tuple[np.ndarray, ...]
    crs: Any
    fit_crs: Any
    in_degrees: bool
    rotation: Affine | None = None

    @classmethod
    def of(cls, raster: Raster, schema: Schema) -> "Lattice":
        dims, (east, north) = raster.east_first(), raster.centres.values()
        crs, unit = raster.crs_beside(schema.map_crs)
        if east.ndim == 2:
            if (transform := fit_transform(east, north, dims)) is None:
                raise ValueError(f"{raster.name} is on a curved grid; resample it to a regular one")
            order = tuple(np.arange(raster.array.sizes[dim]) for dim in dims)
            rotation = Affine(*(unit * transform).ravel())
            return cls(raster.name, tuple(x + 0.5 for x in order), order, crs, schema.map_crs, False, rotation)
        in_degrees = schema.lonlat if crs is None else pyproj.CRS(crs).is_geographic
        x, y = (unit * axis.to_numpy().astype(float) for axis in (east, north))
        x = np.unwrap(x, period=360) if in_degrees else x  # it may jump from 180 to −180
        centres, order = zip(*(np.unique(axis, return_index=True) for axis in (x, y)), strict=True)
        once = centres[0] < centres[0][0] + 359.999 if in_degrees else slice(None)  # it may have both 0 and 360
        centres, order = (centres[0][once], centres[1]), (order[0][once], order[1])
        return cls(raster.name, centres, order, crs, schema.map_crs, in_degrees)

    @property
    def periods(self) -> tuple[float | None, None]:
        """360 for longitudes that go round the globe, and otherwise None."""
        east = self.edges[0]
        return 360 if self.in_degrees and np.ptp(east) > 360 - np.diff(east).min() / 2 else None, None

    @property
    def edges(self) -> list[np.ndarray]:
        return [np.r_[1.5 * x[0] - x[1] / 2, (x[1:] + x[:-1]) / 2, 1.5 * x[-1] - x[-2] / 2] for x in self.centres]

    @property
    def lines(self) -> list[np.ndarray]:
        """The `edges`. Those of a layer that goes round the globe go on round it."""
        east, north = self.edges
        if self.periods[0]:
            east = np.unique(np.r_[east - 360, east, east + 360])
        return [east, north]

    def wrapped(self, points: np.ndarray) -> np.ndarray:
        """With any longitudes in its own range, which may be from 0 to 360."""
        west = self.edges[0][0]
        return points - np.outer((points[:, 0] - west) // 360, [360, 0]) if self.in_degrees else points

    def from_fit(self, points: np.ndarray) -> np.ndarray:
        """Take points from the fit's CRS to its axes."""
        points = reproject(points, self.fit_crs, self.crs)
        return self.wrapped(points) if self.rotation is None else _apply(~self.rotation, points)

    def to_fit(self, points: np.ndarray) -> np.ndarray:
        return reproject(points if self.rotation is None else _apply(self.rotation, points), self.crs, self.fit_crs)

    def ground_scale(self, points: np.ndarray) -> np.ndarray | float:
        """In proportion, the ground that a unit of area along its axes covers at some points."""
        points = points if self.rotation is None else _apply(self.rotation, points)
        return ground_scale(points, self.crs or self.fit_crs)

    def cells(self, points: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        """For points along its axes: the positions of the nearest centres, and a mask of the points in any cell."""
        each = list(zip(self.edges, points.T, strict=True))
        index = [(np.searchsorted(edges, x, "right") - 1).clip(0, len(edges) - 2) for edges, x in each]
        return index, np.all([(edges[0] <= x) & (x <= edges[-1]) for edges, x in each], 0)

    def sample(self, points: np.ndarray, read: Reader, smooth: bool) -> np.ndarray:
        """At points in the fit's CRS. If `smooth`, bilinear; but the cell's own value next to a hole or the edge."""
        points = self.from_fit(points)
        (i, j), inside = self.cells(points)
        columns, rows = self.order
        i, j, points = i[inside], j[inside], points[inside]
        if smooth:
            (other_i, u), (other_j, v) = map(_beside, self.centres, (i, j), points.T, self.periods)
            corners = columns[np.r_[i, other_i, i, other_i]], rows[np.r_[j, j, other_j, other_j]]
            own, along, across, diagonal = read(*corners).astype(float).reshape(4, -1)
            found = (1 - v) * ((1 - u) * own + u * along) + v * ((1 - u) * across + u * diagonal)
            found = np.where(np.isnan(found), own, found)
        else:
            found = read(columns[i], rows[j])
        return found if inside.all() else spread(found, inside)

    def place(self, polygon: Any) -> Any:
        """Take a polygon from the fit's CRS to its axes. Each part goes to the turn of the globe that it covers."""
        if not is_same_crs(self.crs, self.fit_crs):
            polygon = move_polygon(polygon, self.fit_crs, self.crs)
        if self.rotation is not None:
            return affine_transform(polygon, (~self.rotation).to_shapely())
        if not self.in_degrees:
            return polygon
        parts = shapely.get_parts(polygon)
        turns = np.round((self.centres[0][[0, -1]].mean() - shapely.get_x(shapely.centroid(parts))) / 360)
        return shapely.union_all([translate(part, 360 * turn) for part, turn in zip(parts, turns, strict=True)])

    def check_reach(self, shape: Any) -> None:
        """Refuse a polygon, along its axes, that goes more than a cell beyond it."""
        for edges, low, high in zip(self.lines, shape.bounds[:2], shape.bounds[2:], strict=True):
            if not (2 * edges[0] - edges[1] <= low and high <= 2 * edges[-1] - edges[-2]):
                raise ValueError(f"{self.name} does not cover all the areas; extend it, or clip them to it")

    def cell_area(self, polygon: Any) -> float:
        """That of a cell near a polygon, in the fit's CRS."""
        own = np.prod([np.median(np.diff(x)) for x in self.centres])
        return own * polygon.area / self.place(polygon).area

    def has_axes_of(self, other: "Lattice") -> bool:
        return self.rotation == other.rotation and is_same_crs(self.crs or self.fit_crs, other.crs or self.fit_crs)


def _apply(transform: Affine, points: np.ndarray) -> np.ndarray:
    a, b, c, d, e, f = transform[:6]
    return points @ [[a, d], [b, e]] + [c, f]


def _beside(centres: np.ndarray, own: np.ndarray, x: np.ndarray, period: float | None) -> tuple[np.ndarray, np.ndarray]:
    """The centre on the other side of x from its own cell's, and its weight. Beyond the last, there may be no other."""
    offset = x - centres[own]
    turn, other = np.divmod(own + np.sign(offset).astype(int), len(centres))
    if period is None:
        other, turn = np.where(turn == 0, other, own), 0 * turn
    return other, offset / np.where(other == own, np.inf, centres[other] + (period or 0) * turn - centres[own])


def spread(values: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """An array of the mask's shape, with the values where it is True and NaN elsewhere."""
    result = np.full(mask.shape, np.nan, float if values.dtype.kind in "iuf" else object)
    result[mask] = values
    return result


class Layer:
    """A raster of one covariate, or of weights.

    Attributes:
        values: The raster in its own order of axes. It may not have been read yet.
        is_factor: True if its values are levels, which cannot be interpolated.
    """

    def __init__(self, raster: Raster, schema: Schema, is_factor: bool = False) -> None:
        array = raster.array.squeeze() if raster.array.ndim > 2 else raster.array
        if array.ndim != 2 or min(array.shape) < 2:
            sizes = dict(raster.array.sizes)
            raise ValueError(f"{raster.name} needs two dimensions with coordinates and several cells, but has {sizes}")
        self.raster = raster if array is raster.array else Raster(array, raster.name, on_earth=raster.on_earth)
        self.lattice = Lattice.of(self.raster, schema)
        self.values, self.dims = array.variable, self.raster.east_first()
        self.is_factor = is_factor or array.dtype.kind not in "iuf"

    def read(self, columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The values of some cells, with NaN for no data."""
        index = (columns, rows) if self.values.dims == tuple(self.dims) else (rows, columns)
        if len(columns) == 0:
            return np.empty(0, self.values.dtype)
        if self.values.chunks is not None:  # Dask reads each chunk that holds a point, once
            return self.raster.blank(self.values.data.vindex[index].compute())
        return self.raster.blank(_read_windows(self.values, *index))

    def sample(self, points: np.ndarray, smooth: bool = True) -> np.ndarray:
        return self.lattice.sample(points, self.read, smooth and not self.is_factor)

    def beside(self, points: np.ndarray) -> np.ndarray:
        """For each point, the value of the nearest of the nine cells around it that has one; or NaN."""
        (x, y), (columns, rows), points = self.lattice.centres, self.lattice.order, self.lattice.from_fit(points)
        (i, j), steps = self.lattice.cells(points)[0], np.indices((3, 3)).reshape(2, -1, 1) - 1
        i, j = (i + steps[0]).clip(0, len(x) - 1), (j + steps[1]).clip(0, len(y) - 1)
        values = self.read(columns[i].ravel(), rows[j].ravel()).reshape(i.shape)
        distances = np.where(pd.isna(values), np.inf, np.hypot(x[i] - points[:, 0], y[j] - points[:, 1]))
        return values[distances.argmin(0), np.arange(len(points))]


def _read_windows(values: xr.Variable, i: np.ndarray, j: np.ndarray) -> np.ndarray:
    """``values[i, j]``, from the window around those cells, or from smaller ones if they are far apart."""
    top, left = i.min(), j.min()
    height, width = i.max() + 1 - top, j.max() + 1 - left
    if height * width <= np.clip(_CELLS_A_POINT * len(i), *_WINDOW):
        return values[top : top + height, left : left + width].to_numpy()[i - top, j - left]
    first = i < top + height // 2 if height > width else j < left + width // 2
    halves = [_read_windows(values, i[half], j[half]) for half in (first, ~first)]
    found = np.empty(len(i), np.result_type(*halves))
    found[first], found[~first] = halves
    return found


def open_layers(X: Any, schema: Schema) -> dict[Any, Any]:
    """A `Layer` for each raster that the fit uses. A number or a level stands for a layer that has it everywhere."""
    factors, layers = schema.covariates.levels | schema.covariates.groups, read_layers(X, schema)
    for name, layer in layers.items():
        if isinstance(layer, Raster) and layer.array.size == 1:
            layers[name] = layer.blank(layer.array.to_numpy().ravel())[0]
        elif isinstance(layer, Raster):
            layers[name] = Layer(layer, schema, str(name) in factors)
        elif np.ndim(layer) != 0:
            raise TypeError(f"layer {name!r} must be an xarray.DataArray or one value; got {type(layer).__name__}")
    return layers


def sample_layers(layers: dict[Any, Any], points: np.ndarray) -> pd.DataFrame:
    """At ``[m, 2]`` points in the fit's CRS."""
    columns = {name: x.sample(points) if isinstance(x, Layer) else x for name, x in layers.items()}
    way_out = "check its CRS, fill or extend it, or leave those places out"
    return refuse_holes(pd.DataFrame(columns, index=range(len(points))), way_out)
