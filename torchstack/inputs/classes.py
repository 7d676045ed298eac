"""The classes or grades that an outcome can be."""

from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from .arrays import is_missing, narrowed, refuse_missing
from .levels import as_label, meaning, number_levels
from .tables import abridge, sorted_labels

MOST_CLASSES = 64


@dataclass(frozen=True)
class Classes:
    """Each has a *code*, which stands for it in tensors: itself if all are numbers, and otherwise its position.

    Attributes:
        labels: Numbers or text, from the lowest grade to the highest if they are `ordered`.
    """

    labels: tuple[Any, ...]
    ordered: bool

    @classmethod
    def learn(cls, y: Any, family: str, ordered: bool) -> Self:
        """An ordered category keeps the grades that no row has."""
        if np.shape(y)[1:] == (1,):
            y = y[y.columns[0]] if hasattr(y, "columns") else np.asarray(y)[:, 0]
        if np.ndim(y) != 1:
            raise ValueError(f"y has shape {list(np.shape(y))}; for family={family!r}, pass one column of classes")
        (labels, codes), kind = sorted_labels(y, "y"), getattr(y, "dtype", None)
        refuse_missing(np.array([isinstance(x, str) and not x.strip() for x in labels], bool)[codes], "y", "blank")
        if len(labels) < 2:
            raise ValueError(f"y has one class or none, {labels}; a fit needs at least two")
        if ordered and getattr(kind, "ordered", type(kind).__name__ == "Enum"):
            labels = list(kind.categories)  # type: ignore[union-attr]
        elif ordered and all(isinstance(x, Real) for x in labels):
            labels = sorted(labels)
        elif ordered:
            raise ValueError(
                f"y has the grades {abridge(labels)}, but no order; pass numbers, or "
                "pd.Categorical(y, [lowest, ..., highest], ordered=True); or use family='categorical'"
            )
        if len(labels) > MOST_CLASSES:
            raise ValueError(
                f"y has {len(labels):,} classes, but may have {MOST_CLASSES}; merge some, "
                "or if these are measurements, use a family for those"
            )
        plain = (x.item() if isinstance(x, np.number | np.bool_) else x for x in labels)
        return cls(tuple(x if type(x) in (bool, int, float) else as_label(x) for x in plain), ordered)

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def names(self) -> list[str]:
        return list(map(as_label, self.labels))

    @property
    def codes(self) -> list[float]:
        if all(isinstance(x, Real) for x in self.labels):
            return list(map(float, self.labels))
        numbers = list(map(meaning, self.names))
        are_numbers = all(isinstance(x, Decimal) for x in numbers) and len(set(numbers)) == len(self)
        return list(map(float, numbers if are_numbers else range(len(self))))

    def positions(self, values: Any, name: str = "y") -> Tensor:
        """In the order of the labels. A tensor holds codes, and anything else the classes themselves."""
        if isinstance(values, Tensor):
            values = values if values.is_floating_point() else values.double()
            is_same, found = (values[..., None] == values.new_tensor(self.codes)).max(-1)
            if not is_same.all():
                raise ValueError(self._unknown(name, values[~is_same][0].item()))
            return found
        array: np.ndarray = np.ma.asarray(narrowed(values), object)
        items = array.ravel().tolist()
        refuse_missing(np.array([is_missing(item) for item in items], bool), name, "missing")
        positions = number_levels(items, self.names)
        if (is_new := positions >= len(self)).any():
            raise ValueError(self._unknown(name, items[is_new.argmax()]))
        return torch.from_numpy(positions.reshape(array.shape))

    def read(self, values: Any, name: str = "y") -> Tensor:
        """As codes, in float64."""
        positions = self.positions(values, name)
        return positions.new_tensor(self.codes, dtype=torch.float64)[positions]

    def _unknown(self, name: str, value: Any) -> str:
        known = abridge(list(self.labels))
        return f"{name} has {value!r:.60}, which is not among the fit's classes, {known}; rename it, or leave it out"
