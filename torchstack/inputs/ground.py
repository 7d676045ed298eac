"""Areas on the ground, for any CRS. PROJ's geodesics take degrees, whatever unit the CRS has."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
import pyproj
import shapely

from .geometry import reproject

_DISTORTION = 0.01  # within this of the ground's, a polygon's area is that in its projection, as a GIS gives it
_STEP = 1e-7  # of the Earth's radius, for derivatives
_SEGMENTS = 1000  # of a polygon's outline, whose edges are straight in its CRS and curve on the ground


@lru_cache(maxsize=16)
def _on_earth(crs: Any) -> pyproj.CRS | None:
    """None for a site's own grid, or no CRS."""
    return None if crs is None or pyproj.CRS(crs).geodetic_crs is None else pyproj.CRS(crs)


def _degrees(points: np.ndarray, crs: Any) -> np.ndarray:
    """``[2, m]``, longitudes from any meridian, and latitudes."""
    base = crs.geodetic_crs
    return reproject(points, crs, base).T * math.degrees(base.axis_info[0].unit_conversion_factor)


def _signed_scale(points: np.ndarray, crs: Any) -> np.ndarray:
    """The square metres in a unit of area at each point. It is negative if the CRS is a mirror image."""
    geod = crs.get_geod()
    step = _STEP * (1 if crs.is_geographic else geod.a) / crs.axis_info[0].unit_conversion_factor
    here = _degrees(points, crs)
    (east, _, width), (north, _, height) = (geod.inv(*here, *_degrees(points + x, crs)) for x in step * np.eye(2))
    return width * height * np.sin(np.radians(east - north)) / step**2


def ground_scale(points: np.ndarray, crs: Any) -> np.ndarray | float:
    """In proportion, the ground that a unit of area covers at each of ``[m, 2]`` points."""
    crs = _on_earth(crs)
    if crs is None or len(points) < 2:
        return 1.0
    scale = np.abs(_signed_scale(points, crs))
    return 1.0 if crs.is_projected and np.ptp(scale) < _DISTORTION * scale.mean() else scale


def ground_areas(polygons: np.ndarray, crs: Any) -> np.ndarray:
    """In km² if there is a CRS."""
    planar = shapely.area(polygons)
    if crs is None:
        return planar
    crs = pyproj.CRS(crs)
    in_plane = planar * (crs.axis_info[0].unit_conversion_factor / 1000) ** 2
    if crs.geodetic_crs is None:
        return in_plane
    inner = shapely.get_coordinates(shapely.point_on_surface(polygons))
    rough = planar * _signed_scale(np.r_[inner, inner[:1]], crs)[:-1]  # pyproj takes an array of one for a number
    ground = np.array([_area(*each, crs) for each in zip(polygons, rough, strict=True)]) / 1e6
    return ground if crs.is_geographic else np.where(np.abs(in_plane / ground - 1) < _DISTORTION, in_plane, ground)


def _area(polygon: Any, rough: float, crs: Any) -> float:
    """A ring's area is known only up to the whole Earth's, and its sign is that of its direction in the CRS."""
    geod, total = crs.get_geod(), 0.0
    for ring in shapely.get_rings(shapely.get_parts(shapely.normalize(polygon))):  # shells now run clockwise
        points = shapely.get_coordinates(shapely.segmentize(ring, polygon.length / _SEGMENTS))
        total -= np.sign(rough) * geod.polygon_area_perimeter(*_degrees(points, crs))[0]
    earth, least = 8 * geod.polygon_area_perimeter([0, 90, 0], [0, 0, 90])[0], abs(rough) / 1000
    return (total - least) % earth + least
