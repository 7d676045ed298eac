"""Scores from K⁻¹ ≈ W'W, where row i of W regresses site i on its nearest earlier sites (Vecchia, 1988).

log |K|, M'W'WM and W'WM are sums over the rows of W. So each rank of a group finds the neighbours and the factors of
its own rows only, and adding up the ranks' sums approximates nothing further.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

from ...inputs import Sites
from ...runtime.batching import in_batches
from ...runtime.ranks import Rows
from ...runtime.sparse import SparseRows, cross_product, like_rows, sums_of_rows
from ...runtime.sums import add_at_
from ...runtime.tensors import concatenate
from .. import neighbors
from ..averaged import Averaged
from ..base import Kriger, Products, Removed, System, or_else, runs_of
from ..exact import Exact
from ..neighbors import take
from .kriger import VecchiaKriger
from .local import krige_locally, rows_per_batch
from .planning import Planner, clusters_per_tile

_WIDE = 32  # columns
_SEARCHES = 2**16  # at once, for the sites of other folds


class VecchiaSystem(System):
    def __init__(self, sites: Sites, folds: Tensor | None, guide: Kernel | None, k: int, frame: Tensor | None) -> None:
        self.sites, self.folds, self.guide, self.rows = sites, folds, guide, Rows(len(sites))
        self.k, self.embed = min(k, len(sites) - 1), partial(neighbors.Embedding, frame=frame)
        self.neighbors, self.planners = k, dict[object, Planner]()
        self.candidates_per_batch = 12 if len(sites) <= 200_000 else 4
        self.has_uneven_noise = False
        self.key: object = None  # of the embedding in which the neighbours were found
        self.embedding: neighbors.Embedding | None = None  # the guide's

    @cached_property
    def order(self) -> np.ndarray:
        return neighbors.ordering(self.sites.coords.detach().cpu().double().numpy())

    def use_noise(self, relative_noise: Tensor) -> None:
        self.sites, self.has_uneven_noise = replace(self.sites, relative_noise=relative_noise), True

    def _embeddings(self, kernels: Sequence[Kernel]) -> list[neighbors.Embedding]:
        """Each candidate's. Those that give the same neighbours are one object."""
        if self.guide is not None:
            self.embedding = self.embedding or self.embed(self.guide, self.sites.coords)
            return [self.embedding] * len(kernels)
        each = {kernel: self.embed(kernel, self.sites.coords) for kernel, _ in runs_of(kernels)}
        by_key: dict[object, neighbors.Embedding] = {}
        return [by_key.setdefault(each[kernel].key, each[kernel]) for kernel in kernels]

    def _find_neighbors(self, embed: neighbors.Embedding) -> None:
        if embed.key == self.key:
            return
        points, device = embed(self.sites.coords), self.sites.coords.device
        self.earlier = torch.from_numpy(neighbors.earlier(points, self.order, self.k, self.rows.mine)).to(device)
        if self.folds is not None or self.has_uneven_noise:
            folds = np.arange(len(points)) if self.folds is None else self.folds.numpy()
            self.in_other_folds = torch.from_numpy(self._surrounding(points, folds)).to(device)
        self.key = embed.key

    def _surrounding(self, points: np.ndarray, folds: np.ndarray) -> np.ndarray:
        """For each of this rank's rows, k sites of other folds."""
        others, mine = neighbors.OtherFolds(points, folds), self.rows.mine
        found = np.empty((mine.stop - mine.start, self.k), np.int32)
        ordered = neighbors.in_cache_order(points, np.arange(mine.start, mine.stop))
        for rows in np.array_split(ordered, len(ordered) // _SEARCHES + 1):
            search = partial(_in_other_folds, others, folds[rows])
            found[rows - mine.start] = neighbors.surrounding(search, points[rows], self.k)
        return found

    def products(self, kernels: Sequence[Kernel], noise_ratio: Tensor, columns: Tensor, held_out: bool) -> Products:
        each = []
        for embedding, members in runs_of(self._embeddings(kernels)):
            self._find_neighbors(embedding)
            each.append(self._products(kernels[members], noise_ratio[members], columns, held_out))
        if len(each) == 1:
            return each[0]
        whole = concatenate([products._replace(removed=None) for products in each])
        removed = [products.removed for products in each if products.removed is not None]
        if not removed:
            return whole
        return whole._replace(removed=removed[0]._replace(rows=torch.cat([own.rows for own in removed])))

    def _krige(self, kernels: Sequence[Kernel], noise_ratio: Tensor, where: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """As `krige_locally`, with the last site's noise in the variance."""
        weights, variance, ok = krige_locally(kernels, noise_ratio, self.sites, where)
        variance = variance + noise_ratio[:, None] * take(self.sites.relative_noise, where[:, -1])
        ok = ok & (variance > 0)
        return weights, variance.where(ok, 1), ok

    def _operator(
        self, kernels: Sequence[Kernel], noise_ratio: Tensor, index: Tensor, rows: Tensor
    ) -> tuple[Any, Tensor, Tensor]:
        """As `_regress` for one candidate, with the sparse matrix that makes the residuals in their place."""
        where = torch.cat([index, rows[:, None]], 1)
        batches = where.split(rows_per_batch(self.k, index.device))
        weights, variance, ok = concatenate([self._krige(kernels, noise_ratio, batch) for batch in batches], 1)
        return sums_of_rows(where, pad(-weights[0], (0, 1), value=1), len(self.sites)), variance, ok

    def _regress(
        self,
        kernels: Sequence[Kernel],
        noise_ratio: Tensor,
        columns: Tensor,
        index: Tensor,
        rows: Tensor | None = None,
        totals: Tensor | None = None,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Residuals ``[B, T, q]``, variances ``[B, T]`` and success of `rows` (by default this rank's), given `index`.

        `totals`, ``[n, B, q + 1]``, is increased by W'WM and, last, the diagonal of W'W.
        """
        rows = torch.arange(self.rows.mine.start, self.rows.mine.stop, device=index.device) if rows is None else rows
        if isinstance(columns, SparseRows):
            operator, variance, ok = self._operator(kernels, noise_ratio, index, rows)
            return columns.combined(operator), variance, ok

        def regress(part: slice) -> tuple[Tensor, Tensor, Tensor]:
            own, others = rows[part], index[part]
            where = torch.cat([others, own[:, None]], 1)
            weights, variance, ok = self._krige(kernels, noise_ratio, where)
            residual = take(columns, own) - _weighted_sums(weights, others, columns)
            if totals is not None:
                row = pad(-weights, (0, 1), value=1)
                _scatter(totals, row, where.clamp_min(0), residual / variance[..., None], variance)
            return residual, variance, ok

        return concatenate(in_batches(regress, len(rows), rows_per_batch(self.k, index.device)), 1)

    def _regress_on_earlier(
        self, kernels: Sequence[Kernel], noise_ratio: Tensor, columns: Tensor, solves: bool
    ) -> tuple[Tensor, Tensor, Tensor, tuple[Tensor, Tensor] | None]:
        """`_regress`; and if it `solves`, W'WM and the diagonal of W'W, over all the ranks."""
        if not solves:
            return *self._regress(kernels, noise_ratio, columns, self.earlier), None
        if isinstance(columns, SparseRows):
            rows = torch.arange(len(columns), device=self.earlier.device)
            operator, variance, ok = self._operator(kernels, noise_ratio, self.earlier, rows)
            residual = columns.combined(operator)
            diagonal = SparseRows.of(operator.power(2).T, variance) @ variance.reciprocal().mT
            return residual, variance, ok, ((residual / variance).combined(operator.T), diagonal.mT)
        totals = columns.new_zeros(len(columns), len(noise_ratio), columns.shape[1] + 1)
        found = self._regress(kernels, noise_ratio, columns, self.earlier, totals=totals)
        self.rows.add_up(totals)
        return *found, (totals[..., :-1].transpose(0, 1), totals[..., -1].mT)

    def _products(self, kernels: Sequence[Kernel], noise_ratio: Tensor, columns: Tensor, held_out: bool) -> Products:
        """For candidates that share their neighbours, and so their distances."""
        # A pseudo-observation may have far more noise than signal. W'W then errs by more than the signal's whole
        # variance, which can come out negative. Kriging from the sites around is always a valid one.
        solves = held_out and self.folds is None and not self.has_uneven_noise
        residual, variance, fine, solved = self._regress_on_earlier(kernels, noise_ratio, columns, solves)
        white = residual * variance.rsqrt()[..., None]
        failures, logdet, gram = (~fine).sum(1), variance.log().sum(1), cross_product(white)
        self.rows.add_up(failures, logdet, gram)
        ok = failures == 0
        likelihood = logdet, or_else(ok, gram, 0)
        if solved is not None:
            variance = or_else(ok, solved[1], 1).reciprocal()
            return Products(ok, *likelihood, or_else(ok, solved[0], 0) * variance[..., None], variance)
        if not held_out:
            return Products(ok, *likelihood)
        residual, variance, fine = self._regress(kernels, noise_ratio, columns, self.in_other_folds)
        failures = (~fine).sum(1)
        self.rows.add_up(failures)
        ok = ok & (failures == 0)
        if self.folds is None and ok.all():
            residual, variance = self._look_further(kernels, noise_ratio, columns, residual, variance)
        residual, variance = (self.rows.join(x, 1) for x in (residual, variance))
        if self.folds is None:
            return Products(ok, *likelihood, residual, variance)
        removed = self._removed(kernels, noise_ratio, columns, self.rows.join(white, 1))
        return Products(ok, *likelihood, residual, variance, removed)

    def _look_further(
        self, kernels: Sequence[Kernel], noise_ratio: Tensor, columns: Tensor, residual: Tensor, variance: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Mend this rank's held-out rows where all the sites around tell less than the prior does, as among zeros.

        Far sites then matter too. So such a row is kriged as a map's cell is, and its own part is taken out again.
        """
        noise, around = noise_ratio[:, None] * self.sites.relative_noise, self.in_other_folds
        precision, own = noise.clamp_min(1e-6).reciprocal(), noise[:, self.rows.mine]
        told = precision[:, self.rows.mine] + take(precision.mT, around).sum(1).mT
        share = (2 - told).clamp(0, 1)  # it fades, so that an iteration can settle
        if not len(rows := share.any(0).nonzero()[:, 0]):
            return residual, variance
        sites, own = self.rows.mine.start + rows, own[:, rows]
        kriged, left = self.kriger(kernels, noise_ratio, columns).predict_rows(self.sites.coords[sites])
        growth, place = own / (own - left), (share.any(0).cumsum(0) - 1).clamp_min(0)
        further = (columns[sites] - like_rows(kriged, columns)) * growth[..., None]
        residual = residual * (1 - share[..., None]) + further[:, place] * share[..., None]
        return residual, variance.lerp((own * growth)[:, place], share)

    def _removed(self, kernels: Sequence[Kernel], noise_ratio: Tensor, columns: Tensor, white: Tensor) -> Removed:
        """Drop each fold's rows of WM, and redo the first k + 1 rows without it: they say the most about β."""
        assert self.folds is not None
        head = torch.from_numpy(self.order[: self.k + 1])
        touched = self.folds[head].unique()
        fold, position = (touched[:, None] != self.folds[head]).nonzero().mT
        is_neighbor = (torch.arange(self.k, device="cpu") < position[:, None]) & (
            self.folds[head[:-1]] != touched[fold, None]
        )
        rows, index = (x.to(noise_ratio.device) for x in (head[position], head[:-1].where(is_neighbor, -1)))
        residual, variance, _ = self._regress(kernels, noise_ratio, columns, index, rows)
        old = Removed.of(white[:, rows], touched[fold])
        new = Removed.of(residual * variance.rsqrt()[..., None], touched[fold], sign=-1)
        return Removed.of(white, self.folds).plus(old).plus(new)

    def kriger(self, kernels: Sequence[Kernel], noise_ratio: Tensor, columns: Tensor) -> Kriger:
        if len(self.sites) <= clusters_per_tile(self.neighbors):  # one tile would hold every site
            return Exact().bind(self.sites).kriger(kernels, noise_ratio, columns)
        planners = {kernel: self._planner(kernel) for kernel, _ in runs_of(kernels)}
        return VecchiaKriger(kernels, noise_ratio, self.sites, columns, [planners[kernel] for kernel in kernels])

    def _planner(self, kernel: Kernel) -> Planner:
        embedding = self.embed(kernel, self.sites.coords)
        if embedding.key not in self.planners:
            nodes = kernel.expand(self.sites.coords[None]) if isinstance(kernel, Averaged) else None
            self.planners[embedding.key] = Planner(embedding, self.sites.coords, self.neighbors, nodes)
        return self.planners[embedding.key]


def _in_other_folds(others: neighbors.OtherFolds, folds: np.ndarray, queries: np.ndarray, k: int) -> neighbors.Found:
    return others.nearest(queries, folds, k)


def _is_wide(weights: Tensor, columns: Tensor) -> bool:
    """True if sparse products will be faster than a copy of the columns for each neighbour. They have no gradients."""
    return columns.shape[-1] > _WIDE and columns.is_cpu and not (weights.requires_grad or columns.requires_grad)


def _weighted_sums(weights: Tensor, index: Tensor, columns: Tensor) -> Tensor:
    """``[B, T, q]``, from ``[B, T, k]`` weights of the rows in `index`."""
    if not _is_wide(weights, columns):
        return (weights.transpose(0, 1) @ take(columns, index)).transpose(0, 1)
    index, columns = index.clamp_min(0), columns.contiguous()
    return torch.stack([embedding_bag(index, columns, mode="sum", per_sample_weights=own) for own in weights])


def _scatter(totals: Tensor, rows: Tensor, where: Tensor, solved: Tensor, variance: Tensor) -> None:
    """Add rows′ solved to `totals`, and last the diagonal of rows′ rows / variance.

    Args:
        totals: ``[n, B, q + 1]``.
        rows: ``[B, T, k]``, the entries of T sparse rows at the columns `where`.
        solved: ``[B, T, q]``.
    """
    diagonal = rows.square() / variance[..., None]
    if _is_wide(rows, solved) and not totals.requires_grad:
        places, order = where.flatten().sort()
        touched, counts = places.unique_consecutive(return_counts=True)
        starts, sources = counts.cumsum(0) - counts, order // where.shape[1]
        for b, own in enumerate(rows.flatten(1)[:, order]):
            sums = embedding_bag(sources, solved[b].contiguous(), starts, mode="sum", per_sample_weights=own)
            totals[:, b, :-1].index_add_(0, touched, sums)
            totals[:, b, -1].index_add_(0, where.flatten(), diagonal[b].flatten())
        return
    terms = torch.cat(
        [rows.permute(1, 2, 0)[..., None] * solved.transpose(0, 1)[:, None], diagonal.permute(1, 2, 0)[..., None]], -1
    )
    add_at_(totals, 0, where.flatten(), terms.flatten(0, 1))
