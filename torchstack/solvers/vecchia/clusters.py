"""A tree of clusters, through which a tile sees the sites near it one by one, and all the others as a few averages."""

from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from scipy.sparse import csr_array
from scipy.spatial import KDTree
from torch import Tensor

from ...inputs import Sites
from ...kernels import correlate
from ...runtime.sparse import SparseRows
from ...runtime.sums import running_sums
from ...runtime.tensors import safe_sqrt
from ..neighbors import EXTENT, nearest, take, z_order
from ..unconditional import Drawing

_TOUCHING = 1e9  # clusters that reach into a tile are opened before all others
_EXPOSED = 4  # a cluster counts as larger by this many times the gap that it faces
_SURROUNDING = 12  # sites that show on which side of a site the gap is
_RELAXATION = 1.5  # of a tile's threshold, when too few clusters pass it


class ClusterTree:
    """A binary tree over points in [0, `EXTENT`]. Node i holds the sites ``order[start[i]:stop[i]]``.

    The sites are sorted along a Z-order curve, so halving a cell of space splits a range. A node's `exposure` is the
    largest of its sites', as from `find_exposure`. Rows that are averages have `boxes`, so that a tile in one sees it
    singly, however far its centre is.
    """

    def __init__(
        self, points: np.ndarray, exposure: np.ndarray, boxes: tuple[np.ndarray, np.ndarray] | None = None
    ) -> None:
        codes = z_order(points)
        self.order = np.argsort(codes, kind="stable")
        codes, n = codes[self.order], len(points)
        self.start, self.stop = np.zeros(2 * n - 1, np.int64), np.full(2 * n - 1, n)
        self.left = np.full(2 * n - 1, -1)  # the right child comes next
        levels, parents, count = [], np.zeros(1, np.int64), 1
        while len(parents):
            start, stop = self.start[parents], self.stop[parents]
            differing = codes[start] ^ codes[stop - 1]
            bit = (np.frexp(differing)[1] - 1).clip(0)
            cut = np.where(differing > 0, np.searchsorted(codes, codes[stop - 1] >> bit << bit), (start + stop) // 2)
            left = count + 2 * np.arange(len(parents))
            self.left[parents], self.start[left], self.stop[left] = left, start, cut
            self.start[left + 1], self.stop[left + 1] = cut, stop
            levels.append(parents)
            children, count = np.arange(count, count + 2 * len(parents)), count + 2 * len(parents)
            parents = children[self.stop[children] - self.start[children] > 1]
        self.low, self.high = (corner[self.order[self.start]].T.copy() for corner in boxes or (points, points))
        self.exposure = exposure[self.order[self.start]]
        for parents in reversed(levels):
            left = self.left[parents]
            self.low[:, parents] = np.minimum(self.low[:, left], self.low[:, left + 1])
            self.high[:, parents] = np.maximum(self.high[:, left], self.high[:, left + 1])
            self.exposure[parents] = np.maximum(self.exposure[left], self.exposure[left + 1])
        self.size = np.linalg.norm(self.high - self.low, axis=0) + 1

    def cut(self, centre: np.ndarray, reach: np.ndarray, k: int) -> np.ndarray:
        """For each of T balls, ``[T, k]`` nodes that hold every site once. There must be at least k sites.

        The k − 1 clusters with the largest size / distance³ are opened. Kriging into a gap leans on its outermost
        sites, which screen those behind, so their clusters count as larger. A child never outranks its parent, so it
        is enough to open all above a threshold, and to lower that until there are enough.
        """
        count, centre = len(reach), np.ascontiguousarray(centre.T)

        def rank(ball: np.ndarray, node: np.ndarray) -> np.ndarray:
            square, radius = np.zeros(len(ball)), reach.take(ball)
            for low, high, x in zip(self.low, self.high, centre.take(ball, 1), strict=True):
                square += np.square(x - np.minimum(np.maximum(x, low.take(node)), high.take(node)))
            inner = np.square(radius)
            size = self.size.take(node) + _EXPOSED * np.minimum(self.exposure.take(node), 2 * radius)
            return size / np.where(square > inner, square * np.sqrt(square) / radius, inner / _TOUCHING)

        # The frontier: a ball, a node, the slot in which its parent listed it, and its priority.
        ball, node = np.arange(count), np.zeros(count, np.int64)
        frontier = [ball, node, np.full(count, -1), rank(ball, node)]
        threshold, totals, opened = 1 / reach, np.zeros(count, np.int64), []
        while len(frontier[0]):
            ball, node, _, priority = frontier
            passes = priority >= threshold.take(ball)
            passing = np.flatnonzero(passes)  # indices take a fraction of the time that masks do
            opened.append([x.take(passing) for x in frontier])
            opened_ball, opened_node = opened[-1][:2]
            added = np.bincount(opened_ball, minlength=count)
            threshold[(totals + 2 * added < k - 1) & (added < k // 8) | (added == 0)] /= _RELAXATION
            waiting = np.flatnonzero(~passes & ((added > 0) | (totals < k - 1)).take(ball))
            children = self.left.take(opened_node).repeat(2)
            children[1::2] += 1
            inner = np.flatnonzero(self.left.take(children) >= 0)
            ball, node = opened_ball.take(inner >> 1), children.take(inner)
            new = ball, node, 2 * totals.sum() + inner, rank(ball, node)
            frontier = [np.concatenate([x.take(waiting), y]) for x, y in zip(frontier, new, strict=True)]
            totals += added
        ball, node, slot, priority = map(np.concatenate, zip(*opened, strict=True))
        best = _by_ball_and_priority(ball, priority)[(totals.cumsum() - totals)[:, None] + np.arange(k - 1)]
        closed = np.ones(2 * len(node) + 1, bool)
        closed[slot[best]] = False
        slots = np.stack([2 * best, 2 * best + 1], -1).ravel()
        slots = slots.compress(closed.take(slots))
        return (self.left.take(node.take(slots >> 1)) + (slots & 1)).reshape(count, k)


def _by_ball_and_priority(ball: np.ndarray, priority: np.ndarray) -> np.ndarray:
    """``np.lexsort((-priority, ball))``, but faster. Priorities that agree to about five digits tie.

    One integer holds the ball, the leading bits of the positive priority, and the position.
    """
    ball_bits, position_bits = int(ball.max()).bit_length(), len(ball).bit_length()
    keys = ball.astype(np.int64) << (63 - ball_bits) | (np.iinfo(np.int64).max - priority.view(np.int64)) >> ball_bits
    return np.sort(keys >> position_bits << position_bits | np.arange(len(ball))) & (2**position_bits - 1)


def find_exposure(tree: KDTree) -> np.ndarray:
    """For each site on the edge of a gap, about how far the gap reaches beyond it, and 0 for the others."""
    points, exposure = tree.data, np.zeros(tree.n)
    for rows in np.array_split(np.arange(tree.n), -(-tree.n // 2**16)):
        distance, index = nearest(tree, points[rows], min(_SURROUNDING, tree.n))
        outward, radius = points[rows] - points[index].mean(1), distance[:, -1]
        length = np.linalg.norm(outward, axis=1)
        live = np.flatnonzero(length > radius / 5)
        while len(live):  # double a ball that touches the site, for as long as it is nearly empty
            centre = points[rows[live]] + outward[live] * (radius[live] / length[live])[:, None]
            live = live[nearest(tree, centre, 1)[0][:, 0] > 0.75 * radius[live]]
            exposure[rows[live]], radius[live] = radius[live], 2 * radius[live]
            live = live[radius[live] < EXTENT / 4]
    return exposure


def _averages(tree: ClusterTree, nodes: np.ndarray, weights: np.ndarray) -> Any:
    """The sparse matrix that takes each node's weighted mean of the sites."""
    sizes = tree.stop[nodes] - tree.start[nodes]
    node, starts = np.arange(len(nodes)).repeat(sizes), np.r_[0, sizes.cumsum()]
    sites = tree.order[np.arange(len(node)) + (tree.start[nodes] - starts[:-1])[node]]
    shares = weights[sites] / np.bincount(node, weights[sites])[node]
    return csr_array((shares, sites, starts), shape=(len(nodes), len(weights)))


class Clusters:
    """Some nodes of a tree, as observations of the field at their centroids.

    Attributes:
        sites: The centroids, and the relative noise of each cluster's mean.
        columns: The means of M.
    """

    def __init__(self, tree: ClusterTree, nodes: np.ndarray, sites: Sites, columns: Tensor) -> None:
        sparse_columns, columns = (columns, sites.X[:, :0]) if isinstance(columns, SparseRows) else (None, columns)
        device, d, origin = columns.device, sites.coords.shape[1], sites.coords[0].detach()
        bounds = tree.start[nodes], tree.stop[tree.left[nodes].clip(0)], tree.stop[nodes], tree.order[tree.start[nodes]]
        self.start, middle, self.stop, first = torch.from_numpy(np.stack(bounds)).to(device)
        order, single = torch.from_numpy(tree.order).to(device), self.stop - self.start == 1

        # By precision, since any other weights bias pseudo-data, whose values go with their noise. The bounds allow
        # for a site with no noise, and keep every weight within what the running sums resolve.
        noise = sites.relative_noise.double()
        usual = noise.mean().clamp_max(10 * noise.median()).clamp_min(1e-300)
        weight = (1e-3 + noise / usual).reciprocal().clamp_min(1e-6)
        table = torch.column_stack([torch.ones_like(noise), weight * noise, sites.coords - origin, columns])
        sums = running_sums((weight[:, None] * table)[order])
        self.running_noise, total = sums[:, 1], sums[self.stop] - sums[self.start]
        self.weight, mean = total[:, 0], (total / total[:, :1]).to(columns)

        coords = (origin + mean[:, 2 : 2 + d]).where(~single[:, None], sites.coords[first])
        noise = (mean[:, 1] / self.weight).to(columns).clamp_min(0).where(~single, sites.relative_noise[first])
        self.sites = Sites(coords, coords[:, :0], noise)
        self.columns = mean[:, 2 + d :].where(~single[:, None], columns[first])
        if sparse_columns is not None:
            self.columns = sparse_columns.combined(_averages(tree, nodes, weight.cpu().numpy()))

        # The mean over a cluster is Gauss's three-point rule, along the line between its halves' centroids.
        several = (~single).nonzero()[:, 0]
        half = take(sums, middle[several]) - take(sums, self.start[several])
        lean = (half[:, 2 : 2 + d] / half[:, :1]).to(columns) - mean[several, 2 : 2 + d]
        share = (half[:, :1] / total[several, :1]).to(columns).clamp(1e-6, 1 - 1e-6)
        step, centre = lean * (12 / 5 * share / (1 - share)).sqrt(), coords[several]
        self.several, self.rule = several, torch.stack([centre - step, centre, centre + step], 1)

    def mismatch(self, kernel: Kernel) -> Tensor:
        """The variance of the difference between the field's mean over each cluster and its value at the centroid."""
        contrast = self.rule.new_tensor([5, -10, 5]) / 18
        variance = correlate(kernel, self.rule, self.rule) @ contrast @ contrast
        return variance.new_zeros(len(self.sites)).index_copy(0, self.several, variance.clamp_min(0))

    def noise(self, mismatch: Tensor, noise_ratio: Tensor) -> Tensor:
        """``[B, clusters]``, the variance of each about the field at its centroid, for B noise ratios."""
        return noise_ratio[:, None] * self.sites.relative_noise + mismatch

    def draw_noise(self, mismatch: Tensor, noise_ratio: Tensor, count: int, drawing: Drawing) -> Tensor:
        """``[clusters, count]``. Clusters that share sites share their noise, as increments of one random walk."""
        ends, where = torch.cat([self.start, self.stop]).unique(return_inverse=True)
        steps = safe_sqrt(self.running_noise[ends].diff(prepend=self.running_noise[:1]))
        walk = running_sums(steps[:, None] * drawing.normal(steps, len(ends), count))[1:]
        noise = (walk[where[len(self.start) :]] - walk[where[: len(self.start)]]) / self.weight[:, None]
        own = drawing.normal(mismatch, len(noise), count)
        return safe_sqrt(noise_ratio) * noise.to(own) + safe_sqrt(mismatch)[:, None] * own
