"""Arrays and data frames as numeric matrices, with the columns' names and levels remembered."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import torch
from torch import Tensor

from ..findings import Finding, warn
from ..runtime.batching import require_memory
from .arrays import as_tensor, find_device, is_missing, narrowed, refuse_missing, refuse_times
from .levels import MOST_LEVELS, as_label, in_order, level_finder, number_levels

_NUMBER = re.compile(r"\s*[<>≤≥~=$€£]*\s*[-+−]?[.,]?\d[\d.,'\s]*([eE][-+]?\d+)?\s*%?\s*")
_MAX_CODES = 12  # text columns with more whole numbers than this are measurements, not class codes
_MAX_LEVELS = 100  # text columns with more levels than this are identifiers or free text
_WIDE = 50  # a frame with more columns than this is worth reading in one piece


@dataclass(frozen=True)
class Table:
    """The columns that a fit saw in one argument.

    Attributes:
        names: One for each column; made up unless `named`.
        levels: The levels of each categorical column. The first is the reference and has no dummy.
        groups: Likewise, of each column that has random effects. These are not encoded at all.
    """

    names: list[str]
    named: bool
    levels: dict[str, list[str]]
    groups: dict[str, list[str]] = field(default_factory=dict)

    @classmethod
    def learn(cls, value: Any, argument: str, *, categorical: bool = False, groups: Sequence[Any] = ()) -> "Table":
        """`groups` has the names or positions of the columns with random effects."""
        if not groups and (wide := _wide_names(value)):
            return cls(wide, True, {})
        frame = _columns(value, argument)
        columns: dict[str, Any]
        if frame is None:
            matrix = _matrix(value, argument)
            if not groups:
                return cls([f"{argument}{j}" for j in range(matrix.shape[1])], False, {})
            columns = {f"{argument}{j}": column for j, column in enumerate(matrix.mT)}
        else:
            columns = {name or argument: column for name, column in frame.items()}
        table = cls(list(columns), frame is not None and "" not in frame, {})
        grouped = {table.find(column, "Random") for column in groups}
        for name, column in columns.items():
            where = f"{argument} column {name!r}"
            if name in grouped:
                table.groups[name] = in_order(set(map(as_label, set(_items(column, where)))))
            elif categorical and frame is not None and (found := _levels(column, where)) is not None:
                table.levels[name] = found
        return table

    def find(self, column: Any, taker: str) -> str:
        """The name of a column that is given by name or position."""
        names = self.names
        is_number = isinstance(column, Integral) and not isinstance(column, bool)
        if is_number and 0 <= int(column) < len(names):
            if str(column) in names and names[int(column)] != str(column):
                warn(Finding("position or name", taker=taker, position=column, name=names[int(column)]))
            return names[int(column)]
        if (is_number or isinstance(column, str)) and str(column) in names:
            return str(column)
        raise ValueError(f"{taker} takes names or positions of the columns of X, {abridge(names)}; got {column!r}")

    def encode_name(self, name: str) -> list[str]:
        """The names of the numeric columns that one column becomes."""
        if name in self.groups:
            return []
        return [f"{name}[{level}]" for level in self.levels[name][1:]] if name in self.levels else [name]

    @property
    def encoded_names(self) -> list[str]:
        return [encoded for name in self.names for encoded in self.encode_name(name)]

    def read(self, value: Any, argument: str) -> Tensor:
        """A float64 matrix with one column for each of `encoded_names`. Frames are matched by name."""
        if not self.levels and not self.groups and (matrix := self._in_one_piece(value, argument)) is not None:
            return matrix
        encoded = [torch.empty(len(value), 0, dtype=torch.float64, device="cpu")]
        for name, column, where in self._match(value, argument):
            if name in self.levels:
                encoded.append(_dummies(column, self.levels[name], where))
            elif name not in self.groups:
                encoded.append(_numbers(column, where)[:, None])
        device = find_device(None, *encoded)
        return torch.cat([block.to(device) for block in encoded], 1)

    def read_groups(self, value: Any, argument: str) -> Tensor:
        """``[n, groups]``, as from `number_levels`. A column that is left out has −1."""
        found = {name: np.full(len(value), -1) for name in self.groups}
        for name, column, where in self._match(value, argument):
            if name in found:
                found[name] = number_levels(_items(column, where), self.groups[name])
        return torch.from_numpy(np.column_stack(list(found.values()))).long()

    def new_levels(self, value: Any, argument: str) -> dict[str, tuple[list[str], bool]]:
        """For each column with random effects: the levels that the fit did not see, and whether all are such."""
        found = {}
        for name, column, where in self._match(value, argument) if self.groups else ():
            if name in self.groups:
                items, find = set(_items(column, where)), level_finder(self.groups[name])
                if new := [item for item in items if find(item) is None]:
                    found[name] = sorted(set(map(as_label, new))), len(new) == len(items)
        return found

    def _in_one_piece(self, value: Any, argument: str) -> Tensor | None:
        """An array or a wide frame that has just the right columns, all of finite numbers."""
        if _wide_names(value) == self.names:
            matrix = as_tensor(nw.from_native(narrowed(value)).to_numpy(), argument, finite=False)
            return matrix if matrix.isfinite().all() else None
        if _columns(value, argument) is not None:
            return None
        matrix = _matrix(value, argument, width=len(self.names))
        return matrix if matrix.shape[1] == len(self.names) else None

    def _match(self, value: Any, argument: str) -> list[tuple[str, Any, str]]:
        """Each of the fit's columns: its name, its values here, and what an error calls it. Groups may be left out."""
        frame, names = _columns(value, argument), self.names
        needed = [name for name in names if name not in self.groups]
        columns: list[Any]
        if frame is not None and self.named and names and "" not in frame:
            if absent := [name for name in needed if name not in frame]:
                raise ValueError(
                    f"{argument} lacks the columns {abridge(absent)} that the fit used; it has {abridge(list(frame))}"
                )
            names = [name for name in names if name in frame]
            columns = [frame[name] for name in names]
        else:
            columns = list(_matrix(value, argument, width=len(names)).mT if frame is None else frame.values())
            names = needed if len(columns) == len(needed) else names
        if len(columns) != len(names):
            way_out = "; pass only those, in the fit's order" * (len(columns) > len(names) > 0)
            raise ValueError(f"{argument} has {len(columns)} columns, but the fit used {len(names)}{way_out}")
        places = [f"{argument} column {name!r}" if self.named else argument for name in names]
        return list(zip(names, columns, places, strict=True))


