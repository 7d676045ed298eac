"""Smooth functions of covariates: a curve in one, or a surface in several."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from ..inputs import Observations, Sites
from ..runtime.derivatives import is_traced
from .basis import Basis, Unseen
from .nystrom import Nystrom

_KNOTS = 33
_ROWS_AT_ONCE = 2**14
_RIDGE = 1e-3  # so that collinear inputs share an average slope


@dataclass(frozen=True, eq=False)
class Warp:
    """D inputs X matrix, each taken to the mean of its z-score and its scaled rank, and held there beyond its range.

    Ranks alone would tear a cluster apart, and z-scores alone would spend every knot on a long tail.

    Attributes:
        matrix: ``[p, D]``.
        knots: ``[D, K]``, increasing values of each input.
        values: ``[D, K]``, what they become.
    """

    matrix: Tensor
    knots: Tensor
    values: Tensor

    @classmethod
    def of(cls, X: Tensor, matrix: Tensor, is_level: np.ndarray | None = None) -> Self:
        """An input that `is_level` is an indicator, and keeps its step of 1."""
        tables = [_table(x, is_level is not None and is_level[j]) for j, x in enumerate((X @ matrix).numpy().T)]
        knots, values = (torch.from_numpy(np.stack(x)) for x in zip(*tables, strict=True))
        return cls(matrix, knots, values)

    def select(self, inputs: list[int]) -> "Warp":
        return Warp(self.matrix[:, inputs], self.knots[inputs], self.values[inputs])

    def scaled(self, scales: Tensor | float) -> "Warp":
        return replace(self, values=(self.values.mT * scales).mT)

    def __call__(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The ``[m, D]`` warped inputs, and how far each lies beyond its range, at its mean slope."""
        inputs = (X @ self.matrix).mT
        inside = inputs.clamp(self.knots[:, :1], self.knots[:, -1:])
        if is_traced():
            right = (inside[..., None] > self.knots[:, None]).sum(-1).clamp(1, _KNOTS - 1)
        else:
            right = torch.searchsorted(self.knots, inside.detach().contiguous()).clamp(1, _KNOTS - 1)
        low, high = self.knots.gather(1, right - 1), self.knots.gather(1, right)
        share = (inside - low) / (high - low).clamp_min(torch.finfo(low.dtype).tiny)
        warped = self.values.gather(1, right - 1).lerp(self.values.gather(1, right), share)
        slope = (self.values[:, -1:] - self.values[:, :1]) / (self.knots[:, -1:] - self.knots[:, :1])
        return warped.mT, ((inputs - inside) * slope).mT

    def steps_beyond(self, X: Tensor) -> Tensor:
        """``[m, D]``, how far each input lies beyond its range, at the slope of the nearer end."""
        inputs, slopes = X @ self.matrix, self.values.diff() / self.knots.diff().clamp_min(torch.finfo(X.dtype).tiny)
        return (inputs - self.knots[:, -1]).relu() * slopes[:, -1] - (self.knots[:, 0] - inputs).relu() * slopes[:, 0]


def _table(x: np.ndarray, is_level: bool) -> tuple[np.ndarray, np.ndarray]:
    """One input's knots and values."""
    x = np.sort(x)
    distinct = np.unique(x[np.linspace(0, len(x) - 1, _KNOTS).round().astype(int)])
    if len(distinct) == 1:
        return distinct + np.linspace(0, 1 + abs(distinct[0]), _KNOTS), np.zeros(_KNOTS)
    knots = np.interp(np.linspace(0, len(distinct) - 1, _KNOTS), np.arange(len(distinct)), distinct)
    if is_level:
        return knots, (knots - knots[0]) / np.ptp(knots)
    ranks = np.interp(knots, distinct, x.searchsorted(distinct) + x.searchsorted(distinct, "right"))
    values = (knots - x.mean()) / x.std() + ranks / np.interp(x, knots, ranks).std()
    warped = np.interp(x, knots, values)
    return knots, (values - warped.mean()) / warped.std()


@dataclass(frozen=True, eq=False)
class Surfaces(Basis):
    """B smooth functions, each of D / B warped inputs.

    Beyond an input's range, its unseen part is a random slope that slowly flattens.

    Attributes:
        goes_on: True if a function keeps the slope that it has at the end of that range. Otherwise it is level there.
    """

    warp: Warp
    process: Nystrom
    goes_on: bool = True

    @classmethod
    def of(
        cls, label: str, covariates: Sequence[str], data: Observations, warp: Warp, functions: int, centres: int
    ) -> tuple[Self, np.ndarray]:
        """Also return the columns' mean squares, for a tilt. Polygons hide how rough a function is, and get none."""
        X = data.sites.X
        points = _apart(warp(X)[0], functions)
        process, spectrum = Nystrom.of(points, centres)
        # Each function's least-squares slopes in its own inputs.
        inputs = _apart(X @ warp.matrix, functions)
        mean = inputs.mean(1, keepdim=True)
        spread = inputs.std(1, keepdim=True)
        spread = spread.where(spread > 1e-13 * mean.abs(), torch.inf)
        Z = (inputs - mean) / spread
        ridge = len(X) * (_RIDGE if Z.shape[2] > 1 else 1e-12) * torch.eye(Z.shape[2], dtype=X.dtype, device=X.device)
        parts = zip(Z.split(_ROWS_AT_ONCE, 1), points.split(_ROWS_AT_ONCE, 1), strict=True)
        cross = torch.stack([z.mT @ _apart(process(some)[0], functions) for z, some in parts]).sum(0)
        own = torch.linalg.solve(Z.mT @ Z + ridge, cross) / spread.mT
        slopes = _apart(warp.matrix, functions) @ own
        if data.schema.intercept:
            slopes[:, :1] -= mean @ own
        basis = cls(label, covariates, slopes.transpose(0, 1).flatten(1), warp, process)
        return basis, np.zeros_like(spectrum) if data.schema.has_areas else spectrum

    def at(self, sites: Sites) -> tuple[Tensor, list[Unseen]]:
        functions, count, inputs = self.process.centres.shape
        points, beyond = self.warp(sites.X)
        steps = _apart(self.warp.steps_beyond(sites.X), functions) if self.goes_on else None
        columns, missed = self.process(_apart(points, functions), steps)
        firsts = [count * (j // inputs) for j in range(functions * inputs)]
        ends = Unseen(torch.cat([beyond.relu(), (-beyond).relu()], 1).asinh(), 2 * firsts)
        if inputs == 1:  # a curve's knots leave next to nothing between them
            return columns, [ends]
        return columns, [ends, Unseen(missed, [count * (b + 1) - 1 for b in range(functions)], points)]


def _apart(columns: Tensor, functions: int) -> Tensor:
    """From ``[m, B × k]`` to ``[B, m, k]``."""
    return columns.unflatten(1, (functions, -1)).transpose(0, 1)
