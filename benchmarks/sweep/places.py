"""Polygons, and fields that are known everywhere, so that their means over polygons and depths are."""

from collections.abc import Callable

import numpy as np
import shapely

Field = Callable[[np.ndarray], np.ndarray]
_WAVES = 1000


def any_field(rng: np.random.Generator, reach: float, nu: float, dimensions: int = 2) -> Field:
    """A sum of random waves, with a sill of 1 and a Matérn correlation that is about 0.05 at that `reach`."""
    decay = {0.5: 3, 1.5: 4.744}[nu] / reach
    waves = decay * rng.normal(size=(dimensions, _WAVES)) / np.sqrt(rng.chisquare(2 * nu, _WAVES))
    phases = rng.uniform(0, 2 * np.pi, _WAVES)

    def field(at: np.ndarray) -> np.ndarray:
        parts = np.array_split(at, len(at) // 2000 + 1)
        sums = [np.cos((part @ waves + phases).astype(np.float32)).sum(1, float) for part in parts]
        return np.concatenate(sums) * np.sqrt(2 / _WAVES)

    return field


def tiling(rng: np.random.Generator, count: int) -> np.ndarray:
    """Voronoi's polygons of random points, over the unit square."""
    square = shapely.box(0, 0, 1, 1)
    cells = shapely.voronoi_polygons(shapely.multipoints(rng.random((count, 2))), extend_to=square)
    return shapely.intersection(shapely.get_parts(cells), square)


def means_over(polygons: np.ndarray, field: Field, side: int = 16) -> np.ndarray:
    """From a lattice over each one's box."""
    steps, bounds = (np.indices((side, side)).reshape(2, -1).T + 0.5) / side, shapely.bounds(polygons)[:, None]
    points = bounds[..., :2] + steps * (bounds[..., 2:] - bounds[..., :2])
    inside = shapely.contains_xy(polygons[:, None], points[..., 0], points[..., 1])
    return np.bincount(inside.nonzero()[0], field(points[inside])) / inside.sum(1)