def abridge(names: list[str]) -> str:
    """A list for a message. Spectra have thousands of columns."""
    return str(names) if len(names) <= 30 else f"{str(names[:20])[:-1]}, and {len(names) - 20:,} more]"


def _wide_names(value: Any) -> list[str] | None:
    """The names in a frame of many numeric columns, or None for anything else."""
    is_frame = nw.dependencies.is_pandas_dataframe(value) or nw.dependencies.is_polars_dataframe(value)
    if not is_frame or value.shape[1] <= _WIDE:
        return None
    names = list(map(str, value.columns))
    is_numeric = all(re.fullmatch(r"(u?int|float)\d+", str(kind).lower()) for kind in set(value.dtypes))
    return names if is_numeric and len(set(names) - {""}) == len(names) else None


def read_labels(value: Any, argument: str) -> np.ndarray:
    """Codes 0, 1, … for one label of any type per row."""
    labels = np.ma.asarray(value.cpu() if isinstance(value, Tensor) else narrowed(value))
    if labels.ndim == 2 and labels.shape[1] == 1:
        labels = labels[:, 0]
    if labels.ndim != 1:
        raise ValueError(f'{argument} must be "loo", a number of folds, or one label per site; got {value!r:.60}')
    if labels.dtype.kind in "iu" and not np.ma.is_masked(labels):
        return np.unique(labels.data, return_inverse=True)[1]
    items = labels.tolist()
    refuse_missing(np.array([is_missing(item) for item in items]), argument, "missing")
    return np.unique([as_label(item) for item in items], return_inverse=True)[1]


