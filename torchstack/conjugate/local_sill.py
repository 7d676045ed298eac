"""The local sill: σ² at a site, estimated from the squared standardised residuals e² of the k nearest data.

    w_j = (1 − (d_j / d_{k+1})²)²        σ̂²(s) = (ν₀ σ̂² + Σ w_j e_j²) / (ν₀ + Σ w_j)
    df = max((ν₀ + Σ w_j)² / (ν₀ + Σ w_j²) + 2, 4)

A site's weight reaches 0 just as it leaves the k nearest, so the map is continuous. The means do not change.

A site's residual e is its standardised error when kriged from its few nearest sites. A held-out fold must not reach
its neighbours' residuals, so each e is also worked out without each fold that those few sites belong to.
A shrunk trend has too many columns to keep their residuals, so it is taken as all the data fit it.

The rows are taken in compact blocks. Each needs the residuals of its own sites and a rim around them, and leaves only a
few sums for each row. So memory stays small, and the blocks can be shared out.

In a prediction, a search for each target would take most of a map's time. So targets with the same nearest site share
one wider search around that site. It gives the same sums if it holds their windows, and the few others get their own.
"""

import math
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from gpytorch.kernels import Kernel
from scipy.spatial import KDTree
from torch import Tensor

from ..candidates import Candidates
from ..kernels import correlate, linear_axes, squared_distances
from ..runtime.batching import batch_size, in_batches, in_groups, require_memory
from ..runtime.ranks import Rows, once
from ..runtime.tensors import concatenate, snapshot
from ..solvers import OtherFolds, invert_, nearest, pool, take, take_sets
from .components import Components
from .posterior import Posterior
from .problem import Problem
from .scoring import Scores

_FEWEST_DEGREES = 4  # so that an empty window still has a moderate variance
_NEIGHBORS = (6, 18, 54)  # k
_STRENGTHS = (0.05, 4.0)  # ν₀, the number of observations that the global sill counts as
_KRIGING_SITES = 12  # for each residual; the nearest few screen the rest
_TIE = 1e-9  # relative; distances on a grid that differ by less are equal
_BLOCK_BYTES = 2**26  # of residuals
_BLOCK_ROWS = 2**11, 2**15  # the fewest, so that the rim stays thin, and the most
_CROWD = 4  # this many targets repay a wider search
_MARGIN = 1.35  # it reaches this many typical spacings beyond the site's own window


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
        narrowing: What every variant's σ² is multiplied by, in some stored fits.
    """

    variants: Variants
    weights: Tensor
    coords: Tensor
    axes: Tensor
    squares: Tensor
    narrowing: Tensor | None = None

    @property
    def varies(self) -> bool:
        """False if all the weight is on the candidates' global sills."""
        return bool(self.variants.neighbors.any())

    def at(self, targets: Tensor, shape: Tensor, rate: Tensor) -> tuple[Tensor, Tensor]:
        """The ``[m, q, C]`` shape and rate of σ², from the ``[q, C]`` of the global sills."""
        points, targets = ((x - self.coords[0]) @ self.axes for x in (self.coords, targets))
        sizes, table = np.tile(self.variants.neighbors.tolist(), len(rate)), self.squares.flatten(1)
        squares = {k: table[:, np.flatnonzero(sizes == k).tolist()] for k in sorted(set(sizes.tolist()) - {0})}
        where = _rows_of_sums(sizes)
        if squares and len(targets):
            sums = sum_windows(points, squares, targets)
        else:
            sums = targets.new_zeros(where.max() + 1, 1)
        # The targets lie along the memory, since torch is slow to broadcast along a short last dimension.
        sums = sums.index_select(0, torch.from_numpy(where.ravel()).to(sums.device)).unflatten(0, (3, *rate.shape))
        shape, rate = self.variants.sill(sums.movedim(-1, 0), shape, rate)
        return shape.expand(len(targets), -1, -1), (rate if self.narrowing is None else self.narrowing * rate).expand(
            len(targets), -1, -1
        )

    def plainly_at(self, targets: Tensor, shape: Tensor, rate: Tensor, sizes: list[int]) -> tuple[Tensor, Tensor]:
        """`at`, from the distances to all the sites, so that it traces. `sizes` are the variants' neighbours."""
        distance = ((targets[:, None] - self.coords) @ self.axes).square().sum(-1)
        nearest = distance.topk(min(max(sizes) + 1, len(self.coords)), largest=False).values
        squares, sums = self.squares.reshape(len(self.coords), -1), distance.new_zeros(())
        for k in sizes:
            edge = nearest[:, min(k, len(self.coords) - 1), None]
            weight = ((edge - distance) / edge.where(edge > 0, 1)).clamp_min(0).square()
            total = (weight @ squares).unflatten(1, rate.shape)
            own = [x.sum(1)[:, None, None].expand_as(total) for x in (weight, weight.square())]
            sums = torch.stack([*own, total], 1).where(self.variants.neighbors == k, sums)
        shape, rate = self.variants.sill(sums, shape, rate)
        return shape, rate if self.narrowing is None else self.narrowing * rate


