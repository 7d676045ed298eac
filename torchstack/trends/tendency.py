"""A steady rise or fall over the whole of the data's time."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from torch import Tensor

from ..inputs import Observations, Place, Sites
from ..terms import Parameter
from .basis import Basis, Unseen
from .block import Block, TrendTerm

_REACH = 2  # spans of the data, over which it levels off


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


@dataclass(frozen=True)
class Tendency(TrendTerm):
    """The kernel's terms return to their mean, so without it a forecast would be sure that any growth ends.

    The data has one value of its slope, which says little of that slope's variance. So the prior is firm.
    """

    name = "tendency"
    variance_prior = Parameter(centre=-2, width=1.5, reach=18)

    @property
    def label(self) -> str:
        return self.name

    def suits(self, data: Observations) -> bool:
        return data.schema.columns.has_time and len(np.unique(data.array(Place.TIME))) > 2

    def bound(self, data: Observations) -> Self:
        return self

    def blocks(self, data: Observations) -> list[Block]:
        X, first, last = data.sites.X, *(x.item() for x in data.column(Place.TIME).aminmax())
        basis = Ramp(self.label, [], X.new_zeros(X.shape[1], 1), data.schema.space, (first + last) / 2, last - first)
        return [Block.of(basis, self.variance_prior)]
