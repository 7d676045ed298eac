"""Random effects."""

from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from ..inputs import MOST_LEVELS, Observations, Sites
from ..runtime.batching import require_memory
from ..terms import Parameter
from .basis import Basis, Unseen
from .block import Block, TrendTerm


@dataclass(frozen=True, eq=False)
class Levels(Basis):
    """An indicator for each level in one column of `Sites.groups`.

    A new level's effect is unseen. The label −1 stands for the average of the fit's levels.
    """

    group: int

    def labels(self, sites: Sites) -> Tensor | None:
        return None if sites.groups is None else sites.groups[:, self.group]

    def at(self, sites: Sites) -> tuple[Tensor, list[Unseen]]:
        labels = self.labels(sites)
        if labels is None:
            return sites.X.new_zeros(len(sites), self.width), []
        labels = labels[:, None]
        columns = (labels == torch.arange(self.width, device=labels.device)).to(sites.X)
        unseen = Unseen((labels >= self.width).to(sites.X), [0], labels)
        return columns.masked_fill_(labels < 0, 1 / self.width), [unseen]


@dataclass(frozen=True)
class Random(TrendTerm):
    """An effect for each level of a column of X, such as a vessel, a laboratory or a survey line.

    The effects are independent normals, whose variance is fitted. The column may hold text or numbers, and has no
    slope or dummies. A level that the fit did not see gets the mean, and the variance between levels. Targets
    that leave the column out get the average level, with no such variance.

    Args:
        column: Its name or position. It may have up to 5,000 levels.
        variance: Fixes the variance between levels, as a share of the sill.

    Example:
        >>> crews = torch.arange(60) % 3
        >>> ts.fit(coords, y, crews, terms=[ts.Random(0)]).effect(0)[0]
        ['0', '1', '2']
    """

    column: Any

    name = "random"
    variance_prior = Parameter(centre=-1, width=3, reach=18)

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.column, list | tuple):
            raise TypeError(f"Random takes one column; give one Random for each of {self.column}")

    @property
    def groups(self) -> list[str | int]:
        return [self.column]

    @property
    def label(self) -> str:
        return f"{self.name} ({self.column})"

    def bound(self, data: Observations) -> Self:
        name = data.schema.covariates.find(self.column, "Random")
        count, start = len(data.schema.covariates.groups[name]), f"Random has the column {name!r}"
        if count == 1:
            raise ValueError(f"{start}, which has one level; drop that term and that column")
        if count == len(data.y):
            raise ValueError(f"{start}, in which no level repeats, so its effects are the nugget; drop it")
        if count > MOST_LEVELS:
            raise ValueError(f"{start}, with {count:,} levels, but takes at most {MOST_LEVELS:,}; merge some")
        work = f"Random({name!r}) with {count:,} levels in {len(data.y):,} rows"
        require_memory(80 * count * count + 4000 * len(data.y), data.y.device, work, "merge some levels")
        return replace(self, column=name)

    def blocks(self, data: Observations) -> list[Block]:
        groups, X = data.schema.covariates.groups, data.sites.X
        slopes = X.new_zeros(X.shape[1], len(groups[self.column]))
        basis = Levels(self.label, [self.column], slopes, list(groups).index(self.column))
        return [Block.of(basis, self.variance_prior, variance=self.variance)]
