"""Where a raster is: its CRS and its axes, as rioxarray and pyproj read them.

Those are imported only for a raster that says something about its place, so plain grids need xarray alone.
"""

import re
from collections.abc import Hashable, Mapping
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr

from ..findings import Finding, warn
from ..inputs import direction, names_degrees
from ..runtime.extras import needs_extra

_MAPPING_ATTRS = {"crs_wkt", "spatial_ref", "grid_mapping_name", "GeoTransform"}
_DEGREES_EAST = re.compile("degrees?_?e(ast)?", re.IGNORECASE)  # all of CF's spellings
_MOST_KM = 20_040  # half of the way round the Earth
_OFF_LATTICE = 0.01  # of a cell
_Attributes = tuple[tuple[Any, tuple[Any, ...]], ...]


def rio(raster: xr.DataArray | xr.Dataset) -> Any:
    with needs_extra("raster", "rioxarray", "a raster with a CRS"):
        import rioxarray  # noqa: F401
    return raster.rio


def is_grid_mapping(variable: Any) -> bool:
    return isinstance(variable, xr.DataArray) and variable.size == 1 and bool(_MAPPING_ATTRS & set(variable.attrs))


def _declared_mapping(raster: xr.DataArray) -> str | None:
    """CF's longer form, "crs: x y", starts with the name too."""
    declared = raster.encoding.get("grid_mapping", raster.attrs.get("grid_mapping"))
    return str(declared).split(":")[0].strip() if declared else None


def grid_mapping(raster: xr.DataArray) -> Hashable | None:
    """The name of the coordinate that holds the CRS. Arithmetic loses the encoding that says which."""
    holders = [name for name, coordinate in raster.coords.items() if is_grid_mapping(coordinate)]
    declared = _declared_mapping(raster)
    return declared if declared in holders else next(iter(holders), None)


def with_grid_mapping(raster: xr.DataArray, siblings: Mapping[Any, Any]) -> xr.DataArray:
    """Plain ``open_dataset`` leaves the CRS in a variable of its own. Find it beside the raster, or in its file."""
    name = _declared_mapping(raster)
    if grid_mapping(raster) is not None:
        return raster
    if name is None:  # as with rioxarray, a dataset's own attribute serves all its layers
        shared = getattr(siblings, "attrs", {}).get("crs")
        return raster if shared is None or "crs" in raster.attrs else raster.assign_attrs(crs=shared)
    holder, source = siblings.get(name), raster.encoding.get("source")
    if source is not None and getattr(holder, "encoding", {}).get("source", None) != source:
        holder = None  # it may be another file's
        with suppress(OSError, ValueError), xr.open_dataset(source, decode_cf=False) as file:
            holder = file.get(name)
    if holder is None or not is_grid_mapping(holder):
        return raster
    return raster.assign_coords({name: xr.Variable((), 0, holder.attrs)})


def _as_tuples(attrs: Mapping[Any, Any]) -> _Attributes:
    """Attributes as a cache's key. Anything that cannot be hashed, such as a dict, is no part of a CRS."""
    flat = {key: tuple(np.array(value, dtype=object).flat) for key, value in attrs.items()}
    return tuple((key, values) for key, values in flat.items() if all(isinstance(x, Hashable) for x in values))


@lru_cache(maxsize=16)
def _crs_of_mapping(attributes: _Attributes) -> Any:
    """PROJ can take a third of a second over CF's parameters, and every layer of a file repeats them."""
    attrs = {key: values[0] if len(values) == 1 else values for key, values in attributes}
    return rio(xr.DataArray(0, {"spatial_ref": xr.Variable((), 0, attrs)})).crs


def read_crs(raster: xr.DataArray, name: str) -> Any:
    """A ``pyproj.CRS``, or None. One that is declared but cannot be read gets a warning."""
    mapping = grid_mapping(raster)
    if mapping is None and "crs" not in raster.attrs:
        if lost := _declared_mapping(raster):
            warn(Finding("lost crs", name=name, mapping=lost))
        return None
    # Stand-ins, since rioxarray looks under one name only, and remembers its first answer.
    by_attribute = rio(xr.DataArray(0, attrs={key: x for key, x in raster.attrs.items() if key == "crs"}))
    import pyproj

    with suppress(ValueError, pyproj.exceptions.CRSError):
        by_mapping = None if mapping is None else _crs_of_mapping(_as_tuples(raster[mapping].attrs))
        if (found := by_attribute.crs if by_mapping is None else by_mapping) is not None:
            crs = pyproj.CRS(found)
            return crs.sub_crs_list[0] if crs.is_compound else crs  # heights play no part in a map
    if "crs" in raster.attrs or set(raster[mapping].attrs) & _MAPPING_ATTRS != {"GeoTransform"}:
        warn(Finding("unreadable crs", name=name))
    return None


def is_plain_degrees(crs: Any) -> bool:
    """True for longitudes from Greenwich and latitudes, on any datum. A rotated pole's are neither."""
    import pyproj

    crs = pyproj.CRS(crs)
    crs = crs.source_crs if crs.is_bound else crs  # with a shift of datum attached
    if not crs.is_geographic or crs.is_derived:
        return False
    return crs.axis_info[0].unit_name.lower() == "degree" and crs.prime_meridian.longitude == 0


