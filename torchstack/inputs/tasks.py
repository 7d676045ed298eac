"""Many small data sets of unequal sizes, as one padded batch."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ..findings import name_rows
from .arrays import as_tensor, check_option
from .observations import FEWEST_SITES


def refuse_tasks(bad: Tensor, problem: str, way_out: str) -> None:
    """For a mask whose first dimension is the tasks'."""
    if bad.any():
        numbers = np.flatnonzero(bad.reshape(len(bad), -1).any(1).cpu().numpy())
        raise ValueError(f"{problem} in {name_rows(numbers).replace('row', 'task')}; {way_out}")


def _read(value: Any, name: str, shape: tuple[int | str, ...], device: torch.device) -> Tensor:
    """Letters in the shape stand for any size. A last dimension of one column may be left out."""
    tensor = as_tensor(value, name, finite=False).to(device)
    tensor = tensor[..., None] if tensor.ndim == 2 and len(shape) == 3 else tensor
    if tensor.ndim != len(shape) or any(
        x != size for x, size in zip(shape, tensor.shape, strict=True) if type(x) is int
    ):
        raise ValueError(f"{name} must have the shape [{', '.join(map(str, shape))}]; got {list(tensor.shape)}")
    return tensor


@dataclass(frozen=True)
class Tasks:
    """B tasks of up to n rows. All the values of a row that is padding are 0.

    Attributes:
        coords: ``[B, n, d]``.
        X: ``[B, n, p]``, the design, with any intercept.
        y: ``[B, n]``.
        mask: ``[B, n]``, True for the real rows.
    """

    coords: Tensor
    X: Tensor
    y: Tensor
    mask: Tensor
    intercept: bool

    @classmethod
    def read(cls, coords: Any, y: Any, X: Any, mask: Any, intercept: bool, device: torch.device) -> Self:
        check_option(intercept, "intercept", (True, False))
        y = _read(y, "y", ("B", "n"), device)
        if len(y) == 0:
            raise ValueError("y has 0 tasks; it needs at least 1")
        flags = torch.ones_like(y) if mask is None else _read(mask, "mask", y.shape, device)
        refuse_tasks((flags != 0) & (flags != 1), "mask is neither True nor False", "pass a mask, not positions")
        real = flags[..., None] == 1
        refuse_tasks(flags.sum(1) < FEWEST_SITES, f"there are fewer than {FEWEST_SITES} rows", "leave those tasks out")
        given = {"coords": _read(coords, "coords", (*y.shape, "d"), device), "y": y[..., None]}
        given["X"] = y[..., None][..., :0] if X is None else _read(X, "X", (*y.shape, "p"), device)
        for name, values in given.items():
            refuse_tasks(~values.isfinite() & real, f"{name} has missing or infinite values", "leave them out by mask=")
        coords, y, X = (values.where(real, 0) for values in given.values())
        return cls(
            coords, torch.cat([flags[..., None][..., : int(intercept)], X], 2), y[..., 0], real[..., 0], intercept
        )

    def read_targets(self, coords: Any, X: Any, trend: bool) -> tuple[Tensor, Tensor]:
        """Their coordinates and their design. Without `trend` that is 0, and X may be left out."""
        (count, _, d), p, device = self.coords.shape, self.X.shape[2] - self.intercept, self.y.device
        coords = _read(coords, "coords", (count, "m", d), device)
        if X is None and p and trend:
            raise ValueError(f"X is needed, since the tasks have {p} covariates")
        X = coords.new_zeros(*coords.shape[:2], p) if X is None else _read(X, "X", (*coords.shape[:2], p), device)
        for name, values in {"coords": coords, "X": X}.items():
            refuse_tasks(~values.isfinite(), f"{name} has missing or infinite values", "pad the targets with numbers")
        return coords, torch.nn.functional.pad(X, (int(self.intercept), 0), value=1) * trend


def mean_of_rows(values: Tensor, mask: Tensor | None) -> Tensor:
    """``[..., 1, k]``, over the rows of ``[..., n, k]`` that are in any ``[..., n]`` mask."""
    if mask is None:
        return values.mean(-2, keepdim=True)
    return values.where(mask[..., None], 0).sum(-2, keepdim=True) / mask.sum(-1)[..., None, None]


def extent(coords: Tensor, mask: Tensor | None = None) -> Tensor:
    """``[...]``, the diagonal of a box that ``[..., n, d]`` sites would fill evenly; or 1 if they are one place."""
    square = 12 * mean_of_rows((coords - mean_of_rows(coords, mask)).square(), mask).sum((-2, -1))
    return square.where(square > 0, 1).sqrt()
