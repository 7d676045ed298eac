"""The local sill: σ² at a site, estimated from the squared standardised residuals e² of the k nearest data.

    w_j = (1 − (d_j / d_{k+1})²)²        σ̂²(s) = (ν₀ σ̂² + Σ w_j e_j²) / (ν₀ + Σ w_j)        df = ν₀ + Σ w_j + 4

A site's weight reaches 0 just as it leaves the k nearest, so the map is continuous. The means do not change.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from ..runtime.batching import batch_size, in_batches
from ..runtime.tensors import concatenate
from ..solvers import nearest, take

# Weights below 1 make a window worth more observations than their sum, and an empty one needs a finite variance.
_EXTRA_DEGREES = 4


class Variants(NamedTuple):
    """C ways to give a candidate its sill, each ``[C]``: its index, k (0 for its global sill), and ν₀."""

    candidate: Tensor
    neighbors: Tensor
    strength: Tensor

    def select(self, which: Tensor) -> "Variants":
        return Variants(*(field[which] for field in self))

    def sill(self, weight: Tensor, total: Tensor, shape: Tensor, rate: Tensor) -> tuple[Tensor, Tensor]:
        """The shape and rate of σ², from Σ w, Σ w e² and those of the global sill."""
        local, count = self.neighbors > 0, self.strength + weight
        own_shape, sill = (count + _EXTRA_DEGREES) / 2, (self.strength * rate / shape + total) / count.where(local, 1)
        return own_shape.where(local, shape), (own_shape * sill).where(local, rate)


@dataclass(frozen=True)
class LocalSill:
    """The variants that have weight, and what they need at new sites.

    Attributes:
        variants: C of them.
        weights: ``[C]``. A candidate's weight is the sum over its variants.
        coords: ``[n, d]``, the data's sites, with repeats pooled.
        axes: ``[d, d]``; distances are measured between coords @ axes.
        squares: ``[n, C]``, e² under each variant's candidate.
    """

    variants: Variants
    weights: Tensor
    coords: Tensor
    axes: Tensor
    squares: Tensor

    def at(self, targets: Tensor, shape: Tensor, rate: Tensor) -> tuple[Tensor, Tensor]:
        """The ``[m, C]`` shape and rate of σ², from the ``[C]`` of the global sills."""
        points, targets = ((x - self.coords[0]) @ self.axes for x in (self.coords, targets))
        tree, sizes = KDTree(points.detach().cpu().numpy(), balanced_tree=False), self.variants.neighbors.tolist()

        def sill(part: slice) -> tuple[Tensor, Tensor]:
            found = nearest(tree, targets[part].detach().cpu().numpy(), max(sizes) + 1)
            index, distance = read_neighbors(found, targets[part], points)
            return self.variants.sill(*window_sums(distance, take(self.squares, index), sizes), shape, rate)

        size = batch_size(8 * (max(sizes) + 1) * (len(sizes) + 4), targets.device)
        return concatenate(in_batches(sill, len(targets), size))


def read_neighbors(found: tuple[np.ndarray, np.ndarray], targets: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
    """A search's indices, and its squared distances with their gradients. Absent sites tie with the farthest."""
    index = torch.from_numpy(found[1]).to(points.device)
    if targets.requires_grad or points.requires_grad:
        distance = (take(points, index) - targets[:, None]).square().sum(-1)
    else:
        distance = torch.from_numpy(found[0]).to(points).square_()
    distance = distance.masked_fill(index < 0, 0)
    return index, distance.where(index >= 0, distance.amax(1, keepdim=True))


def window_sums(distance: Tensor, squares: Tensor, sizes: list[int]) -> tuple[Tensor, Tensor]:
    """Σ w and Σ w e², ``[m, C]``, from sorted squared distances ``[m, K]``, e² ``[m, K, C]``, and each variant's k."""
    sums = {}
    for k in set(sizes):
        edge = distance[:, k, None]
        window = ((edge - distance[:, :k]) / edge.where(edge > 0, 1)).square()
        sums[k] = window.sum(1), (window[:, None] @ squares[:, :k])[:, 0]
    return torch.stack([sums[k][0] for k in sizes], 1), torch.stack([sums[k][1][:, c] for c, k in enumerate(sizes)], 1)
