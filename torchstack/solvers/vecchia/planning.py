"""Which tiles serve some targets, and which clusters each of those tiles sees."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from torch import Tensor
from torch.nn.functional import pad

from ..neighbors import Embedding, nearest
from ..nodes import Expanded
from .clusters import ClusterTree, find_exposure
from .tiles import Tiles, find_tiles

_TILED_DIMENSIONS = 4  # with more, tiles would hold a target each, and overlap many times
# A tile is on an edge, or in a gap, if it must look this many times as far for its few sites as they must for theirs.
_EMPTINESS = 1.5, 2
_MORE_CLUSTERS = 1, 1.4, 3  # among the data, on an edge, and in a gap, whose whole rim matters
_TILES_AT_ONCE = 1024  # in the search for their clusters


def clusters_per_tile(neighbors: int) -> int:
    """About half are single sites. The constant pays for the way down the tree."""
    count = 5 * neighbors + 28
    return count if count % 64 else count - 4  # or a matrix's rows collide in the cache, which doubles its time


class Plan(NamedTuple):
    """The tiles that serve some targets. A tier lists T tiles, and their ``[T, k]`` clusters as places in `nodes`."""

    tiles: Tiles
    nodes: np.ndarray
    tiers: list[tuple[np.ndarray, np.ndarray]]


def _boxes(embedding: Embedding, nodes: Expanded) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and the highest corner of each row."""
    points, starts = embedding(pad(nodes.points[0], (0, 1))), np.unique(nodes.owner.cpu(), return_index=True)[1]
    return np.minimum.reduceat(points, starts), np.maximum.reduceat(points, starts)


class Planner:
    """What the kernels with one embedding share.

    A centroid means nothing to a periodic or deep kernel. There, and in many dimensions, each target is its own
    tile, and sees its nearest sites.
    """

    def __init__(self, embedding: Embedding, coords: Tensor, neighbors: int, nodes: Expanded | None = None) -> None:
        points, self.neighbors = embedding(coords), neighbors
        self.embedding, self.tree = embedding, KDTree(points, balanced_tree=False)
        self.tiled = embedding.linear and points.shape[1] <= _TILED_DIMENSIONS
        if self.tiled:
            self.clusters = ClusterTree(
                points, find_exposure(self.tree), None if nodes is None else _boxes(embedding, nodes)
            )
        else:  # only its leaves are used, which need no places
            self.clusters = ClusterTree(np.zeros((len(points), 1)), np.zeros(len(points)))
        self.last: tuple[np.ndarray, Plan] | None = None

    def plan(self, targets: Tensor) -> Plan:
        points, last = self.embedding(targets), self.last
        if last is not None and np.array_equal(last[0], points):
            return last[1]
        if self.tiled:
            few, k = 12 * self.neighbors // 5, clusters_per_tile(self.neighbors)
            tiles = find_tiles(self.tree, points, few)
            tier = np.searchsorted(_EMPTINESS, self._emptiness(tiles, few))
            sizes = [(np.flatnonzero(tier == j), min(int(x * k), self.tree.n)) for j, x in enumerate(_MORE_CLUSTERS)]
            tiers = [(members, self._cut(tiles, members, size)) for members, size in sizes if len(members)]
        else:
            tiles, singles = (
                Tiles(points, points, *[np.arange(len(points))] * 2),
                np.flatnonzero(self.clusters.left < 0),
            )
            node_of_site = singles[np.argsort(self.clusters.order[self.clusters.start[singles]])]
            tiers = [(tiles.tile, node_of_site[nearest(self.tree, points, 3 * self.neighbors)[1]])]
        used = np.bincount(np.concatenate([nodes.ravel() for _, nodes in tiers])) > 0
        position = (used.cumsum() - 1).astype(np.int32)
        plan = Plan(tiles, np.flatnonzero(used), [(members, position[nodes]) for members, nodes in tiers])
        self.last = points, plan
        return plan

    def _emptiness(self, tiles: Tiles, few: int) -> np.ndarray:
        distance, index = nearest(self.tree, tiles.centre, few)
        theirs = nearest(self.tree, self.tree.data[index[:, :: -few // 3]], few)[0][..., -1]
        return distance[:, -1] / theirs.min(1).clip(1e-9)

    def _cut(self, tiles: Tiles, members: np.ndarray, k: int) -> np.ndarray:
        centre, reach, parts = tiles.centre, tiles.reach, np.array_split(members, -(-len(members) // _TILES_AT_ONCE))
        return np.concatenate([self.clusters.cut(centre[part], reach[part], k) for part in parts])

    def blend(self, plan: Plan, targets: Tensor) -> Tensor:
        if not self.tiled:
            return targets.new_ones(len(targets))
        return plan.tiles.blend(self.embedding.exactly(targets)).to(targets)
