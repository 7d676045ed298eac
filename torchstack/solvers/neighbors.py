"""Nearest neighbours from SciPy's k-d tree. Results are ``[queries, k]`` indices, with −1 where too few exist."""

from collections.abc import Callable
from functools import cache

import numpy as np
import scipy
import torch
from gpytorch.kernels import Kernel
from scipy.spatial import KDTree
from scipy.special import ndtri
from torch import Tensor

from ..inputs import outwards
from ..kernels import features
from ..runtime.sparse import SparseRows, dense

_GROUPS = 16  # trees built at each level of `OtherFolds`
_CHUNK = 2**16  # queries at once, to bound the memory of oversized searches
_CACHE_BITS = 8  # along each axis
_SYMMETRIC = 1e-6  # a skewness that rounding may give
EXTENT = 2**26  # of embedded data

Found = tuple[np.ndarray, np.ndarray]


class Embedding:
    """A map to a space in which near means well correlated, and the data spans [0, `EXTENT`] at its widest.

    Its results are rounded, so that the tied distances of a grid break in the same way in any units. Maps that are
    equal but for rounding have equal keys, and so share their neighbours. The sites of any `frame` set the
    directions of the first two axes, so that tiles and clusters turn with the map.
    """

    def __init__(self, kernel: Kernel, coords: Tensor, frame: Tensor | None = None) -> None:
        found = features(kernel, coords)
        self.linear = isinstance(found, Tensor)
        self.key: object
        if isinstance(found, Tensor):
            form, origin = (found @ found.mT).cpu().numpy(), coords[0].detach().double()
            axes = _axes(form, 64 if frame is None else 2**40)
            matrix = found.new_tensor(axes)
            if frame is not None and axes.shape[1] > 1:
                plane, others = matrix.tensor_split([2], 1)
                matrix = torch.cat([plane @ _lean((frame.double() - origin) @ plane), others], 1)
            self.key, self.features = axes.astype(np.float32).tobytes(), lambda x: (x.double() - origin) @ matrix
        else:
            self.key, self.features = kernel, found
        self.low, high = (end(self.features(coords), 0) for end in (torch.amin, torch.amax))
        span = (high - self.low).amax()
        self.scale = EXTENT / span.where(span > 0, 1)

    def exactly(self, sites: Tensor) -> Tensor:
        """Without rounding, and with gradients."""
        return (self.features(sites) - self.low) * self.scale

    def __call__(self, sites: Tensor) -> np.ndarray:
        return self.exactly(sites).detach().round().cpu().numpy()


def _axes(form: np.ndarray, steps: int) -> np.ndarray:
    """A root of the quadratic form, in proportion, and without the axes that it ignores.

    Only the angles are rounded, to so many `steps`. Rounding the scales would make neighbours depend on their units.
    """
    scale = np.sqrt(form.diagonal()) if form.any() else np.ones(len(form))
    used = np.where(scale > 0, scale, 1)
    values, vectors = np.linalg.eigh(np.round(form / used / used[:, None] * steps) / steps)
    return (scale[:, None] / scale.max() * (vectors * np.sqrt(values.clip(1 / 128))) @ vectors.T)[:, scale > 0]


def _lean(points: Tensor) -> Tensor:
    """A ``[2, 2]`` turn or reflection to axes along which the points are skewed. Symmetric ones keep their axes."""
    centred = points - points.mean(0)
    centred = centred * centred.square().mean().clamp_min(1e-300).rsqrt()
    squares = centred.square().sum(1)
    skew, higher_skew = torch.stack([squares, squares.square()]) @ centred / len(points)
    first = skew.where(skew.norm() > _SYMMETRIC, skew.new_tensor([1, 0]))
    second = first.flip(0) * first.new_tensor([-1, 1])
    return torch.stack([first, second.where(higher_skew @ second > -(_SYMMETRIC**2), -second)], 1) / first.norm()


