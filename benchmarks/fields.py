"""The data for the benchmarks of maps. It needs no peer, and works with any release."""

import numpy as np
from common import cells, elevation


def _sample(grid: np.ndarray, n: int) -> tuple[np.ndarray, ...]:
    """n cells with their values, and 2,000 others."""
    coords, y = cells(grid)
    seen, unseen = np.split(np.random.default_rng(0).permutation(len(y))[: n + 2000], [n])
    return coords[seen], y[seen], coords[unseen], y[unseen]


def spot_heights(n: int) -> tuple[np.ndarray, ...]:
    """From the smooth terrain of the jacksboro grid."""
    return _sample(elevation("jacksboro"), n)


def skewed(n: int) -> tuple[np.ndarray, ...]:
    """From the exponential of a rough field, with ν = 0.5 and a little noise. The local sill gets weight on it."""
    rng, frequency = np.random.default_rng(0), np.hypot(*np.meshgrid(*[np.fft.fftfreq(1024, 1 / 1024)] * 2))
    field = np.fft.ifft2(np.fft.fft2(rng.normal(size=frequency.shape)) * (16 + frequency**2) ** -0.75).real[:512, :512]
    return _sample(np.exp(0.8 * (field - field.mean()) / field.std() + 0.1 * rng.normal(size=field.shape)), n)


def waves(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Any number of sites in the unit square, on a skewed sum of waves of many lengths, with a little noise."""
    rng = np.random.default_rng(0)
    frequencies, phases = np.geomspace(3, 600, 40)[:, None] * rng.normal(size=(40, 2)), rng.uniform(0, 2 * np.pi, 40)
    coords = rng.random((n, 2))
    field = np.cos(coords @ frequencies.T + phases) @ np.geomspace(0.4, 0.01, 40)
    return coords, np.exp(field + 0.05 * rng.normal(size=n))


def lattice(coords: np.ndarray, side: int) -> np.ndarray:
    return np.stack(np.meshgrid(*np.linspace(coords.min(0), coords.max(0), side).T), -1).reshape(-1, 2)


FIELDS = {"terrain": spot_heights, "skewed": skewed}
