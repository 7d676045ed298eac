"""The sites that the proposals' likelihood sees, and the blocks in which it sees them."""

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ..folds import bisect
from ..inputs import own_axes

_CLUSTER = 12  # sites in each of a subset's clusters
WHOLE = 320  # up to here one block, which is exact, costs no more than several
# The sites that a block scores, and the earlier ones that it conditions on. In simulations of a field alone on a map,
# the smaller blocks predicted as well as the larger, and took half the time.
SHAPE, MAP_SHAPE = (40, 60), (24, 36)


class Blocks(NamedTuple):
    """How a likelihood sees the sites, under one anisotropy.

    Attributes:
        sites: ``[blocks, size]``, the indices of each one's.
        own: A mask of those that it scores, which come last.
        highest_decay: The log of the largest inverse lengthscale that the sites resolve. Variation at finer scales is
            noise, and must not be interpolated.
    """

    sites: np.ndarray
    own: np.ndarray
    highest_decay: float

    @classmethod
    def of(cls, layout: np.ndarray, space: int, levels: np.ndarray | None, shape: tuple[int, int]) -> "Blocks":
        """From `Units.layout`, whose first `space` columns are those of space."""
        layout = np.c_[layout[:, :space] @ own_axes(layout[:, :space]), layout[:, space:]]
        return cls(*blocks(layout, levels, shape), _highest_decay(layout[:, :space]))


def subset(points: np.ndarray, size: int, seed: int) -> np.ndarray:
    """Scattered sites show the long distances, and small clusters the short ones that thinning would lose."""
    scattered = np.random.default_rng(seed).choice(len(points), size // 3, replace=False)
    centres = points[scattered[: 2 * size // 3 // (_CLUSTER - 1)]]
    return np.union1d(scattered, KDTree(_rounded(points), balanced_tree=False).query(_rounded(centres), _CLUSTER)[1])


def blocks(points: np.ndarray, levels: np.ndarray | None, shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """Indices ``[blocks, size]``, and a mask of the sites that each block scores. Those come last.

    The first block is scattered, and the others are compact. Each conditions on the nearest sites of earlier ones.
    With the ``[n, k]`` `levels` of random effects, some of those that share a level with its own count as nearest.
    """
    n, size, (scored, given) = len(points), sum(shape), shape
    if n <= WHOLE:
        return np.arange(n)[None], np.ones((1, n), bool)
    rng, points, count = np.random.default_rng(0), _rounded(points), -(-(n - size) // scored)
    rest, block = rng.permutation(n)[size:], np.zeros(n, np.int64)
    block[rest] = 1 + rng.permutation(count)[bisect(points[rest], count)]
    index, axes = [], np.ascontiguousarray(points.T)
    for b in range(count + 1):
        own, earlier = np.flatnonzero(block == b), np.flatnonzero(block < b)
        distance = np.square(axes.take(earlier, 1) - points[own].mean(0)[:, None]).sum(0)
        if levels is not None:
            shared = np.flatnonzero(((levels[earlier, None] == levels[own]) & (levels[own] >= 0)).any((1, 2)))
            distance[shared[_smallest(distance[shared], given // 2)]] = 0
        index.append(np.concatenate([earlier[_smallest(distance, size - len(own))], own]))
    return np.array(index), block[np.array(index)] == np.arange(count + 1)[:, None]


def _smallest(values: np.ndarray, count: int) -> np.ndarray:
    """The first `count` positions of a stable sort, without sorting the rest."""
    few = np.arange(len(values))
    if count < len(values):
        few = few[values <= np.partition(values, count)[count]]
    return few[np.argsort(values[few], kind="stable")[:count]]


def _highest_decay(space: np.ndarray) -> float:
    """Minus the log of the lower quartile of the distances between neighbouring places."""
    places = np.unique(space, axis=0)
    if len(places) == 1:
        return math.inf
    spacing = np.quantile(KDTree(places).query(places, 2)[0][:, 1], 0.25)
    return -math.log(spacing) if spacing else math.inf


def _rounded(points: np.ndarray) -> np.ndarray:
    """Whole numbers, so that the ties of a grid break alike in any units."""
    return np.round(points * 2**20)
