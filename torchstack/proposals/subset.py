"""The sites that stand for a large data set."""

import numpy as np
from scipy.spatial import KDTree

_CLUSTER = 12  # sites in each cluster


def subset(points: np.ndarray, size: int, seed: int) -> np.ndarray:
    """Scattered sites show the long distances, and small clusters the short ones that thinning would lose."""
    scattered = np.random.default_rng(seed).choice(len(points), size // 3, replace=False)
    points = np.round((points - points.min(0)) / (np.ptp(points, axis=0).max() or 1) * 2**26)  # ties as in any units
    centres = points[scattered[: 2 * size // 3 // (_CLUSTER - 1)]]
    return np.union1d(scattered, KDTree(points, balanced_tree=False).query(centres, _CLUSTER)[1])
