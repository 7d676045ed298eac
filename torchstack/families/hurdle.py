"""Amounts with many zeros: a binomial model for y > 0, times one for the amounts (Cragg, 1971)."""

from dataclasses import dataclass, replace
from typing import Self

import torch

from ..conjugate.regression import FEWEST_DEGREES
from ..inputs import Observations, Readings, Working, collinearity, outcome_warnings, refuse_rows, row_warnings
from .transformed import Lognormal


@dataclass(frozen=True)
class Hurdle(Lognormal):
    """It splits its rows between two other families. Its own model's scale is that of the amounts.

    An amount is in proportion to its exposure. The chance of having one does not depend on that.
    """

    name = "hurdle"
    size_name = "exposure"
    composite = "product"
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

    def amounts(self, data: Observations) -> tuple[Lognormal, Observations]:
        """The rows above 0, for one unit of exposure."""
        return Lognormal(self.link), self.per_unit(data)[data.y > 0]

    def per_unit(self, data: Observations) -> Observations:
        return replace(data, y=_per_unit(data.readings).y, size=None)

    def has_enough_amounts(self, data: Observations) -> bool:
        return bool((data.y > 0).sum() >= data.flat_design.shape[1] + FEWEST_DEGREES)

    def warnings(self, data: Observations) -> list[str]:
        """Those of all the rows, and then those of the amounts."""
        found, (lognormal, amounts) = row_warnings(self.per_unit(data)), self.amounts(data)
        if not self.has_enough_amounts(data):
            return [
                *found,
                f"y is above 0 in {len(amounts.y)} of its rows, too few to fit the amounts; "
                "they are assumed, so trust only the chance of a zero",
            ]
        collinear = collinearity(amounts)
        if collinear is not None and collinear not in found:
            found.append(f"where y is above 0, {collinear}")
        return found + outcome_warnings(lognormal.start(amounts))


def _per_unit(readings: Readings) -> Readings:
    return readings if readings.size is None else replace(readings, y=readings.y / readings.size, size=None)
