"""The empirical semivariogram of the trend's residuals."""

import numpy as np
import scipy
from scipy.spatial.distance import pdist
from torch import Tensor

from ..inputs import Observations, trend_residuals

_SITES = 3000  # the pairs among this many sites are plenty
_BINS = 15


def diameter(coords: Tensor) -> float:
    """The largest distance, or 1 if there is none. It is exact up to 3,000 sites; beyond, the outermost count."""
    points = coords.detach().cpu().double().numpy()
    outermost = np.argsort(np.linalg.norm(points - points.mean(0), axis=1))[-_SITES:]
    return float(pdist(points[outermost]).max()) or 1.0


def lag_bins(distance: np.ndarray, largest: float) -> tuple[np.ndarray, np.ndarray]:
    """Each pair's bin, and whether it is in one of those that reach to about half the largest distance."""
    reach = max(largest / 2, np.quantile(distance, 0.25))
    # Bins are narrow at short distances, which set the nugget. On a grid, exact edges would leave them to rounding.
    bins = ((distance / reach) ** (2 / 3) * (_BINS - 1e-6)).astype(int)
    return bins, bins < _BINS


def semivariogram(data: Observations) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean distance, semivariance and count of pairs in each bin, out to half the largest distance."""
    rows = np.random.default_rng(0).permutation(len(data.y))[:_SITES]
    points = data.sites.coords.detach().cpu().double().numpy()[rows]
    residual = trend_residuals(data, data.y)[rows, None]
    distance, half_square = pdist(points), pdist(residual, "sqeuclidean") / 2
    bins = lag_bins(distance, diameter(data.sites.coords))[0]
    counts, distances, sums = (np.bincount(bins, x, _BINS)[:_BINS] for x in (None, distance, half_square))
    used = counts > 0
    return distances[used] / counts[used], sums[used] / counts[used], counts[used]


def sill_and_nugget(data: Observations) -> tuple[float, float]:
    """From an exponential model, by least squares weighted to the short distances. Neither is below 1% of the sum."""
    distance, semivariance, counts = semivariogram(data)
    if not semivariance.any() or not distance.any():
        return 1.0, 1.0
    distance, unit = distance / distance.max(), semivariance.max()
    weight = np.sqrt(counts) / np.maximum(distance, 0.5 / _BINS)
    fits = [
        scipy.optimize.nnls(np.stack([weight * -np.expm1(-distance / scale), weight], 1), weight * semivariance / unit)
        for scale in np.geomspace(0.03, 1, 40)
    ]
    best = min(fits, key=lambda fit: fit[1])[0] * unit
    sill, nugget = np.maximum(best, best.sum() / 100)
    return sill, nugget
