"""The Vecchia solver: K⁻¹ ≈ W'W, where row i of W regresses site i on its nearest earlier sites."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from gpytorch.kernels import Kernel
from scipy.spatial import KDTree
from torch import Tensor

from ..batching import batch_size, in_batches, require_memory
from ..inputs import Sites, as_count
from ..tensors import concatenate, snapshot
from . import neighbors
from .base import Kriger, Products, Solver, System, gram_without_folds, kernel_runs, or_else
from .exact import Exact
from .local import krige_locally, rows_per_batch, take

_PREDICTION_FACTOR = 3  # few candidates have weight, so prediction can afford more neighbours
_GAP_FACTOR = 8  # and this many times more again in a gap
_SIMULATION_NOISE = 1e-10  # joint draws simulate a field with no nugget, which smooth kernels cannot factorise


@dataclass(frozen=True, kw_only=True)
class Vecchia(Solver):
    """The nearest-neighbour approximation: time and memory are linear in n. The default above 3,000 sites.

    Args:
        neighbors: How many sites each training or held-out site conditions on. A new site uses three times as many.

    Example:
        >>> ts.fit(coords, y, X, candidates=candidates, solver=ts.Vecchia(neighbors=10)).solver
        Vecchia(neighbors=10)
    """

    neighbors: int = 20

    def __post_init__(self) -> None:
        object.__setattr__(self, "neighbors", as_count(self.neighbors, "neighbors"))

    def _check(self, sites: Sites, graphs: int) -> None:
        n = len(sites)
        k = min(self.neighbors, n - 1)
        needed = 8 * (n * (4 * k + 40 * (sites.X.shape[1] + 2)) + (3 * n * graphs + 100) * (k + 1) ** 2)
        way_out = "use fewer neighbors" + ", or torch.no_grad() if you need no gradients" * (graphs > 0)
        require_memory(needed, sites.coords.device, f"{self} on {n:,} sites", way_out)

    def _on(self, sites: Sites, folds: Tensor | None = None, guide: Kernel | None = None) -> System:
        return _VecchiaSystem(sites, folds, guide, self.neighbors)


def _ordering(n: int) -> np.ndarray:
    """A fixed random order: early sites are spread over the whole region, so they carry the long distances."""
    return np.random.default_rng(0).permutation(n)


class _VecchiaSystem(System):
    def __init__(self, sites: Sites, folds: Tensor | None, guide: Kernel | None, k: int) -> None:
        self.sites, self.folds, self.guide = sites, folds, guide
        self.k, self.order = min(k, len(sites) - 1), _ordering(len(sites))
        self.prediction_k = min(_PREDICTION_FACTOR * k, len(sites))
        self.candidates_per_batch = 12 if len(sites) <= 200_000 else 4
        self.key: bytes | None = None

    def _find_neighbors(self, kernel: Kernel) -> None:
        if self.guide is not None and self.key is not None:
            return
        key, embed = neighbors.embedding(kernel if self.guide is None else self.guide, self.sites.coords)
        if key != self.key:
            points, device = embed(self.sites.coords), self.sites.coords.device
            self.earlier = torch.from_numpy(neighbors.earlier(points, self.order, self.k)).to(device)
            if self.folds is not None:
                search = partial(neighbors.in_other_folds, points, self.folds.numpy())
                found = neighbors.surrounding(search, points, self.k)
                self.in_other_folds = torch.from_numpy(found).to(device)
            self.key = key

    def products(self, kernels: Sequence[Kernel], noise_ratio: Tensor, columns: Tensor, held_out: bool) -> Products:
        runs = kernel_runs(kernels)
        return concatenate(
            [self._products(kernel, noise_ratio[members], columns, held_out) for kernel, members in runs]
        )

    def _regress(
        self,
        kernel: Kernel,
        noise_ratio: Tensor,
        columns: Tensor,
        index: Tensor,
        rows: Tensor | None = None,
        totals: Tensor | None = None,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Residuals ``[B, T, q]``, variances ``[B, T]`` and success of `rows` (all by default) given `index`.

        `totals`, ``[n, B, q + 1]``, is increased by W'WM and, last, the diagonal of W'W.
        """
        rows = torch.arange(len(index), device=index.device) if rows is None else rows

        def regress(part: slice) -> tuple[Tensor, Tensor, Tensor]:
            own, others = rows[part], index[part]
            here = self.sites[own]
            weights, variance, ok = krige_locally(kernel, noise_ratio, self.sites, others, here.coords)
            variance = variance + noise_ratio[:, None] * here.relative_noise
            ok = ok & (variance > 0)
            variance = variance.where(ok, 1)
            residual = columns[own] - (weights.transpose(0, 1) @ take(columns, others)).transpose(0, 1)
            if totals is not None:
                row = torch.nn.functional.pad(-weights, (0, 1), value=1).permute(1, 2, 0)[..., None]  # [T, k + 1, B, 1]
                terms = torch.cat(
                    [
                        row * (residual / variance[..., None]).transpose(0, 1)[:, None],
                        row.square() / variance.mT[:, None, :, None],
                    ],
                    -1,
                )
                where = torch.cat([others.clamp_min(0), own[:, None]], 1).flatten()
                totals.view(len(totals), -1).scatter_add_(
                    0, where[:, None].expand(-1, totals[0].numel()), terms.flatten(0, 1).flatten(1)
                )
            return residual, variance, ok

        return concatenate(in_batches(regress, len(rows), rows_per_batch(self.k, index.device)), 1)

    def _products(self, kernel: Kernel, noise_ratio: Tensor, columns: Tensor, held_out: bool) -> Products:
        self._find_neighbors(kernel)
        n, q = columns.shape
        totals = columns.new_zeros(n, len(noise_ratio), q + 1) if held_out and self.folds is None else None
        residual, variance, fine = self._regress(kernel, noise_ratio, columns, self.earlier, totals=totals)
        ok, white = fine.all(1), residual * variance.rsqrt()[..., None]
        likelihood = variance.log().sum(1), or_else(ok, white.mT @ white, 0)
        if totals is not None:
            variance = or_else(ok, totals[..., -1].mT, 1).reciprocal()
            residual = or_else(ok, totals[..., :-1].transpose(0, 1), 0) * variance[..., None]
            return Products(ok, *likelihood, residual, variance)
        if not held_out:
            return Products(ok, *likelihood)
        residual, variance, fine = self._regress(kernel, noise_ratio, columns, self.in_other_folds)
        return Products(
            ok & fine.all(1), *likelihood, residual, variance, self._fold_gram(kernel, noise_ratio, columns, white)
        )

    def _fold_gram(self, kernel: Kernel, noise_ratio: Tensor, columns: Tensor, white: Tensor) -> Tensor:
        """Drop each fold's rows of WM, and redo the first k + 1 rows without it: they say the most about β."""
        assert self.folds is not None
        head = torch.from_numpy(self.order[: self.k + 1])
        touched = self.folds[head].unique()
        fold, position = (touched[:, None] != self.folds[head]).nonzero().mT
        rows, fold, labels = (x.to(white.device) for x in (head[position], touched[fold], self.folds))
        index = self.earlier[rows]
        index = index.masked_fill(take(labels, index) == fold[:, None], -1)
        residual, variance, _ = self._regress(kernel, noise_ratio, columns, index, rows)
        new, old = residual * variance.rsqrt()[..., None], white[:, rows]
        change = new[..., :, None] * new[..., None, :] - old[..., :, None] * old[..., None, :]
        return gram_without_folds(white, self.folds).index_add(1, fold, change)

    def kriger(self, kernel: Kernel, noise_ratio: Tensor, columns: Tensor) -> Kriger:
        return _VecchiaKriger(kernel, noise_ratio, self.sites, columns, self.prediction_k)


