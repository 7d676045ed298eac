"""The sites that the proposals' likelihood sees, and the blocks in which it sees them."""

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ..folds import bisect

_CLUSTER = 12  # sites in each of a subset's clusters
WHOLE = 320  # up to here one block, which is exact, costs no more than several
_OWN = 40  # sites that a block scores
_GIVEN = 60  # earlier sites that it conditions on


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
    def of(cls, layout: np.ndarray, space: int, levels: np.ndarray | None) -> "Blocks":
        """From `Units.layout`, whose first `space` columns are those of space."""
        return cls(*blocks(layout, levels), _highest_decay(layout[:, :space]))


def subset(points: np.ndarray, size: int, seed: int) -> np.ndarray:
    """Scattered sites show the long distances, and small clusters the short ones that thinning would lose."""
    scattered = np.random.default_rng(seed).choice(len(points), size // 3, replace=False)
    centres = points[scattered[: 2 * size // 3 // (_CLUSTER - 1)]]
    return np.union1d(scattered, KDTree(_rounded(points), balanced_tree=False).query(_rounded(centres), _CLUSTER)[1])


def blocks(points: np.ndarray, levels: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Indices ``[blocks, size]``, and a mask of the sites that each block scores. Those come last.

    The first block is scattered, and the others are compact. Each conditions on the nearest sites of earlier ones.
    With the ``[n, k]`` `levels` of random effects, some of those that share a level with its own count as nearest.
    """
    n, size = len(points), _OWN + _GIVEN
    if n <= WHOLE:
        return np.arange(n)[None], np.ones((1, n), bool)
    rng, points, count = np.random.default_rng(0), _rounded(points), -(-(n - size) // _OWN)
    rest, block = rng.permutation(n)[size:], np.zeros(n, np.int64)
    block[rest] = 1 + rng.permutation(count)[bisect(points[rest], count)]
    index = []
    for b in range(count + 1):
        own, earlier = np.flatnonzero(block == b), np.flatnonzero(block < b)
        distance = np.square(points[earlier] - points[own].mean(0)).sum(1)
        if levels is not None:
            shared = np.flatnonzero((levels[earlier, None] == levels[own]).any((1, 2)))
            distance[shared[np.argsort(distance[shared], kind="stable")[: _GIVEN // 2]]] = 0
        index.append(np.r_[earlier[np.argsort(distance, kind="stable")[: size - len(own)]], own])
    return np.array(index), block[np.array(index)] == np.arange(count + 1)[:, None]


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
