"""Kriging by tiles: the targets of a tile share one small factorisation, and overlapping tiles blend."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from gpytorch.kernels import Kernel
from scipy.spatial import KDTree
from torch import Tensor

from ...inputs import Sites
from ...kernels import correlate
from ...runtime.batching import MOST_RIGHT_SIDES, batch_size, in_groups
from ..base import Kriger
from ..exact import Exact
from ..neighbors import Embedding, nearest, take
from ..simulation import Drawing, simulate
from .clusters import Clusters, ClusterTree, find_exposure
from .tiles import Tiles, find_tiles

_TILED_DIMENSIONS = 4  # with more, tiles would hold a target each, and overlap many times
_EMPTY = 1.5  # a tile is in a gap if it must look this many times as far for its few sites as they must for theirs
_GAP_FACTOR = 3  # the whole edge of a gap matters, and its tiles are few and large enough to afford that
_AROUND = 200, 2500  # the fewest and the most sites that give a group of targets its correlations
_TILES_AT_ONCE = 1024  # in the search for their clusters


def clusters_per_tile(neighbors: int) -> int:
    """About half are single sites. The constant pays for the way down the tree."""
    return 5 * neighbors + 28


class Plan(NamedTuple):
    """The tiles that serve some targets. A tier lists T tiles, and their ``[T, k]`` clusters as places in `nodes`."""

    tiles: Tiles
    nodes: np.ndarray
    tiers: list[tuple[np.ndarray, np.ndarray]]


class Planner:
    """What the kernels with one embedding share.

    A centroid means nothing to a periodic or deep kernel. There, and in many dimensions, each target is its own
    tile, and sees its nearest sites.
    """

    def __init__(self, embedding: Embedding, coords: Tensor, neighbors: int) -> None:
        points, self.neighbors = embedding(coords), neighbors
        self.embedding, self.tree = embedding, KDTree(points, balanced_tree=False)
        self.tiled = embedding.linear and points.shape[1] <= _TILED_DIMENSIONS
        if self.tiled:
            self.clusters = ClusterTree(points, find_exposure(self.tree))
        else:  # only its leaves are used, which need no places
            self.clusters = ClusterTree(np.zeros((len(points), 1)), np.zeros(len(points)))
        self.last: tuple[np.ndarray, Plan] | None = None

    def plan(self, targets: Tensor) -> Plan:
        points, last = self.embedding(targets), self.last
        if last is not None and np.array_equal(last[0], points):
            return last[1]
        if self.tiled:
            few, k = 12 * self.neighbors // 5, clusters_per_tile(self.neighbors)
            tiles = find_tiles(self.tree, points, few)
            empty = self._in_gap(tiles, few)
            sizes = (np.flatnonzero(~empty), k), (np.flatnonzero(empty), min(_GAP_FACTOR * k, self.tree.n))
            tiers = [(members, self._cut(tiles, members, size)) for members, size in sizes if len(members)]
        else:
            tiles, singles = (
                Tiles(points, points, *[np.arange(len(points))] * 2),
                np.flatnonzero(self.clusters.left < 0),
            )
            node_of_site = singles[np.argsort(self.clusters.order[self.clusters.start[singles]])]
            tiers = [(tiles.tile, node_of_site[nearest(self.tree, points, 3 * self.neighbors)[1]])]
        used = np.bincount(np.concatenate([nodes.ravel() for _, nodes in tiers])) > 0
        position = (used.cumsum() - 1).astype(np.int32)
        plan = Plan(tiles, np.flatnonzero(used), [(members, position[nodes]) for members, nodes in tiers])
        self.last = points, plan
        return plan

    def _in_gap(self, tiles: Tiles, few: int) -> np.ndarray:
        distance, index = nearest(self.tree, tiles.centre, few)
        theirs = nearest(self.tree, self.tree.data[index[:, :: -few // 3]], few)[0][..., -1]
        return distance[:, -1] > _EMPTY * theirs.min(1)

    def _cut(self, tiles: Tiles, members: np.ndarray, k: int) -> np.ndarray:
        centre, reach, parts = tiles.centre, tiles.reach, np.array_split(members, -(-len(members) // _TILES_AT_ONCE))
        return np.concatenate([self.clusters.cut(centre[part], reach[part], k) for part in parts])

    def blend(self, plan: Plan, targets: Tensor) -> Tensor:
        if not self.tiled:
            return targets.new_ones(len(targets))
        return plan.tiles.blend(self.embedding.exactly(targets)).to(targets)


class _Batch(NamedTuple):
    """T tiles with up to w targets each, for B noise ratios. A padded place has weight 0."""

    rows: Tensor  # [T, w], the targets
    weight: Tensor  # [T, w]
    seen: Tensor  # [T, k], the clusters
    factor: Tensor  # [B, T, k, k]
    cross: Tensor  # [B, T, w, k], the whitened correlations


def _tile_groups(plan: Plan, ratios: int, device: torch.device) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Batches of tiles: their clusters ``[T, k]``, their pairs ``[T, w]``, and which of those are not padding."""
    for members, nodes in plan.tiers:
        k, own = nodes.shape[1], np.flatnonzero(np.isin(plan.tiles.tile, members))
        labels = np.searchsorted(members, plan.tiles.tile[own])
        seen, pairs = (torch.from_numpy(x).to(device) for x in (nodes, own))
        size = min(batch_size(64 * k * ratios, device), MOST_RIGHT_SIDES)
        for tiles, places, real in in_groups(labels, k, size, device):
            yield seen[tiles], pairs[places], real


