"""A level for each of a few times, such as the years of a survey."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from ..inputs import Observations, Place, Sites
from ..terms import Parameter
from .basis import Basis, Unseen
from .block import Block, TrendTerm

_MOST_TIMES = 60  # each has a parameter
_DEPARTURE = 3  # the prior standard deviation of one's log variance about the common one


@dataclass(frozen=True, eq=False)
class TimeLevels(Basis):
    """An indicator for each of the `times`. The last column is 0, and has the variance of any other time's level.

    Attributes:
        time: The time's position among a kernel's columns.
    """

    time: int
    times: Tensor

    def at(self, sites: Sites) -> tuple[Tensor, list[Unseen]]:
        time = sites.coords[:, self.time, None]
        columns = (time == self.times).to(time)
        return torch.cat([columns, 0 * time], 1), [Unseen(1 - columns.sum(1, keepdim=True), [len(self.times)], time)]


@dataclass(frozen=True)
class Occasions(TrendTerm):
    """Each level has a variance of its own. So one that departs far is kept, and the rest are shrunk."""

    name = "occasions"
    variance_prior = Parameter(centre=-3, width=1, reach=12)

    @property
    def label(self) -> str:
        return self.name

    def suits(self, data: Observations) -> bool:
        return data.schema.columns.has_time and 2 < len(np.unique(data.array(Place.TIME))) <= min(
            _MOST_TIMES, len(data.y) / 2
        )

    def bound(self, data: Observations) -> Self:
        return self

    def blocks(self, data: Observations) -> list[Block]:
        X, times = data.sites.X, data.column(Place.TIME).unique()
        basis = TimeLevels(self.label, [], X.new_zeros(X.shape[1], len(times) + 1), data.schema.space, times)
        block = Block.of(basis, self.variance_prior)
        return [
            replace(block, parameters=block.parameters | block.departures(np.r_[np.arange(len(times)), -1], _DEPARTURE))
        ]