class _VecchiaKriger(Kriger):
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
        return index, *_krige_all(self.kernel, noise_ratio, self.sites, index, targets)

    def predict(self, targets: Tensor) -> tuple[Tensor, Tensor]:
        """Targets in a wide gap need many more neighbours, and can afford them because they share them."""
        cell, centres = neighbors.gap_cells(self.tree, self.embed(targets), self.k)
        order = torch.from_numpy(np.argsort(cell, kind="stable")).to(targets.device)
        near, *in_cells = targets[order].split(np.bincount(cell + 1, minlength=1).tolist())
        parts = in_batches(lambda part: self._predict_each(near[part]), len(near), self.near_per_batch)
        shared = neighbors.surrounding(self.search, centres, min(_GAP_FACTOR * self.k, len(self.sites)))
        for index, members in zip(torch.from_numpy(shared).to(targets.device), in_cells, strict=True):
            kriger = Exact()._on(self.sites[index]).kriger(self.kernel, self.noise_ratio, self.columns[index])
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
        field = _simulate(self.kernel, points, count, min(self.k, len(points)), generator)
        noise = torch.randn(len(used), count, generator=generator, dtype=field.dtype, device=field.device)
        observed = field[m:] + noise * (noise_ratio * self.sites.relative_noise[used]).sqrt()[:, None]
        kriged = torch.nn.functional.embedding_bag(index, observed, per_sample_weights=weights[0], mode="sum")
        return (field[:m] - kriged).mT


