"""Overlapping tiles that adapt to the data, and never to the targets.

A cube around the data is halved, one axis after another, until few sites lie near each box. So tiles are small among
the data and large in gaps, and neighbours differ little in size. Only the boxes that hold targets are ever visited.
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from ..neighbors import EXTENT, nearest

_OVERLAP = 0.06  # of a tile's side, on each side
_MARGIN = 1.3  # the few sites are counted out to this many radii of the tile
_CUBE = -1.45 * EXTENT, 4.0 * EXTENT  # its corner and its side; the data starts at 0


class Tiles(NamedTuple):
    """T boxes, and the P pairs of a target and a box that reaches it."""

    corner: np.ndarray
    sides: np.ndarray
    target: np.ndarray
    tile: np.ndarray

    @property
    def centre(self) -> np.ndarray:
        return self.corner + self.sides / 2

    @property
    def reach(self) -> np.ndarray:
        return (0.5 + _OVERLAP) * np.linalg.norm(self.sides, axis=1)

    def blend(self, targets: Tensor) -> Tensor:
        """Each pair's weight. It falls linearly to 0 across the overlap, and a target's weights sum to 1."""
        target = torch.from_numpy(self.target).to(targets.device)
        centre, sides = (targets.new_tensor(x[self.tile]) for x in (self.centre, self.sides))
        offset = (targets.clamp(_CUBE[0], sum(_CUBE))[target] - centre).abs() / sides
        weight = ((0.5 + _OVERLAP - offset) / (2 * _OVERLAP)).clamp(0, 1).prod(1)
        return weight / weight.new_zeros(len(targets)).index_add(0, target, weight)[target]


def find_tiles(tree: KDTree, targets: np.ndarray, few: int) -> Tiles:
    """For ``[m, d]`` targets. One beyond the cube shares the tile of the nearest point in it."""
    d, found, done = targets.shape[1], [], 0
    corner, sides = np.full((1, d), _CUBE[0]), np.full(d, _CUBE[1])
    position = np.ascontiguousarray(targets.T.clip(_CUBE[0], sum(_CUBE)))
    target, box = np.arange(len(targets)), np.zeros(len(targets), np.int64)
    while len(target):
        room = nearest(tree, corner + sides / 2, few)[0][:, -1]
        whole = (room >= _MARGIN * np.linalg.norm(sides) / 2) | (sides.max() < 1)
        if whole.any():
            ends = whole[box]
            found.append(
                (corner[whole], np.tile(sides, (whole.sum(), 1)), target[ends], (done + whole.cumsum() - 1)[box[ends]])
            )
            target, box, done = target[~ends], box[~ends], done + whole.sum()
        axis = sides.argmax()
        sides = np.where(np.arange(d) == axis, sides / 2, sides)
        along = (position[axis][target] - corner[:, axis][box]) / sides[axis]
        halves = [np.flatnonzero(np.abs(along - middle) < 0.5 + _OVERLAP) for middle in (0.5, 1.5)]
        target, box = target[np.concatenate(halves)], np.r_[2 * box[halves[0]], 2 * box[halves[1]] + 1]
        used = np.bincount(box) > 0
        parent, upper = np.divmod(np.flatnonzero(used), 2)
        corner, box = corner[parent], (used.cumsum() - 1)[box]
        corner[:, axis] += upper * sides[axis]
    return Tiles(*map(np.concatenate, zip(*found, strict=True)))
