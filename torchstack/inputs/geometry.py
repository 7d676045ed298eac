"""GeoPandas points, and coordinate reference systems. Neither package is imported until a caller brings them."""

import sys
from functools import lru_cache
from typing import Any

import numpy as np
import torch

from ..findings import Finding, warn
from ..runtime.extras import needs_extra
from .arrays import refuse_rows
from .pieces import Cut

WGS84 = "EPSG:4326"
_AREAS = "Polygon", "MultiPolygon", "GeometryCollection"
_UNITS = {"metre": "m", "kilometre": "km", "foot": "ft", "US survey foot": "ft"}


def as_geometries(value: Any) -> Any:
    """A ``GeoSeries``, or None if the value holds no geometries."""
    geopandas = sys.modules.get("geopandas")
    if geopandas is None:
        return None
    if isinstance(value, Cut):
        return value.geometries
    if isinstance(value, geopandas.GeoDataFrame):
        return None if value.active_geometry_name not in value else value.geometry
    if isinstance(value, geopandas.array.GeometryArray):
        return geopandas.GeoSeries(value)
    return value if isinstance(value, geopandas.GeoSeries) else None


def has_polygons(geometries: Any) -> bool:
    return geometries is not None and bool(geometries.geom_type.isin(_AREAS).any())


def learn_crs(geometries: Any, lonlat: bool) -> tuple[str | None, bool, str | None]:
    """The fit's CRS as text, whether it is in degrees, and the unit of a projected one."""
    crs = geometries.crs
    if crs is None:
        return None, lonlat, None
    unit = crs.axis_info[0].unit_name
    if crs.is_geographic:
        return crs.to_wkt() if unit.lower() == "degree" else WGS84, True, None
    if lonlat:
        raise ValueError(f"lonlat=True takes degrees, but the points are in {crs.name}; leave it out")
    return crs.to_wkt(), False, _UNITS.get(unit, unit)


def check_crs(geometries: Any, crs: str | None, argument: str) -> None:
    if crs is not None and geometries.crs is None:
        raise ValueError(f"{argument} has no CRS, but the fit has one; say which it is with set_crs")


def read_points(geometries: Any, argument: str) -> np.ndarray:
    """``[n, 2]``, east then north, in their own CRS. A multipoint of one point is that point."""
    kinds = geometries.geom_type.to_numpy()
    empty = (geometries.isna() | geometries.is_empty).to_numpy()
    refuse_rows(torch.tensor(empty), f"{argument} has missing or empty geometries", "drop those rows")
    other = ~np.isin(kinds, ["Point", "MultiPoint"]) | (geometries.count_coordinates().to_numpy() != 1)
    if other.any():
        way_out = "for averages over polygons, use torchstack.geo.predict_areas"
        refuse_rows(torch.tensor(other), f"{argument} takes points, but has a {kinds[other][0]}", way_out)
    if geometries.has_z.any() and geometries.get_coordinates(include_z=True).z.nunique() > 1:
        warn(Finding("heights", argument=argument))
    return geometries.get_coordinates().to_numpy()


def reproject(points: np.ndarray, source: Any, target: Any) -> np.ndarray:
    """``[n, 2]`` in another CRS. If either is unknown, the two are taken to be the same."""
    if is_same_crs(source, target):
        return points
    transformer = _transformer(source, target)
    axes = points.T.tolist() if len(points) == 1 else points.T  # pyproj takes an array of one for a number
    moved = np.column_stack(transformer.transform(*axes))
    problem = f"some points cannot be taken from {transformer.source_crs.name} to {transformer.target_crs.name}"
    refuse_rows(torch.tensor(~np.isfinite(moved)), problem, "check that their CRS is the right one")
    return moved


def is_same_crs(first: Any, second: Any) -> bool:
    """True also if either is unknown."""
    return first is None or second is None or _transformer(first, second) is None


@lru_cache(maxsize=16)
def _transformer(source: Any, target: Any) -> Any:
    """None if the two are the same. Making one takes far longer than moving a polygon."""
    with needs_extra("geo", "pyproj"):
        from pyproj import CRS, Transformer
    is_same = CRS(source).equals(target, ignore_axis_order=True)
    return None if is_same else Transformer.from_crs(source, target, always_xy=True)
