"""Kriging by tiles: the targets of a tile share one small factorisation, and overlapping tiles blend."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from gpytorch.kernels import Kernel
from scipy.sparse import csr_array
from torch import Tensor

from ...inputs import Sites
from ...kernels import Distances, correlate, correlate_between
from ...runtime.batching import MOST_RIGHT_SIDES, batch_size, in_groups
from ...runtime.sparse import SparseRows
from ...runtime.sums import add_at_
from ...runtime.tensors import concatenate
from ...runtime.threads import one_numpy_thread
from ..base import Kriger, runs_of, whiten
from ..exact import Exact
from ..neighbors import nearest, take
from ..small_factors import cholesky_
from ..unconditional import Drawing, simulate
from .clusters import Clusters
from .planning import Plan, Planner

_AROUND = 200, 2500  # the fewest and the most sites that give a group of targets its correlations


class _Batch(NamedTuple):
    """T tiles with up to w targets each. A padded place has weight 0."""

    rows: Tensor  # [T × w], the targets
    weight: Tensor  # [T, w]
    seen: Tensor  # [T, k], the clusters
    columns: Tensor  # [T, k, q], theirs
    within: Distances  # the clusters and themselves
    across: Distances  # the targets and the clusters

    def factorise(self, kernel: Kernel, noise: Tensor, failed: Tensor) -> tuple[Tensor, Tensor]:
        """L ``[B, T, k, k]`` and L⁻¹j ``[B, T, w, k]``, for ``[B, clusters]`` noise. A failure sets the flag."""
        K = correlate_between(kernel, self.within)
        K = K.contiguous()[None] if len(noise) == 1 and not K.requires_grad else K.repeat(len(noise), 1, 1, 1)
        K.diagonal(dim1=2, dim2=3).add_(noise[:, self.seen])
        factor, any_failed = cholesky_(K)
        failed |= any_failed
        return factor, whiten(factor, correlate_between(kernel, self.across))

    def weights(self, kernel: Kernel, noise: Tensor, failed: Tensor) -> Tensor:
        """``[T, w, k]``, what each cluster adds to a target of one candidate."""
        factor, cross = self.factorise(kernel, noise, failed)
        return torch.linalg.solve_triangular(factor[0], cross[0], upper=False, left=False) * self.weight[..., None]

    def krige(self, kernel: Kernel, noise: Tensor, failed: Tensor) -> Tensor:
        """j'K⁻¹M and then j'K⁻¹j, as ``[B, q + 1, T, w]``."""
        factor, cross = self.factorise(kernel, noise, failed)
        if cross.shape[-2] < self.columns.shape[-1]:  # solve for the targets or the columns, whichever are fewer
            kriged = (torch.linalg.solve_triangular(factor, cross, upper=False, left=False) @ self.columns).mT
        else:
            kriged = torch.linalg.solve_triangular(factor, self.columns, upper=False).mT @ cross.mT
        return torch.cat([kriged.transpose(1, 2), cross.norm(dim=-1).square()[:, None]], 1)


def _batches(planner: Planner, plan: Plan, clusters: Clusters, targets: Tensor, ratios: int) -> Iterator[_Batch]:
    """Tiles with like numbers of targets, as many as leave room for this many noise ratios."""
    device, blend = targets.device, planner.blend(plan, targets)
    for members, nodes in plan.tiers:
        position = np.full(len(plan.tiles.corner), -1)
        position[members] = np.arange(len(members))
        own = np.flatnonzero(position[plan.tiles.tile] >= 0)
        seen, target, pairs = (torch.from_numpy(x).to(device) for x in (nodes, plan.tiles.target[own], own))
        k, weight = nodes.shape[1], take(blend, pairs)
        size = min(batch_size(max(64 * k * ratios, 8 * clusters.columns.shape[1]), device), MOST_RIGHT_SIDES)
        for tiles, places, real in in_groups(position[plan.tiles.tile[own]], k, size, device):
            rows, index = target.take(places), seen[tiles]
            points, columns = take(clusters.sites.coords, index), take(clusters.columns, index)
            between = Distances(points, points), Distances(take(targets, rows), points)
            yield _Batch(rows.flatten(), weight.take(places) * real, index, columns, *between)


def _check(failed: Tensor, kernels: Sequence[Kernel]) -> None:
    if failed.any():
        kernel = kernels[int(failed.nonzero()[0])]
        raise ValueError(f"{kernel} cannot be factorised on the neighbours of a target; raise its noise_ratio")


class VecchiaKriger(Kriger):
    """Adjacent candidates with one planner share their tiles, clusters and distances."""

    def __init__(
        self, kernels: Sequence[Kernel], noise_ratio: Tensor, sites: Sites, columns: Tensor, planners: list[Planner]
    ) -> None:
        self.kernels, self.noise_ratio, self.planners = kernels, noise_ratio, planners
        self.sites, self.columns = sites, columns
        self.stored_bytes = 0  # the planners', which is linear in n
        # Large, so that few tiles are split between batches, to be factorised in each.
        most = max(2**23 // (len(noise_ratio) * columns.shape[1] + 4), 1)
        self.targets_per_batch = most if all(planner.tiled for planner in planners) else min(most, 2**15)

    def predict(self, targets: Tensor) -> tuple[Tensor, Tensor]:
        return concatenate([self._predict(members, targets) for _, members in runs_of(self.planners)])

    @one_numpy_thread()  # once, and not for each batch
    def _predict(self, members: slice, targets: Tensor) -> tuple[Tensor, Tensor]:
        """For candidates that share a planner."""
        planner, noise_ratio = self.planners[members.start], self.noise_ratio[members]
        runs = list(runs_of(self.kernels[members]))
        kernels = [kernel for kernel, _ in runs]
        total = targets.new_zeros(len(noise_ratio), self.columns.shape[1] + 1, len(targets))
        if len(targets):
            plan = planner.plan(targets)
            clusters = Clusters(planner.clusters, plan.nodes, self.sites, self.columns)
            noises = [clusters.noise(clusters.mismatch(kernel), noise_ratio[own]) for kernel, own in runs]
            failed = targets.new_zeros(len(runs), dtype=torch.bool)
            for batch in _batches(planner, plan, clusters, targets, max(map(len, noises))):
                terms = torch.cat([batch.krige(*each) for each in zip(kernels, noises, failed, strict=True)])
                add_at_(total, 2, batch.rows, (terms * batch.weight).flatten(2))
            _check(failed, kernels)
        prior = [
            correlate(kernel, targets, targets, diag=True).expand(own.stop - own.start, -1) for kernel, own in runs
        ]
        return total[:, :-1].mT, torch.cat(prior) - total[:, -1]

    def predict_rows(self, targets: Tensor) -> tuple[Any, Tensor]:
        if not isinstance(self.columns, SparseRows):
            return self.predict(targets)
        (kernel,), (planner,), bare = self.kernels, self.planners, self.sites.X[:, :0]
        plan, failed = planner.plan(targets), targets.new_zeros(1, dtype=torch.bool)
        clusters, parts = Clusters(planner.clusters, plan.nodes, self.sites, self.columns), []
        means, clusters.columns = clusters.columns.matrix(), clusters.sites.X
        noise = clusters.noise(clusters.mismatch(kernel), self.noise_ratio)
        for batch in _batches(planner, plan, clusters, targets, 1):
            weights = batch.weights(kernel, noise, failed)
            places = torch.broadcast_tensors(batch.rows.view(*batch.weight.shape, 1), batch.seen[:, None])
            parts.append([x.flatten().cpu().numpy() for x in (weights, *places)])
        entries, *positions = map(np.concatenate, zip(*parts, strict=True))
        mixing = csr_array((entries, positions), shape=(len(targets), len(clusters.sites)))
        left = VecchiaKriger(self.kernels, self.noise_ratio, self.sites, bare, self.planners).predict(targets)[1]
        return SparseRows([(mixing, means)], self.columns.like), left

    def covariances(self, member: int, targets: Tensor, sizes: list[int]) -> list[Tensor]:
        """The tiles' variances, with the correlations that are left after kriging from the sites around a group."""
        planner, own, found, start = self.planners[member], slice(member, member + 1), [], 0
        places, deviation = planner.embedding(targets), self._predict(own, targets)[1][0].clamp_min(0).sqrt()
        for size in sizes:
            group, start = slice(start, start + size), start + size
            ranked = nearest(planner.tree, places[group], min(3 * planner.neighbors, planner.tree.n))[1].T.ravel()
            near = ranked[np.sort(np.unique(ranked, return_index=True)[1])][: np.clip(6 * size, *_AROUND)]
            sites = self.sites[torch.from_numpy(near).to(targets.device)]
            kriger = Exact().bind(sites).kriger(self.kernels[own], self.noise_ratio[own], sites.X)
            (covariance,) = kriger.covariances(0, targets[group], [size])
            scale = (deviation[group] * covariance.diagonal().rsqrt()).nan_to_num(0, 0)
            found.append(covariance * scale * scale[:, None])
        return found

    def draw(self, member: int, targets: Tensor, count: int, drawing: Drawing) -> tuple[Tensor, Tensor]:
        """Simulate the field at the targets and their clusters, and take the error that `predict` makes on it."""
        m, width, noise_ratio = len(targets), self.columns.shape[1], self.noise_ratio[member, None]
        if m == 0:
            return targets.new_zeros(0, width), targets.new_zeros(count, 0)
        kernel, planner = self.kernels[member], self.planners[member]
        plan, failed = planner.plan(targets), targets.new_zeros(1, dtype=torch.bool)
        clusters = Clusters(planner.clusters, plan.nodes, self.sites, self.columns)
        field = simulate(kernel, torch.cat([targets, clusters.sites.coords]), count, drawing)
        mismatch = clusters.mismatch(kernel)
        errors, observed = field[:m], field[m:] + clusters.draw_noise(mismatch, noise_ratio, count, drawing)
        kriged, noise = targets.new_zeros(m, width), clusters.noise(mismatch, noise_ratio)
        for batch in _batches(planner, plan, clusters, targets, 1):
            rows, index, kriging = batch.rows, batch.seen, batch.weights(kernel, noise, failed)
            add_at_(kriged, 0, rows, (kriging @ batch.columns).flatten(0, 1))
            for start in range(0, count, step := index.shape[1]):  # as much memory as the factors
                part = slice(start, start + step)
                found = kriging @ take(observed[:, part], index)
                add_at_(errors[:, part], 0, rows, found.flatten(0, 1).neg_())
        _check(failed, [kernel])
        return kriged, errors.mT
