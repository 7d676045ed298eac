"""Repeated sites, solved once each.

A site's readings tell the field only their weighted mean, and their differences from it are pure noise. So pooling
is exact. It saves the exact solver's time, and stops one station from filling all of Vecchia's neighbours.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..inputs import Sites, label_rows
from ..runtime.batching import batch_size
from ..runtime.sparse import SparseRows, cross_product, like_rows, sums_of_rows
from ..runtime.sums import add_at_
from .base import Kriger, Products, Removed, System


class Pool(NamedTuple):
    """Rows gathered into groups that share a site and a fold.

    Attributes:
        sites: One for each group, with the noise of its mean.
        folds: The groups' labels, or None if the rows have none.
        group: ``[n]``, each row's group.
        share: ``[n]``, each row's weight in its group's mean.
        noise: ``[n]``, the rows' relative noise, with 1 in place of 0.
    """

    sites: Sites
    folds: Tensor | None
    group: Tensor
    share: Tensor
    noise: Tensor

    @property
    def repeats(self) -> int:
        return len(self.group) - len(self.sites)

    def with_noise(self, noise: Tensor) -> "Pool":
        """The same groups, for other ``[n]`` relative noise. A noiseless row must be a group of its own."""
        if not self.repeats:
            return self._replace(sites=replace(self.sites, relative_noise=noise))
        finite = noise.where(noise > 0, 1)
        totals = torch.stack([finite.reciprocal(), noise], 1)
        precision, total = add_at_(totals.new_zeros(len(self.sites), 2), 0, self.group, totals).unbind(1)
        sites = replace(self.sites, relative_noise=precision.reciprocal().where(total > 0, 0))
        return self._replace(sites=sites, share=precision.reciprocal()[self.group] / finite, noise=finite)

    def mean(self, columns: Tensor) -> Tensor:
        if not self.repeats:
            return columns
        if isinstance(columns, SparseRows):
            return columns.combined(sums_of_rows(self.group[:, None], self.share[:, None], len(self.sites)).T)
        total = columns.new_zeros(len(self.sites), columns.shape[1])
        return add_at_(total, 0, self.group, self.share[:, None] * columns)

    def within(self, columns: Tensor) -> Tensor:
        """Each row's difference from its group's mean, over the root of its noise."""
        return (columns - self.mean(columns)[self.group]) * self.noise.rsqrt()[:, None]


def pool(sites: Sites, folds: Tensor | None = None, *, merge: bool = True) -> Pool:
    """Without `merge`, or if fewer than three groups would remain, each row is a group."""
    n, device, noise = len(sites), sites.coords.device, sites.relative_noise
    labels = label_rows(sites.coords) if merge else np.arange(n)
    if labels.max() + 1 < n:
        # A noiseless row has no finite weight, and averages may share their centre alone.
        is_alone = noise == 0 if sites.support is None else (noise == 0) | (sites.support.sizes > 1)
        alone = np.arange(1, n + 1) * is_alone.cpu().numpy()
        labels = label_rows(np.column_stack([labels, alone, *([] if folds is None else [folds.numpy()])]))
    if not 3 <= labels.max() + 1 < n:
        ones = torch.ones_like(noise)
        return Pool(sites, folds, torch.arange(n, device=device), ones, ones)
    first, group = torch.from_numpy(np.unique(labels, return_index=True)[1]), torch.from_numpy(labels).to(device)
    return Pool(sites[first.to(device)], None if folds is None else folds[first], group, noise, noise).with_noise(noise)


def bind_pooled(make: Callable[[Sites, Tensor | None], System], groups: Pool) -> System:
    """The system that `make` builds on the groups, answering for the rows."""
    return _PooledSystem(make, groups) if groups.repeats else make(groups.sites, groups.folds)


class _PooledSystem(System):
    def __init__(self, make: Callable[[Sites, Tensor | None], System], groups: Pool) -> None:
        self.pool, (count, p) = groups, groups.sites.X.shape
        folds = 0 if groups.folds is None else int(groups.folds.max()) + 1
        self.whole_sites = folds == count
        self.inner = make(groups.sites, None if self.whole_sites else groups.folds)
        item_bytes = 8 * (p + 1) * 2 * len(groups.group)
        self.candidates_per_batch = min(self.inner.candidates_per_batch, batch_size(item_bytes, groups.group.device))

    def use_noise(self, relative_noise: Tensor) -> None:
        self.pool = self.pool.with_noise(relative_noise)
        self.inner.use_noise(self.pool.sites.relative_noise)

    def products(self, kernels: Sequence[Kernel], noise_ratio: Tensor, columns: Tensor, held_out: bool) -> Products:
        sites, folds, group, share, noise = self.pool
        inner = self.inner.products(kernels, noise_ratio, self.pool.mean(columns), held_out)
        within, ratio = self.pool.within(columns), noise_ratio[:, None, None]
        # The rows' noise variances, over those of the means.
        logdet = self.pool.repeats * noise_ratio.log() + ((1 - share) * noise.log() - share * share.log()).sum()
        whole = inner.ok, inner.logdet + logdet, inner.gram + cross_product(within) / ratio
        if inner.residual is None or inner.variance is None:
            return Products(*whole)
        residual, variance = like_rows(inner.residual, columns)[:, group], inner.variance[:, group]
        difference, own_noise = within * noise.sqrt()[:, None], ratio[..., 0] * noise
        if folds is None:  # one row at a time: K⁻¹M and the diagonal of K⁻¹ each have a term from both parts
            solved = difference / own_noise[..., None] + (share / variance)[..., None] * residual
            variance = ((1 - share) / own_noise + share.square() / variance).reciprocal()
            return Products(*whole, solved * variance[..., None], variance)
        removed = inner.removed or Removed.of(inner.residual * inner.variance.rsqrt()[..., None], folds)
        removed = removed.plus(Removed.of(within * ratio.rsqrt(), folds[group.cpu()]))
        return Products(*whole, residual + difference, variance + own_noise * (1 - share), removed)

    def kriger(self, kernels: Sequence[Kernel], noise_ratio: Tensor, columns: Tensor) -> Kriger:
        return self.inner.kriger(kernels, noise_ratio, self.pool.mean(columns))
