"""Which sites are held out together."""

from typing import Any

import numpy as np
import scipy
import torch
from scipy.spatial import KDTree
from torch import Tensor

from .inputs import Observations, Place, Schema, as_count, distance_per_unit, find_device, label_rows, read_labels

_GAP_FOLDS = 10
_LAYOUTS = 4
_FEWEST_STATIONS = 8  # with fewer, holding one out would say little about a fit to all
_SAMPLE = 10_000  # distances that stand for one distribution


def block_folds(coords: Any, k: int, *, time: Any = None, lonlat: bool | None = None) -> Tensor:
    """Cut the sites into k compact blocks of equal count, to choose weights for predicting far from the data.

    Args:
        coords: ``[n, d]``.
        k: The number of blocks.
        time: As in `fit`. A station's next reading counts as being as far away as the stations around it; without
            stations, time is as wide as the map.
        lonlat: As in `fit`.

    Returns:
        One label per site, ``[n]``, for ``folds=``.

    Example:
        >>> ts.block_folds([0, 10, 1, 11], 2)
        tensor([0, 1, 0, 1])
    """
    schema = Schema.of_coords(coords, lonlat, time)
    (points,) = _points(schema, schema.read_places(coords, time))
    _check_count(k, "k", len(points))
    return torch.from_numpy(bisect(points, k)).to(find_device(None, coords))


def gap_folds(
    coords: Any, targets: Any, *, time: Any = None, target_time: Any = None, lonlat: bool | None = None, seed: int = 0
) -> Tensor:
    """Make folds that leave held-out sites as far from the remaining data as the targets are from the data.

    The sites are cut into blocks of mixed sizes, in the proportions that best match the two distributions of
    distance, and the blocks are dealt into ten folds.

    Args:
        coords: ``[n, d]``.
        targets: ``[m, d]``, the sites at which you will predict.
        time: As in `block_folds`.
        target_time: The times of the targets.
        lonlat: As in `fit`.
        seed: Fixes which places get which block size and fold.

    Returns:
        One label per site, ``[n]``, for ``folds=``.

    Example:
        >>> ts.gap_folds(coords, new_coords).shape
        torch.Size([60])
    """
    schema = Schema.of_coords(coords, lonlat, time)
    places = schema.read_places(coords, time), schema.read_places(targets, target_time, ("targets", "target_time"))
    points, goals = _points(schema, *places)
    if len(points) < 2 or len(goals) == 0:
        raise ValueError(f"gap_folds needs at least 2 sites and 1 target; got {len(points)} and {len(goals)}")
    rng = np.random.default_rng(as_count(seed, "seed", 0))
    depth = int(np.ceil(np.log2(len(points))))
    leaf = bisect(points, 2**depth)  # at level j, a site's block is the first j bits of its leaf
    blocks = [leaf >> (depth - level) for level in range(1, depth + 1)]

    wanted = _tree(points).query(goals[rng.permutation(len(goals))[:_SAMPLE]])[0]
    tried = 2 if len(points) > 4 * _SAMPLE else _GAP_FOLDS  # with many sites, a few folds stand for all
    offered = [np.sort(_held_out_distances(points, _deal(block, rng), tried, rng)) for block in blocks]
    # Match the distribution functions on a log scale, so that the few distant targets count too.
    low, high = np.quantile(np.concatenate([wanted, *offered]), [0, 1]) + 1e-300
    cuts = np.geomspace(max(low, 1e-6 * high), high, 100) * (1 + 1e-6)
    curves = np.stack([np.searchsorted(d, cuts) / len(d) for d in [np.sort(wanted), *offered]], 1)
    curves[-1] = 100  # the shares sum to one
    shares = np.cumsum(scipy.optimize.nnls(curves[:, 1:], curves[:, 0], maxiter=100 * depth)[0])

    # Large blocks are few, so where they fall matters. Keep the best of several layouts.
    layouts = [_deal(_mix(blocks, shares / shares[-1], rng), rng) for _ in range(_LAYOUTS)]
    misfits = [
        scipy.stats.wasserstein_distance(wanted, _held_out_distances(points, x, _GAP_FOLDS, rng)) for x in layouts
    ]
    return torch.from_numpy(layouts[np.argmin(misfits)]).to(find_device(None, coords))


