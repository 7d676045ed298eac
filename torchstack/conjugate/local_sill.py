"""The local sill: σ² at a site, estimated from the squared standardised residuals e² of the k nearest data.

    w_j = (1 − (d_j / d_{k+1})²)²        σ̂²(s) = (ν₀ σ̂² + Σ w_j e_j²) / (ν₀ + Σ w_j)
    df = max((ν₀ + Σ w_j)² / (ν₀ + Σ w_j²) + 2, 4)

A site's weight reaches 0 just as it leaves the k nearest, so the map is continuous. The means do not change.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from ..kernels import squared_distances
from ..runtime.batching import batch_size, in_groups
from ..solvers import nearest, take

_FEWEST_DEGREES = 4  # so that an empty window still has a moderate variance
_CROWD = 4  # this many targets repay a search for twice their neighbours
_SPARE = 16  # and a few more


class Variants(NamedTuple):
    """C ways to give a candidate its sill, each ``[C]``: its index, k (0 for its global sill), and ν₀."""

    candidate: Tensor
    neighbors: Tensor
    strength: Tensor

    def select(self, which: Tensor) -> "Variants":
        return Variants(*(field[which] for field in self))

    def sill(self, sums: Tensor, shape: Tensor, rate: Tensor) -> tuple[Tensor, Tensor]:
        """The shape and rate of σ², from Σ w, Σ w² and Σ w e² as ``[m, 3, q, C]``, and those of the global sill."""
        weight, square, total = sums.unbind(1)
        local = self.neighbors > 0
        strength = self.strength.where(local, 1)
        count = (strength + weight).square() / (strength + square)  # the window's effective sample size
        own_shape = (count + 2).clamp_min(_FEWEST_DEGREES) / 2
        sill = (strength * rate / shape + total) / (strength + weight)
        return own_shape.where(local, shape), (own_shape * sill).where(local, rate)


@dataclass(frozen=True)
class LocalSill:
    """The variants that have weight, and what they need at new sites.

    Attributes:
        variants: C of them.
        weights: ``[C]``. A candidate's weight is the sum over its variants.
        coords: ``[n, d]``, the data's sites, with repeats pooled.
        axes: ``[d, d]``; distances are measured between coords @ axes.
        squares: ``[n, C]`` or ``[n, q, C]``, e² under each variant's candidate.
        narrowing: What every variant's σ² is multiplied by, if anything.
    """

    variants: Variants
    weights: Tensor
    coords: Tensor
    axes: Tensor
    squares: Tensor
    narrowing: Tensor | None = None

    def at(self, targets: Tensor, shape: Tensor, rate: Tensor) -> tuple[Tensor, Tensor]:
        """The ``[m, q, C]`` shape and rate of σ², from the ``[q, C]`` of the global sills."""
        points, targets = ((x - self.coords[0]) @ self.axes for x in (self.coords, targets))
        sizes = self.variants.neighbors.tolist() * len(rate)
        sums = targets.new_zeros(len(targets), 3, len(sizes))
        if max(sizes) and len(targets):
            tree = KDTree(points.detach().cpu().numpy(), balanced_tree=False)
            unsettled = self._sum_in_groups(sums, tree, points, targets, sizes)
            size = batch_size(8 * (max(sizes) + 1) * (len(sizes) + 4), sums.device)
            for rows in unsettled.nonzero()[:, 0].split(size):
                found = nearest(tree, targets[rows].detach().cpu().numpy(), max(sizes) + 1)
                index, distance = (x[:, None] for x in read_neighbors(found, targets[rows], points))
                sums[rows] = window_sums(distance, distance, take(self.squares.flatten(1), index[:, 0]), sizes)[:, 0]
        shape, rate = self.variants.sill(sums.unflatten(2, rate.shape), shape, rate)
        return shape, self.narrowed(rate)

    def narrowed(self, variance: Tensor) -> Tensor:
        return variance if self.narrowing is None else self.narrowing * variance

    def _sum_in_groups(self, sums: Tensor, tree: KDTree, points: Tensor, targets: Tensor, sizes: list[int]) -> Tensor:
        """Fill in `sums` where targets are dense, and return a mask of the targets that are left.

        Those with the same nearest site share one wider search, which gives the same sums if it holds their windows.
        """
        k, device = min(2 * max(sizes) + _SPARE, len(points)), targets.device
        unsettled = torch.ones(len(targets), dtype=torch.bool, device=device)
        offset, site = (x[:, 0] for x in nearest(tree, targets.detach().cpu().numpy(), 1))
        crowded = np.bincount(site) >= _CROWD
        dense = np.flatnonzero(crowded[site])
        if k <= max(sizes) or len(dense) == 0:
            return unsettled
        radius, index = nearest(tree, tree.data[crowded.nonzero()[0]], k)
        group = (crowded.cumsum() - 1)[site[dense]]
        room = targets.new_tensor(np.inf if k == len(points) else radius[group, -1] - offset[dense]).expand(len(dense))
        dense_rows, shared = (torch.from_numpy(x).to(device) for x in (dense, index))
        size = batch_size(120 * k + 48 * len(sizes), device)
        for groups, members, real in in_groups(group, len(sizes), size, device):
            rows, near = dense_rows[members], shared[groups]
            distance = squared_distances(take(targets, rows), take(points, near))
            ranked = _sorted(distance)
            settled = real & (ranked[..., max(sizes)].sqrt() <= room[members])
            sums[rows[settled]] = window_sums(distance, ranked, take(self.squares.flatten(1), near), sizes)[settled]
            unsettled[rows[settled]] = False
        return unsettled


def _sorted(values: Tensor) -> Tensor:
    if values.requires_grad or values.device.type != "cpu":
        return values.sort().values
    return torch.from_numpy(np.sort(values.numpy()))  # ten times as fast as torch's


def read_neighbors(found: tuple[np.ndarray, np.ndarray], targets: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
    """A search's indices, and its squared distances with their gradients. Absent sites tie with the farthest."""
    index = torch.from_numpy(found[1]).to(points.device)
    if targets.requires_grad or points.requires_grad:
        distance = (take(points, index) - targets[:, None]).square().sum(-1)
    else:
        distance = torch.from_numpy(found[0]).to(points).square_()
    if (found[1][:, -1] >= 0).all():
        return index, distance
    distance = distance.masked_fill(index < 0, 0)
    return index, distance.where(index >= 0, distance.amax(1, keepdim=True))


def window_weights(distance: Tensor, edge: Tensor) -> Tensor:
    """w, from squared distances and that of the first site outside the window."""
    return (edge - distance).div_(edge.where(edge > 0, 1)).clamp_min_(0).square_()


def window_sums(distance: Tensor, ranked: Tensor, squares: Tensor, sizes: list[int]) -> Tensor:
    """Σ w, Σ w² and Σ w e² as ``[T, m, 3, C]``, for T groups of m targets that each see K sites.

    Args:
        distance: ``[T, m, K]``, squared.
        ranked: The same, sorted.
        squares: ``[T, K, C]``, e².
        sizes: Each variant's k.
    """
    sums = distance.new_zeros(*distance.shape[:2], 3, len(sizes))
    for k in set(sizes) - {0}:
        edge, columns = ranked[..., k, None], [c for c, size in enumerate(sizes) if size == k]
        seen = slice(k if distance is ranked else None)
        window = window_weights(distance[..., seen], edge)
        sums[..., 0, columns] = window.sum(-1, keepdim=True)
        sums[..., 1, columns] = window.norm(dim=-1, keepdim=True).square()
        sums[..., 2, columns] = window @ squares[:, seen, columns]
    return sums