def sorted_labels(value: Any, argument: str) -> tuple[list[Any], np.ndarray]:
    """The distinct labels in their own order, and each row's position among them. A pandas category keeps its order."""
    values = value.cpu().numpy() if isinstance(value, Tensor) else value
    if np.ndim(values) != 1:
        raise ValueError(
            f"{argument} must have one label for each row; pass a column itself, or several joined as text"
        )
    codes = read_labels(values, argument)
    first = np.unique(codes, return_index=True)[1]
    column = next(iter((_columns(values, argument) or {}).values()), None)
    if column is not None:
        labels = column[first.tolist()].to_list()
    else:
        labels = [values[row] for row in first.tolist()]
        labels = [x.item() if isinstance(x, np.generic) and x.dtype.kind not in "Mm" else x for x in labels]
    categories = list(getattr(getattr(values, "dtype", None), "categories", ()))
    try:
        order = sorted(range(len(labels)), key=lambda j: categories.index(labels[j]) if categories else labels[j])
    except TypeError:
        other = next((x for x in labels if isinstance(x, str) != isinstance(labels[0], str)), labels[-1])
        raise TypeError(f"{argument} has labels of several types, such as {labels[0]!r} and {other!r}") from None
    return [labels[j] for j in order], np.argsort(order)[codes]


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
    return as_tensor(nw.from_native(narrowed(column.to_native()), series_only=True).to_numpy(), where)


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
        otherwise = ", or to a categorical type if these are classes"
        if where.startswith("y"):
            otherwise = ", and mark the limits with censored=" * culprit.lstrip().startswith(("<", ">"))
        raise ValueError(f"{where} holds numbers as text, such as {culprit!r}; convert it to numbers{otherwise}")


def refuse_classes(y: Any) -> None:
    is_arrow_dictionary = hasattr(y, "dictionary_decode")  # which narwhals takes only in chunks
    if is_arrow_dictionary or any(x.dtype in (nw.Categorical, nw.Enum) for x in (_columns(y, "y") or {}).values()):
        raise ValueError(
            "y is categorical, and classes cannot be averaged; use family='categorical' or 'ordinal'; "
            "or if these are measurements, convert them to numbers"
        )


def _levels(column: nw.Series, where: str) -> list[str] | None:
    """The levels of a text or categorical column, or None for any other."""
    declared = column.dtype in (nw.Categorical, nw.Enum)
    if not declared and column.dtype not in (nw.String, nw.Object):
        return None
    distinct = list(dict.fromkeys(_items(column, where)))
    if not declared and not any(isinstance(item, str) for item in distinct):
        return None
    labels = list(dict.fromkeys(map(as_label, distinct)))
    if declared:
        if len(labels) > MOST_LEVELS:
            raise ValueError(f"{where} has {len(labels):,} levels, but may have {MOST_LEVELS:,}; merge some")
        has_order = column.implementation.is_pandas_like() and hasattr(column.to_native(), "cat")
        if column.dtype == nw.Categorical and not has_order:  # that of Polars or Arrow
            return sorted(labels)
        present = set(labels)
        return [
            label for label in dict.fromkeys(map(as_label, column.cat.get_categories().to_list())) if label in present
        ]
    if len(labels) > _MAX_CODES or not all(label.isdigit() for label in labels):
        _refuse_text_numbers(labels, where)
    if len(labels) > min(_MAX_LEVELS, max(len(column) // 2, _MAX_CODES)):
        raise ValueError(
            f"{where} has {len(labels)} distinct texts in {len(column)} rows, such as {labels[0]!r}; "
            "drop it, give it a Random term, or convert it to a categorical type if these are classes"
        )
    return sorted(labels)


def _dummies(column: nw.Series | Tensor, levels: list[str], where: str) -> Tensor:
    items, work = _items(column, where), f"{where}, with {len(levels):,} levels in {len(column):,} rows,"
    require_memory(40 * len(items) * len(levels), torch.device("cpu"), work, "merge some levels")
    coded = number_levels(items, levels)
    if (coded >= len(levels)).any():
        unseen = as_label(items[(coded >= len(levels)).argmax()])
        has_codes = unseen.isdigit() and not any(map(str.isdigit, levels))
        raise ValueError(
            f"{where} has the level {unseen!r}, which the fit did not see; it saw {abridge(levels)}"
            + "; for a raster of class codes, fit with those codes as a categorical column" * has_codes
        )
    return torch.from_numpy(coded[:, None] == np.arange(1, len(levels))).double()
