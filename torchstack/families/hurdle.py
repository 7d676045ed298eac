"""Amounts with many zeros: a binomial model for y > 0, times one for the amounts (Cragg, 1971)."""

from dataclasses import dataclass, replace
from typing import Self

import torch

from ..conjugate.regression import FEWEST_DEGREES
from ..inputs import Data, Readings, collinearity, outcome_warnings, refuse_rows, row_warnings
from .counts import Binomial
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

    def start(self, data: Data) -> Data:
        """All the rows, with the zeros at the amounts' geometric mean."""
        present = data.readings.y > 0
        logs = _per_unit(data.readings).y.where(present, 1).log()
        return replace(data, y=logs.where(present, logs.sum() / present.sum().clamp_min(1)))

    def presence(self, data: Data) -> tuple[Binomial, Data]:
        """Whether each row is above 0. Relative noise belongs to the amounts, so this part has none."""
        y, ones = (data.readings.y > 0).to(data.y), torch.ones_like(data.y)
        trials = Data(replace(data.sites, relative_noise=ones), y, data.schema, Readings(y, ones, size=ones))
        return Binomial(), Binomial().start(trials)

    def amounts(self, data: Data) -> tuple[Lognormal, Data]:
        """The rows above 0, for one unit of exposure."""
        return Lognormal(self.link), self.per_unit(data)[data.readings.y > 0]

    def per_unit(self, data: Data) -> Data:
        return replace(data, original=_per_unit(data.readings))

    def has_enough_amounts(self, data: Data) -> bool:
        return bool((data.readings.y > 0).sum() >= data.flat_design.shape[1] + FEWEST_DEGREES)

    def warnings(self, data: Data) -> list[str]:
        """Those of all the rows, and then those of the amounts."""
        found, amounts = row_warnings(self.per_unit(data)), self.amounts(data)[1]
        if not self.has_enough_amounts(data):
            return [
                *found,
                f"y is above 0 in {len(amounts.y)} of its rows, too few to fit the amounts; "
                "they are assumed, so trust only the chance of a zero",
            ]
        collinear = collinearity(amounts)
        if collinear is not None and collinear not in found:
            found.append(f"where y is above 0, {collinear}")
        return found + outcome_warnings(amounts)


def _per_unit(readings: Readings) -> Readings:
    return readings if readings.size is None else replace(readings, y=readings.y / readings.size, size=None)
