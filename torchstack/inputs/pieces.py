"""Cut polygons and intervals of depth into the pieces and nodes of a `Support`."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .arrays import as_tensor, refuse_rows

PIECES_A_NODE = 3
_ALL_NODES = 2000  # a few polygons share about this many, and one more for each point beside them
_TYPICAL_NODES = 8, 64  # the fewest and the most for a polygon of the data's mean area
_POLYGON_NODES = 4, 64  # and for any
_SLICES = 4  # of an interval of the data's median thickness
_MOST_SLICES = 16


@dataclass(frozen=True)
class Cut:
    """Polygons and points that have been cut already. It takes the place of ``coords``, and X has a row for each piece.

    Attributes:
        points: ``[N, 2]``, in the fit's CRS.
        weights: ``[N]``, in any unit.
        sizes: Each geometry's number of consecutive pieces.
    """

    geometries: Any
    points: np.ndarray
    weights: np.ndarray
    sizes: np.ndarray


@dataclass(frozen=True)
class Interval:
    """One interval of depth for all the rows. NumPy takes it for one value, as a map needs."""

    top: Any
    bottom: Any


class Division(NamedTuple):
    """Rows cut over the ground, or in depth. The fields are as in `Support`."""

    sizes: np.ndarray
    nodes: np.ndarray
    node: np.ndarray
    weights: np.ndarray

    @classmethod
    def even(cls, sizes: np.ndarray) -> "Division":
        """Each piece is a node."""
        return cls(sizes, sizes, _within(sizes), 1 / sizes.repeat(sizes))

    @classmethod
    def of_areas(cls, cut: Cut, nodes: np.ndarray) -> "Division":
        """Halve each row's weight across its longer side, again and again."""
        owner, node = np.arange(len(nodes)).repeat(cut.sizes), np.zeros(len(cut.points), np.int64)
        nodes = np.minimum(nodes, 2 ** np.log2(cut.sizes).astype(np.int64))
        weights = cut.weights / np.bincount(owner, cut.weights)[owner]
        for level in range(int(np.log2(nodes.max()))):
            group = np.unique((owner << level) + node, return_inverse=True)[1]
            node = np.where(nodes[owner] > 2**level, 2 * node + _is_in_far_half(cut.points, weights, group), node)
        return cls(cut.sizes, nodes, node, weights)

    def times(self, other: "Division") -> tuple["Division", np.ndarray, np.ndarray]:
        """Every pair of a row's pieces under the two; and their positions in each."""
        sizes = self.sizes * other.sizes
        owner = np.arange(len(sizes)).repeat(sizes)
        each = zip((self, other), np.divmod(_within(sizes), other.sizes[owner]), strict=True)
        i, j = ((x.sizes.cumsum() - x.sizes)[owner] + place for x, place in each)
        node = self.node[i] * other.nodes[owner] + other.node[j]
        return Division(sizes, self.nodes * other.nodes, node, self.weights[i] * other.weights[j]), i, j


def _within(sizes: np.ndarray) -> np.ndarray:
    return np.arange(sizes.sum()) - (sizes.cumsum() - sizes).repeat(sizes)


def _is_in_far_half(points: np.ndarray, weights: np.ndarray, group: np.ndarray) -> np.ndarray:
    shares = weights / np.bincount(group, weights)[group]
    centred = np.column_stack([x - np.bincount(group, shares * x)[group] for x in points.T])
    wide, tall = (np.bincount(group, shares * x**2) for x in centred.T)
    is_tall = tall > (1 + 1e-6) * wide  # rounding must not break ties
    along = np.where(is_tall[group], centred[:, 1], centred[:, 0]) / np.sqrt(wide + tall).clip(1e-300)[group]
    order, before = np.lexsort((along.round(6), group)), np.empty(len(group))
    before[order] = shares[order].cumsum() - shares[order] / 2 - group[order]
    return before > 0.5 + 1e-6


def _power_of_two(wanted: Any, fewest: int, most: int) -> Any:
    return 2 ** np.log2(np.clip(wanted, fewest, most)).round().astype(np.int64)


def learn_node_area(areas: np.ndarray) -> float:
    """The area that a node stands for. A point has none."""
    count = np.count_nonzero(areas)
    return float(areas.sum() / count / _power_of_two((_ALL_NODES + len(areas) - count) / count, *_TYPICAL_NODES))


def count_nodes(areas: np.ndarray, node_area: float) -> np.ndarray:
    return np.where(areas > 0, _power_of_two(areas / node_area, *_POLYGON_NODES), 1)


def read_depths(depth: Any, count: int | None = None) -> Tensor:
    """``[count, 2]``, each row's top and bottom. A tuple is those two, and anything else has a row for each site."""
    depth = (depth.top, depth.bottom) if isinstance(depth, Interval) else depth
    if isinstance(depth, tuple) and len(depth) == 2:
        ends = [as_tensor(x, f"depth's {name}") for x, name in zip(depth, ("top", "bottom"), strict=True)]
    else:
        table = as_tensor(depth, "depth")
        ends = list(table.unbind(1)) if table.shape[1:] == (2,) else [table, table]
    ends = [x[:, 0] if x.shape[1:] == (1,) else x for x in ends]
    rows = max(len(x) if x.ndim else 1 for x in ends) if count is None else count
    for end in ends:
        if end.shape not in ((), (rows,)):
            sites = "site" if count is None else f"of the {count} sites"
            raise ValueError(
                f"depth has shape {list(end.shape)}; pass one for each {sites}, or the tuple (top, bottom)"
            )
    top, bottom = (x.expand(rows) for x in ends)
    refuse_rows(bottom < top, "depth has a bottom above its top", "depth is (top, bottom), and grows downwards")
    return torch.stack([top, bottom.to(top.device)], 1)


def for_all_cells(depth: Any) -> Any:
    """A map's ``depth=``, with a pair of numbers as one value."""
    if isinstance(depth, tuple) and [np.ndim(x) for x in depth] == [0, 0]:
        return Interval(*depth)
    if isinstance(depth, tuple) or np.ndim(depth):
        raise ValueError(
            "a map takes one depth for all its cells, or a tuple of two numbers; for several layers pass a list to "
            "geo.predict_grid, and for a depth at each place use predict"
        )
    return depth


def learn_depth_step(depths: Tensor) -> float:
    """The thickness that a slice stands for."""
    ends = depths.detach().cpu().numpy()
    thickness = np.diff(ends)[np.diff(ends) > 0]
    typical = np.median(thickness) / _SLICES if len(thickness) else np.inf
    return float(min(typical, np.ptp(ends) / _MOST_SLICES if ends.size else 0)) or 1.0


def slice_depths(depths: Tensor, step: float) -> tuple[Division, Tensor]:
    """Also return the depth of each slice. Two neighbours are Gauss's rule, which follows a steep profile closely."""
    sizes = _power_of_two(depths.detach().diff()[:, 0].cpu().numpy() / step, 1, _MOST_SLICES)
    slices = Division.even(sizes)
    top, bottom = depths.repeat_interleave(torch.from_numpy(sizes).to(depths.device), 0).unbind(1)
    places = np.where(slices.weights < 1, slices.node // 2 * 2 + 1 + (slices.node % 2 * 2 - 1) / 3**0.5, 0.5)
    return slices, top.lerp(bottom, top.new_tensor(places * slices.weights))
