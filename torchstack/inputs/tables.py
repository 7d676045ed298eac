"""Arrays and data frames as numeric matrices, with the columns' names and levels remembered."""

import re
import unicodedata
from dataclasses import dataclass
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import torch
from torch import Tensor

from .arrays import as_tensor, find_device, is_missing, refuse_missing, refuse_times

_NUMBER = re.compile(r"\s*[<>≤≥~=$€£]*\s*[-+−]?[.,]?\d[\d.,'\s]*([eE][-+]?\d+)?\s*%?\s*")
_MAX_CODES = 12  # text columns with more whole numbers than this are measurements, not class codes
_MAX_LEVELS = 100  # text columns with more levels than this are identifiers or free text


@dataclass(frozen=True)
class Table:
    """The columns that a fit saw in one argument.

    Attributes:
        names: One for each column; made up unless `named`.
        levels: The levels of each categorical column. The first is the reference and has no dummy.
    """

    names: list[str]
    named: bool
    levels: dict[str, list[str]]

    @classmethod
    def learn(cls, value: Any, argument: str, *, categorical: bool = False) -> "Table":
        columns = _columns(value, argument)
        if columns is None:
            return cls([f"{argument}{j}" for j in range(_matrix(value, argument).shape[1])], False, {})
        levels = {}
        for name, column in columns.items():
            if categorical and (found := _levels(column, f"{argument} column {name!r}")) is not None:
                levels[name or argument] = found
        return cls([name or argument for name in columns], "" not in columns, levels)

    @property
    def encoded_names(self) -> list[str]:
        dummies = {name: [f"{name}[{level}]" for level in levels[1:]] for name, levels in self.levels.items()}
        return [encoded for name in self.names for encoded in dummies.get(name, [name])]

    def read(self, value: Any, argument: str) -> Tensor:
        """A float64 matrix with one column for each of `encoded_names`. Frames are matched by name."""
        frame = _columns(value, argument)
        columns: list[Any]
        if frame is None:
            matrix = _matrix(value, argument, width=len(self.names))
            if not self.levels and matrix.shape[1] == len(self.names):
                return matrix
            columns = list(matrix.mT)
        elif self.named and self.names and "" not in frame:
            if absent := [name for name in self.names if name not in frame]:
                raise ValueError(f"{argument} lacks the columns {absent} that the fit used; it has {list(frame)}")
            columns = [frame[name] for name in self.names]
        else:
            columns = list(frame.values())
        if len(columns) != len(self.names):
            raise ValueError(f"{argument} has {len(columns)} columns, but the fit used {len(self.names)}")
        encoded = [] if columns else [torch.empty(len(value), 0, dtype=torch.float64, device="cpu")]
        for name, column in zip(self.names, columns, strict=True):
            where = f"{argument} column {name!r}" if self.named else argument
            if name in self.levels:
                encoded.append(_dummies(column, self.levels[name], where))
            else:
                encoded.append(_numbers(column, where)[:, None])
        return torch.cat([block.to(find_device(None, *encoded)) for block in encoded], 1)


def read_labels(value: Any, argument: str) -> np.ndarray:
    """Codes 0, 1, … for one label of any type per row."""
    labels = np.ma.asarray(value.cpu() if isinstance(value, Tensor) else value)
    if labels.ndim == 2 and labels.shape[1] == 1:
        labels = labels[:, 0]
    if labels.ndim != 1:
        raise ValueError(f'{argument} must be "loo", a number of folds, or one label per site; got {value!r:.60}')
    if labels.dtype.kind in "iu" and not np.ma.is_masked(labels):
        return np.unique(labels.data, return_inverse=True)[1]
    items = labels.tolist()
    refuse_missing(np.array([is_missing(item) for item in items]), argument, "missing")
    return np.unique([_label(item) for item in items], return_inverse=True)[1]


def _columns(value: Any, argument: str) -> dict[str, nw.Series] | None:
    """The columns of a frame or series, or None for anything else. A series without a name is called ""."""
    try:
        table = nw.from_native(value, allow_series=True, pass_through=True)
    except nw.exceptions.DuplicateError as error:
        raise ValueError(f"{argument} has repeated column names; rename them") from error
    if isinstance(table, nw.LazyFrame):
        raise TypeError(f"{argument} is a lazy frame; collect it first")
    if isinstance(table, nw.Series):
        if table.dtype == nw.Array:  # Polars' form of a matrix
            return None
        return {"" if table.name is None else str(table.name): table}
    if isinstance(table, nw.DataFrame):
        columns = {str(name): table.get_column(name) for name in table.columns}
        if len(columns) < len(table.columns):
            raise ValueError(f"{argument} has column names that are the same as text, in {table.columns}; rename them")
        return columns
    return None