def take(values: Tensor, index: Tensor) -> Tensor:
    """``values[index]``, several times faster. An index of −1 gives row 0."""
    if isinstance(values, SparseRows):
        return dense(values[index.flatten().clamp_min(0)]).unflatten(0, index.shape)
    return values.index_select(0, index.flatten().clamp_min(0)).unflatten(0, index.shape)


def nearest(tree: KDTree, points: np.ndarray, k: int) -> Found:
    """Distances and indices, nearest first."""
    workers = torch.get_num_threads() if len(points) > 500 else 1
    distance, index = (x.reshape(*points.shape[:-1], k) for x in tree.query(points, k, workers=workers))
    index[index == tree.n] = -1
    return distance, index


def surrounding(search: Callable[[np.ndarray, int], Found], points: np.ndarray, k: int) -> np.ndarray:
    """Each point's k / 3 nearest, then those nearest to a spiral around it, and the next nearest if these repeat.

    Deep in a gap, the k nearest all lie in one patch of its edge. The spiral also finds the other sides.
    """
    distance, index = (x[:, 0] for x in search(points[:, None], k))
    near = -(-k // 3)
    if near == k:
        return index
    radius = np.nan_to_num(distance[:, near - 1, None, None], posinf=0)
    around = search(points[:, None] + radius * _spiral(k - near, points.shape[1]), 1)[1][..., 0]
    return first_distinct(np.hstack([index[:, :near], around, index[:, near:]]), k)


def first_distinct(index: np.ndarray, k: int) -> np.ndarray:
    """The first k distinct indices of each row, and then −1."""
    order = np.argsort(index, axis=1, kind="stable")
    repeated = np.empty(index.shape, bool)
    np.put_along_axis(repeated, order, np.diff(np.take_along_axis(index, order, 1), prepend=-1) == 0, 1)
    first = np.argsort(repeated, axis=1, kind="stable")[:, :k]
    return np.take_along_axis(np.where(repeated, -1, index), first, 1)


@cache
def _spiral(count: int, dimensions: int) -> np.ndarray:
    """Points in evenly spread directions, at radii from 0.8 to 2.5."""
    uniform = scipy.stats.qmc.Halton(dimensions, scramble=False).random(count + 2)[2:]  # the first two can be 0
    directions = ndtri(uniform)
    return directions / np.linalg.norm(directions, axis=1)[:, None] * np.geomspace(0.8, 2.5, count)[:, None]


def z_order(points: np.ndarray, most_bits: int = 26) -> np.ndarray:
    """For points in [0, `EXTENT`], their places along a curve that fills one half of space before the other."""
    d = points.shape[1]
    bits = min(52 // d, most_bits)  # so that a code is exact as a float
    cells = (points * (2**bits / EXTENT)).clip(0, 2**bits - 1).astype(np.int64)
    codes = np.zeros(len(points), np.int64)
    for bit in range(bits):
        for axis in range(d):
            codes |= (cells[:, axis] >> bit & 1) << (bit * d + axis)
    return codes


def ordering(points: np.ndarray) -> np.ndarray:
    """A fixed random order: early sites are spread over the whole region, so they carry the long distances."""
    return outwards(points)[np.random.default_rng(0).permutation(len(points))]


def in_cache_order(points: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Many rows of `points`, ordered so that consecutive searches visit the same part of a tree."""
    return rows if len(rows) < _CHUNK // 4 else rows[np.argsort(z_order(points[rows], _CACHE_BITS), kind="stable")]


def earlier(points: np.ndarray, order: np.ndarray, k: int, wanted: slice = slice(None)) -> np.ndarray:
    """For each of the `wanted` points, its nearest among those that come before it in `order`."""
    n, start, (first_row, last_row, _) = len(points), 0, wanted.indices(len(points))
    result, rank = np.full((last_row - first_row, k), -1, np.int32), np.empty(n, np.int32)
    rank[order] = np.arange(n)
    while start < n:
        # A tree that reaches a little past the block holds mostly earlier points, so short searches suffice.
        stop = min(max(start * 4 // 3, 2 * k + 2), n)
        members, own = np.flatnonzero(rank < stop), rank[first_row:last_row]
        tree = KDTree(points[members], balanced_tree=False)
        block = in_cache_order(points, first_row + np.flatnonzero((start <= own) & (own < stop)))
        for rows in np.array_split(block, len(block) // _CHUNK + 1):
            width = k + k // 2 + 1
            while len(rows):
                index = nearest(tree, points[rows], width)[1]
                found = members[index]
                valid = (index >= 0) & (rank[found] < rank[rows, None])
                first = np.argsort(~valid, axis=1, kind="stable")[:, :k]
                result[rows - first_row] = np.take_along_axis(np.where(valid, found, -1), first, 1)
                rows, width = rows[valid.sum(1) < np.minimum(rank[rows], k)], 2 * width
        start = stop
    return result


class OtherFolds:
    """Finds the points nearest to a query, outside the query's own fold.

    Folds are dealt into a few groups, each with a tree of the points outside it, and the groups are searched within
    in the same way. So the cost stays near linear for any number of folds. Small folds need only one tree.
    """

    def __init__(self, points: np.ndarray, folds: np.ndarray) -> None:
        self.points, self.folds, self.largest = points, folds, np.bincount(folds).max()
        self.trees: dict[int, tuple[np.ndarray, KDTree]] = {}
        self.groups: dict[int, tuple[np.ndarray, OtherFolds]] = {}

    def tree(self, group: int = -1) -> tuple[np.ndarray, KDTree]:
        """The points of the other groups, or for group −1 all the points; and their tree."""
        if group not in self.trees:
            members = np.flatnonzero(self.folds % _GROUPS != group)
            self.trees[group] = members, KDTree(self.points[members], balanced_tree=False)
        return self.trees[group]

    def _outside(self, group: int, queries: np.ndarray, k: int) -> Found:
        members, tree = self.tree(group)
        distance, index = nearest(tree, queries, k)
        return distance, np.append(members, -1)[index] if group >= 0 else index

    def nearest(self, queries: np.ndarray, folds: np.ndarray, k: int) -> Found:
        """For ``[m, ..., d]`` queries in the ``[m]`` folds."""
        if self.largest <= max(k, 2):
            distance, index = self._outside(-1, queries, k + self.largest)
            own = self.folds[index] == folds.reshape(-1, *[1] * (queries.ndim - 1))
            if self.largest == 1 and own[..., 0].all():  # each point has found itself first
                return distance[..., 1:], index[..., 1:]
            return _closest(np.where(own, np.inf, distance), np.where(own, -1, index), k)
        distance, index = np.full((*queries.shape[:-1], k), np.inf), np.full((*queries.shape[:-1], k), -1)
        for group in np.unique(folds % _GROUPS):
            rows = np.flatnonzero(folds % _GROUPS == group)
            far, found = self._outside(group, queries[rows], k)
            if self.folds.max() >= _GROUPS:
                if group not in self.groups:
                    members = np.flatnonzero(self.folds % _GROUPS == group)
                    self.groups[group] = members, OtherFolds(self.points[members], self.folds[members] // _GROUPS)
                members, within = self.groups[group]
                near, local = within.nearest(queries[rows], folds[rows] // _GROUPS, k)
                far, found = _closest(
                    np.concatenate([far, near], -1), np.concatenate([found, np.append(members, -1)[local]], -1), k
                )
            distance[rows], index[rows] = far, found
        return distance, index


def _closest(distance: np.ndarray, index: np.ndarray, k: int) -> Found:
    best = np.argsort(distance, kind="stable")[..., :k]
    return np.take_along_axis(distance, best, -1), np.take_along_axis(index, best, -1)
