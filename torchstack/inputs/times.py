"""Numbers, dates and durations as one column of numbers."""

import datetime as dt
from dataclasses import dataclass
from numbers import Number
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import torch
from torch import Tensor

from .arrays import as_tensor, is_missing, narrowed, refuse_missing

_MICROSECONDS_A_DAY = 86_400 * 10**6
_OTHER_YEARS = {"360_day": 360, "all_leap": 366, "julian": 365}  # the days in a year of such a calendar
_NUMBERS, _NAIVE, _ZONED, _DURATIONS = "numbers", "dates without a time zone", "dates with a time zone", "durations"


@dataclass(frozen=True)
class Clock:
    """How a fit read its times. Numbers stay as they are; the others become days since `origin`, in microseconds."""

    kind: str
    origin: int

    @classmethod
    def learn(cls, time: Any) -> "Clock":
        kind, values = _parse(time)
        return cls(kind, 0 if kind == _NUMBERS or values.numel() == 0 else int(values.min()))

    @property
    def unit(self) -> str | None:
        return None if self.kind == _NUMBERS else "days"

    @property
    def origin_in_days(self) -> float:
        return self.origin / _MICROSECONDS_A_DAY

    @property
    def is_zoned(self) -> bool:
        return self.kind == _ZONED

    def times(self, values: Tensor) -> Any:
        """The inverse of `read`. Dates with a time zone come back in UTC."""
        if self.kind == _NUMBERS:
            return values
        micro = (values.detach().cpu().double().numpy() * _MICROSECONDS_A_DAY).round().astype(np.int64) + self.origin
        times = micro.view("m8[us]" if self.kind == _DURATIONS else "M8[us]")
        return np.array([time.replace(tzinfo=dt.UTC) for time in times.tolist()]) if self.kind == _ZONED else times

    def read(self, time: Any, count: int, argument: str = "time") -> Tensor:
        """``[count]``, from as many times or from one."""
        kind, values = _parse(time, argument)
        if kind != self.kind and values.numel():
            raise TypeError(f"{argument} holds {kind}, but the data's times are {self.kind}; make them alike")
        values = values.expand(count) if values.ndim == 0 else values
        values = values[:, 0] if values.ndim == 2 and values.shape[1] == 1 else values
        if values.shape != (count,):
            raise ValueError(f"{argument} has shape {list(values.shape)}, but there are {count} sites")
        return values if kind == _NUMBERS else (values - self.origin).double() / _MICROSECONDS_A_DAY


def _parse(time: Any, argument: str = "time") -> tuple[str, Tensor]:
    """The kind, and numbers or whole microseconds. Zoned dates are taken in UTC."""
    if isinstance(time, Tensor):
        return _NUMBERS, as_tensor(time, argument)
    time = narrowed(time)
    kind, series = _NAIVE, nw.from_native(time, allow_series=True, pass_through=True)
    if isinstance(series, nw.DataFrame) and len(series.columns) == 1:
        series = series.get_column(series.columns[0])
    if isinstance(series, nw.Series):
        if getattr(series.dtype, "time_zone", None):
            kind, series = _ZONED, series.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
        time = series.to_numpy()
    array = np.asanyarray(time)
    if array.dtype.kind in "OUS":
        kind, array = _parse_objects(array, argument)
    if array.dtype.kind not in "Mm":
        return _NUMBERS, as_tensor(array, argument)
    refuse_missing(np.isnat(array) | np.ma.getmaskarray(array), argument, "missing")
    micro = np.array(array, f"{array.dtype.kind}8[us]").view(np.int64)
    return _DURATIONS if array.dtype.kind == "m" else kind, torch.from_numpy(micro)


def _parse_objects(array: np.ndarray, argument: str) -> tuple[str, np.ndarray]:
    items = array.ravel().tolist()
    refuse_missing(np.reshape([is_missing(item) for item in items], array.shape), argument, "missing")
    items = list(map(_as_date, items))
    if all(isinstance(item, dt.timedelta) for item in items):
        return _DURATIONS, array.astype("m8[us]")
    if all(isinstance(item, Number) for item in items):
        return _NUMBERS, array
    if odd := [item for item in items if not isinstance(item, dt.date | np.datetime64)]:
        is_name = len(items) == 1 and str(odd[0]).isidentifier()
        way_out = "pass the column itself" if is_name else "convert it to numbers or dates, as with pandas.to_datetime"
        raise TypeError(f"{argument} holds {odd[0]!r:.40}; {way_out}")
    zoned = [getattr(item, "tzinfo", None) is not None for item in items]
    if any(zoned) and not all(zoned):
        raise TypeError(f"{argument} mixes dates with and without a time zone; make them alike")
    plain = [item.astimezone(dt.UTC).replace(tzinfo=None) for item in items] if zoned[0] else items
    return _ZONED if zoned[0] else _NAIVE, np.array(plain, "M8[us]").reshape(array.shape)


def _as_date(item: Any) -> Any:
    """A pandas period as its start, and a date of cftime as the ordinary one. Anything else as it is."""
    if type(item).__name__ == "Period":
        return item.start_time
    if not type(item).__module__.startswith("cftime"):
        return item
    into_day = dt.timedelta(hours=item.hour, minutes=item.minute, seconds=item.second, microseconds=item.microsecond)
    if item.calendar not in _OTHER_YEARS:
        month = np.datetime64(f"{item.year:04}-{item.month:02}")
        return month + np.timedelta64(dt.timedelta(item.day - 1) + into_day)
    # Such a calendar has days that ours lacks, so each date keeps its share of its year.
    start, end = (np.datetime64(f"{year:04}", "us") for year in (item.year, item.year + 1))
    days = _OTHER_YEARS[item.calendar] + (item.calendar == "julian" and item.year % 4 == 0)
    return start + (end - start) * ((item.dayofyr - 1 + into_day / dt.timedelta(1)) / days)
