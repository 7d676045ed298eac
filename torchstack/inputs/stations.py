"""Stations: places that are read again and again, and whose coordinates may differ by rounding.

A point that has been through another CRS, or a file with fewer digits, does not come back exactly. So a point counts
as a station if it is within a tolerance of it, and far closer to it than to any other. It is then moved onto the
station, which lets all later code compare places exactly.
"""

import numpy as np
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from torch import Tensor

from ..findings import Finding, warn
from .arrays import row_numbers
from .columns import Place
from .observations import Observations
from .repeats import first_rows, label_rows

_TOLERANCE = 1e-5  # of the data's extent
_NEAR_MISS = 1e-3  # likewise; up to here, a point may be a station whose coordinates were rounded coarsely
_FEWEST_MISSES = 3  # fewer may well be chance
_ISOLATION = 100  # the next station must be this many times as far away


def typical_step(space: np.ndarray, values: np.ndarray) -> float | None:
    """The median step in some `values`, such as times, between one place's readings. None if few places repeat."""
    station = label_rows(space)
    order = np.lexsort((values, station))
    same_station = np.diff(station[order]) == 0
    steps = np.diff(values[order])[same_station]
    steps = steps[steps > 0]
    return float(np.median(steps)) if 3 * len(steps) >= len(values) else None


def distance_per_unit(space: np.ndarray, values: np.ndarray) -> float:
    """The distance that one unit of some `values`, such as times, counts as.

    A station's next reading is as far away as the stations around it. Without stations, the values spread as widely
    as the map.
    """
    step = typical_step(space, values)
    places = np.unique(space, axis=0)
    if step is not None and len(places) > 1:
        spacing = KDTree(places).query(places, [min(5, len(places))])[0]
        return float(np.median(spacing)) / step
    width = np.sqrt(space.var(0).mean())
    return float((width or 1) / (values.std() or 1))


def has_revisits(data: Observations) -> bool:
    """True if points may be read at several times or depths. A polygon is no station."""
    return bool(data.schema.columns.axes) and not data.schema.has_areas


def merge_stations(data: Observations) -> Observations:
    """Give all the rows of a station the same coordinates.

    Places that were read at one time and depth stay apart, and so all do in data without either.
    """
    if not has_revisits(data):
        return data
    space, merged = data.array(Place.SPACE), _merged(data, _TOLERANCE)
    return data if np.array_equal(merged, space) else data.with_coords(_moved(data.sites.coords, merged))


def split_stations(data: Observations) -> Finding | None:
    """A warning if many rows look like one station's, but differ by too much to be merged without asking."""
    if not has_revisits(data):
        return None
    space, merged = data.array(Place.SPACE), _merged(data, _NEAR_MISS)
    moved = (merged != space).any(1)
    if moved.sum() < max(_FEWEST_MISSES, len(moved) / 20):
        return None
    return Finding("split stations", rows=data.row_numbers(moved))


def _merged(data: Observations, tolerance: float) -> np.ndarray:
    """The columns of space, with each station at the place of its first row."""
    space, times = data.array(Place.SPACE), np.hstack([data.array(axis) for axis in data.schema.columns.axes])
    points = (space - space[0]) / (tolerance * _extents(data))
    group = _nearby_groups(points)
    first = np.unique(group, return_index=True)[1]
    if len(first) == label_rows(space).max() + 1:
        return space

    def count(*columns: np.ndarray) -> np.ndarray:
        """The number of distinct rows in each group."""
        return np.bincount(group[first_rows(np.column_stack([group, *columns]))[0]])

    radius = np.zeros(len(first))
    np.maximum.at(radius, group, np.abs(points - points[first][group]).max(1))
    to_next = KDTree(points[first]).query(points[first], 2, p=np.inf)[0][:, 1]
    never_simultaneous = count(times) == count(times, space)
    is_station = (radius <= 1) & (_ISOLATION * radius <= to_next) & never_simultaneous
    return np.where(is_station[group, None], space[first][group], space)


def snap_to_stations(targets: Tensor, data: Observations) -> Tensor:
    """Move those targets that count as one of the data's stations onto it. Warn if most just miss one."""
    stations = np.unique(data.array(Place.SPACE), axis=0)
    space = targets[:, data.schema.columns[Place.SPACE]].detach().cpu().double().numpy()
    extents = _extents(data)
    tree = KDTree((stations - stations[0]) / extents)
    furthest = _ISOLATION * _NEAR_MISS
    distance, index = tree.query((space - stations[0]) / extents, 2, p=np.inf, distance_upper_bound=furthest)
    nearest, second = distance.T
    beside_one = (nearest > 0) & (_ISOLATION * nearest <= second)
    close = beside_one & (nearest <= _TOLERANCE)
    missed = beside_one & ~close & (nearest <= _NEAR_MISS)
    if len(np.unique(index[missed, 0])) >= _FEWEST_MISSES and missed.mean() > 0.5:
        warn(Finding("missed stations", rows=row_numbers(missed)))
    if not close.any():
        return targets
    space = space.copy()
    space[close] = stations[index[close, 0]]
    return _moved(targets, space)


def _extents(data: Observations) -> np.ndarray:
    """One for each axis, since their units may differ. A few far sites must not make a whole plot one station."""
    space = data.array(Place.SPACE)
    low, high = np.quantile(space, [0.05, 0.95], axis=0)
    extent = high - low
    shared = data.schema.ground_axes
    extent[:shared] = extent[:shared].max(initial=0)
    fallback = extent.max() or 1e-4 * np.abs(space).max() or 1  # for an axis on which all the sites agree
    return np.where(extent > 0, extent, fallback)


def _nearby_groups(points: np.ndarray) -> np.ndarray:
    """Labels that points within a distance of 1 share. One point stands for each unit cell, which bounds the pairs."""
    first, cell = first_rows(np.floor(points))
    pairs = KDTree(np.floor(points[first])).query_pairs(1, p=np.inf, output_type="ndarray")
    links = coo_array((np.ones(len(pairs)), pairs.T), shape=(len(first), len(first)))
    return label_rows(connected_components(links, directed=False)[1][cell, None])


def _moved(coords: Tensor, space: np.ndarray) -> Tensor:
    """`coords` with other values in the columns of space, and the same gradients."""
    old = coords[:, : space.shape[1]]
    new = coords.new_tensor(space) + (old - old.detach())
    return torch.cat([new, coords[:, space.shape[1] :]], 1)
