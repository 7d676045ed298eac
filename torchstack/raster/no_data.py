"""A raster's packing, and which of its values mean "no data".

Attributes survive arithmetic, so a no-data value or a valid range may describe values that are gone. Neither xarray nor
rioxarray checks that, or applies a valid range at all. So what the attributes declare is held against the values.
"""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..findings import Finding, warn

CODE_NAMES = "_FillValue", "missing_value", "fill_value", "nodata", "nodatavals", "NoData", "nodata_value"
PACKING = {"scale_factor": 1, "add_offset": 0, "scales": 1, "offsets": 0}
_NUMBER = re.compile(r"(?<![\w.])[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|inf)", re.IGNORECASE)
# What netCDF writes in masked cells of each type, with no attribute. Bytes have none.
_DEFAULT_FILLS = {"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295, "i8": -9223372036854775806}
_DEFAULT_FILLS |= dict.fromkeys(("f4", "f8"), 15 * 2**119)
_FEW_CELLS = 0.1  # of all
_FEW_CODES = 16  # as many as products reserve for cloud, water, night and the like
_APART = 0.25  # of the valid values' range

Range = tuple[float, float]


class NoData(NamedTuple):
    """The values that mean no data: some codes, and all that lie outside a range."""

    codes: tuple[float, ...] = ()
    valid: Range = (-np.inf, np.inf)

    def find(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):  # a float32 holds its code rounded
            codes = np.array(self.codes, values.dtype if values.dtype.kind == "f" else float)
        return (values < self.valid[0]) | (values > self.valid[1]) | np.isin(values, codes)

    def blank(self, values: np.ndarray) -> np.ndarray:
        """With NaN for no data. Integers become float64."""
        return np.where(self.find(values), np.nan, values)


class Declared(NamedTuple):
    """What a raster's attributes say means no data.

    Attributes:
        name: What messages call the raster.
        codes: The no-data values.
        ranges: The valid range, in each of the units that it may have been given in, the likeliest first.
        is_as_read: True if the values seem to come straight from a file. Arithmetic drops the sign of that.
    """

    name: str
    codes: tuple[float, ...]
    ranges: tuple[Range, ...]
    is_as_read: bool

    @classmethod
    def of(cls, raster: xr.DataArray, name: str) -> "Declared | None":
        if raster.dtype.kind not in "iuf":
            return None
        codes = _codes(raster.attrs) + _default_fill(raster)
        # The encoding is in the file's units, so its codes say nothing about values that have been scaled since.
        if not is_packed(raster.encoding):  # Zarr's `fill_value` there is for storage, and is no mask
            codes += _codes(raster.encoding | {"fill_value": None})
        ranges = _valid_ranges(raster, name)
        is_as_read = bool({"dtype", "rasterio_dtype", "source"} & set(raster.encoding))
        return cls(name, tuple(codes), ranges, is_as_read) if codes or ranges else None

    @property
    def needs_values(self) -> bool:
        """True if `settle` may overrule the attributes."""
        return bool(self.ranges) or (not self.is_as_read and bool({0, 1} & set(self.codes)))

    @property
    def at_face_value(self) -> NoData:
        return NoData(self.codes, *self.ranges[:1])

    def settle(self, *samples: np.ndarray) -> NoData:
        """Keep what some of the raster's values follow, and warn of a range that they do not."""
        values = np.concatenate([sample.ravel() for sample in samples])
        values = values[~np.isnan(values)]
        other_codes = tuple(code for code in self.codes if code not in (0, 1))
        if not self.is_as_read and set(np.unique(values[~NoData(other_codes).find(values)])[:3]) == {0, 1}:
            return NoData(other_codes)  # a comparison, such as (cover == 2).astype(int)
        values = values[~NoData(self.codes).find(values)]
        for valid in self.ranges:
            if self._is_followed(valid, values):
                return NoData(self.codes, valid)
        if not self.ranges:
            return NoData(self.codes)
        outside = values[self.at_face_value.find(values)]
        low, high = self.ranges[0]
        if np.ptp(outside) == 0 and len(np.unique(values)) > 2:
            warn(Finding("just outside range", name=self.name, value=outside[0], low=low, high=high))
            return self.at_face_value
        warn(Finding("range not followed", name=self.name, low=low, high=high, least=values.min(), most=values.max()))
        return NoData(self.codes)

    def _is_followed(self, valid: Range, values: np.ndarray) -> bool:
        """True if the values outside the range show two of three signs of being invalid ones."""
        is_outside = NoData((), valid).find(values)
        outside, inside = values[is_outside].astype(float), values[~is_outside].astype(float)
        if not len(outside) or not len(inside):
            return not len(outside)
        distance = np.abs(outside - outside.clip(inside.min(), inside.max())).min()
        are_apart = distance > _APART * np.ptp(inside) > 0
        are_codes = len(np.unique(outside)) <= min(_FEW_CODES, len(np.unique(inside)) // 4 + 1)
        are_few = are_codes or is_outside.mean() <= _FEW_CELLS
        return sum([self.is_as_read, bool(are_apart), bool(are_few)]) >= 2

    def warn_of_code_among(self, values: np.ndarray) -> None:
        """Arithmetic may have moved true values onto a code. A real code lies beyond all of them."""
        others = values[~NoData(self.codes).find(values) & ~np.isnan(values)]
        for code in () if self.is_as_read or not len(others) else self.codes:
            if others.min() < code < others.max() and (count := int(NoData((code,)).find(values).sum())):
                warn(Finding("code among values", name=self.name, code=code, count=count))


def unpacked(raster: xr.DataArray) -> xr.DataArray:
    """In true units, as if its file had been opened with ``mask_and_scale=True``. Nothing is read yet."""
    if not is_packed(raster.attrs):
        return raster
    variable, (scale, offset) = raster.variable.to_base_variable().copy(deep=False), _packing(_of_its_band(raster))
    variable.attrs = {key: x for key, x in raster.attrs.items() if key not in (*CODE_NAMES, *PACKING)}
    variable.attrs |= {"scale_factor": scale, "add_offset": offset}
    if codes := _codes(raster.attrs):
        variable.attrs["_FillValue"] = codes[0]
    variable.encoding = {key: x for key, x in raster.encoding.items() if key not in (*CODE_NAMES, *PACKING)}
    variable = xr.decode_cf(xr.Dataset({"x": variable}), decode_times=False, decode_timedelta=False)["x"].variable
    variable.attrs["nodata"] = np.array(codes[1:]) * scale + offset
    return raster.to_dataset(name="values").assign(values=variable)["values"].rename(raster.name)


def _of_its_band(raster: xr.DataArray) -> dict[Any, Any]:
    """Its attributes. A GeoTIFF's lists of scales and offsets stay whole when one band is selected."""
    lists = {key: own for key in ("scales", "offsets") if len(set(own := _numbers(raster.attrs.get(key)))) > 1}
    band = raster.coords.get("band", np.zeros(0))
    if lists and (band.size != 1 or band.dtype.kind not in "iu"):
        raise ValueError("the raster's bands are packed with different scales; open it with mask_and_scale=True")
    return raster.attrs | {key: own[band.item() - 1] for key, own in lists.items()}


def _packing(attributes: Mapping[Any, Any]) -> tuple[float, float]:
    """The scale and the offset."""
    scale = _numbers(attributes.get("scale_factor", attributes.get("scales", 1)))[0]
    return scale, _numbers(attributes.get("add_offset", attributes.get("offsets", 0)))[0]


def _codes(attributes: Mapping[Any, Any]) -> list[float]:
    return list(dict.fromkeys(code for key in CODE_NAMES for code in _numbers(attributes.get(key))))


def _default_fill(raster: xr.DataArray) -> list[float]:
    """That of a variable which netCDF4 read, if it declares none of its own; unpacked as xarray unpacks."""
    encoding, stored = raster.encoding, np.dtype(raster.encoding.get("dtype", raster.dtype)).str[1:]
    if "original_shape" not in encoding or "_FillValue" in encoding | raster.attrs or stored not in _DEFAULT_FILLS:
        return []
    fill = np.array([_DEFAULT_FILLS[stored]], np.result_type(raster.dtype, np.float32))
    fill *= encoding.get("scale_factor", 1)
    fill += encoding.get("add_offset", 0)
    return fill.tolist()


def is_packed(attributes: Mapping[Any, Any]) -> bool:
    return any(number != plain for name, plain in PACKING.items() for number in _numbers(attributes.get(name)))


def _numbers(value: Any) -> list[float]:
    """Those in an attribute, without NaN. A GeoTIFF's tags come back as text, such as "[  0 100]"."""
    items = _NUMBER.findall(value) if isinstance(value, str) else np.ravel(value).tolist()
    return [float(item) for item in items if item is not None and not np.isnan(float(item))]


def _valid_ranges(raster: xr.DataArray, name: str) -> tuple[Range, ...]:
    """CF gives a packed variable's range in packed units, though some products give it in the values' own."""
    attrs, encoding = raster.attrs, raster.encoding
    if "valid_range" in attrs:
        ends = _numbers(attrs["valid_range"])
    elif "valid_min" in attrs or "valid_max" in attrs:
        ends = _numbers(attrs.get("valid_min", -np.inf)) + _numbers(attrs.get("valid_max", np.inf))
    else:
        return ()
    if len(ends) != 2:
        warn(Finding("bad range", name=name))
        return ()
    stored = np.dtype(encoding.get("dtype", float))
    if str(encoding.get("_Unsigned")).lower() == "true":  # NetCDF 3 stores 250 as the signed byte −6
        ends = [end + 256**stored.itemsize if -np.inf < end < 0 else end for end in ends]
    low, high = ends
    if not is_packed(encoding):
        return ((low, high),)
    scale, offset = _packing(encoding)
    slack = 0.5 * (stored.kind in "iu")  # unpacking rounds, and the ends themselves are valid
    first, second = sorted([(low - slack) * scale + offset, (high + slack) * scale + offset])
    return (first, second), (low, high)
