"""Amounts with many zeros: a binomial model for y > 0, times one for the amounts (Cragg, 1971)."""

from dataclasses import dataclass, replace
from typing import Self

import torch

from ..conjugate.regression import FEWEST_DEGREES
from ..findings import Finding
from ..inputs import Observations, Readings, Working, collinearity, outcome_findings, refuse_rows, row_findings
from .base import Family
from .dispersed import Gamma
from .transformed import Lognormal


@dataclass(frozen=True)
class Hurdle(Lognormal):
    """It splits its rows between two other families. Its own model's scale is that of the amounts.

    An amount is in proportion to its exposure. The chance of having one does not depend on that.
    """

    name = "hurdle"
    size_name = "exposure"
    has_parts = True
    iterated = needs_sill = discrete = True

    @classmethod
    def check(cls, readings: Readings) -> None:
        problem = "family='hurdle' needs y of 0 or above, but y has negative values"
        refuse_rows(readings.y < 0, problem, "drop or correct them")

    @classmethod
    def of(cls, readings: Readings) -> Self:
        return super().of(_per_unit(readings))

    def start(self, data: Observations) -> Working:
        """All the rows, with the zeros at the amounts' geometric mean."""
        present = data.y > 0
        logs = self.per_unit(data).y.where(present, 1).log()
        return Working.of(data, logs.where(present, logs.sum() / present.sum().clamp_min(1)))

    def presence(self, data: Observations) -> Observations:
        """Whether each row is above 0, as one trial. Relative noise belongs to the amounts, so this part has none."""
        ones = torch.ones_like(data.y)
        return Observations(replace(data.sites, relative_noise=ones), (data.y > 0).to(ones), data.schema, size=ones)

    def amounts(self, data: Observations) -> Observations:
        """The rows above 0, for one unit of exposure."""
        return self.per_unit(data)[data.y > 0]

    def per_unit(self, data: Observations) -> Observations:
        return replace(data, y=_per_unit(data.readings).y, size=None)

    def has_enough_amounts(self, data: Observations) -> bool:
        return bool((data.y > 0).sum() >= data.flat_design.shape[1] + FEWEST_DEGREES)

    def findings(self, working: Working) -> list[Finding]:
        """Those of all the rows, and then those of the amounts."""
        data = working.observations
        found, amounts = row_findings(self.per_unit(data)), self.amounts(data)
        if not self.has_enough_amounts(data):
            return [*found, Finding("few amounts", count=len(amounts.y))]
        collinear = collinearity(amounts)
        if collinear is not None and collinear not in found:
            found.append(Finding("among amounts", finding=collinear))
        return found + outcome_findings(Lognormal(self.link).start(amounts))


@dataclass(frozen=True)
class Amounts(Lognormal):
    """A hurdle's default amounts, which may be lognormal or gamma."""

    kinds = Lognormal.name, Gamma.name
    name = "lognormal or gamma"
    scale = "log y, or for gamma amounts the log of the mean"
    has_parts = True

    def members(self, data: Observations) -> dict[str, Family]:
        return dict(zip(self.kinds, (Lognormal(self.link), Gamma.for_data(data)), strict=True))


def _per_unit(readings: Readings) -> Readings:
    return readings if readings.size is None else replace(readings, y=readings.y / readings.size, size=None)