def unit_of_axes(axis: xr.Variable, raster: xr.DataArray, crs: Any, name: str) -> float:
    """One step of a coordinate, in the units of its CRS. Weather models often give kilometres for a CRS in metres."""
    units = str(axis.attrs.get("units", "")).lower()
    if not crs.is_projected or not units.startswith(("km", "kilomet", "rad")):
        return 1.0
    if np.abs(axis[dict.fromkeys(axis.dims, [0, -1])].to_numpy()).max() > _MOST_KM:
        return 1.0  # they have been converted, and arithmetic has kept the attribute
    mapping = grid_mapping(raster)
    attrs = {} if mapping is None else raster[mapping].attrs
    has_text = "crs_wkt" in attrs or "spatial_ref" in attrs
    if units.startswith("rad") or (not has_text and (attrs.get("false_easting") or attrs.get("false_northing"))):
        raise ValueError(
            f"{name} has coordinates in {units}, which its CRS does not know of; "
            "convert them to metres, set their units attribute to 'm', and give a CRS in metres with rio.write_crs"
        )
    return 1000 / crs.axis_info[0].unit_conversion_factor


def in_kilometres(crs: Any) -> Any:
    """The same projection, with its axes in kilometres."""
    description = crs.to_json_dict()
    projected = description.get("source_crs", description)  # with a shift of datum attached
    projected.pop("id", None)
    for axis in projected["coordinate_system"]["axis"]:
        axis["unit"] = {"type": "LinearUnit", "name": "kilometre", "conversion_factor": 1000}
    return type(crs).from_json_dict(description)


def _direction(name: Hashable, attrs: Mapping[Any, Any]) -> str | None:
    """From a coordinate's name, or else from what CF says of it."""
    clues = name, *(attrs.get(key, "") for key in ("axis", "standard_name", "units"))
    return next(filter(None, (direction(str(clue)) for clue in clues)), None)


def east_first(raster: xr.DataArray, dims: list[Hashable]) -> list[Hashable] | None:
    """The two dimensions of space in the order east, north; or None if nothing says which is which."""
    if hasattr(raster, "rio"):
        with suppress(RuntimeError):  # rioxarray's, if it finds none
            found = [raster.rio.x_dim, raster.rio.y_dim]
            if set(found) == set(dims):
                return found
    ranks = [{"east": -1, None: 0, "north": 1}[_direction(dim, raster[dim].attrs)] for dim in dims]
    if ranks[0] == ranks[1]:
        return None
    return dims if ranks[0] < ranks[1] else dims[::-1]


def are_degrees(coordinates: Mapping[Hashable, xr.Variable]) -> bool:
    """True if two coordinates, east first, say that they are longitude and latitude."""
    names, attrs = list(map(str, coordinates)), next(iter(coordinates.values())).attrs
    by_attribute = attrs.get("standard_name") == "longitude" or _DEGREES_EAST.fullmatch(str(attrs.get("units")))
    return bool(by_attribute) or names_degrees(names) == names


def _are_positions(coordinate: xr.DataArray) -> bool:
    return "units" not in coordinate.attrs and bool((np.diff(coordinate) == 1).all())


def centre_coordinates(
    raster: xr.DataArray, dims: list[Hashable], name: str, on_earth: bool
) -> dict[Hashable, xr.Variable]:
    """The two coordinates of the cells' centres, east first, for `dims` in that order.

    Each follows one dimension, unless the grid is rotated or curved.
    """
    spread = {key: x.variable for key, x in raster.coords.items() if set(x.dims) == set(dims)}
    by_direction = {_direction(key, x.attrs): key for key, x in spread.items()}
    if {"xc", "yc"} <= set(spread):  # rioxarray's names for a rotated GeoTIFF's
        by_direction = {"east": "xc", "north": "yc"}
    is_spread = {"east", "north"} <= set(by_direction)
    has_axes = all(dim in raster.coords for dim in dims)
    axes = {dim: raster[dim].variable for dim in dims}
    # Without a CRS, only longitudes and latitudes say where a grid is (CF, section 5.2).
    is_placed = grid_mapping(raster) is not None or "crs" in raster.attrs or are_degrees(axes)
    is_placed = is_placed and not all(_are_positions(raster[dim]) for dim in dims)
    if has_axes and (is_placed or not (is_spread and on_earth)):
        return axes
    if is_spread:
        return {by_direction[side]: spread[by_direction[side]] for side in ("east", "north")}
    mapping = grid_mapping(raster)
    if mapping is None or "GeoTransform" not in raster[mapping].attrs:
        absent = [dim for dim in dims if dim not in raster.coords]
        raise ValueError(f"{name} has no coordinates for {absent}; add them with assign_coords")
    a, b, c, d, e, f = rio(raster).write_grid_mapping(mapping).rio.transform()[:6]
    column, row = (xr.Variable(dim, np.arange(raster.sizes[dim]) + 0.5) for dim in dims)
    if b == d == 0:
        return {"x": a * column + c, "y": e * row + f}
    return {"xc": a * column + b * row + c, "yc": d * column + e * row + f}


def fit_transform(east: xr.Variable, north: xr.Variable, dims: list[Hashable]) -> np.ndarray | None:
    """``[2, 3]``, from (column, row, 1) at the cells' corners to a rotated grid's coordinates. None if it is curved."""
    columns, rows = (np.unique(np.linspace(0, east.sizes[dim] - 1, 5).round().astype(int)) for dim in dims)
    if min(len(columns), len(rows)) < 2:
        return None
    some = dict(zip(dims, (columns, rows), strict=True))
    places = np.column_stack([x.isel(some).transpose(*dims).to_numpy().ravel() for x in (east, north)])
    cells = np.array([(column + 0.5, row + 0.5, 1) for column in columns for row in rows])
    transform = np.linalg.lstsq(cells, places - places[0], rcond=None)[0].T
    is_lattice = np.abs(cells @ transform.T + places[0] - places).max() <= _OFF_LATTICE * np.abs(transform[:, :2]).max()
    return transform + np.outer(places[0], [0, 0, 1]) if is_lattice else None