class VecchiaKriger(Kriger):
    def __init__(self, kernel: Kernel, noise_ratio: Tensor, sites: Sites, columns: Tensor, planner: Planner) -> None:
        self.kernel, self.noise_ratio = kernel, noise_ratio
        self.sites, self.columns, self.planner = sites, columns, planner
        self.stored_bytes = 0  # the planner's, which is linear in n
        # Large, so that few tiles are split between batches, to be factorised in each.
        self.targets_per_batch = max(2**23 // (len(noise_ratio) * columns.shape[1] + 4), 1) if planner.tiled else 2**15

    def _clusters(self, plan: Plan) -> Clusters:
        return Clusters(self.planner.clusters, plan.nodes, self.kernel, self.sites, self.columns)

    def _batches(self, plan: Plan, clusters: Clusters, noise_ratio: Tensor, targets: Tensor) -> Iterator[_Batch]:
        blend, noise = self.planner.blend(plan, targets), noise_ratio[:, None] * clusters.sites.relative_noise
        noise, failures = noise + clusters.mismatch, []
        target = torch.from_numpy(plan.tiles.target).to(targets.device)
        for index, pairs, real in _tile_groups(plan, len(noise_ratio), targets.device):
            rows = target[pairs]
            points = take(clusters.sites.coords, index)
            K = correlate(self.kernel, points, points)
            K = K[None] if len(noise) == 1 and not K.requires_grad else K.repeat(len(noise), 1, 1, 1)
            K.diagonal(dim1=2, dim2=3).add_(noise[:, index])
            out = None if K.requires_grad else (K.mT, K.new_empty(K.shape[:2], dtype=torch.int32))  # saves a copy
            factor, info = torch.linalg.cholesky_ex(K.mT, out=out)
            failures.append(info.any())
            cross = correlate(self.kernel, take(targets, rows), points)
            cross = torch.linalg.solve_triangular(factor, cross.mT, upper=False).mT
            yield _Batch(rows, blend[pairs] * real, index, factor, cross)
        if torch.stack(failures).any():
            raise ValueError(f"{self.kernel} cannot be factorised on the neighbours of a target; raise its noise_ratio")

    def predict(self, targets: Tensor) -> tuple[Tensor, Tensor]:
        total = targets.new_zeros(len(targets), len(self.noise_ratio), self.columns.shape[1] + 1)
        if len(targets):
            plan = self.planner.plan(targets)
            clusters = self._clusters(plan)
            for rows, weight, index, factor, cross in self._batches(plan, clusters, self.noise_ratio, targets):
                columns = take(clusters.columns, index)
                if cross.shape[-2] < columns.shape[-1]:  # solve for the targets or the columns, whichever are fewer
                    kriged = torch.linalg.solve_triangular(factor, cross, upper=False, left=False) @ columns
                else:
                    kriged = cross @ torch.linalg.solve_triangular(factor, columns, upper=False)
                terms = torch.cat([kriged, cross.norm(dim=-1, keepdim=True).square()], -1) * weight[..., None]
                total.index_add_(0, rows.flatten(), terms.flatten(1, 2).transpose(0, 1))
        return total[..., :-1].transpose(0, 1), correlate(self.kernel, targets, targets, diag=True) - total[..., -1].mT

    def covariances(self, member: int, targets: Tensor, sizes: list[int]) -> list[Tensor]:
        """The tiles' variances, with the correlations that are left after kriging from the sites around a group."""
        tree, found, start = self.planner.tree, [], 0
        places, deviation = self.planner.embedding(targets), self.predict(targets)[1][member].clamp_min(0).sqrt()
        for size in sizes:
            group, start = slice(start, start + size), start + size
            ranked = nearest(tree, places[group], min(3 * self.planner.neighbors, tree.n))[1].T.ravel()
            near = ranked[np.sort(np.unique(ranked, return_index=True)[1])][: np.clip(6 * size, *_AROUND)]
            sites = self.sites[torch.from_numpy(near).to(targets.device)]
            kriger = Exact().bind(sites).kriger(self.kernel, self.noise_ratio[member, None], sites.X)
            (covariance,) = kriger.covariances(0, targets[group], [size])
            scale = (deviation[group] * covariance.diagonal().rsqrt()).nan_to_num(0, 0)
            found.append(covariance * scale * scale[:, None])
        return found

    def draw(self, member: int, targets: Tensor, count: int, drawing: Drawing) -> tuple[Tensor, Tensor]:
        """Simulate the field at the targets and their clusters, and take the error that `predict` makes on it."""
        m, width, noise_ratio = len(targets), self.columns.shape[1], self.noise_ratio[member, None]
        if m == 0:
            return targets.new_zeros(0, width), targets.new_zeros(count, 0)
        plan = self.planner.plan(targets)
        clusters = self._clusters(plan)
        field = simulate(self.kernel, torch.cat([targets, clusters.sites.coords]), count, drawing)
        errors, observed = field[:m], field[m:] + clusters.draw_noise(noise_ratio, count, drawing)
        kriged = targets.new_zeros(m, width)
        for rows, weight, index, factor, cross in self._batches(plan, clusters, noise_ratio, targets):
            kriging = torch.linalg.solve_triangular(factor[0], cross[0], upper=False, left=False) * weight[..., None]
            kriged.index_add_(0, rows.flatten(), (kriging @ take(clusters.columns, index)).flatten(0, 1))
            for start in range(0, count, step := index.shape[1]):  # as much memory as the factors
                part = slice(start, start + step)
                found = kriging @ take(observed[:, part], index)
                errors[:, part].index_add_(0, rows.flatten(), found.flatten(0, 1), alpha=-1)
        return kriged, errors.mT
