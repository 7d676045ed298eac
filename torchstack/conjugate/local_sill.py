"""The local sill: σ² at a site, estimated from the squared standardised residuals e² of the k nearest data.

    w_j = (1 − (d_j / d_{k+1})²)²        σ̂²(s) = (ν₀ σ̂² + Σ w_j e_j²) / (ν₀ + Σ w_j)
    df = max((ν₀ + Σ w_j)² / (ν₀ + Σ w_j²) + 2, 4)

A site's weight reaches 0 just as it leaves the k nearest, so the map is continuous. The means do not change.
"""

from collections.abc import Callable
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
        # The targets lie along the memory, since torch is slow to broadcast along a short last dimension.
        sums = targets.new_zeros(3, len(sizes), len(targets)).movedim(-1, 0)
        if max(sizes) and len(targets):
            tree = KDTree(points.detach().cpu().numpy(), balanced_tree=False)
            unsettled = self._sum_in_groups(sums, tree, points, targets, sizes)
            size = batch_size(8 * (max(sizes) + 1) * (len(sizes) + 4), sums.device)
            for rows in unsettled.nonzero()[:, 0].split(size):
                found = nearest(tree, targets[rows].detach().cpu().numpy(), max(sizes) + 1)
                index, distance = read_neighbors(found, targets[rows], points)
                sums[rows] = self._sums(distance[:, None], distance[:, None], index, sizes, lambda k: k)[:, 0]
        shape, rate = self.variants.sill(sums.unflatten(2, rate.shape), shape, rate)
        return shape, self.narrowed(rate)

    def narrowed(self, variance: Tensor) -> Tensor:
        return variance if self.narrowing is None else self.narrowing * variance

    def _sum_in_groups(self, sums: Tensor, tree: KDTree, points: Tensor, targets: Tensor, sizes: list[int]) -> Tensor:
        """Fill in `sums` where targets are dense, and return a mask of the targets that are left.

        Those with the same nearest site share one wider search, which gives the same sums if it holds their windows.
        """
        k, device = min(_shared_search(max(sizes)), len(points)), targets.device
        unsettled = torch.ones(len(targets), dtype=torch.bool, device=device)
        offset, site = (x[:, 0] for x in nearest(tree, targets.detach().cpu().numpy(), 1))
        crowded = np.bincount(site) >= _CROWD
        dense = np.flatnonzero(crowded[site])
        if k <= max(sizes) or len(dense) == 0:
            return unsettled
        radius, index = nearest(tree, tree.data[crowded.nonzero()[0]], k)
        windows = sorted(set(sizes) - {0})
        depths = np.array([_shared_search(size) for size in windows])
        reach = np.where(depths < len(points), radius[:, depths.clip(max=k) - 1], np.inf)
        limits, offsets = targets.new_tensor(reach), targets.new_tensor(offset)
        dense_rows, shared = (torch.from_numpy(x).to(device) for x in (dense, index))
        size = batch_size(60 * k + 48 * len(sizes), device)
        for groups, members, real in in_groups((crowded.cumsum() - 1)[site[dense]], len(sizes), size, device):
            rows, near = dense_rows.take(members), shared[groups]
            distance = squared_distances(take(targets, rows), take(points, near))
            ranked = _sorted(distance)
            holds = ranked[..., windows].sqrt() + offsets.take(rows)[..., None] <= limits[groups, None]
            settled = (real & holds.all(-1)).flatten().nonzero()[:, 0]
            found, rows = self._sums(distance, ranked, near, sizes, _shared_search).flatten(0, 1), rows.take(settled)
            sums[rows], unsettled[rows] = take(found, settled), False
        return unsettled

    def _sums(
        self, distance: Tensor, ranked: Tensor, index: Tensor, sizes: list[int], depth: Callable[[int], int]
    ) -> Tensor:
        """Σ w, Σ w² and Σ w e² as ``[T, m, 3, C]``, for T groups of m targets that each see K sites.

        Args:
            distance: ``[T, m, K]``, squared.
            ranked: The same, sorted.
            index: ``[T, K]``, the sites.
            sizes: Each variant's k.
            depth: For a k, the number of the first sites among which its window lies.
        """
        sums = distance.new_zeros(3, len(sizes), *distance.shape[:2])
        for k in set(sizes) - {0}:
            columns, seen = [c for c, size in enumerate(sizes) if size == k], slice(depth(k))
            squares = take(self.squares.flatten(1), index[:, seen])[..., columns]
            found = window_sums(distance[..., seen], ranked[..., k], squares).movedim(-1, 0)
            sums[0, columns], sums[1, columns], sums[2, columns] = found[0], found[1], found[2:]
        return sums.permute(2, 3, 0, 1)


def _shared_search(k: int) -> int:
    """The neighbours of a site that usually hold the k nearest of each target around it."""
    return 2 * k + _SPARE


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


def window_sums(distance: Tensor, edge: Tensor, squares: Tensor) -> Tensor:
    """Σ w, Σ w² and each Σ w e² as ``[T, m, 2 + C]``, for T groups of m targets that each see K sites.

    Args:
        distance: ``[T, m, K]``, squared.
        edge: ``[T, m]``, that of the first site outside the window.
        squares: ``[T, K, C]``, e².
    """
    scale = edge.where(edge > 0, 1)[..., None]
    weight = (edge[..., None] - distance).div_(scale).clamp_min_(0).square_()
    own = weight.sum(-1, keepdim=True), weight.norm(dim=-1, keepdim=True).square()
    return torch.cat([*own, weight @ squares], -1)
