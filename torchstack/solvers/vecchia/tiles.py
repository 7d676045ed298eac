"""Overlapping tiles that adapt to the data, and never to the targets.

A cube around the data is halved, one axis after another, until few sites lie near each box. So tiles are small among
the data and large in gaps, and neighbours differ little in size. Only the boxes that hold targets are ever visited.
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from ...runtime.sums import add_at_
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
        centre, sides = (targets.new_tensor(x.take(self.tile, 0)) for x in (self.centre, self.sides))
        offset = (targets.clamp(_CUBE[0], sum(_CUBE))[target] - centre).abs() / sides
        weight = ((0.5 + _OVERLAP - offset) / (2 * _OVERLAP)).clamp(0, 1).prod(1)
        return weight / add_at_(weight.new_zeros(len(targets)), 0, target, weight)[target]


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
            ends, goes_on = (np.flatnonzero(mask.take(box)) for mask in (whole, ~whole))
            tile = (done + whole.cumsum() - 1).take(box.take(ends))
            found.append((corner[whole], np.tile(sides, (whole.sum(), 1)), target.take(ends), tile))
            target, box, done = target.take(goes_on), box.take(goes_on), done + whole.sum()
        axis = sides.argmax()
        sides = np.where(np.arange(d) == axis, sides / 2, sides)
        beyond_middle = position[axis].take(target) - (corner[:, axis] + sides[axis]).take(box)
        overlap = _OVERLAP * sides[axis]
        lower = np.flatnonzero((beyond_middle < overlap) & (beyond_middle > -sides[axis] - overlap))
        upper = np.flatnonzero((beyond_middle > -overlap) & (beyond_middle < sides[axis] + overlap))
        pairs = np.concatenate([lower, upper])
        target, box = target.take(pairs), 2 * box.take(pairs)
        box[len(lower) :] += 1
        used = np.zeros(2 * len(corner), bool)
        used[box] = True
        parent, is_upper = np.divmod(np.flatnonzero(used), 2)
        corner, box = corner[parent], (used.cumsum() - 1).take(box)
        corner[:, axis] += is_upper * sides[axis]
    return Tiles(*map(np.concatenate, zip(*found, strict=True)))
