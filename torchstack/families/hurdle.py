"""Amounts with many zeros: a binomial model for y > 0, times one for the amounts (Cragg, 1971)."""

from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from ..conjugate import Components
from ..conjugate.regression import FEWEST_DEGREES
from ..distributions import BinomialMixture, Mixture
from ..findings import Finding
from ..inputs import (
    Observations,
    Readings,
    Working,
    codes_in_outcomes,
    collinearity,
    outcome_findings,
    refuse_rows,
    row_findings,
)
from .base import Efforts, add_noise
from .counts import Binomial, matched
from .transformed import Lognormal


@dataclass(frozen=True)
class Hurdle(Lognormal):
    """It splits its rows between two other families. Its own model's scale is that of the amounts.

    The mean of y is in proportion to its exposure.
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

    def findings(self, working: Working, covariates: bool = True) -> list[Finding]:
        """Those of all the rows, and then those of the amounts."""
        data = working.observations
        found, amounts = codes_in_outcomes(data) + row_findings(self.per_unit(data), covariates), self.amounts(data)
        if not self.has_enough_amounts(data):
            return [*found, Finding("few amounts", count=len(amounts.y))]
        collinear = collinearity(amounts)
        if collinear is not None and collinear not in found:
            found.append(Finding("among amounts", finding=collinear))
        return found + outcome_findings(Lognormal(self.link).start(amounts))


@dataclass(frozen=True)
class Presence(Binomial):
    """Whether y is above 0, where the exposure varies. The log odds rise by `slope` × log(exposure / `typical`)."""

    name = "presence"
    size_name = "exposure"
    keeps_total = False

    typical: float = 1.0
    slope: float = 0.0

    @classmethod
    def check(cls, readings: Readings) -> None:
        return None

    @classmethod
    def of(cls, readings: Readings, **settings: float) -> Self:
        assert readings.size is not None
        return cls(**{"typical": readings.size.log().mean().exp().item()} | settings)  # type: ignore[arg-type]

    @property
    def settings(self) -> dict[str, Any]:
        return {"typical": self.typical, "slope": self.slope}

    def describe_settings(self) -> str:
        return f", with a slope of {self.slope:.2g} in the log of the exposure over {self.typical:.3g}"

    def offset(self, size: Tensor) -> Tensor:
        return self.slope * (size / self.typical).log()

    def start(self, data: Observations) -> Working:
        return replace(super().start(replace(data, size=torch.ones_like(data.y))), observations=data)

    def _tilt(self, held_out: Components, readings: Readings) -> tuple[Tensor, Tensor]:
        assert readings.size is not None
        offset = self.offset(readings.size)
        _, mean, variance = BinomialMixture.tilt(
            held_out.loc + offset, held_out.scale, readings.y, torch.ones_like(offset)
        )
        return mean - offset, variance

    def refine(self, working: Working, held_out: Components) -> Working:
        return matched(working, held_out, *self._tilt(held_out, working.readings))

    def refit(self, working: Working, held_out: Components) -> Self:
        """One Newton step in the held-out scores, under a standard normal prior."""
        assert working.readings.size is not None
        (mean, variance), square = self._tilt(held_out, working.readings), held_out.scale.square()
        x = (working.readings.size / self.typical).log()
        gradient = (x * (mean - held_out.loc) / square).sum() - self.slope
        curvature = (x.square() * (square - variance).relu() / square.square()).sum() + 1
        return replace(self, slope=self.slope + (gradient / curvature).item())

    def outcome(self, noisy: Components, weights: Tensor, rows: Efforts) -> Mixture:
        offset = self.offset(rows.size)[..., None]
        return BinomialMixture(weights, noisy.loc + offset, noisy.scale, offset.new_ones(()))

    def stored_outcome(self, noisy: Components, weights: Tensor, rows: Efforts) -> Mixture:
        return BinomialMixture(weights, noisy.loc, noisy.scale, weights.new_ones(()))

    def draw_outcome(self, signal: Tensor, nugget: Tensor, generator: torch.Generator, rows: Efforts) -> Tensor:
        noisy = add_noise(signal + self.offset(rows.size), nugget, generator)
        return BinomialMixture.draw(noisy, noisy.new_ones(()), generator)

    def size_of_amounts(self, presence: Mixture, size: Tensor) -> Tensor:
        """What an amount is in proportion to, given an `outcome`. It keeps y's mean in proportion to the exposure."""
        assert isinstance(presence, BinomialMixture)
        usual = BinomialMixture(
            presence.weights, presence.loc - self.offset(size)[..., None], presence.scale, presence.size
        )
        return size * usual.mean / presence.mean


def _per_unit(readings: Readings) -> Readings:
    return readings if readings.size is None else replace(readings, y=readings.y / readings.size, size=None)
