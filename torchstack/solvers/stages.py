"""An order in which to draw points, from a sparse lattice to all of them, with the earlier points that each is given.

Space is halved again and again, one axis at a time, and a stage takes one point from each half that has none yet. So
the points of a stage lie far apart for that scale, with earlier points between them. Any two that do not, cannot be
drawn without each other, so one of them waits for the next stage.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from .neighbors import first_distinct, nearest, z_order

DENSE = 1000  # at most this many points come first, and are drawn exactly
_BLOCK = 16
_GIVEN = 64  # earlier points for each block
_EACH = 12  # those are picked among so many nearest to each member
_SCREENING = 3  # a point of the same stage must be further than this many earlier ones
_RIVALS = 3  # so many are checked
_STALE = 1.2  # the tree of earlier points is built again when they have grown by this factor


class StageBlocks(NamedTuple):
    """T runs of `size` consecutive points, none of which waits for another. `given` is ``[T, k]``, padded with −1."""

    size: int
    given: np.ndarray


class Stages(NamedTuple):
    """The points in the `order` of drawing. The `blocks` follow the first `dense`, and refer to that order."""

    order: np.ndarray
    dense: int
    blocks: list[StageBlocks]


def plan_stages(points: np.ndarray) -> Stages:
    """For distinct points from an `Embedding`."""
    along, by_depth = _by_depth(points)
    points, sizes = points[along], np.cumsum([len(stage) for stage in by_depth])
    dense = int(np.searchsorted(sizes, DENSE, "right"))
    order, later = np.concatenate(by_depth[:dense]), by_depth[dense:]
    blocks: list[StageBlocks] = []
    tree, waiting, rng = _tree(points[order]), order[:0], np.random.default_rng(0)
    while later or len(waiting):
        stage = np.sort(np.r_[waiting, later.pop(0)]) if later else waiting
        tree = _tree(points[order]) if len(order) > _STALE * tree.n else tree
        distance, found = _nearest_earlier(tree, points[order[tree.n :]], points[stage])
        waits = _must_wait(points[stage], distance[:, _SCREENING - 1], rng)
        blocks += _in_blocks(found[~waits])
        order, waiting = np.r_[order, stage[~waits]], stage[waits]
    return Stages(along[order], int(sizes[dense - 1]), blocks)


def _by_depth(points: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """The order along a Z-order curve, and for each halving, the places on it of the points that it adds."""
    codes = z_order(points)
    along = np.argsort(codes, kind="stable")
    codes = codes[along]
    bit = np.r_[60, np.frexp(codes[1:] ^ codes[:-1])[1]]  # the highest that parts a point from the one before it
    turns = 2 ** min(points.shape[1] - 1, 2)  # halves that touch along another axis take turns, by the next bits up
    depth = ((codes >> bit) % turns - turns * bit).astype(np.int16)
    return along, np.split(np.argsort(depth, kind="stable"), np.unique(depth, return_counts=True)[1].cumsum()[:-1])


def _must_wait(points: np.ndarray, reach: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A mask of the points that have another within their `reach`, which goes first by lot."""
    if len(points) <= _BLOCK:
        return np.zeros(len(points), bool)
    (distance, index), lot = nearest(_tree(points), points, _RIVALS + 1), rng.permutation(len(points))
    return np.logical_or.reduce((distance < reach[:, None]) & (lot[index] < lot[:, None]), 1)


def _in_blocks(found: np.ndarray) -> Iterator[StageBlocks]:
    """From each point's nearest earlier ones. A block takes all its members' nearest, then their second nearest…"""
    whole = len(found) - len(found) % _BLOCK
    for part, size in ((found[:whole], _BLOCK), (found[whole:], len(found) - whole)):
        if len(part):
            by_rank = part.reshape(-1, size, part.shape[1]).transpose(0, 2, 1)
            yield StageBlocks(size, first_distinct(by_rank.reshape(len(by_rank), -1), _GIVEN))


def _tree(points: np.ndarray) -> KDTree:
    return KDTree(points, balanced_tree=False, compact_nodes=False)


def _nearest_earlier(tree: KDTree, recent: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Distances and indices, nearest first, among the points in the `tree` and then the `recent` ones."""
    distance, index = nearest(tree, points, _EACH)
    if len(recent):
        far, found = nearest(_tree(recent), points, _EACH)
        distance, index = np.c_[distance, far], np.c_[index, np.where(found < 0, -1, tree.n + found)]
        best = np.argsort(distance, axis=1, kind="stable")[:, :_EACH]
        distance, index = (np.take_along_axis(x, best, 1) for x in (distance, index))
    return distance, index.astype(np.int32)