def station_folds(data: Observations) -> Tensor | None:
    """One fold for each place on the map, if any has several rows: repeated readings, depths or days."""
    schema = data.schema
    space = data.column(Place.SPACE)
    labels = label_rows(data.sites.coords[:, : schema.space + len(schema.columns.axes)])
    map_columns = min(2 + schema.lonlat, schema.space)
    has_depth = schema.space == map_columns + 1
    if has_depth or schema.columns.axes:
        stations = label_rows(space[:, :map_columns] if has_depth else space)
        if stations.max() + 1 >= _FEWEST_STATIONS:
            labels = stations
    return torch.from_numpy(labels) if 3 <= labels.max() + 1 < len(labels) else None


def read_folds(folds: Any, n: int, seed: int) -> Tensor | None:
    """Labels 0, 1, … on the CPU for any ``folds=``, or None for leave-one-out."""
    if isinstance(folds, str):
        if folds != "loo":
            raise ValueError(f'folds must be "loo", a number of folds, or one label per site; got {folds!r}')
        return None
    if isinstance(folds, int | np.integer):
        _check_count(folds, "folds", n)
        labels = np.random.default_rng(seed).permutation(n) % folds
    else:
        labels = read_labels(folds, "folds")
        if len(labels) != n:
            raise ValueError(f"folds has {len(labels)} labels, but coords has {n} rows")
        if labels.max() == 0:
            raise ValueError("folds has one distinct label; it needs at least 2")
    return None if labels.max() + 1 == n else torch.from_numpy(labels)


def _check_count(count: Any, name: str, n: int) -> None:
    if as_count(count, name, 2) > n:
        raise ValueError(f"{name} must be between 2 and the number of sites, {n}; got {count}")


def _points(schema: Schema, *places: Tensor) -> list[np.ndarray]:
    """With time as a distance, in the way that suits the first of them."""
    arrays = [x.detach().cpu().numpy() for x in places]
    if schema.clock is None or len(arrays[0]) == 0:
        return arrays
    space, time = arrays[0][:, :-1], arrays[0][:, -1]
    step = 2.0 ** (np.floor(np.log2(np.ptp(space, axis=0).max() or 1)) - 24)  # rounding breaks ties alike in any unit
    speed = distance_per_unit(space, time)
    return [np.c_[x[:, :-1], np.round((x[:, -1] - time.min()) * speed / step) * step] for x in arrays]


def bisect(points: np.ndarray, parts: int) -> np.ndarray:
    """Labels from cutting every block across its longest side, level by level, until each is one part."""
    n = len(points)
    order, part = np.arange(n), np.arange(n) * parts // n
    low, high = np.zeros(n, np.int64), np.full(n, parts)  # the parts that each position's block will become
    while (high - low).max() > 1:
        _, starts, block = np.unique(low, return_index=True, return_inverse=True)
        placed = points[order]
        sides = np.maximum.reduceat(placed, starts) - np.minimum.reduceat(placed, starts)
        longest = (sides >= sides.max(1, keepdims=True) * (1 - 1e-6)).argmax(1)  # rounding must not break ties
        order = order[np.lexsort((placed[np.arange(n), longest[block]], low))]
        middle = (low + high) // 2
        low, high = np.where(part < middle, low, middle), np.where(part < middle, middle, high)
    return part[np.argsort(order)]


def _deal(blocks: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    distinct, codes = np.unique(blocks, return_inverse=True)
    return (rng.permutation(len(distinct)) % _GAP_FOLDS)[codes]


def _mix(blocks: list[np.ndarray], shares: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Tile the sites with blocks from every level, coarsest first, until each has its cumulative share."""
    tile = np.full(len(blocks[0]), -1)
    for level, (block, share) in enumerate(zip(blocks, shares, strict=True)):
        free = np.unique(block[tile < 0])
        count = len(free) if share == 1 else round((share - (tile >= 0).mean()) * (block.max() + 1))
        chosen = np.isin(block, rng.permutation(free)[: max(count, 0)])
        tile[chosen] = block[chosen] * len(blocks) + level
    return tile


def _held_out_distances(points: np.ndarray, labels: np.ndarray, folds: int, rng: np.random.Generator) -> np.ndarray:
    """From a sample of the sites in the first few folds, the distance to the nearest site of another fold."""
    rows = rng.permutation(np.flatnonzero(labels < folds))[:_SAMPLE]
    by_fold = ((points[labels != fold], points[rows[labels[rows] == fold]]) for fold in np.unique(labels[rows]))
    return np.concatenate([_tree(others).query(own)[0] for others, own in by_fold])


def _tree(points: np.ndarray) -> KDTree:
    return KDTree(points, balanced_tree=False, compact_nodes=False)
