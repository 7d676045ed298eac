"""What goes on beyond the data's time: a steady rise or fall, and a random walk."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from ..inputs import Observations, Place, Sites
from ..runtime.tensors import safe_sqrt
from ..terms import Parameter
from .basis import Basis, Unseen
from .block import Block, TrendTerm

_REACH = 2  # spans of the data, over which it levels off
_COSINES = 6
_DOUBT = 1.5  # the prior standard deviation of a log variance
_WALK_VARIANCE = Parameter(centre=0, width=_DOUBT, reach=18)


@dataclass(frozen=True, eq=False)
class Ramp(Basis):
    """One column, which is nearly the standardised time among the data, and is bounded far beyond it.

    Attributes:
        time: The time's position among a kernel's columns.
    """

    time: int
    middle: float
    span: float

    def at(self, sites: Sites) -> tuple[Tensor, list[Unseen]]:
        spans = (sites.coords[:, self.time, None] - self.middle) / self.span
        return 12**0.5 * _REACH * (spans / _REACH).tanh(), []


@dataclass(frozen=True, eq=False)
class Walk(Ramp):
    """A random walk with a variance of 1 for each span: its leading cosines among the data, and unseen steps beyond.

    The fitted variance is a mode, and the data says little about it. So those steps are scaled up to its mean.
    """

    def at(self, sites: Sites) -> tuple[Tensor, list[Unseen]]:
        spans = (sites.coords[:, self.time, None] - self.middle) / self.span + 0.5
        angles = math.pi * torch.arange(1, self.width + 1, dtype=spans.dtype, device=spans.device)
        steps = math.exp(_DOUBT**2 / 2) * torch.cat([spans - 1, -spans], 1).relu().asinh()
        return 2**0.5 * (angles * spans.clamp(0, 1)).cos() / angles, [Unseen(safe_sqrt(steps), [0])]


@dataclass(frozen=True)
class Tendency(TrendTerm):
    """The kernel's terms return to their mean, so without it a forecast would be sure that any change ends.

    One record hardly tells a line from a walk, and says little of either's variance. So their priors are firm.
    """

    name = "tendency"
    variance_prior = Parameter(centre=-2, width=_DOUBT, reach=18)

    @property
    def label(self) -> str:
        return self.name

    def suits(self, data: Observations) -> bool:
        return data.schema.columns.has_time and len(np.unique(data.array(Place.TIME))) > 2

    def bound(self, data: Observations) -> Self:
        return self

    def blocks(self, data: Observations) -> list[Block]:
        X, first, last = data.sites.X, *(x.item() for x in data.column(Place.TIME).aminmax())
        when = data.schema.space, (first + last) / 2, last - first
        ramp = Ramp(self.label, [], X.new_zeros(X.shape[1], 1), *when)
        walk = Walk("random walk", [], X.new_zeros(X.shape[1], _COSINES), *when)
        return [Block.of(ramp, self.variance_prior), Block.of(walk, _WALK_VARIANCE)]
