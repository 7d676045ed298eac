"""Nearest neighbours from SciPy's k-d tree. Results are ``[queries, k]`` indices, with −1 where too few exist."""

from collections.abc import Callable

import numpy as np
import torch
from gpytorch.kernels import Kernel
from scipy.spatial import KDTree
from torch import Tensor

from ..kernels import metric

_GROUPS = 16  # trees built at each level of `in_other_folds`
_CHUNK = 2**16  # queries at once, to bound the memory of oversized searches


def embedding(kernel: Kernel, coords: Tensor) -> tuple[bytes, Callable[[Tensor], np.ndarray]]:
    """A map to a space in which near means well correlated, and a key that is equal for equal maps.

    The map and its results are rounded. Then similar kernels share their neighbours, and the tied distances of
    a grid break in the same way in any units.
    """
    form = metric(kernel, coords.shape[1], coords.device).cpu().numpy()
    scale = np.sqrt(form.diagonal())
    used = np.where(scale > 0, scale, 1)
    values, vectors = np.linalg.eigh(np.round(form / used / used[:, None] * 64) / 64)
    scale = (scale > 0) * 2 ** (np.round(8 * np.log2(used / used.max())) / 8)
    axes = scale[:, None] * (vectors * np.sqrt(values.clip(1 / 128))) @ vectors.T
    points = coords.detach().cpu().double().numpy()
    origin = points.min(0)
    axes /= np.ptp((points - origin) @ axes, axis=0).max() or 1

    def embed(sites: Tensor) -> np.ndarray:
        return np.round((sites.detach().cpu().double().numpy() - origin) @ axes * 2**26)

    return axes.tobytes(), embed


def query(tree: KDTree, points: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Distances and indices, nearest first."""
    workers = torch.get_num_threads() if len(points) > 500 else 1
    distance, index = (x.reshape(len(points), k) for x in tree.query(points, k, workers=workers))
    return distance, np.where(index < tree.n, index, -1)


def earlier(points: np.ndarray, order: np.ndarray, k: int) -> np.ndarray:
    """Each point's nearest among those that come before it in `order`."""
    n, rank = len(points), np.argsort(order)
    result, start = np.full((n, k), -1, np.int32), 0
    while start < n:
        # A tree that reaches a little past the block holds mostly earlier points, so short searches suffice.
        stop = min(max(start * 4 // 3, 2 * k + 2), n)
        members = np.sort(order[:stop])  # the given order is often spatial, which suits the cache
        tree, block = KDTree(points[members], balanced_tree=False), np.sort(order[start:stop])
        for rows in np.array_split(block, -(-len(block) // _CHUNK)):
            width = k + k // 2 + 1
            while len(rows):
                index = query(tree, points[rows], width)[1]
                found = members[index]
                valid = (index >= 0) & (rank[found] < rank[rows, None])
                first = np.argsort(~valid, axis=1, kind="stable")[:, :k]
                result[rows] = np.take_along_axis(np.where(valid, found, -1), first, 1)
                rows, width = rows[valid.sum(1) < np.minimum(rank[rows], k)], 2 * width
        start = stop
    return result


def in_other_folds(points: np.ndarray, folds: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Distances and indices of each point's nearest outside its own fold.

    Folds are dealt into a few groups with one tree each, and the groups are searched within, so that the cost
    stays near linear for any number of folds.
    """
    distance, index = np.full((len(points), k), np.inf), np.full((len(points), k), -1, np.int32)
    for group in range(min(folds.max() + 1, _GROUPS)):
        inside, outside = np.flatnonzero(folds % _GROUPS == group), np.flatnonzero(folds % _GROUPS != group)
        far, found = query(KDTree(points[outside], balanced_tree=False), points[inside], k)
        found = np.where(found < 0, -1, outside[found])
        if (within := folds[inside] // _GROUPS).any():
            near, local = in_other_folds(points[inside], within, k)
            far, found = np.hstack([far, near]), np.hstack([found, np.where(local < 0, -1, inside[local])])
            best = np.argsort(far, axis=1, kind="stable")[:, :k]
            far, found = np.take_along_axis(far, best, 1), np.take_along_axis(found, best, 1)
        distance[inside], index[inside] = far, found
    return distance, index