def _krige_all(
    kernel: Kernel, noise_ratio: Tensor, sites: Sites, index: Tensor, targets: Tensor
) -> tuple[Tensor, Tensor]:
    def krige(part: slice) -> tuple[Tensor, Tensor, Tensor]:
        return krige_locally(kernel, noise_ratio, sites, index[part], targets[part])

    size = rows_per_batch(index.shape[1], index.device)
    weights, variance, ok = concatenate(in_batches(krige, len(targets), size), 1)
    if not ok.all():
        raise ValueError(f"{kernel} cannot be factorised on the neighbours of a target; raise its noise_ratio")
    return weights, variance


def _simulate(kernel: Kernel, points: Tensor, count: int, k: int, generator: torch.Generator) -> Tensor:
    """``[len(points), count]`` draws of the latent field, each site given its k nearest earlier ones."""
    distinct, copies = np.unique(points.cpu().double().numpy(), axis=0, return_inverse=True)
    n, order = len(distinct), _ordering(len(distinct))
    coords, kernel = torch.from_numpy(distinct[order]).to(points.device), snapshot(kernel, dtype=torch.float64)
    found = neighbors.earlier(neighbors.embedding(kernel, coords)[1](coords), np.arange(n), k)
    index = torch.from_numpy(found).to(points.device).long()
    sites = Sites(coords, coords[:, :0], coords.new_ones(n))
    weights, variance = _krige_all(kernel, coords.new_tensor([_SIMULATION_NOISE]), sites, index, coords)
    field = coords.new_zeros(n, count)
    for start in range(0, n, 256):  # forward substitution, a dense block at a time
        rows = slice(start, start + 256)
        near, weight = index[rows].clamp_min(0), weights[0, rows]
        known = torch.nn.functional.embedding_bag(near, field, per_sample_weights=weight, mode="sum")
        noise = torch.randn(known.shape, generator=generator, dtype=known.dtype, device=known.device)
        block = field.new_zeros(len(near), len(near)).scatter_add_(
            1, (near - start).clamp_min(0), -weight * (near >= start)
        )
        innovation = noise * (variance[0, rows, None].clamp_min(0) + _SIMULATION_NOISE).sqrt()
        field[rows] = torch.linalg.solve_triangular(block, known + innovation, upper=False, unitriangular=True)
    return field[torch.from_numpy(np.argsort(order)[copies.ravel()]).to(points.device)].to(points.dtype)