def _rows_of_sums(sizes: np.ndarray) -> np.ndarray:
    """``[3, C]``, where each variant's three sums are among those of `sum_windows`. A global sill uses none."""
    rows, first = np.zeros((3, len(sizes)), np.int64), 0
    for k in np.unique(sizes[sizes > 0]):
        own = np.flatnonzero(sizes == k)
        rows[0, own], rows[1, own], rows[2, own] = first, first + 1, first + 2 + np.arange(len(own))
        first += 2 + len(own)
    return rows


class LocalScorer:
    """The variants of some candidates.

    Attributes:
        variants: Each candidate's global sill, and then its local ones.
        windows: ``[n, sizes, 2 + q G]``. For each row and size of window: Σ w, Σ w², and each candidate's Σ w e².
        squares: ``[sites, q, G]``, e² from all the data.
    """

    def __init__(self, problem: Problem, candidates: Candidates, scores: Scores, chosen: list[int]) -> None:
        self.problem, self.scores, self.chosen = problem, scores, chosen
        folds, like = problem.fold_labels(), problem.working.values
        self.pool = pool(problem.working.sites, folds, merge=folds is not None)
        coords = self.pool.sites.coords
        regression = problem.regression
        rate = regression.rates(len(scores.ok))[chosen]
        self.columns: list[Tensor] = []
        batches = []
        for batch in problem.posteriors(candidates, scores.gram, chosen):
            self.columns += map(self.pool.mean, self._columns(batch, chosen[len(self.columns) :][: len(batch.mean)]))
            batches.append(batch._replace(root=batch.root[:, :0].clone()))  # it can be large, and is done with
        self.posterior = concatenate(batches)
        self.is_shrunk = regression.shrinkage is not None
        self.models = [candidates[g] for g in chosen]

        n, site_bytes = len(coords), 8 * (_KRIGING_SITES + 1) * self.columns[0].shape[1] * len(chosen)
        block_rows = int(np.clip(_BLOCK_BYTES // site_bytes, *_BLOCK_ROWS))
        needed = 3 * site_bytes * min(n, block_rows) + 16 * len(like) * (6 + 4 * rate.numel())
        require_memory(needed, like.device, f"the local sill at {n:,} sites", "pass local_sill=False")

        # One metric serves all, and it must not be chosen by the outcomes that are held out.
        self.axes = once(linear_axes)(candidates[0].kernel, coords).to(like)
        self.points = (coords - coords[0]) @ self.axes
        self.host_points, self.host_group = self.points.detach().cpu().double().numpy(), self.pool.group.cpu().numpy()
        self.host_coords = coords.detach().cpu().numpy()
        self.others = OtherFolds(self.host_points, np.arange(n))
        self.search = self.others if self.pool.folds is None else OtherFolds(self.host_points, self.pool.folds.numpy())
        self.folds = torch.from_numpy(self.search.folds).to(like.device, torch.int32)
        self.windows, self.squares = self._sum_blocks(block_rows)

        windows = [(0, 0.0), *product(_NEIGHBORS, _STRENGTHS)]
        table = like.new_tensor([(g, *window) for g in chosen for window in windows], dtype=torch.float64)
        self.variants = Variants(table[:, 0].long(), table[:, 1].long(), table[:, 2].to(like))

    def _columns(self, batch: Posterior, which: list[int]) -> list[Tensor]:
        """For some candidates, M; or the outcomes less a shrunk trend, enlarged by what fitting it took from them."""
        regression, n = self.problem.regression, len(self.problem.working)
        if regression.shrinkage is None:
            return [regression.columns] * len(which)
        variances = batch.root[:, regression.flat_width :].square().sum(-1)
        fitted = regression.width - (variances / regression.shrinkage.log_variances[which].exp()).sum(1)
        design, outcomes = regression.split(regression.columns)
        return list((outcomes - design @ batch.mean) * (n / (n - fitted).clamp_min(1)).sqrt()[:, None, None])

    def _sum_blocks(self, block_rows: int) -> tuple[Tensor, Tensor]:
        """`windows` and `squares`."""
        n, device = len(self.host_group), self.points.device
        rows, order = Rows(n), np.arange(n)
        if n > block_rows:
            leaves = self.others.tree()[1].indices  # neighbours in the tree are near in space
            order = once(np.argsort)(leaves.argsort()[self.host_group], kind="stable")
        blocks = np.array_split(order[rows.mine], -(-(rows.mine.stop - rows.mine.start) // block_rows))
        windows, squares = (rows.join(x) for x in concatenate([self._sum_block(block) for block in blocks]))
        position, of_site = np.empty(n, np.int64), np.empty(len(self.points), np.int64)
        position[order] = of_site[self.host_group[order]] = np.arange(n)
        position, of_site = torch.from_numpy(np.r_[position, of_site]).to(device).split([n, len(of_site)])
        return take(windows, position), take(squares, of_site)

    def _sum_block(self, host_rows: np.ndarray) -> tuple[Tensor, Tensor]:
        """For some rows that lie together, their `windows` and the `squares` of their sites."""
        device, host_here = self.points.device, self.host_group[host_rows]
        lengths, found = self.search.nearest(
            self.host_points[host_here], self.search.folds[host_here], _NEIGHBORS[-1] + 1
        )
        is_needed = np.zeros(len(self.points), bool)
        is_needed[found], is_needed[host_here] = True, True
        needed, position = np.flatnonzero(is_needed), is_needed.cumsum(dtype=np.int32) - 1
        # Each needed site's kriging sites, and then itself.
        around = torch.from_numpy(np.column_stack([self._kriging_sites(needed), needed])).to(device)
        each = zip(self.models, self.columns, strict=True)
        table = torch.stack([self._residuals(x.kernel, x.noise_ratio, around, columns) for x, columns in each], 2)
        if not table.isfinite().all():
            raise ValueError(
                "a candidate cannot be factorised around a site; raise noise_ratio, or pass local_sill=False"
            )

        index = np.column_stack([host_rows, host_here, position[host_here], position[found]])
        on_device = torch.from_numpy(index).to(device)
        (rows, here, own), neighbors = on_device[:, :3].unbind(1), on_device[:, 3:]
        near_folds, slots = take(self.folds, around[:, :-1]), around.shape[1]
        order = torch.arange(slots - 1, 0, -1, dtype=torch.uint8, device=device)
        coefficients = self.scores.coefficients

        def sums(part: slice) -> Tensor:
            distance = read_neighbors((lengths[part], found[part]), self.points[here[part]], self.points)[1]
            # The first of a neighbour's kriging sites that is in the held-out fold, or else the last slot.
            in_fold = take(near_folds, neighbors[part]) == self.folds[here[part], None, None]
            slot = slots - 1 - (in_fold * order).amax(-1)
            residuals = take(table.flatten(0, 1), neighbors[part] * slots + slot)
            u = None if coefficients is None else coefficients[:, rows[part]][self.chosen].transpose(0, 1)[:, None]
            squares = self._squares(residuals, u).flatten(2)
            each = (window_sums(distance[:, None, :k], distance[:, None, k], squares[:, :k]) for k in _NEIGHBORS)
            return torch.cat(list(each), 2).mT

        size = batch_size(8 * found.shape[1] * (4 * table[0, 0].numel() + slots), device)
        return torch.cat(in_batches(sums, len(rows), size)), self._squares(table[own, -1], self.posterior.mean)

    def _kriging_sites(self, sites: np.ndarray) -> np.ndarray:
        """``[sites, k]``. Ties break by position, so that neither the units nor the order of the rows matter."""
        points, k = self.host_points, min(_KRIGING_SITES, len(self.host_points) - 1)
        distance, index = self.others.nearest(points[sites], sites, min(k + 4, len(points) - 1))
        shell = (np.diff(distance, prepend=0) > _TIE * distance).cumsum(1)
        tied = np.flatnonzero(shell[:, -1] < shell.shape[1])
        keys = index[tied], *np.moveaxis(self.host_coords[index[tied]], -1, 0), shell[tied]
        index[tied] = np.take_along_axis(index[tied], np.lexsort(keys), 1)
        return index[:, :k]

    def _residuals(self, kernel: Kernel, noise_ratio: Tensor, index: Tensor, columns: Tensor) -> Tensor:
        """``[sites, k + 1, q]``: a site's standardised residual of M without each neighbour's fold, then with all."""
        sites, kernel = self.pool.sites, snapshot(kernel, dtype=torch.float64)

        def residuals(part: slice) -> Tensor:
            points = take_sets(sites.coords, index[part]).double()
            K = correlate(kernel, points, points).clone()
            K.diagonal(dim1=1, dim2=2).add_(noise_ratio * take(sites.relative_noise, index[part]).double())
            precision = invert_(K)
            own, others = precision[:, -1:], precision[:, :-1]
            # Removing a fold is a Schur complement. Masked by fold, one matrix holds the blocks of all of them.
            if self.search.largest == 1:
                removed = others * (others[..., -1] / others.diagonal(dim1=1, dim2=2))[..., None]
            else:
                folds = take(self.folds, index[part, :-1])
                same = folds[:, :, None] == folds[:, None, :]
                removed = (same * torch.linalg.solve_ex(others[..., :-1] * same, others[..., -1:])[0].mT) @ others
            rows = torch.cat([own - removed, own], 1)
            return (rows * rows[..., -1:].rsqrt()).to(columns) @ take(columns, index[part])

        return torch.cat(in_batches(residuals, len(index), batch_size(80 * index.shape[1] ** 2, index.device)))

    def _squares(self, residuals: Tensor, u: Tensor | None) -> Tensor:
        """e² ``[..., q, G]``, from residuals of M ``[..., G, p + q]`` and coefficients ``[..., G, p, q]``.

        Fitting those has shrunk it by about (n − p) / n, which is undone.
        """
        if self.is_shrunk:
            return residuals.square().mT
        n = len(self.problem.working)
        design, outcomes = self.problem.regression.split(residuals)
        error = outcomes - torch.einsum("...p,...pq->...q", design, u)
        return error.square().mT * (n / (self.problem.regression.degrees_of_freedom(n) or n))

    def rescale_to_sills(self) -> None:
        """Give the squares the mean of their candidate's sill, if that came from other rows than most of these."""
        factor = (self.posterior.rate / self.posterior.shape).mT / self.squares.mean(0).clamp_min(1e-300)
        self.squares = self.squares * factor
        self.windows = self.windows * torch.nn.functional.pad(factor.flatten(), (2, 0), value=1)

    def _position(self, variants: Variants) -> list[int]:
        return [self.chosen.index(g) for g in variants.candidate.tolist()]

    def held_out(self, variants: Variants, rows: Tensor) -> Components:
        """The predictions of some rows, each from the other folds."""
        scores, position = self.scores, self._position(variants)
        assert scores.sill is not None
        fields, q = (scores.df, scores.loc, scores.scale, scores.nugget, scores.sill), self.squares.shape[1]
        # A global sill reads the first window, and makes no use of it.
        sizes = [_NEIGHBORS.index(k) if k else 0 for k in variants.neighbors.tolist()]
        columns = [
            [[0] * len(sizes)] * q,
            [[1] * len(sizes)] * q,
            2 + np.add.outer(np.arange(q) * len(self.chosen), position),
        ]
        where = torch.from_numpy(np.array(columns) + self.windows.shape[2] * np.array(sizes)).to(rows.device)

        def predict(part: slice) -> Components:
            df, loc, scale, nugget, sill = (x[variants.candidate[:, None], rows[part]].movedim(0, -1) for x in fields)
            shape, rate = variants.sill(self.windows[rows[part]].flatten(1)[:, where], df / 2, sill * df / 2)
            ratio = rate / shape / sill
            return Components.of(2 * shape, loc, scale * ratio.sqrt(), nugget * ratio)

        return concatenate(in_batches(predict, len(rows), batch_size(50 * where.numel(), rows.device)))

    def local_sill(self, variants: Variants, weights: Tensor) -> LocalSill:
        """What these variants need at new sites, with e² from all the data."""
        squares = self.squares[..., self._position(variants)].squeeze(1)
        return LocalSill(variants, weights, self.pool.sites.coords, self.axes, squares)


def sum_windows(points: Tensor, squares: dict[int, Tensor], targets: Tensor) -> Tensor:
    """``[Σ_k (2 + C_k), m]``: for each size k in turn, Σ w, Σ w², and Σ w e² for each of its ``[n, C_k]`` `squares`."""
    tree, places = (KDTree(points.detach().cpu().numpy(), balanced_tree=False), targets.detach().cpu().numpy())
    sums, left = _sum_in_groups(tree, points, squares, targets)
    size = batch_size(8 * (max(squares) + 1) * (len(sums) + 4), targets.device)
    for start in range(0, len(left), size):
        own = left[start : start + size]
        rows = torch.from_numpy(own).to(targets.device)
        index, distance = read_neighbors(nearest(tree, places[own], max(squares) + 1), take(targets, rows), points)
        each = (
            window_sums(distance[:, None, :k], distance[:, None, k], take(values, index[:, :k]))
            for k, values in squares.items()
        )
        sums.index_copy_(1, rows, torch.cat(list(each), 1)[..., 0].mT)
    return sums


def _sum_in_groups(
    tree: KDTree, points: Tensor, squares: dict[int, Tensor], targets: Tensor
) -> tuple[Tensor, np.ndarray]:
    """The sums, which are right where targets are dense; and the positions of the other targets."""
    m, device, sizes = len(targets), targets.device, list(squares)
    # The last rows take each window's edge, and the last column takes a batch's padding.
    table = targets.new_zeros(sum(3 + values.shape[1] for values in squares.values()), m + 1)
    sums, edges = table[: -len(sizes), :m], table[-len(sizes) :, :m]
    offset, site = (x[:, 0] for x in nearest(tree, targets.detach().cpu().numpy(), 1))
    crowded = np.bincount(site, minlength=tree.n) >= _CROWD
    dense = np.flatnonzero(crowded[site])
    if tree.n <= max(sizes) or len(dense) == 0:
        return sums, np.arange(m)

    depths = np.array([min(_shared_search(k), tree.n) for k in sizes])
    radius, index = nearest(tree, tree.data[crowded], depths.max())
    group = (crowded.cumsum() - 1)[site[dense]]
    dense_rows, shared = (torch.from_numpy(x).to(device) for x in (dense, index))
    for groups, members, real in in_groups(group, len(table), batch_size(48 * index.shape[1], device), device):
        rows, near = dense_rows.take(members), take(shared, groups)
        distance = squared_distances(take(targets, rows), take(points, near))
        ranked = _sorted(distance)
        own_edges = torch.stack([ranked[..., k] for k in sizes], 1)
        each = (
            window_sums(distance[..., :depth], edge, take(values, near[:, :depth]))
            for depth, edge, values in zip(depths, own_edges.unbind(1), squares.values(), strict=True)
        )
        found = torch.cat([x.transpose(0, 1) for x in (*each, own_edges)])
        table.index_copy_(1, rows.where(real, m).flatten(), found.flatten(1))

    reach = np.where(depths < tree.n, radius[:, depths - 1], np.inf).T
    is_left = np.ones(m, bool)
    needed = np.sqrt(edges.detach().cpu().numpy().take(dense, 1)) + offset[dense]
    is_left[dense] = (needed > reach.take(group, 1)).any(0)
    return table[: -len(sizes), :m], np.flatnonzero(is_left)


def _shared_search(k: int) -> int:
    """The neighbours of a site that usually hold the k + 1 nearest of each target around it, on a plane."""
    return math.ceil(math.pi * (math.sqrt((k + 1) / math.pi) + _MARGIN) ** 2)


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
        distance = torch.from_numpy(found[0]).to(points).square()
    if (found[1][:, -1] >= 0).all():
        return index, distance
    distance = distance.masked_fill(index < 0, 0)
    return index, distance.where(index >= 0, distance.amax(1, keepdim=True))


def window_sums(distance: Tensor, edge: Tensor, squares: Tensor) -> Tensor:
    """Σ w, Σ w² and each Σ w e² as ``[T, 2 + C, m]``, for T groups of m targets that each see K sites.

    Args:
        distance: ``[T, m, K]``, squared.
        edge: ``[T, m]``, that of the first site outside the window.
        squares: ``[T, K, C]``, e².
    """
    scale = edge.where(edge > 0, 1)[..., None]
    weight = (edge[..., None] - distance).div_(scale).clamp_min_(0).square_()
    return torch.cat([weight.sum(-1)[:, None], weight.norm(dim=-1).square()[:, None], squares.mT @ weight.mT], 1)