def column_names(value: Any, argument: str) -> list[str]:
    return list(_columns(value, argument) or ())


def _matrix(value: Any, argument: str, width: int = 1) -> Tensor:
    matrix = as_tensor(value, argument)
    if matrix.ndim not in (1, 2):
        raise ValueError(f"{argument} must have shape [n] or [n, columns]; got {list(matrix.shape)}")
    return matrix if matrix.ndim == 2 else matrix.reshape(len(matrix), 1 if len(matrix) else width)


def _numbers(column: nw.Series | Tensor, where: str) -> Tensor:
    if isinstance(column, Tensor):
        return column
    if column.dtype.is_temporal():
        refuse_times(where)
    if column.dtype.is_nested():
        raise TypeError(f"{where} holds several values in each row; give each a column of its own")
    if not column.dtype.is_numeric():
        _refuse_text_numbers([item for item in column.to_list() if isinstance(item, str)], where)
    return as_tensor(column.to_numpy(), where)


def _label(value: object) -> str:
    """One spelling for a level, whether it comes as 2, 2.0 or "2", and however its accents are composed."""
    text = str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)
    return unicodedata.normalize("NFC", text)


def _items(column: nw.Series | Tensor, where: str) -> list[Any]:
    items = column.tolist() if isinstance(column, Tensor) else column.to_list()
    if any(isinstance(item, list | dict | np.ndarray) for item in items[:1]):
        raise TypeError(f"{where} holds several values in each row; give each a column of its own")
    if any(map(is_missing, set(items))):
        refuse_missing(np.array([is_missing(item) for item in items]), where, "missing")
    return items


def _refuse_text_numbers(texts: list[str], where: str) -> None:
    distinct = list(dict.fromkeys(texts))
    numeric = [text for text in distinct if _NUMBER.fullmatch(text)]
    if numeric and (2 * len(numeric) >= len(distinct) or any(re.search(r"\d[.,]\d", text) for text in numeric)):
        culprit = next((text for text in distinct if not re.fullmatch(r"-?\d+(\.\d+)?", text)), distinct[0])
        raise ValueError(
            f"{where} holds numbers as text, such as {culprit!r}; convert it to numbers, "
            "or to a categorical type if these are classes"
        )


def _levels(column: nw.Series, where: str) -> list[str] | None:
    """The levels of a text or categorical column, or None for any other."""
    declared = column.dtype in (nw.Categorical, nw.Enum)
    if not declared and column.dtype not in (nw.String, nw.Object):
        return None
    distinct = list(dict.fromkeys(_items(column, where)))
    if not declared and not any(isinstance(item, str) for item in distinct):
        return None
    labels = list(dict.fromkeys(map(_label, distinct)))
    if declared:
        if column.dtype == nw.Categorical and not column.implementation.is_pandas_like():
            return sorted(labels)  # Polars keeps no order of its own
        present = set(labels)
        return [
            label for label in dict.fromkeys(map(_label, column.cat.get_categories().to_list())) if label in present
        ]
    if len(labels) > _MAX_CODES or not all(label.isdigit() for label in labels):
        _refuse_text_numbers(labels, where)
    if len(labels) > min(_MAX_LEVELS, max(len(column) // 2, _MAX_CODES)):
        raise ValueError(
            f"{where} has {len(labels)} distinct texts in {len(column)} rows, such as {labels[0]!r}; "
            "drop it, or convert it to a categorical type if these are classes"
        )
    return sorted(labels)


def _dummies(column: nw.Series | Tensor, levels: list[str], where: str) -> Tensor:
    items, position = _items(column, where), {level: code for code, level in enumerate(levels)}
    position = {_label(level): code for level, code in position.items()} | position  # older files keep any form
    codes = {item: position.get(item, position.get(_label(item))) for item in dict.fromkeys(items)}
    if unseen := [_label(item) for item, code in codes.items() if code is None]:
        raise ValueError(f"{where} has the level {unseen[0]!r}, which the fit did not see; it saw {levels}")
    coded = np.fromiter(map(codes.__getitem__, items), np.int64, len(items))
    return torch.from_numpy(coded[:, None] == np.arange(1, len(levels))).double()
