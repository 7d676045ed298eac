"""Read outcomes in which a missing value means "not measured"."""

from collections.abc import Sequence
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import torch
from torch import Tensor

from .arrays import as_tensor, is_missing, refuse_missing


def fill_gaps(y: Any) -> tuple[Any, Tensor]:
    """A y of the same kind, with one of each column's own values in its gaps; and a mask of what is measured."""
    frame = nw.from_native(y, eager_only=True, pass_through=True)
    if isinstance(frame, nw.DataFrame):
        table = np.column_stack([column.to_numpy().astype(object) for column in frame.iter_columns()])
    else:
        table = np.ma.asarray(y.detach().cpu() if isinstance(y, Tensor) else y)
    if table.ndim != 2 or table.shape[1] < 2:
        raise ValueError(
            "gaps=True is for several outcomes, as the columns of y; of one outcome, drop the missing rows"
        )
    values = np.ma.getdata(table)
    gaps = (
        np.isnan(values) if values.dtype.kind == "f" else np.reshape([is_missing(x) for x in values.flat], values.shape)
    )
    measured = ~(gaps | np.ma.getmaskarray(table))
    names = frame.columns if isinstance(frame, nw.DataFrame) else [f"y{j}" for j in range(table.shape[1])]
    for name, own in zip(names, measured.T, strict=True):
        if not own.any():
            raise ValueError(f"y has 0 measured values of {name!r}; drop that outcome")
    rows = np.where(measured, np.arange(len(table))[:, None], measured.argmax(0))
    if isinstance(frame, nw.DataFrame):
        columns = (
            x.scatter(np.flatnonzero(~own).tolist(), x[int(own.argmax())])
            for x, own in zip(frame.iter_columns(), measured.T, strict=True)
        )
        filled = frame.with_columns(list(columns)).to_native()
    elif isinstance(y, Tensor):
        filled = y.gather(0, torch.from_numpy(rows).to(y.device))
    else:
        filled = np.take_along_axis(values, rows, 0)
        filled = filled.tolist() if filled.dtype == object else filled
    return filled, torch.from_numpy(measured)


def read_with_gaps(y: Any, names: Sequence[str], count: int) -> Tensor:
    """Further rows of known outcomes, with NaN in the gaps. A frame is matched by name, if it has those names."""
    frame = nw.from_native(y, eager_only=True, pass_through=True)
    if isinstance(frame, nw.DataFrame):
        y = (frame.select(*names) if set(names) <= set(frame.columns) else frame).to_numpy()
    values = as_tensor(y, "y", finite=False)
    if values.shape != (count, len(names)):
        raise ValueError(f"y must have the shape [{count}, {len(names)}]; got {list(values.shape)}")
    refuse_missing(values.isinf(), "y", "infinite")
    return values
