"""A laboratory's marks for the values that are only limits."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .arrays import describe_rows, is_missing, narrowed

_SIDES = {"": 0, "=": 0} | dict.fromkeys(("<", "<=", "≤"), -1) | dict.fromkeys((">", ">=", "≥"), 1)


def read_sides(censored: Any) -> Tensor:
    """−1 where the true value lies below y, 1 where it lies above, and 0 for a measurement, in the same shape."""
    marks: np.ndarray = np.ma.asarray(
        censored.cpu().numpy() if isinstance(censored, Tensor) else narrowed(censored), object
    )
    items = marks.ravel().tolist()
    # Beside text an empty cell is a blank. Beside True and False, it says that nobody knows.
    has_blanks = any(isinstance(item, str) for item in items) or all(map(is_missing, items))

    def side(item: Any) -> float:
        if is_missing(item):
            return 0 if has_blanks else np.nan
        return _SIDES.get(item.strip(), np.nan) if isinstance(item, str) else {0: 0, 1: -1}.get(item, np.nan)

    sides = np.array(list(map(side, items)), float)
    if (is_bad := np.isnan(sides)).any():
        raise ValueError(
            f'censored must be "<", ">" or blank, or else True or False ({describe_rows(is_bad)}), but has '
            f"{items[is_bad.argmax()]!r:.60}; put the limits themselves in y"
        )
    return torch.from_numpy(sides.reshape(marks.shape).astype(np.int8))
