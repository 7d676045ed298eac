"""Kriging from the sites that surround each target."""

from functools import partial

import numpy as np
import torch
from gpytorch.kernels import Kernel
from scipy.spatial import KDTree
from torch import Tensor

from ...inputs import Sites
from ...runtime.batching import batch_size, in_batches, require_memory
from ...runtime.tensors import concatenate
from .. import neighbors
from ..base import Kriger
from ..exact import Exact
from .local import krige_all, take
from .simulation import simulate

_GAP_FACTOR = 8  # a target deep in a gap has this many times the usual neighbours


class VecchiaKriger(Kriger):
    def __init__(self, kernel: Kernel, noise_ratio: Tensor, sites: Sites, columns: Tensor, k: int) -> None:
        self.kernel, self.noise_ratio, self.sites, self.columns, self.k = kernel, noise_ratio, sites, columns, k
        self.embed = neighbors.embedding(kernel, sites.coords)[1]
        self.tree = KDTree(self.embed(sites.coords), balanced_tree=False)
        self.stored_bytes = 16 * sites.coords.numel()
        self.search = partial(neighbors.nearest, self.tree)
        self.targets_per_batch = 2**16  # large, so that few cells of a gap are split between batches
        self.near_per_batch = batch_size(32 * k * max(columns.shape[1], len(noise_ratio)), columns.device)

    def _weights(self, noise_ratio: Tensor, targets: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        found = neighbors.surrounding(self.search, self.embed(targets), self.k)
        index = torch.from_numpy(found).to(targets.device)
        return index, *krige_all(self.kernel, noise_ratio, self.sites, index, targets)

    def predict(self, targets: Tensor) -> tuple[Tensor, Tensor]:
        """Targets in a wide gap need many more neighbours, and can afford them because they share them."""
        cell, centres = neighbors.gap_cells(self.tree, self.embed(targets), self.k)
        order = torch.from_numpy(np.argsort(cell, kind="stable")).to(targets.device)
        near, *in_cells = targets[order].split(np.bincount(cell + 1, minlength=1).tolist())
        parts = in_batches(lambda part: self._predict_each(near[part]), len(near), self.near_per_batch)
        shared = neighbors.surrounding(self.search, centres, min(_GAP_FACTOR * self.k, len(self.sites)))
        for index, members in zip(torch.from_numpy(shared).to(targets.device), in_cells, strict=True):
            kriger = Exact().bind(self.sites[index]).kriger(self.kernel, self.noise_ratio, self.columns[index])
            parts += [kriger.predict(x) for x in members.split(kriger.targets_per_batch)]
        kriged, variance = concatenate(parts, 1)
        back = order.argsort()
        return kriged[:, back], variance[:, back]

    def _predict_each(self, targets: Tensor) -> tuple[Tensor, Tensor]:
        index, weights, variance = self._weights(self.noise_ratio, targets)
        return (weights.transpose(0, 1) @ take(self.columns, index)).transpose(0, 1), variance

    def draw_errors(self, member: int, targets: Tensor, count: int, generator: torch.Generator) -> Tensor:
        """Simulate the field at the targets and their neighbours, and take the error that `predict` makes on it."""
        m, noise_ratio = len(targets), self.noise_ratio[member, None]
        if m == 0:
            return targets.new_zeros(count, 0)
        index, weights, _ = self._weights(noise_ratio, targets)
        used, index = index.unique(return_inverse=True)
        points = torch.cat([targets, self.sites.coords[used]])
        require_memory(32 * len(points) * count, points.device, f"{count:,} joint draws", "draw fewer at a time")
        field = simulate(self.kernel, points, count, min(self.k, len(points)), generator)
        noise = torch.randn(len(used), count, generator=generator, dtype=field.dtype, device=field.device)
        observed = field[m:] + noise * (noise_ratio * self.sites.relative_noise[used]).sqrt()[:, None]
        kriged = torch.nn.functional.embedding_bag(index, observed, per_sample_weights=weights[0], mode="sum")
        return (field[:m] - kriged).mT
