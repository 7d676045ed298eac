"""Numbers, arrays and options."""

import datetime
import numbers
from collections.abc import Callable, Collection
from typing import Any, NoReturn

import narwhals.stable.v2 as nw
import numpy as np
import torch
from torch import Tensor

from ..findings import name_rows
from ..runtime.derivatives import require_reverse_mode

_ROUNDING = 4 * torch.finfo(torch.float32).eps
_INSTEAD_OF_NUMBERS = {
    "X": "pass categorical covariates in a data frame",
    "y": "check the arguments' order; classes need family='categorical' or 'ordinal'",
}


class MissingValues(ValueError):
    """So that a caller who knows further ways out can add them."""


def row_numbers(mask: Any) -> np.ndarray:
    return np.flatnonzero(mask.cpu().numpy() if isinstance(mask, Tensor) else mask)


def describe_rows(bad: Any) -> str:
    """``rows 17, 40`` for a mask over the rows."""
    return name_rows(row_numbers(bad))


def refuse_rows(bad: Tensor, problem: str, way_out: str, describe: Callable[[Any], str] = describe_rows) -> None:
    if bad.any():
        raise ValueError(f"{problem} ({describe(bad.reshape(len(bad), -1).any(1))}); {way_out}")


def refuse_missing(bad: Tensor | np.ndarray, name: str, kind: str = "missing or infinite") -> None:
    """Raise if a mask of bad values has any."""
    if not bad.any():
        return
    if bad.ndim == 0:
        raise ValueError(f"{name} must be finite")
    count, rows = int(bad.sum()), describe_rows(bad.reshape(len(bad), -1).any(1))
    raise MissingValues(f"{name} has {count} {kind} value{'s' * (count > 1)} ({rows}); drop or fill those rows")


def refuse_several(y: Tensor, taker: str, way_out: str = "pass one column of y at a time") -> None:
    if y.ndim > 1:
        raise ValueError(f"y has {y.shape[1]} columns, but {taker} takes one outcome; {way_out}")


def refuse_times(name: str) -> NoReturn:
    way_out = (
        "pass them as time=" if name.startswith("coords") else "convert them to numbers, such as days since a start"
    )
    raise TypeError(f"{name} holds dates or times; {way_out}")


def is_missing(value: object) -> bool:
    return value is None or type(value).__name__ in ("NAType", "NaTType") or value != value


def as_tensor(value: Any, name: str, *, finite: bool = True) -> Tensor:
    """A float64 copy of any array of real numbers. A tensor keeps its device and its graph."""
    if isinstance(value, list | tuple) and value and all(isinstance(item, Tensor) for item in value):
        value = torch.stack(list(value))
    if isinstance(value, Tensor):
        require_reverse_mode(value, name)
        if value.is_complex():
            raise TypeError(f"{name} holds complex numbers; pass real ones")
        tensor = (value.cpu() if value.device.type == "mps" else value).to(torch.float64, copy=True)
    else:
        tensor = torch.from_numpy(_as_array(value, name))
    if finite:
        refuse_missing(~tensor.isfinite(), name)
    return tensor


def narrowed(value: Any) -> Any:
    """A Polars series or frame with its 128-bit integers as floats, since NumPy has none. Anything else as it is."""
    if nw.dependencies.is_polars_series(value):
        return value.cast(float) if str(value.dtype).endswith("Int128") else value
    if nw.dependencies.is_polars_dataframe(value) and any(str(kind).endswith("Int128") for kind in value.dtypes):
        return value.with_columns(map(narrowed, value.get_columns()))
    return value


def _as_array(value: Any, name: str) -> np.ndarray:
    try:
        array = np.asanyarray(narrowed(value))
    except ValueError as error:
        raise ValueError(f"{name} is not rectangular: its rows differ in length") from error
    if array.dtype.kind in "OUS":
        items = array.ravel().tolist()
        for item in items:
            if isinstance(item, datetime.date | datetime.timedelta | np.datetime64):
                refuse_times(name)
            if not (isinstance(item, numbers.Number | np.bool_) or is_missing(item)) or isinstance(item, complex):
                otherwise = _INSTEAD_OF_NUMBERS.get(name.split()[0], "check the arguments' order")
                raise TypeError(f"{name} holds {item!r:.60}, which is not a number; convert it, or {otherwise}")
        array = np.array([np.nan if is_missing(item) else float(item) for item in items]).reshape(array.shape)
    if array.dtype.kind in "Mm":
        refuse_times(name)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} has type {array.dtype}; convert it to real numbers")
    return np.asarray(np.ma.filled(array.astype(np.float64, order="C"), np.nan))


def as_number(value: Any, name: str, *, zero: bool = False) -> Tensor:
    """One positive number, as a tensor of shape ``[]``; with `zero`, 0 is allowed too."""
    number = as_tensor(value, name, finite=False)
    if number.numel() != 1:
        raise ValueError(f"{name} must be one number; got shape {list(number.shape)}")
    item = number.item()
    if not (0 < item < np.inf or (zero and item == 0)):
        raise ValueError(f"{name} must be finite and {'0 or greater' if zero else 'greater than 0'}; got {item:g}")
    return number.reshape(())


def snap_to_whole(values: Tensor) -> Tensor:
    """A proportion times its trials may miss a whole number by rounding, even that of float32."""
    whole = values.round()
    return whole.where((values - whole).abs() <= (_ROUNDING * whole.abs()).clamp(1e-12, 0.01), values)


def as_count(value: Any, name: str, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number, {minimum} or greater; got {value!r}")
    if int(value) < minimum:
        raise ValueError(f"{name} must be {minimum} or greater; got {value}")
    return int(value)


def check_level(level: float) -> None:
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95; got {level}")


def check_option(value: Any, name: str, allowed: Collection[Any]) -> None:
    value = bool(value) if isinstance(value, np.bool_) else value
    if not any(isinstance(value, type(option)) and value == option for option in allowed):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}; got {value!r}")


def find_device(device: torch.device | str | None, *values: object) -> torch.device:
    """The requested device, or else that of the first tensor that is not on the CPU."""
    if device is None:
        device = next((x.device for x in values if isinstance(x, Tensor) and x.device.type != "cpu"), "cpu")
    device = torch.device(device)
    if device.type == "mps":
        raise ValueError('MPS has no float64, which the weights need at any dtype; pass device="cpu"')
    return device
